"""Prefill the same sequences under one method after another, without repeating the layers they share.

Two methods that differ only in their heads agree up to the first layer in which those heads differ.
Those layers only work out their keys and values again, which a reply needs.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from dope_bench.engine.device import GIB, free_bytes, send
from dope_bench.engine.forward import Runner
from dope_bench.engine.patch import Forward
from dope_bench.engine.requests import Span
from dope_bench.engine.scheduler import Scheduler
from dope_bench.methods.method import Method
from dope_bench.patching import override

log = logging.getLogger(__name__)

Reuse = Callable[[list[Span]], AbstractContextManager[None]]
"""Gives the context in which to prefill some spans."""


def reuse_order(method: Method) -> tuple[Any, ...]:
    """A sort key that puts methods next to each other if their first layers compute the same."""
    layers = sorted({layer for layer, _ in method.heads})
    heads = [(-layer, sorted(head for at, head in method.heads if at == layer)) for layer in layers]
    return replace(method, heads=()).key(), repr(method.denoiser) if heads else "", heads


class LayerOutputs:
    """What each layer but the top one gave in the last job: [the tree's tokens, width], on its device."""

    def __init__(self, runner: Runner, spared: Callable[[float], None] | None = None) -> None:
        self._runner, self._spared = runner, spared
        architecture = runner.architecture
        plain = not architecture.stateful and all(layer.attends for layer in architecture.layers)
        self._blocks = runner.blocks[:-1] if plain else []
        self._outputs: list[Tensor] = []
        self._inputs: object = None
        self._method: Method | None = None
        self._warned = False

    @contextmanager
    def job(self, method: Method, scheduler: Scheduler) -> Iterator[Reuse]:
        """A job that fails leaves nothing for the next."""
        branches = scheduler.tree.branches
        inputs = [branch.tokens.tobytes() for branch in branches], list(scheduler.budgets)
        known = self._shared_layers(method) if inputs == self._inputs else 0
        if not known:
            self._outputs = []
        elif self._spared:
            self._spared(known / len(self._runner.blocks))
        self._inputs, self._method, self._scheduler = inputs, None, scheduler
        ends = accumulate(branch.stop - branch.start for branch in branches)
        self._offsets = {branch: end - branch.stop for branch, end in zip(branches, ends, strict=True)}
        self._keeping = True
        if not self._blocks and len(self._runner.architecture.layers) > 1:
            self._give_up("this model is no plain stack of attention layers.")
        yield partial(self._pass, known)
        self._method = method if self._keeping else None

    def _shared_layers(self, method: Method) -> int:
        def below(one: Method, layer: int) -> str:
            return replace(one, heads=tuple(head for head in one.heads if head[0] < layer)).key()

        if (last := self._method) is None:
            return 0
        return sum(below(method, end) == below(last, end) for end in range(1, len(self._outputs) + 1))

    @contextmanager
    def _pass(self, known: int, spans: list[Span]) -> Iterator[None]:
        rows = torch.cat([torch.arange(s.start, s.stop) + self._offsets[s.branch] for s in spans])
        with ExitStack() as stack:
            for layer, block in enumerate(self._blocks):
                way = self._recall if layer < known else self._keep
                stack.enter_context(override(block, "forward", partial(way, block.forward, layer, rows)))
            yield

    def _recall(self, forward: Forward, layer: int, rows: Tensor, /, *args: Any, **kwargs: Any) -> Tensor:
        with self._runner.keys_only():
            forward(*args, **kwargs)
        kept = self._outputs[layer]
        return kept.index_select(0, send(rows, kept.device))[None]

    def _keep(self, forward: Forward, layer: int, rows: Tensor, /, *args: Any, **kwargs: Any) -> Any:
        output = forward(*args, **kwargs)
        if self._keeping and not _can_replay(output, len(rows), [*args, *kwargs.values()]):
            self._give_up("this model's layers pass on more than their hidden states.")
        if self._keeping and layer == len(self._outputs):
            self._make_room(layer, output)
        if self._keeping:
            self._outputs[layer].index_copy_(0, send(rows, output.device), output[0])
        return output

    def _make_room(self, layer: int, output: Tensor) -> None:
        """The outputs still to come on a device may take half of what its part of the cache leaves free."""
        layers, size = self._runner.architecture.layers, self._scheduler.tree.size
        here = [other.device == layers[layer].device for other in layers]
        wanted = sum(here[layer : len(self._blocks)]) * size * output[0, 0].nbytes
        cache = self._scheduler.most_bytes * sum(here) // len(layers)
        if wanted <= (room := max(free_bytes(output.device) - cache, 0) // 2):
            self._outputs.append(output.new_empty(size, output.shape[2]))
        else:
            self._give_up(
                f"their outputs need {wanted / GIB:.3g} GiB on {output.device}, and {room / GIB:.3g} GiB "
                "can be spared. Free that device, or lower max_cache_gb."
            )

    def _give_up(self, reason: str) -> None:
        self._keeping = False
        if not self._warned:
            log.warning("Each setting runs all layers, which is slower. None are reused, because %s", reason)
        self._warned = True


def _can_replay(output: Any, tokens: int, arguments: list[Any]) -> bool:
    """True if the layer returns only hidden states, and has no argument that it could write to."""
    vectors = isinstance(output, Tensor) and output.shape[:-1] == (1, tokens)
    return vectors and all(map(_is_immutable, arguments))


def _is_immutable(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_immutable, value))
    return value is None or isinstance(value, Tensor | int | float | str)
