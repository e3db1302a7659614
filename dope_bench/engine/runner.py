"""One forward pass of the stock model, with the engine doing its attention."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from dope_bench.engine.architecture import describe, input_device
from dope_bench.engine.encoding import Encoder, Lane, join_heads
from dope_bench.engine.patch import attending, patched, shadowed
from dope_bench.engine.prefill import Chunk
from dope_bench.errors import DopeError
from dope_bench.methods.method import Method

Observer = Callable[[int, Tensor, Tensor, Encoder], None]
"""Sees (layer, unrotated queries [N, H, d], unrotated keys [N, G, d], the pass's encoder)."""


class Step(Protocol):
    @property
    def positions(self) -> Tensor: ...

    def attend(self, lane: Lane, rows: list[int] | None) -> Tensor: ...


class _KeysStored(Exception):  # noqa: N818 (it ends a pass early; nothing went wrong)
    pass


class Runner:
    def __init__(self, model: Any, autocast: torch.dtype | None = None) -> None:
        self.model, self.autocast = model, autocast
        self.architecture = describe(model)
        self._last = len(self.architecture.layers) - 1
        blocks = getattr(model.get_decoder(), "layers", [None])
        self._last_mlp: nn.Module | None = getattr(blocks[-1], "mlp", None)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Passes run inside this block. Outside it the model is as it was found."""
        with patched(self.model, self.architecture.rotary):
            yield

    def fill(self, method: Method, chunk: Chunk, observer: Observer | None = None) -> None:
        """Cache a chunk's keys and values. The pass ends as soon as the last layer has made them."""

        def last_layer(lanes: list[Lane]) -> Tensor:
            for lane in lanes:
                chunk.store(lane)
            raise _KeysStored

        try:
            self._forward(method, chunk, chunk.tokens, last_layer, 1, observer)
        except _KeysStored:
            return

    def logits(self, method: Method, step: Step, tokens: Tensor, rows: list[int] | None = None) -> Tensor:
        """[rows, vocabulary] in float32, for the sorted `rows` or else for all."""

        def last_layer(lanes: list[Lane]) -> Tensor:
            return join_heads(lanes, [step.attend(lane, rows) for lane in lanes])

        with ExitStack() as stack:
            if rows is not None and self._last_mlp is not None:
                stack.enter_context(
                    shadowed(self._last_mlp, "forward", _only_on(rows, self._last_mlp.forward))
                )
            # Not a tensor: accelerate would move that to the first device, and the head is on the last.
            logits = self._forward(method, step, tokens, last_layer, rows or 0)
        return require_finite(logits[0].float(), f"under {method.key()}")

    def _forward(
        self,
        method: Method,
        step: Step,
        tokens: Tensor,
        last_layer: Callable[[list[Lane]], Tensor],
        keep: int | list[int],
        observer: Observer | None = None,
    ) -> Tensor:
        encoder = Encoder(self.architecture, method, step.positions)

        def attention(layer: int, q: Tensor, k: Tensor, v: Tensor, options: dict[str, Any]) -> Tensor:
            if observer is not None:
                observer(layer, q, k, encoder)
            lanes = encoder.lanes(layer, q, k, v)
            if layer == self._last:
                return last_layer(lanes)
            return join_heads(lanes, [step.attend(lane, None) for lane in lanes])

        device = input_device(self.model)
        with attending(attention), torch.autocast(device.type, self.autocast, self.autocast is not None):
            return self.model(
                input_ids=tokens.to(device).unsqueeze(0),
                position_ids=encoder.positions.to(device).unsqueeze(0),
                use_cache=False,
                logits_to_keep=keep,
            ).logits


def require_finite(logits: Tensor, when: str) -> Tensor:
    if not logits.sum().isfinite() and not logits.isfinite().all():
        raise DopeError(
            f"The model gave non-finite logits (NaN or infinity) {when}, so no score would mean anything. "
            "float16 overflows easily: try dtype=bfloat16 or dtype=float32, and check the weights."
        )
    return logits


def _only_on(rows: list[int], forward: Callable[..., Any]) -> Callable[..., Any]:
    """Run a token-wise module on `rows` alone, and leave the other rows zero."""

    def narrowed(hidden: Tensor, *args: Any, **kwargs: Any) -> Any:
        if args or kwargs or hidden.dim() != 3:
            return forward(hidden, *args, **kwargs)
        some = forward(hidden[:, rows])
        whole = some.new_zeros(1, hidden.shape[1], some.shape[2])
        whole[:, rows] = some
        return whole

    return narrowed
