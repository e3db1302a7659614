"""Keys that one row alone reads, as equal pages: one fused call for each region and group of pages.

Pages are the batch dimension of that call, and each token's pages are then merged by log-sum-exp.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from dope_bench._engine.attention.encoding import Lane
from dope_bench._engine.attention.kernels import Partial, attend, band_bias, nothing_seen
from dope_bench._engine.attention.merging import Merge
from dope_bench._engine.attention.reads import Indices
from dope_bench._methods.api.region import Region


@dataclass(frozen=True)
class Pages:
    """P pages, each of `size` consecutive positions of one sequence."""

    size: int
    origins: Indices
    """[P] the position of each page's first slot."""
    starts: Indices
    """[P] no key before this position is read here."""
    readers: Indices
    """[P, n] the rows of the pass that read each page, padded with −1."""
    cuts: Sequence[int] = ()
    """Where each group but the first begins. A page is read for as many rows as any in its group has."""


@dataclass(frozen=True)
class _Call:
    region: int
    pages: slice
    slots: slice
    """Those that any reader sees."""
    rows: Tensor
    """[pages × n]."""
    bias: Tensor
    """[pages, 1, n × R or 1, slots]."""


class PagedAttention:
    """How one pass reads its pages. Lanes with the same regions, heads, device and dtype share it."""

    def __init__(self, pages: Pages, positions: Indices, lane: Lane) -> None:
        self._like = like = torch.empty_like(lane.queries[0][..., :0])
        self._calls: list[_Call] = []
        self.readers: list[Indices] = []
        """For each of `parts`, as `Merge` takes them."""
        for number, region in enumerate(lane.regions):
            lows, highs = _bounds(pages, positions, region)
            seeing = lows < highs
            for begin, end in pairwise([0, *pages.cuts, len(seeing)]):
                used, columns = np.nonzero(seeing[begin:end])
                if not len(used):
                    continue
                some = slice(begin + int(used[0]), begin + int(used[-1]) + 1)
                low, high, sees, rows = (
                    table[some, : columns.max() + 1] for table in (lows, highs, seeing, pages.readers)
                )
                repeats = like.shape[2] if rows.shape[1] > 1 else 1
                slots = slice(int(low[sees].min()), int(high[sees].max()))
                first, last = (bound.repeat(repeats, 1) - slots.start for bound in (low, high))
                bias = band_bias(first[:, None], last[:, None], slots.stop - slots.start, like)
                chosen = torch.from_numpy(rows.clip(0).ravel()).to(like.device)
                self._calls.append(_Call(number, some, slots, chosen, bias))
                self.readers.append(np.where(sees, rows, -1))

    @staticmethod
    def key(lane: Lane) -> tuple[object, ...]:
        return lane.regions, lane.queries[0].shape[:3], lane.kv.device, lane.kv.dtype

    def __call__(self, lane: Lane, pool: Tensor) -> Partial:
        """Keys and values [C, G, P, size, d] → [G, N, R, d] and [G, N, R], in float32."""
        merge, rows = self._merge
        found = merge(self.parts(lane, pool))
        if rows is None:
            return found
        out, lse = nothing_seen(lane.queries[0])
        return out.index_copy_(1, rows, found[0]), lse.index_copy_(1, rows, found[1])

    def parts(self, lane: Lane, pool: Tensor) -> list[Partial]:
        """Each call's result, not yet merged."""
        pool, parts = pool.transpose(1, 2), []
        for call in self._calls:
            k, v = (pool[part, call.pages, :, call.slots] for part in (lane.copies[call.region], -1))
            q = lane.queries[call.region].index_select(1, call.rows)
            q = q.view(k.shape[1], k.shape[0], -1, k.shape[3]).transpose(0, 1)
            parts.append(attend(q, k, v, bias=call.bias, softcap=lane.softcap))
        return parts

    @cached_property
    def _merge(self) -> tuple[Merge, Tensor | None]:
        """With the rows that have pages, unless all do."""
        merge = Merge(self.readers, self._like)
        everyone = len(merge.rows) == self._like.shape[1]
        return merge, None if everyone else torch.from_numpy(merge.rows).to(self._like.device)


def _bounds(pages: Pages, positions: Indices, region: Region) -> tuple[Indices, Indices]:
    """[P, n] twice: the slots [low, high) of each page that each of its readers sees in a region."""
    low, high = region.keys_of(positions[pages.readers])
    low = np.maximum(low, pages.starts[:, None]) - pages.origins[:, None]
    high = np.where(pages.readers < 0, 0, high - pages.origins[:, None])
    return low.clip(0, pages.size), high.clip(0, pages.size)
