"""Dual Chunk Attention (An et al., 2024): positions that keep every distance inside the training length."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Self

from dope_bench._errors import DopeError
from dope_bench._methods.api.arguments import argument, parse_length, parse_length_or_zero
from dope_bench._methods.api.base import Candidates, Scaling
from dope_bench._methods.api.region import Region
from dope_bench._methods.api.registry import register_method

if TYPE_CHECKING:
    from torch import Tensor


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
