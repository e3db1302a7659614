"""One lane's keys and values for a batch, stored by position, so that padding leaves no gaps."""

import numpy as np
from torch import Tensor

from dope_bench._engine.attention.encoding import Lane
from dope_bench._engine.attention.reads import Indices
from dope_bench._engine.tree import Branch
from dope_bench._errors import DopeError

_SPARE = 256
"""Slots past the longest row, so that few passes copy. A sliding layer keeps as many behind its window."""


class BatchKeys:
    """`pool` [C, G, B, slots, d] holds row b's positions from `origins[b]` on.

    An unused slot may be read under a mask, so it holds zeros or an old key, and never NaN.
    """

    def __init__(self, lane: Lane, rows: int) -> None:
        copies, groups, _, width = lane.kv.shape
        self.pool, self.window = lane.kv.new_zeros(copies, groups, rows, 0, width), lane.window
        self.origins: Indices = np.zeros(rows, dtype=np.int64)

    @property
    def slots(self) -> int:
        return self.pool.shape[3]

    def reserve(self, before: Indices, after: Indices) -> None:
        """Make room for each row to grow from the length `before` to the length `after`."""
        if self.window and (np.maximum(before - self.window + 1, 0) < self.origins).any():
            raise DopeError(
                f"This cache was cut back by more than {_SPARE} tokens, and its sliding-window layers no "
                "longer hold those keys. Start a new cache, or keep a copy.deepcopy of the shorter one."
            )
        if (after - self.origins).max() > self.slots:
            self._move(before, after)

    def trim(self, lengths: Indices) -> None:
        """After a long pass, free the keys that have left a sliding window."""
        if self.window and self.slots > self.window + 3 * _SPARE:
            self._move(lengths, lengths)

    def write(self, rows: Tensor, positions: Tensor, kv: Tensor) -> None:
        """Store `kv` [C, G, N, d]. `positions` [N] count from each row's origin."""
        self.pool[:, :, rows, positions] = kv

    def read(self, row: Branch, lane: Lane, start: int, stop: int) -> list[Tensor]:
        """Positions [start, stop) of one row, as a view [C, G, n, d]."""
        return [self.pool.select(2, row.index).narrow(2, start - int(self.origins[row.index]), stop - start)]

    def select(self, rows: Tensor) -> None:
        """Keep these rows, in this order. One may be named many times."""
        self.pool = self.pool.index_select(2, rows.to(self.pool.device))
        self.origins = self.origins[rows.numpy()]

    def _move(self, held: Indices, needed: Indices) -> None:
        origins = np.maximum(held - self.window - _SPARE, self.origins) if self.window else self.origins
        slots = int((needed - origins).max()) + _SPARE
        pool = self.pool.new_zeros(*self.pool.shape[:3], slots, self.pool.shape[4])
        for row, (skipped, count) in enumerate(zip(origins - self.origins, held - origins, strict=True)):
            pool[:, :, row, :count] = self.pool[:, :, row, skipped : skipped + count]
        self.pool, self.origins = pool, origins
