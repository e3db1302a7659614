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
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import safe_open
from safetensors.torch import save_file

from dope_bench.engine.device import UNKNOWN
from dope_bench.engine.patch import unwrap
from dope_bench.engine.scheduler import Limits
from dope_bench.errors import DopeError
from dope_bench.export import add_method, checkpoint, code_config, rope
from dope_bench.harness.lm import Backend, DopeLM
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings
from dope_bench.version import __version__
from dope_bench.vllm.translate import Request, checked_length, serve

log = logging.getLogger(__name__)

_PORTION = 128  # requests sent at a time; an interrupted run loses at most one portion
_INDEX, _SINGLE = "model.safetensors.index.json", "model.safetensors"
_CHANGED = "weights-changed.safetensors"  # sorts last, so vLLM reads it last
_ALTERING = ("peft", "delta", "variant", "key_mapping", "ignore_mismatched_sizes")
_WORKER = Path(__file__).with_name("worker.py")
_GRACE_SECONDS = 20
_DEFAULT_ENVIRONMENT = {
    "VLLM_LOGGING_LEVEL": "WARNING",
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "DOPE_BENCH_NO_AUTOLOAD": "1",
}
_FAILED = "vLLM failed ({}). Its log is above. Finished replies are kept: run again, or use --backend dope."
_MISSING = (
    "--backend vllm needs vLLM and lm-eval ({}). Install them, or name the Python of an environment that has "
    "both with --model_args vllm_python=PATH."
)


class Installation(NamedTuple):
    python: str
    version: str
    ray: bool
    overlays: bool  # whether a later weights file overrules an earlier one
    dope_bench: str | None  # the version that is installed beside it


def find_vllm(python: str) -> Installation:
    with worker(python, _MISSING) as call:
        return Installation(python, **call("describe", None))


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
        with suppress(BrokenPipeError, subprocess.TimeoutExpired):
            questions.close()
            process.wait(_GRACE_SECONDS)
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        with suppress(BrokenPipeError):
            questions.close()
        answers.close()


def _require_checkpoint(lm: DopeLM) -> None:
    if lm.mixed_precision_dtype:
        raise rope.Inexact("mixed_precision_dtype", "a checkpoint has one dtype")
    checkpoint.require_writable(lm.model)


def refusal(lm: DopeLM, settings: Settings, base: Method) -> str | None:
    """Why no plain checkpoint of `lm` holds `settings`, whose base method is `base`; None if one does."""
    architecture = lm.engine.architecture
    try:
        rope.require_static(settings)
        _require_checkpoint(lm)
        checkpoint.require_exportable(lm.model, architecture, settings, base)
        scaled = rope.scaled_config(unwrap(lm.model).config, architecture, base).get_text_config()
        kind = scaled.rope_parameters.get("full_attention", scaled.rope_parameters).get("rope_type")
        if kind == "longrope" and any(layer.interleaved for layer in architecture.layers):
            raise rope.Inexact(base.scaling, "it needs longrope, which vLLM lacks for interleaved pairs")
    except rope.Inexact as error:
        return error.cause
    return None


