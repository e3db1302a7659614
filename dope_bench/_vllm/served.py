"""`DopeLM` with vLLM doing the forward passes.

Tokenising, decoding settings, target lengths, calibration, the reply cache and the record stay as they are
under our engine. So the rows of the two backends answer the same tokens, and can share a table.
"""

import logging
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from dope_bench._engine.engine import Engine
from dope_bench._engine.passes.switching import Done
from dope_bench._engine.processor import UNKNOWN
from dope_bench._engine.schedule import Limits
from dope_bench._errors import DopeError
from dope_bench._harness.lm.model import DopeLM
from dope_bench._methods.method import Method
from dope_bench._methods.settings import Settings
from dope_bench._vllm import requests as vllm_requests
from dope_bench._vllm import temporary
from dope_bench._vllm.process import Installation, worker
from dope_bench._vllm.requests import Request

log = logging.getLogger(__name__)

_PORTION = 128
"""Requests sent at a time. An interrupted run loses at most one portion."""


class ServedLM(DopeLM):
    """`options` go to lm-eval's `vllm` model. `scratch` is a folder that this may empty."""

    engine_only = False
    """Set while many methods are tried briefly, for which vLLM's start-up would cost more than it saves."""

    def __init__(self, vllm: Installation, options: dict[str, Any], scratch: Path, **model_args: Any) -> None:
        self._vllm, self._options, self._scratch, self._model_args = vllm, options, scratch, model_args
        self._refusals: dict[tuple[Settings, int], str | None] = {}
        shutil.rmtree(scratch, ignore_errors=True)  # What a killed run left.
        super().__init__(**model_args)
        self.engine = _Routed(self.engine, self._is_served, self._on_vllm)  # type: ignore[assignment]

    def refusal(self, settings: Settings, target: int | None) -> str | None:
        """Why vLLM cannot serve `settings` at `target`, or else at some length past the training length."""
        key = settings, target or 2 * self._resolver.train_length(settings)
        if key not in self._refusals:
            # The length may be no request's, so no plug-in may see it. `refusal` turns those down unseen.
            base = Method(settings.scaling, self._resolver.train_length(settings), key[1])
            self._refusals[key] = temporary.refusal(self, settings, base)
        return self._refusals[key]

    def _reason(self, target: int) -> str | None:
        return "Tuning stays there." if self.engine_only else self.refusal(self.settings, target)

    def _is_served(self, method: Method) -> bool:
        return self._reason(method.target_length) is None

    def _processor(self, method: Method) -> str:
        """vLLM chooses its own devices."""
        return UNKNOWN if self._is_served(method) else super()._processor(method)

    def _cache_identity(self, method: Method) -> str:
        return super()._cache_identity(method) + " vllm" * self._is_served(method)

    def get_model_info(self) -> dict[str, Any]:
        """`config.dope` also says, for each task, which backend answered."""
        info, backends, notes = super().get_model_info(), {}, {}
        for task, targets in info["dope"]["targets"].items():
            refused = {target: reason for target in targets if (reason := self._reason(target))}
            backends[task] = "dope" if len(refused) == len(targets) else "vllm"
            notes[task] = "served by vLLM"
            if refused:
                part = f" at target lengths {list(refused)}" * (len(refused) < len(targets))
                notes[task] = f"run on the dope engine{part}, not on vLLM. {next(iter(refused.values()))}"
        info["dope"] |= {"backend": backends, "backend_note": notes}
        return info

    def _on_vllm(self, method: Method, requests: Sequence[Request], done: Done) -> None:
        vllm_requests.check(requests)
        length = max(map(vllm_requests.length, requests))
        if method.rescales and method.scaling == "yarn" and length - 1 > method.target_length:
            raise DopeError(
                f"A request reaches {length:,} tokens, and under yarn vLLM has no positions past the target "
                f"length of {method.target_length:,}. Give target_length={length}, or use --backend dope."
            )
        folder = self._scratch.absolute() / "checkpoint"
        log.info("Starting vLLM %s for %d requests under %s", self._vllm.version, len(requests), method.key())
        # With data parallelism lm-eval starts its replicas anew for every call.
        replicas = self._options.get("data_parallel_size", 1)
        portion = len(requests) if replicas > 1 else _PORTION
        try:
            with (
                temporary.exported(folder, self, self._model_args, method, length, self._vllm.overlays),
                _parked(self.model),
                worker(self._vllm.python) as call,
            ):

                def ask(name: str, argument: Any) -> Any:
                    try:
                        return call(name, argument)
                    except DopeError as error:
                        raise DopeError(
                            f"vLLM failed ({error}). Its log is above. Finished replies are kept: mend that "
                            "and run again, or use --backend dope."
                        ) from error

                ask("load", self._vllm_arguments(folder, length))
                vllm_requests.serve(lambda asked: ask("serve", asked), requests, done, portion, replicas)
        finally:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _vllm_arguments(self, folder: Path, length: int) -> dict[str, Any]:
        rows = self.engine.limits.max_rows
        return {
            "pretrained": str(folder),
            "dtype": str(self.model.dtype).removeprefix("torch."),
            "max_model_len": length,
            "max_batch_size": rows if rows != Limits.max_rows else None,
            "trust_remote_code": bool(self._model_args.get("trust_remote_code")),
            "enable_prefix_caching": True,
            "load_format": "safetensors",
            "logprobs_mode": "raw_logprobs",
            "generation_config": "vllm",  # The checkpoint's defaults are in each request already.
        } | self._options


class _Routed:
    """Stands in for the engine. It hands some methods' requests to `other`, and all else to the engine."""

    def __init__(
        self,
        engine: Engine,
        takes: Callable[[Method], bool],
        other: Callable[[Method, Sequence[Request], Done], None],
    ) -> None:
        vars(self).update(_engine=engine, _takes=takes, _other=other)

    def __getattr__(self, name: str) -> Any:
        own = getattr(self._engine, name)
        if name not in ("serve", "generate", "score"):
            return own
        return lambda method, *rest: (self._other if self._takes(method) else own)(method, *rest)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._engine, name, value)


@contextmanager
def _parked(model: Any) -> Iterator[None]:
    """Our copy of the weights waits in main memory, and leaves the GPUs to vLLM."""
    homes = {parameter: parameter.device for parameter in model.parameters() if parameter.is_cuda}
    for parameter in homes:
        parameter.data = parameter.data.cpu()
    if homes:
        torch.cuda.empty_cache()
    yield
    for parameter, device in homes.items():
        parameter.data = parameter.data.to(device)
