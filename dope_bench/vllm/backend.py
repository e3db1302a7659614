"""`DopeLM` with vLLM doing the forward passes, on a temporary checkpoint and in a process of its own.

Tokenising, decoding settings, target lengths, calibration, the reply cache and the record stay as they are
under our engine. So the rows of the two backends answer the same tokens, and can share a table.
"""

import json
import logging
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from dope_bench.engine.device import UNKNOWN
from dope_bench.engine.patch import unwrap
from dope_bench.engine.requests import Request
from dope_bench.engine.scheduler import Limits
from dope_bench.errors import DopeError
from dope_bench.export import add_method, checkpoint, code_config, rope
from dope_bench.harness.lm import Backend, DopeLM
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings
from dope_bench.version import __version__
from dope_bench.vllm.translate import checked_length, serve

log = logging.getLogger(__name__)

_PORTION = 128  # requests sent to a replica at a time; an interrupted run loses at most one portion
_INDEX, _SINGLE = "model.safetensors.index.json", "model.safetensors"
_ALTERING = ("peft", "delta", "variant", "key_mapping", "ignore_mismatched_sizes")
_WORKER = Path(__file__).with_name("worker.py")
_DEFAULT_ENVIRONMENT = {
    "VLLM_LOGGING_LEVEL": "WARNING",
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_HOST_IP": "127.0.0.1",
}
_FAILED = "vLLM failed ({}). Its log is above. Finished replies are kept: run again, or use --backend dope."
_MISSING = "--backend vllm needs vLLM ({}). Install it, or give its Python as --model_args vllm_python=PATH."


@contextmanager
def worker(python: str, failure: str = _FAILED) -> Iterator[Callable[[str, Any], Any]]:
    """A function that calls a method of `worker.Worker` by name. `failure` is the template for errors.

    The process and all that it starts end with the block, which is the one sure way to free their memory.
    """
    command, env = [python, "-P", str(_WORKER)], _DEFAULT_ENVIRONMENT | dict(os.environ)
    try:
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=env, text=True, start_new_session=True
        )
    except OSError as error:
        raise DopeError(failure.format(f"could not start {python}: {error.strerror}")) from error
    questions, answers = process.stdin, process.stdout
    assert questions and answers

    def call(name: str, argument: Any) -> Any:
        with suppress(BrokenPipeError):
            print(json.dumps([name, argument]), file=questions, flush=True)
        line = answers.readline()
        answer = json.loads(line) if line.startswith("{") else {"error": "no answer; out of memory?"}
        if "error" in answer:
            raise DopeError(failure.format(f"in {python}: {answer['error']}"))
        return answer["result"]

    try:
        yield call
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def plain_config(lm: DopeLM, settings: Settings, base: Method, length: int = 0) -> Any:
    """That of a checkpoint of `lm` that vLLM serves with no plug-in. Raises `Inexact` if there is none."""
    architecture = lm.engine.architecture
    rope.require_static(settings)
    checkpoint.require_exportable(lm.model, architecture, settings, base)
    config = rope.scaled_config(unwrap(lm.model).config, architecture, base, length)
    rule = config.get_text_config().rope_parameters
    kind = rule.get("full_attention", rule).get("rope_type")
    if kind == "longrope" and any(layer.interleaved for layer in architecture.layers):
        raise rope.Inexact(base.scaling, "it needs longrope, which vLLM lacks for interleaved pairs")
    if base.rescales and base.scaling == "yarn" and length - 1 > base.target_length:
        raise rope.Inexact("yarn", "vLLM's own has no positions past the target length")
    return config


