"""Keys that one row alone reads, as equal pages: one fused call for each region, however many the rows.

Pages are the batch dimension of that call, and each token's pages are then merged by log-sum-exp.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dope_bench._engine.attention.encoding import Lane
from dope_bench._engine.attention.kernels import NOTHING, Partial, attend, band_bias, nothing_seen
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
    """How one pass reads its pages. Lanes with the same regions, grouping, device and dtype share it."""

    def __init__(self, pages: Pages, positions: Indices, lane: Lane) -> None:
        like = lane.queries[0]
        self._calls: list[_Call] = []
        self._slots, seen = pages.readers.shape[1], []
        for number, region in enumerate(lane.regions):
            low, high = _bounds(pages, positions, region)
            if not len(used := np.flatnonzero((low < high).any(1))):
                continue
            some = slice(int(used[0]), int(used[-1]) + 1)
            repeats = like.shape[2] if self._slots > 1 else 1
            slots = slice(int(low[low < high].min()), int(high[low < high].max()))
            first, last = (bound[some].repeat(repeats, 1) - slots.start for bound in (low, high))
            bias = band_bias(first, last, slots.stop - slots.start, like)
            rows = torch.from_numpy(pages.readers[some].clip(0).ravel()).to(like.device)
            self._calls.append(_Call(number, some, slots, rows, bias[:, None]))
            seen.append(np.where(low < high, pages.readers, -1)[some].ravel())
        places = _by_row(np.concatenate(seen), len(positions))
        paged = np.flatnonzero(places[:, 0] >= 0)
        self._rows = torch.from_numpy(paged).to(like.device) if len(paged) < len(places) else None
        table = torch.from_numpy(places[paged]).to(like.device)
        self._absent = torch.where(table < 0, NOTHING, 0.0).float()[:, :, None, None]
        self._page, self._slot = table.clamp(min=0) // self._slots, table.clamp(min=0) % self._slots

    @staticmethod
    def key(lane: Lane) -> tuple[object, ...]:
        return lane.regions, lane.queries[0].shape[2], lane.kv.device, lane.kv.dtype

    def __call__(self, lane: Lane, pool: Tensor) -> Partial:
        """Keys and values [C, G, P, size, d] → [G, N, R, d] and [G, N, R], in float32."""
        pool, parts = pool.transpose(1, 2), []
        for call in self._calls:
            k, v = (pool[part, call.pages, :, call.slots] for part in (lane.copies[call.region], -1))
            q = lane.queries[call.region].index_select(1, call.rows)
            q = q.view(len(q), len(k), -1, q.shape[-1]).transpose(0, 1)
            parts.append(attend(q, k, v, bias=call.bias, softcap=lane.softcap))
        out, lse = (self._of_rows(side) for side in zip(*parts, strict=True))
        lse += self._absent
        total = lse.logsumexp(1, keepdim=True)
        out = (out * lse.sub_(total).exp_().unsqueeze(-1)).sum(1)
        found = out.transpose(0, 1), total[:, 0].transpose(0, 1)
        if self._rows is None:
            return found
        out, lse = nothing_seen(lane.queries[0])
        return out.index_copy_(1, self._rows, found[0]), lse.index_copy_(1, self._rows, found[1])

    def _of_rows(self, parts: Sequence[Tensor]) -> Tensor:
        """Each call's [pages, G, n × R, ...] → [rows with pages, a row's most pages, G, R, ...]."""
        whole = torch.cat(list(parts)) if len(parts) > 1 else parts[0]
        return whole.unflatten(2, (self._slots, -1))[self._page, :, self._slot]


def _bounds(pages: Pages, positions: Indices, region: Region) -> tuple[Indices, Indices]:
    """[P, n] twice: the slots [low, high) of each page that each of its readers sees in a region."""
    low, high = region.keys_of(positions[pages.readers])
    low = np.maximum(low, pages.starts[:, None]) - pages.origins[:, None]
    high = np.where(pages.readers < 0, 0, high - pages.origins[:, None])
    return low.clip(0, pages.size), high.clip(0, pages.size)


def _by_row(rows: Indices, count: int) -> Indices:
    """[count, most]: where each row's number stands in `rows`, padded with −1."""
    places = np.flatnonzero(rows >= 0)
    places = places[np.argsort(rows[places], kind="stable")]
    owners = rows[places]
    rank = np.arange(len(owners)) - np.searchsorted(owners, owners)
    table = np.full((count, rank.max() + 1), -1)
    table[owners, rank] = places
    return table
