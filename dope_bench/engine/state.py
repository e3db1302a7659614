"""Layers that carry a state from token to token: linear attention, state-space layers, short convolutions.

The model's own module does the arithmetic. A pass is a flat run of tokens from many branches, so the
module is called on one branch at a time, from the state that the tokens before them left. That state is
kept at each fork, as keys are. In decoding, the rows are the module's batch.
"""

import copy
import inspect
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from transformers.cache_utils import Cache, DynamicCache

from dope_bench.engine.patch import (
    PROBE_LENGTH,
    decoder_of,
    distance,
    evaluating,
    is_quantised,
    is_rounded,
    watch,
)
from dope_bench.engine.requests import Branch, Span
from dope_bench.engine.shape import TOKENWISE, layer_kinds, refusing, unsupported
from dope_bench.patching import override

State = list[Tensor]
"""A module's state for a batch of sequences, the batch first in each tensor."""
Forward = Callable[..., Tensor]

_CACHE_ARGUMENTS = ("cache", "cache_params", "past_key_values")


class Mixer:
    """A module that carries a state between tokens. A trial on `hidden` [1, N, D] shows its shape."""

    def __init__(self, module: nn.Module, argument: str, hidden: Tensor, config: Any) -> None:
        self.module, self._argument = module, argument
        self.layer: int = module.layer_idx  # type: ignore[assignment]
        self._used = DynamicCache(config=config).layers[self.layer]
        self._call(module.forward, hidden, self._used)
        self.blank: State = [torch.zeros_like(tensor) for tensor in _tensors(self._used)]
        self.state_bytes = sum(tensor.nbytes for tensor in self.blank)

    def advance(self, forward: Forward, hidden: Tensor, state: State) -> tuple[Tensor, State]:
        """The output for `hidden` [B, n, D], and the state after it. `state` is overwritten."""
        given, holder = iter(state), copy.copy(self._used)
        vars(holder).update(_mapped(vars(holder), lambda tensor: next(given)))
        return self._call(forward, hidden, holder), _tensors(holder)

    def _call(self, forward: Forward, hidden: Tensor, holder: Any) -> Tensor:
        return forward(hidden, **{self._argument: Cache(layers=[holder] * (self.layer + 1))})


def _mapped(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """A copy of a cache layer's attributes, with `function` of each tensor that is more than a counter."""
    if isinstance(value, dict):
        return {key: _mapped(item, function) for key, item in value.items()}
    if isinstance(value, Tensor):
        return function(value) if value.dim() else value.clone()
    return value


def _tensors(holder: Any) -> State:
    found: State = []
    _mapped(vars(holder), found.append)  # type: ignore[arg-type]
    return found


class States:
    """Each mixer's state at the forks and the end of the branches in use, and in the rows being decoded."""

    def __init__(self) -> None:
        self._kept: dict[Branch, dict[tuple[Mixer, int], State]] = defaultdict(dict)
        self._rows: dict[Mixer, tuple[list[Branch], State]] = {}

    def mix(self, mixer: Mixer, forward: Forward, hidden: Tensor, spans: Sequence[Span]) -> Tensor:
        """The module's output for a pass, [1, N, D] like `hidden`."""
        if spans[0].start >= spans[0].branch.stop:
            return self._decode(mixer, forward, hidden, [span.branch for span in spans])
        return torch.cat([part for span in spans for part in self._prefill(mixer, forward, hidden, *span)], 1)

    def keep(self, extents: Mapping[Branch, int]) -> None:
        """Of the states that prefill left, keep those of these branches up to a position."""
        for branch in self._kept.keys() - extents.keys():
            del self._kept[branch]
        for branch, states in self._kept.items():
            for key in [key for key in states if key[1] > extents[branch]]:
                del states[key]

    def _before(self, mixer: Mixer, branch: Branch, position: int) -> State:
        if not position:
            return mixer.blank
        ((owner, _, _),) = branch.pieces(position - 1, position)
        return self._kept[owner][mixer, position]

    def _prefill(
        self, mixer: Mixer, forward: Forward, hidden: Tensor, branch: Branch, start: int, stop: int, row: int
    ) -> Iterator[Tensor]:
        for low, high in pairwise(sorted({start, stop, *(at for at in branch.forks if start < at < stop)})):
            state = [tensor.clone() for tensor in self._before(mixer, branch, low)]
            output, state = mixer.advance(forward, hidden.narrow(1, row + low - start, high - low), state)
            self._kept[branch][mixer, high] = state
            if low not in branch.forks:  # If the branch has one there, it was only the end of a chunk.
                self._kept[branch].pop((mixer, low), None)
            yield output

    def _decode(self, mixer: Mixer, forward: Forward, hidden: Tensor, branches: list[Branch]) -> Tensor:
        before, state = self._rows.get(mixer, ([], []))
        if before != branches:
            rows = {branch: [tensor[row, None] for tensor in state] for row, branch in enumerate(before)}
            each = [rows.get(branch) or self._before(mixer, branch, branch.stop) for branch in branches]
            state = [torch.cat(tensors) for tensors in zip(*each, strict=True)]
        output, state = mixer.advance(forward, hidden.transpose(0, 1), state)
        self._rows[mixer] = branches, state
        return output.transpose(0, 1)


def find_mixers(model: Any, attention: list[nn.Module]) -> tuple[Mixer, ...]:
    """The innermost modules that belong to a layer and take a cache, and are not or in its attention."""
    inside = {part for module in attention for part in module.modules()}
    takers = {module: name for module in decoder_of(model).modules() if (name := _cache_argument(module))}
    kinds = layer_kinds(model.config.get_text_config())
    inside |= {module for module in takers if kinds[module.layer_idx] in TOKENWISE}  # type: ignore[index]
    modules = [
        module
        for module in takers
        if module not in inside and not any(part in takers for part in list(module.modules())[1:])
    ]
    if not modules:
        return ()
    mixers, inputs = [], {}

    def noting(module: nn.Module, forward: Forward) -> Forward:
        def note(hidden_states: Tensor, *args: Any, **kwargs: Any) -> Tensor:
            inputs[module] = hidden_states, forward(hidden_states, *args, **kwargs)
            return inputs[module][1]

        return note

    with ExitStack() as stack:
        for module in modules:
            stack.enter_context(override(module, "forward", noting(module, module.forward)))
        watch(model, torch.arange(PROBE_LENGTH))
    tolerance = 0.1 if is_rounded(model.dtype) or is_quantised(model) else 1e-3
    for module, (hidden, stock) in inputs.items():
        reason = f"layer {module.layer_idx} has a state that cannot be carried from one pass to the next"
        with refusing(model.config, reason), evaluating(model):
            mixers.append(Mixer(module, takers[module], hidden, model.config))
            if distance(_in_pieces(mixers[-1], hidden), stock) > tolerance:
                raise unsupported(model.config, reason)
    return tuple(mixers)


def _cache_argument(module: nn.Module) -> str | None:
    if not isinstance(getattr(module, "layer_idx", None), int):
        return None
    parameters = inspect.signature(type(module).forward).parameters
    return next((name for name in _CACHE_ARGUMENTS if name in parameters), None)


def _in_pieces(mixer: Mixer, hidden: Tensor) -> Tensor:
    """The output from a blank state, a few tokens at a time."""
    state, outputs = [tensor.clone() for tensor in mixer.blank], []
    for piece in hidden.tensor_split([3, 5, 6, 9, 10], 1):
        output, state = mixer.advance(mixer.module.forward, piece, state)
        outputs.append(output)
    return torch.cat(outputs, 1)
