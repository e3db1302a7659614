"""One forward pass of the stock model, with the engine doing its attention."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import count
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from dope_bench._engine.attention.cache import Cache
from dope_bench._engine.attention.encoding import Encoder, Lane, join_heads
from dope_bench._engine.model.architecture import describe
from dope_bench._engine.model.patch import attending, patched, shadowed
from dope_bench._engine.model.state import Forward, Mixer, Stretch
from dope_bench._engine.model.watching import decoder_of, input_device
from dope_bench._engine.passes.prefill import Chunk
from dope_bench._engine.passes.shortcuts import Shortcuts
from dope_bench._engine.precision import overflow_advice
from dope_bench._errors import DopeError
from dope_bench._methods.method import Method

Observer = Callable[[int, Tensor, Tensor, Encoder], None]
"""Sees (layer, unrotated queries [N, H, d], unrotated keys [N, G, d], the pass's encoder)."""


class Step(Protocol):
    cache: Cache

    @property
    def positions(self) -> Tensor: ...

    @property
    def runs(self) -> list[Stretch]: ...

    def attend(self, lane: Lane, rows: list[int] | None) -> Tensor: ...


class _Stored(Exception):  # noqa: N818 (it ends a pass early; nothing went wrong)
    pass


class Runner:
    def __init__(self, model: Any, autocast: torch.dtype | None = None) -> None:
        self.model, self.autocast = model, autocast
        self.architecture = describe(model)
        layers, decoder = self.architecture.layers, decoder_of(model)
        lists = (part for part in decoder.children() if isinstance(part, nn.ModuleList))
        self.blocks: Sequence[nn.Module] = next(
            (list(part) for part in lists if len(part) == len(layers)), []
        )
        self._last_mlp: nn.Module | None = getattr(self.blocks[-1], "mlp", None) if self.blocks else None
        self.mixing_layers = sum(layer.attends for layer in layers) + len(self.architecture.mixers)
        """The number of layers in which tokens exchange information: by attention, or through a state."""
        self._storing: Chunk | None = None
        self._shortcuts = Shortcuts(model, self.architecture.rotary)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Passes run inside this block. Outside it the model is as it was found."""
        with patched(self.model, self.architecture.rotary), self._shortcuts.taken(self.autocast is None):
            yield

    @contextmanager
    def shipped_at(self, length: int) -> Iterator[None]:
        """Start from the checkpoint's frequencies for `length` tokens, whatever the method's target."""
        with shadowed(self, "architecture", self.architecture.shipped_at(length)):
            yield

    def fill(self, method: Method, chunk: Chunk, observer: Observer | None = None) -> None:
        """Cache a chunk's keys, values and states. With no logits to give, the pass stops early."""
        with suppress(_Stored):
            self._forward(method, chunk, chunk.tokens, partial(_store, chunk), [0], observer)

    @contextmanager
    def keys_only(self, chunk: Chunk) -> Iterator[None]:
        """A layer that runs inside this block only caches its keys and values for `chunk`, and then stops."""
        with shadowed(self, "_storing", chunk), suppress(_Stored):
            yield

    def logits(self, method: Method, step: Step, tokens: Tensor, rows: list[int] | None = None) -> Tensor:
        """[rows, vocabulary] in float32, for the sorted `rows` or else for all."""

        def attend_last(lanes: list[Lane]) -> Tensor:
            return join_heads(lanes, [step.attend(lane, rows) for lane in lanes])

        with ExitStack() as stack:
            if rows is not None and self._last_mlp is not None:
                stack.enter_context(
                    shadowed(self._last_mlp, "forward", _only_on(rows, self._last_mlp.forward))
                )
            # Not a tensor: accelerate would move that to the first device, and the head is on the last.
            logits = self._forward(method, step, tokens, attend_last, rows or 0)
        return require_finite(logits[0].float(), f"under {method.key()}", self._overflow_advice(method))

    def _overflow_advice(self, method: Method | None = None) -> str:
        return overflow_advice(self.autocast or self.model.dtype, method)

    def _forward(
        self,
        method: Method,
        step: Step,
        tokens: Tensor,
        attend_last: Callable[[list[Lane]], Tensor],
        keep: int | list[int],
        observer: Observer | None = None,
    ) -> Tensor:
        """Run the model. The last layer that mixes tokens attends by `attend_last`, which may skip rows."""
        encoder, mixed = Encoder(self.architecture, method, step.positions), count(1)

        def attention(layer: int, q: Tensor, k: Tensor, v: Tensor, options: dict[str, Any]) -> Tensor:
            if observer is not None:
                observer(layer, q, k, encoder)
            lanes = encoder.lanes(layer, q, k, v)
            if next(mixed) == self.mixing_layers:
                return attend_last(lanes)
            if self._storing is not None:
                return _store(self._storing, lanes)
            return join_heads(lanes, [step.attend(lane, None) for lane in lanes])

        def mix(mixer: Mixer, forward: Forward, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Tensor:
            next(mixed)
            return step.cache.states.mix(mixer, forward, hidden_states, step.runs)

        device = input_device(self.model)
        with ExitStack() as stack:
            stack.enter_context(attending(attention))
            stack.enter_context(torch.autocast(device.type, self.autocast, self.autocast is not None))
            for mixer in self.architecture.mixers:
                stack.enter_context(
                    shadowed(mixer.module, "forward", partial(mix, mixer, mixer.module.forward))
                )
            return self.model(
                input_ids=tokens.to(device).unsqueeze(0),
                position_ids=encoder.positions.to(device).unsqueeze(0),
                use_cache=False,
                logits_to_keep=keep,
            ).logits


def _store(chunk: Chunk, lanes: list[Lane]) -> Tensor:
    for lane in lanes:
        chunk.store(lane)
    raise _Stored


def require_finite(logits: Tensor, when: str, advice: str = "Check the weights and the dtype.") -> Tensor:
    if not logits.sum().isfinite() and not logits.isfinite().all():
        raise DopeError(
            f"The model gave non-finite logits (NaN or infinity) {when}, so no score would mean anything. "
            + advice
        )
    return logits


def _only_on(rows: list[int], forward: Callable[..., Any]) -> Callable[..., Any]:
    """Run a token-wise module on `rows` alone, and leave the other rows zero."""

    def narrowed(hidden: Tensor, *args: Any, **kwargs: Any) -> Any:
        if args or kwargs or hidden.dim() != 3:
            return forward(hidden, *args, **kwargs)
        result = forward(hidden[:, rows])
        some, *routing = result if isinstance(result, tuple) else (result,)
        whole = some.new_zeros(1, hidden.shape[1], some.shape[2])
        whole[:, rows] = some
        return (whole, *routing) if isinstance(result, tuple) else whole

    return narrowed
