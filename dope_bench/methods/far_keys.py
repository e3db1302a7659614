"""Methods that give far keys other positions, so that every distance stays inside the training length."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Self

from pydantic import Field

from dope_bench.arguments import Count, Length, LengthOrZero, Number
from dope_bench.errors import DopeError
from dope_bench.methods.base import AUTO, Candidates, Region, Scaling
from dope_bench.methods.registry import register_method

if TYPE_CHECKING:
    from torch import Tensor


def _windows(train_length: int) -> list[int]:
    return [max(train_length // part, 1) for part in (32, 16, 8, 4)]


def _groups(train_length: int, target_length: int) -> list[int]:
    """The group sizes that squeeze the target length into the training length, down to a quarter of it."""
    return [math.ceil(target_length / (share * train_length)) for share in (1, 0.7, 0.5, 0.35, 0.25)]


@register_method("dca")
class DualChunk(Scaling):
    """Dual Chunk Attention (An et al., 2024): positions restart in each chunk."""

    chunk_size: Length = AUTO
    local_window: LengthOrZero = AUTO

    def resolved(self, train_length: int, target_length: int) -> Self:
        size = 3 * train_length // 4 if self.chunk_size is None else self.chunk_size
        window = train_length // 8 if self.local_window is None else self.local_window
        if window >= size:
            raise DopeError(
                f"local_window={window} leaves no room in chunk_size={size}. "
                f"Give a local_window of at most {size - 1}, or a larger chunk_size."
            )
        return replace(self, chunk_size=size, local_window=window)

    @property
    def period(self) -> int:
        return self.chunk_size - self.local_window

    def regions(self, train_length: int, target_length: int) -> list[Region]:
        size, period = self.chunk_size, self.period

        def in_chunk(index: Tensor) -> Tensor:
            return index % period

        return [
            Region(0, 1, in_chunk, in_chunk, block=period),
            Region(1, 2, lambda i: (period + in_chunk(i)).clamp(max=size), in_chunk, block=period),
            Region(2, None, lambda i: 0 * i + min(2 * period - 1, size), in_chunk, block=period),
        ]

    def candidates(self, train_length: int, target_length: int) -> Candidates:
        sizes = [train_length * eighths // 8 for eighths in (3, 4, 5, 6, 7)]
        return {"chunk_size": sizes, "local_window": _windows(train_length)}


@register_method("self_extend")
class SelfExtend(Scaling):
    """Self-Extend (Jin et al., 2024): far tokens share a position in groups."""

    window: Length = AUTO
    group_size: Count = AUTO

    def resolved(self, train_length: int, target_length: int) -> Self | None:
        """By default, no distance passes half the training length."""
        if target_length <= train_length and self == type(self)():
            return None
        window = self.window or max(train_length // 8, 1)
        room = train_length // 2 - window
        if self.group_size is None and room < 1:
            raise DopeError(
                f"window={window} leaves far keys no room in half the training length of {train_length}. "
                "Give a smaller window, or group_size=."
            )
        group = self.group_size or max(math.ceil((target_length - window) / room), 1)
        return replace(self, window=window, group_size=group)

    def regions(self, train_length: int, target_length: int) -> list[Region]:
        w, g = self.window, self.group_size
        return [Region(0, w), Region(w, None, query=lambda i: i // g + w - w // g, key=lambda j: j // g)]

    def candidates(self, train_length: int, target_length: int) -> Candidates:
        return {"group_size": _groups(train_length, target_length), "window": _windows(train_length)}


@register_method("jet_long")
class JetLong(Scaling):
    """Jet-Long (NVIDIA, 2026): far tokens are grouped just enough to fit the training length."""

    window: LengthOrZero = AUTO
    group_size: Count = AUTO

    def resolved(self, train_length: int, target_length: int) -> Self | None:
        if target_length <= train_length and self == type(self)():
            return None
        window = train_length // 16 if self.window is None else self.window
        group = self.group_size or math.ceil(target_length / train_length)
        return replace(self, window=window, group_size=group)

    def regions(self, train_length: int, target_length: int) -> list[Region]:
        far, g = self.window + 1, self.group_size
        return [Region(0, far), Region(far, None, query=lambda i: i // g, key=lambda j: j // g)]

    def candidates(self, train_length: int, target_length: int) -> Candidates:
        return {"group_size": _groups(train_length, target_length), "window": _windows(train_length)}


@register_method("rerope")
class ReRope(Scaling):
    """ReRoPE (Su, 2023): distance stops growing at the window, or with `leak` grows more slowly past it."""

    window: Length = AUTO
    leak: Annotated[Number, Field(ge=1e-3)] | None = None

    def resolved(self, train_length: int, target_length: int) -> Self | None:
        if target_length <= train_length and self == type(self)():
            return None
        return replace(self, window=self.window or max(train_length // 4, 1))

    def regions(self, train_length: int, target_length: int) -> list[Region]:
        w, k = self.window, self.leak or math.inf
        return [Region(0, w), Region(w, None, query=lambda i: w + (i - w) / k, key=lambda j: j / k)]

    def candidates(self, train_length: int, target_length: int) -> Candidates:
        leaks = [float(size) for size in _groups(train_length, target_length)[1:]]
        return {"leak": [*leaks, None], "window": _windows(train_length)}


@register_method("string")
class Shifted(Scaling):
    """STRING (An et al., 2024): far keys are shifted to the short distances that training saw most."""

    shift: Length = AUTO
    window: LengthOrZero = AUTO

    def resolved(self, train_length: int, target_length: int) -> Self:
        shift = self.shift or max(target_length // 3, 1)  # Of the tested length, as its authors have it.
        window = min(128, shift // 16) if self.window is None else self.window
        return replace(self, shift=shift, window=window)

    def regions(self, train_length: int, target_length: int) -> list[Region]:
        s, w = self.shift, self.window
        return [Region(0, s), Region(s, None, query=lambda i: i - s + w)]

    def candidates(self, train_length: int, target_length: int) -> Candidates:
        return {"shift": [max(target_length // part, 1) for part in (4, 3, 2)], "window": [32, 128, 512]}


@register_method("lampe")
class Lampe(Scaling):
    """LaMPE (Zhang et al., 2025): distances between the first `window` and last `tail` shrink to `span`."""

    window: LengthOrZero = AUTO
    tail: LengthOrZero = AUTO
    span: Length = AUTO
    target_length: int = AUTO  # The regions depend on it, so it must be in the cache key.

    def resolved(self, train_length: int, target_length: int) -> Self | None:
        if target_length <= train_length and self == type(self)(target_length=self.target_length):
            return None
        window = train_length // 8 if self.window is None else self.window
        tail = train_length // 40 if self.tail is None else self.tail
        span = self.span or max(3 * train_length // 8, 1)
        if span <= window + tail:
            raise DopeError(
                f"span={span} leaves no room between window={window} and tail={tail}. "
                f"Give a span of at least {window + tail + 1}, or make those two smaller."
            )
        if target_length <= span:  # There is nothing to squeeze.
            return None
        return replace(self, window=window, tail=tail, span=span, target_length=target_length)

    def regions(self, train_length: int, target_length: int) -> list[Region]:
        w, far = self.window, target_length - self.tail
        kept, whole = self.span - w - self.tail, far - w

        def squeezed(index: Tensor) -> Tensor:
            return index.long() * kept // whole

        return [
            Region(0, w + 1),
            Region(w + 1, far, query=lambda i: squeezed(i) + w - w * kept // whole, key=squeezed),
            Region(far, None, query=lambda i: i - (target_length - self.span)),
        ]

    def candidates(self, train_length: int, target_length: int) -> Candidates:
        spans = [train_length * eighths // 8 for eighths in (2, 3, 4, 6)]
        return {"span": spans, "window": _windows(train_length)}
