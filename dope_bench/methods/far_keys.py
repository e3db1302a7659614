"""Methods that move far keys, so that every distance stays inside the training length."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Self

from dope_bench.errors import DopeError
from dope_bench.methods.arguments import (
    argument,
    parse_integer,
    parse_length,
    parse_length_or_zero,
    parse_number,
)
from dope_bench.methods.base import Candidates, Region, Scaling
from dope_bench.methods.registry import register_method

if TYPE_CHECKING:
    from torch import Tensor


# Sizes that several methods offer to a search.


def windows(train_length: int) -> list[int]:
    """From L/32 to L/4."""
    return [max(train_length // part, 1) for part in (32, 16, 8, 4)]


def groups(train_length: int, target_length: int) -> list[int]:
    """The group sizes that squeeze the target length into the whole window, down to a quarter of it."""
    return [math.ceil(target_length / (share * train_length)) for share in (1, 0.7, 0.5, 0.35, 0.25)]


# Dual Chunk Attention (An et al., 2024): positions that keep every distance inside the training length.


@register_method("dca")
@dataclass(frozen=True)
class DualChunk(Scaling):
    chunk_size: int = argument(None, parse_length)
    local_window: int = argument(None, parse_length_or_zero)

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
        """ℓ, the number of tokens in a chunk."""
        return self.chunk_size - self.local_window

    def positions(self, index: Tensor, distance: int = 0) -> Tensor:
        """Where the queries at `index` [N] sit for keys `distance` chunks back (2 stands for 2 or more).

        Keys sit where queries do at distance 0.
        """
        within = index % self.period
        if distance == 0:
            return within
        if distance == 1:
            return (self.period + within).clamp(max=self.chunk_size)
        return index.new_full(index.shape, min(2 * self.period - 1, self.chunk_size))

    def regions(self, train_length: int, target_length: int) -> list[Region]:
        key = self.positions
        return [
            Region(back, stop, partial(self.positions, distance=back), key, block=self.period)
            for back, stop in enumerate((1, 2, None))
        ]

    def candidates(self, train_length: int, target_length: int) -> Candidates:
        return {
            "chunk_size": [train_length * eighths // 8 for eighths in (3, 4, 5, 6, 7)],
            "local_window": [train_length // part for part in (32, 16, 8, 4)],
        }


# Self-Extend (Jin et al., 2024): far tokens share a position in groups.


@register_method("self_extend")
@dataclass(frozen=True)
class SelfExtend(Scaling):
    window: int = argument(None, parse_length)
    group_size: int = argument(None, parse_integer)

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
        return {
            "group_size": groups(train_length, target_length),
            "window": windows(train_length),
        }


# Jet-Long (NVIDIA, 2026): far tokens are grouped just enough to fit the training length.


@register_method("jet_long")
@dataclass(frozen=True)
class JetLong(Scaling):
    window: int = argument(None, parse_length_or_zero)
    group_size: int = argument(None, parse_integer)

    def resolved(self, train_length: int, target_length: int) -> Self | None:
        if target_length <= train_length and self == type(self)():
            return None
        window = train_length // 16 if self.window is None else self.window
        return replace(
            self, window=window, group_size=self.group_size or math.ceil(target_length / train_length)
        )

    def regions(self, train_length: int, target_length: int) -> list[Region]:
        far, g = self.window + 1, self.group_size
        return [Region(0, far), Region(far, None, query=lambda i: i // g, key=lambda j: j // g)]

    def candidates(self, train_length: int, target_length: int) -> Candidates:
        return {
            "group_size": groups(train_length, target_length),
            "window": windows(train_length),
        }


# ReRoPE (Su, 2023): distance stops growing at the window, or with `leak` grows more slowly past it.


@register_method("rerope")
@dataclass(frozen=True)
class ReRope(Scaling):
    window: int = argument(None, parse_length)
    leak: float | None = argument(None, partial(parse_number, low=1e-3))

    def resolved(self, train_length: int, target_length: int) -> Self | None:
        if target_length <= train_length and self == type(self)():
            return None
        return replace(self, window=self.window or max(train_length // 4, 1))

    def regions(self, train_length: int, target_length: int) -> list[Region]:
        w, k = self.window, self.leak or math.inf
        return [Region(0, w), Region(w, None, query=lambda i: w + (i - w) / k, key=lambda j: j / k)]

    def candidates(self, train_length: int, target_length: int) -> Candidates:
        leaks = [*(float(size) for size in groups(train_length, target_length)[1:]), None]
        return {"leak": leaks, "window": windows(train_length)}


# STRING (An et al., 2024): far keys are shifted to the short distances that training saw most.


@register_method("string")
@dataclass(frozen=True)
class Shifted(Scaling):
    shift: int = argument(None, parse_length)
    window: int = argument(None, parse_length_or_zero)

    def resolved(self, train_length: int, target_length: int) -> Self:
        """The shift follows the length that is tested, not the training length."""
        shift = self.shift or max(target_length // 3, 1)
        return replace(
            self, shift=shift, window=min(128, shift // 16) if self.window is None else self.window
        )

    def regions(self, train_length: int, target_length: int) -> list[Region]:
        s, w = self.shift, self.window
        return [Region(0, s), Region(s, None, query=lambda i: i - s + w)]

    def candidates(self, train_length: int, target_length: int) -> Candidates:
        return {"shift": [max(target_length // part, 1) for part in (4, 3, 2)], "window": [32, 128, 512]}


# LaMPE (Zhang et al., 2025): the nearest and the farthest keys stay apart, and the rest are squeezed.


@register_method("lampe")
@dataclass(frozen=True)
class Lampe(Scaling):
    """Maps distances up to T onto those up to `span`. The first `window` and last `tail` keep their steps."""

    window: int = argument(None, parse_length_or_zero)
    tail: int = argument(None, parse_length_or_zero)
    span: int = argument(None, parse_length)
    target_length: int = argument(None)  # The regions depend on it, so it must be among what keys a reply.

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
        return {"span": spans, "window": windows(train_length)}
