"""LaMPE (Zhang et al., 2025): the nearest and the farthest keys stay apart, and the rest are squeezed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from dope_bench._errors import DopeError
from dope_bench._methods.api.arguments import argument, parse_length, parse_length_or_zero
from dope_bench._methods.api.base import Candidates, Scaling
from dope_bench._methods.api.region import Region
from dope_bench._methods.api.registry import register_method
from dope_bench._methods.builtin import sizes

if TYPE_CHECKING:
    from torch import Tensor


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
        return {"span": spans, "window": sizes.windows(train_length)}
