"""Which backend serves a suite's rows: our engine, or vLLM for each row that a checkpoint can hold."""

import logging
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dope_bench.errors import DopeError, unknown
from dope_bench.settings import Settings, parse_integer

if TYPE_CHECKING:
    from dope_bench.harness.model import DopeLM
    from dope_bench.suites.plan import Plan

log = logging.getLogger(__name__)

BACKENDS = ("dope", "vllm")
SCRATCH = ".vllm"
_SIZES = ("tensor_parallel_size", "data_parallel_size", "pipeline_parallel_size")
VLLM_ARGUMENTS = (
    "vllm_python",
    *_SIZES,
    "disable_custom_all_reduce",
    "distributed_executor_backend",
    "enable_expert_parallel",
    "enforce_eager",
    "gpu_memory_utilization",
    "kv_cache_memory_bytes",
    "max_num_batched_tokens",
    "max_num_seqs",
)
"""Those that say where and how fast vLLM runs. None of them changes the model."""


def split_arguments(backend: str, model_args: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model arguments for our engine, and those for vLLM alone."""
    if backend not in BACKENDS:
        raise unknown("backend", backend, BACKENDS)
    theirs = {name: value for name, value in model_args.items() if name in VLLM_ARGUMENTS}
    if theirs and backend != "vllm":
        raise DopeError(f"{', '.join(theirs)}: only vLLM reads this. Add --backend vllm, or leave it out.")
    theirs |= {name: parse_integer(name, theirs[name]) for name in _SIZES if name in theirs}
    return {name: value for name, value in model_args.items() if name not in theirs}, theirs


def load_model(plan: "Plan", folder: Path | None = None) -> "DopeLM":
    """The plan's model, set to its first row. vLLM's checkpoints come and go in `folder`, which we hold."""
    from dope_bench.harness.model import DopeLM

    arguments = plan.model_args | plan.settings(plan.calls[0]).relevant()
    try:
        if plan.suite.backend == "vllm":
            return _served(plan, (folder or Path()) / SCRATCH, arguments)
        return DopeLM(**arguments)
    except OSError as error:
        raise DopeError(f"Could not load {plan.model_args['pretrained']}: {error}") from error


def _served(plan: "Plan", scratch: Path, arguments: dict[str, Any]) -> "DopeLM":
    import torch

    from dope_bench.harness.vllm_process import find_vllm
    from dope_bench.suites.served import ServedLM

    options = dict(plan.vllm_args)
    vllm = find_vllm(str(Path(str(options.pop("vllm_python", sys.executable))).expanduser()))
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


def unserved(plan: "Plan", refusal: Callable[[Settings, int | None], str | None]) -> list[str]:
    """Lines that name the rows that stay on our engine. `refusal(settings, target length)` says why."""
    from dope_bench.suites.jobs import Tune

    found: dict[tuple[str, str], dict[str, None]] = {}
    for job in plan.jobs:
        for call in job.calls:
            settings = plan.settings(call)
            if reason := refusal(settings, settings.target_length or plan.tasks.length(call.batch.tasks[0])):
                label = (
                    f"Any {settings.method} that tuning picks" if isinstance(job, Tune) else call.row.label
                )
                found.setdefault((label, reason), {})[" + ".join(call.batch.tasks)] = None
    rows: dict[tuple[str, str], list[str]] = {}
    for (label, reason), tasks in found.items():
        rows.setdefault((", ".join(tasks), reason), []).append(label)
    return [
        f"{'; '.join(labels)} {'runs' if len(labels) == 1 else 'run'} on the dope engine, not on vLLM, "
        f"for {tasks}. {reason}"
        for (tasks, reason), labels in rows.items()
    ]
