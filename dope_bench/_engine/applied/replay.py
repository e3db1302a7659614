"""The decoding passes of one call to `generate`, as the engine's own CUDA graphs.

A graph holds the weights' addresses and runs no hook, so none outlives the call, in which neither changes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor
from transformers.utils import ModelOutput

from dope_bench._engine.applied import inputs
from dope_bench._engine.applied.batch import Batch
from dope_bench._engine.applied.cache import CACHE_NAMES, MethodCache
from dope_bench._engine.attention.encoding import Encoding
from dope_bench._engine.model.state import States
from dope_bench._engine.passes.runner import Runner
from dope_bench._engine.passes.step import Step
from dope_bench._engine.tree import pack

_FEW_TOKENS = 16
_HONOURED = {*CACHE_NAMES, "input_ids", "attention_mask", "position_ids", "cache_position"}
_HONOURED |= {"use_cache", "return_dict", "logits_to_keep"}


class Replays:
    def __init__(self, runner: Runner, encoding: Encoding) -> None:
        self.runner, self._encoding = runner, encoding
        self._graphs, self._layout = runner.graphs(encoding.method), list[object]()
        self._output: Callable[..., Any] | None = None
        """The class of the model's output, once a pass has shown that it has only logits and a cache."""

    def run(
        self,
        eager: Callable[[], Any],
        arguments: dict[str, Any],
        cache: MethodCache,
        real: Tensor,
        tokens: Tensor,
    ) -> Any:
        """What `eager()` would give, for a call with these `arguments`. `real` is for all columns."""
        if not _is_plain(arguments, real):
            return eager()
        name = next(name for name in CACHE_NAMES if arguments.get(name) is cache)
        if self._output and (logits := self._logits(cast(Batch, cache.batch), real, tokens)) is not None:
            cache.record(real, tokens)
            return self._output(logits=logits[:, -arguments.get("logits_to_keep", 0) :], **{name: cache})
        if isinstance(output := eager(), ModelOutput) and set(output) == {"logits", name}:
            self._output = type(output)
        return output

    def _logits(self, batch: Batch, real: Tensor, tokens: Tensor) -> Tensor | None:
        """[B, n, V], or None if the model allows no graph."""
        before = (after := inputs.lengths_of(real)) - tokens.shape[1]
        if (layout := list(batch.reserve(before, after).values())) != self._layout:
            self._graphs, self._layout = self.runner.graphs(self._encoding.method), [*layout]
        if self._graphs.device is None:
            return None
        [spans] = pack(batch.spans(before, after), tokens.numel())
        step = Step(self._encoding, batch.pool, spans, tokens.flatten())
        with torch.inference_mode():
            logits = self._graphs.run(step, partial(self.runner.logits, states=States()), self.runner.active)
        return logits.clone().unflatten(0, tokens.shape)


def _is_plain(arguments: dict[str, Any], real: Tensor) -> bool:
    """Whether a call asks only for the logits of a few real tokens."""
    given = {name for name, value in arguments.items() if value is not None and value is not False}
    if "input_ids" not in given or not given <= _HONOURED or arguments.get("return_dict") is False:
        return False
    ids = arguments["input_ids"]
    few = ids.shape[1] <= _FEW_TOKENS and real.numpy()[:, -ids.shape[1] :].all()
    modes = torch.is_grad_enabled() or torch.is_autocast_enabled(ids.device.type)
    return bool(few) and not modes and isinstance(arguments.get("logits_to_keep", 0), int)