class ServedLM(DopeLM):
    """`options` go to lm-eval's `vllm` model. `scratch` is a folder that this may empty."""

    engine_only = False
    """Set while many methods are tried briefly, for which vLLM's start-up would cost more than it saves."""

    def __init__(self, vllm: Installation, options: dict[str, Any], scratch: Path, **model_args: Any) -> None:
        self._vllm, self._options, self._scratch, self._model_args = vllm, options, scratch, model_args
        shutil.rmtree(scratch, ignore_errors=True)  # What a killed run left.
        super().__init__(**model_args)
        try:
            _require_checkpoint(self)
        except rope.Inexact as error:
            raise DopeError(f"{error.cause} vLLM needs a checkpoint, so use --backend dope.") from error

    def backend_for(self, method: Method) -> Backend:
        if self.engine_only:
            return super().backend_for(method)
        return Backend(self._on_vllm, UNKNOWN, " vllm")  # vLLM chooses its own devices.

    def get_model_info(self) -> dict[str, Any]:
        """`config.dope` also says, for each task, which backend answered."""
        info = super().get_model_info()
        info["dope"]["backend"] = dict.fromkeys(
            info["dope"]["targets"], "dope" if self.engine_only else "vllm"
        )
        return info

    def _on_vllm(self, method: Method, requests: Sequence[Request], done: Callable[[int, Any], None]) -> None:
        length = checked_length(requests)
        # vLLM's own YaRN has no positions past the target length.
        overruns = method.rescales and method.scaling == "yarn" and length - 1 > method.target_length
        with_code = (
            overruns or refusal(self, self.settings, replace(method, denoiser=None, heads=())) is not None
        )
        if with_code and self._vllm.dope_bench != __version__:
            raise DopeError(
                f"vLLM serves {self.settings.method} through our plug-in. Install dope-bench {__version__} "
                f"for {self._vllm.python}, or use --backend dope. Finished replies are kept."
            )
        folder = self._scratch.absolute() / "checkpoint"
        log.info("Starting vLLM %s for %d requests under %s", self._vllm.version, len(requests), method.key())
        # With data parallelism lm-eval starts its replicas anew for every call.
        replicas = self._options.get("data_parallel_size", 1)
        portion = len(requests) if replicas > 1 else _PORTION
        try:
            self._write_checkpoint(folder, method, length, with_code)
            with _off_gpu(self.model), worker(self._vllm.python) as call:
                call("load", self._vllm_arguments(folder, length, with_code))
                serve(partial(call, "serve"), requests, done, portion, replicas)
        finally:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _write_checkpoint(self, folder: Path, method: Method, length: int, with_code: bool) -> None:
        """Where it can, it links to the source's weights, and adds a file of the tensors that change."""
        architecture, model = self.engine.architecture, unwrap(self.model)
        if with_code:
            config = code_config(self, method.target_length, max(length, method.target_length))
        else:
            config = rope.scaled_config(model.config, architecture, method, length)
        stored = _stored_weights(model, self._model_args) if isinstance(self.pretrained, str) else {}
        if not stored:
            model = checkpoint.merged(self.model, borrowed=True)
        changed = {} if with_code else checkpoint.zeroed(model, architecture, method)
        with checkpoint.staged(folder) as staging:
            if stored and (not changed or (self._vllm.overlays and changed.keys() <= stored.keys())):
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
            "pretrained": str(folder),
            "dtype": str(self.model.dtype).removeprefix("torch."),
            "max_model_len": length,
            "max_batch_size": rows if rows != Limits.max_rows else None,
            "trust_remote_code": with_code or bool(self._model_args.get("trust_remote_code")),
            "enable_prefix_caching": True,
            "load_format": "safetensors",
            "logprobs_mode": "raw_logprobs",
            "generation_config": "vllm",  # The checkpoint's defaults are in each request already.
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
    files = sorted(set(stored.values()))
    names = {file: f"model-{number:05}.safetensors" for number, file in enumerate(files, 1)}
    for file, name in names.items():
        (folder / name).symlink_to(file)
    if changed:
        tensors = {name: tensor.cpu().contiguous() for name, tensor in changed.items()}
        save_file(tensors, folder / _CHANGED, {"format": "pt"})
    weights = {name: names[file] for name, file in stored.items()} | dict.fromkeys(changed, _CHANGED)
    (folder / _INDEX).write_text(json.dumps({"metadata": {}, "weight_map": weights}), encoding="utf-8")


@contextmanager
def _off_gpu(model: Any) -> Iterator[None]:
    """Our copy of the weights waits in main memory, and leaves the GPUs to vLLM."""
    homes = {parameter: parameter.device for parameter in model.parameters() if parameter.is_cuda}
    for parameter in homes:
        parameter.data = parameter.data.cpu()
    if homes:
        torch.cuda.empty_cache()
    yield
    for parameter, device in homes.items():
        parameter.data = parameter.data.to(device)