class ServedLM(DopeLM):
    """`options` go to vLLM, but for `vllm_python`. `scratch` is a folder that this may empty."""

    engine_only = False
    """Set while many methods are tried briefly, for which vLLM's start-up would cost more than it saves."""

    def __init__(self, options: dict[str, Any], scratch: Path, **model_args: Any) -> None:
        self._options, self._scratch, self._model_args = dict(options), scratch, model_args
        self._python = str(Path(str(self._options.pop("vllm_python", sys.executable))).expanduser())
        with worker(self._python, _MISSING) as call:
            self._vllm_version, self._plugin_version = call("describe", None)
        if str(model_args.get("device")).startswith("cuda:") and model_args["device"] != "cuda:0":
            log.warning("--device places our engine alone. Choose vLLM's GPUs with CUDA_VISIBLE_DEVICES.")
        split = options.get("tensor_parallel_size", 1) * options.get("pipeline_parallel_size", 1) > 1
        if split and torch.cuda.device_count() > 1 and not {"device", "device_map"} & model_args.keys():
            model_args.setdefault("parallelize", True)  # The model may not fit on one GPU.
        shutil.rmtree(scratch, ignore_errors=True)  # What a killed run left.
        super().__init__(**model_args)
        if self.mixed_precision_dtype:
            raise DopeError("vLLM has one dtype. Leave mixed_precision_dtype out, or use --backend dope.")
        if reason := rope.refusal(checkpoint.require_writable, self.model):
            raise DopeError(f"{reason} vLLM needs a checkpoint, so use --backend dope.")

    def backend_for(self, method: Method) -> Backend:
        if self.engine_only:
            return super().backend_for(method)
        return Backend(self._on_vllm, UNKNOWN, " vllm")  # vLLM chooses its own devices.

    def get_model_info(self) -> dict[str, Any]:
        info = super().get_model_info()
        info["dope"]["backend"] = "dope" if self.engine_only else "vllm"
        return info

    def _on_vllm(self, method: Method, requests: Sequence[Request], done: Callable[[int, Any], None]) -> None:
        length, base = checked_length(requests), replace(method, denoiser=None, heads=())
        try:
            config, with_code = plain_config(self, self.settings, base, length), False
        except rope.Inexact:
            config, with_code = code_config(self, method.target_length, length), True
        if with_code and self._plugin_version != __version__:
            raise DopeError(
                f"vLLM serves {self.settings.method} through our plug-in. Install dope-bench {__version__} "
                f"for {self._python}, or use --backend dope. Finished replies are kept."
            )
        folder = self._scratch.absolute() / "checkpoint"
        log.info("Starting vLLM %s for %d requests under %s", self._vllm_version, len(requests), method.key())
        replicas = self._options.get("data_parallel_size", 1)
        try:
            self._write_checkpoint(folder, method, config, with_code)
            with _off_gpu(self.model), worker(self._python) as call:
                call("load", self._vllm_arguments(folder, length, with_code))
                with self.meter.timing():
                    serve(partial(call, "serve"), requests, done, _PORTION * replicas, replicas)
                call("stop", None)
        finally:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _write_checkpoint(self, folder: Path, method: Method, config: Any, with_code: bool) -> None:
        """Where it can, it links to those of the source's files in which no tensor changes."""
        model = unwrap(self.model)
        stored = _stored_weights(model, self._model_args) if isinstance(self.pretrained, str) else {}
        model = model if stored else checkpoint.merged(self.model, borrowed=True)
        changed = {} if with_code else checkpoint.zeroed(model, self.engine.architecture, method)
        with checkpoint.staged(folder) as staging:
            if stored and changed.keys() <= stored.keys():
                _link(staging, stored, changed)
                checkpoint.write_configs(staging, model, config, self.tokenizer)
            else:
                checkpoint.require_space(folder, model)
                checkpoint.write(staging, model, changed, config, self.tokenizer)
            if with_code:
                add_method(staging, self, method)
            tokenizer = staging / "tokenizer_config.json"
            if tokenizer.exists() and not self._model_args.get("trust_remote_code"):
                with checkpoint.editing(tokenizer) as saved:  # Our code is trusted, and must be all there is.
                    saved.pop("auto_map", None)

    def _vllm_arguments(self, folder: Path, length: int, with_code: bool) -> dict[str, Any]:
        rows = self.engine.limits.max_rows
        return {
            "model": str(folder),
            "dtype": str(self.model.dtype).removeprefix("torch."),
            "max_model_len": length,
            "max_num_seqs": rows if rows != Limits.max_rows else None,
            "trust_remote_code": with_code or bool(self._model_args.get("trust_remote_code")),
            "enable_prefix_caching": True,
            "load_format": "safetensors",
            "logprobs_mode": "raw_logprobs",
            "generation_config": "vllm",  # The checkpoint's defaults are in each request already.
            "disable_log_stats": True,
        } | self._options


def _stored_weights(model: Any, model_args: Mapping[str, Any]) -> dict[str, Path]:
    """The file of each stored tensor. Empty unless `model` is just what safetensors files hold."""
    folder = checkpoint.source_folder(model, model_args)
    is_part = model.config.architectures != [type(model).__name__]  # As when only its text part was loaded.
    is_altered = any(map(model_args.get, _ALTERING)) or model_args.get("use_safetensors") is False
    if not folder or is_part or is_altered:
        return {}
    if (folder / _SINGLE).is_file():
        with safe_open(folder / _SINGLE, "pt") as file:
            return dict.fromkeys(file.keys(), folder / _SINGLE)
    if (folder / _INDEX).is_file():
        files = json.loads((folder / _INDEX).read_bytes())["weight_map"]
        return {name: folder / file for name, file in files.items()}
    return {}


def _link(folder: Path, stored: Mapping[str, Path], changed: Mapping[str, torch.Tensor]) -> None:
    for file in set(stored.values()):
        if names := [name for name in changed if stored[name] == file]:
            own = {name: changed[name].cpu().contiguous() for name in names}
            save_file(load_file(file) | own, folder / file.name, {"format": "pt"})
        else:
            (folder / file.name).symlink_to(file)


@contextmanager
def _off_gpu(model: Any) -> Iterator[None]:
    """Our copy of the weights waits in main memory, and leaves the GPUs to vLLM."""
    homes = {parameter: parameter.device for parameter in model.parameters() if parameter.is_cuda}
    for parameter in homes:
        parameter.data = parameter.data.cpu()
    torch.cuda.empty_cache()
    yield
    for parameter, device in homes.items():
        parameter.data = parameter.data.to(device)
