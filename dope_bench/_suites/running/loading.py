"""Load a plan's model, on our engine or behind vLLM."""

import logging
import sys
from pathlib import Path
from typing import Any

import torch

from dope_bench._errors import DopeError
from dope_bench._harness.lm.model import DopeLM
from dope_bench._suites.planning.plan import Plan
from dope_bench._suites.planning.unserved import unserved
from dope_bench._vllm import process
from dope_bench._vllm.served import ServedLM

log = logging.getLogger(__name__)

SCRATCH = ".vllm"


def load_model(plan: Plan, folder: Path | None = None) -> DopeLM:
    """The plan's model, set to its first row. vLLM's checkpoints come and go in `folder`, which we hold."""
    arguments = plan.model_args | plan.settings(plan.calls[0]).relevant()
    try:
        if plan.suite.backend == "vllm":
            return _served(plan, (folder or Path()) / SCRATCH, arguments)
        return DopeLM(**arguments)
    except OSError as error:
        raise DopeError(f"Could not load {plan.model_args['pretrained']}: {error}") from error


def _served(plan: Plan, scratch: Path, arguments: dict[str, Any]) -> DopeLM:
    options = dict(plan.vllm_args)
    vllm = process.find_vllm(str(Path(str(options.pop("vllm_python", sys.executable))).expanduser()))
    if options.get("data_parallel_size", 1) > 1 and not vllm.ray:
        raise DopeError(f"lm-eval needs ray for data_parallel_size. Install it in {vllm.python}.")
    if str(arguments.get("device")).startswith("cuda:") and arguments["device"] != "cuda:0":
        log.warning("--device places our engine alone. Choose vLLM's GPUs with CUDA_VISIBLE_DEVICES.")
    split = options.get("tensor_parallel_size", 1) * options.get("pipeline_parallel_size", 1) > 1
    if split and torch.cuda.device_count() > 1 and not {"device", "device_map"} & arguments.keys():
        arguments.setdefault("parallelize", True)  # The model may not fit on one GPU.
    lm = ServedLM(vllm, options, scratch, **arguments)
    for line in unserved(plan, lm.refusal):
        log.warning("%s", line)
    return lm
