"""Dual Chunk Attention: positions that keep every distance inside the training length."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class DualChunk:
    chunk_size: int
    local_window: int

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

    def key_ranges(self, index: int) -> list[tuple[int, int]]:
        """The [start, stop) of the keys at distance 0, 1 and 2 from the query at `index`."""
        own = index - index % self.period
        previous = max(own - self.period, 0)
        return [(own, own + self.period), (previous, own), (0, previous)]
