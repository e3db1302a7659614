"""Batched decoding. Shared prefixes are read where they lie, once a pass; each row's own keys are pages.

A row's pages hold the end of its prompt (in a sliding layer, the window) and room for its reply.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dope_bench._engine.attention.cache import SHORT, Cache
from dope_bench._engine.attention.encoding import Lane, LaneId
from dope_bench._engine.attention.pages import PagedAttention, Pages
from dope_bench._engine.attention.reads import (
    Indices,
    Read,
    Viewer,
    plan_reads,
    run_reads,
    shared_runs,
    with_sinks,
)
from dope_bench._engine.tree import Branch

PROMPT_IN_TAIL = SHORT
"""Shared keys this close to a row's own are copied into its pages. Each piece would cost a call."""
_PAGE_SIZES = (32, 512)
_PAGES_A_ROW = 4
_DEAD_SHARE = 0.1
"""The pages of finished rows are dropped once they make up this much of the pool."""


def paged_from(branch: Branch, window: int | None) -> int:
    """The first position of a row that is copied into its pages."""
    if window:
        return max(branch.stop - window + 1, 0)
    lineage, own = branch.lineage(), branch.last_fork
    edges = (edge for owner in lineage for edge in (owner.start, *owner.forks))
    return min((edge for edge in edges if own - PROMPT_IN_TAIL <= edge <= own), default=own)


def page_counts(prompts: Indices, budget: int) -> tuple[int, Indices, int]:
    """For rows with these many prompt tokens: the page size, each one's prompt pages, and its reply pages."""
    size = int(np.clip(2 ** int(np.log2(max((prompts.mean() + budget) / _PAGES_A_ROW, 1))), *_PAGE_SIZES))
    return size, -(-prompts // size), -(-budget // size)


class _Layout:
    """Where the rows' pages lie in a pool, for the layers of one window.

    Pages are counted from the end of their prompt, and sorted by that count. So a region, which is a range
    of distances, is a slice of the pool, and pages that no reply has reached come last.
    """

    def __init__(self, branches: list[Branch], budget: int, window: int | None) -> None:
        self.stops = np.array([branch.stop for branch in branches])
        self.starts = np.array([paged_from(branch, window) for branch in branches])
        self.size, back, ahead = page_counts(self.stops - self.starts, budget)
        self._oldest = int(back.max())
        self._present = np.arange(-self._oldest, ahead)[:, None] >= -back
        self._number()

    def _number(self) -> None:
        ages, self.rows = np.nonzero(self._present)
        self.origins = self.stops[self.rows] + (ages - self._oldest) * self.size
        self._pages = self._present.cumsum().reshape(self._present.shape) - 1

    def slots(self, rows: Indices | int, positions: Indices) -> Tensor:
        """Where these positions lie in the flattened pool."""
        age, within = np.divmod(positions - self.stops[rows], self.size)
        return torch.from_numpy(self._pages[age + self._oldest, rows] * self.size + within)

    def keep(self, rows: Indices) -> Tensor | None:
        """The pages of these rows, once enough others are unused to be worth dropping; else None."""
        alive = np.isin(self.rows, rows)
        if alive.mean() > 1 - _DEAD_SHARE:
            return None
        self._present &= np.isin(np.arange(len(self.stops)), rows)
        self._number()
        return torch.from_numpy(np.flatnonzero(alive))


class DecodingPass:
    """The attention of the decoding passes after `branches`, for up to `budget` tokens."""

    def __init__(self, branches: list[Branch], budget: int, cache: Cache) -> None:
        self.branches, self.budget, self.cache = branches, budget, cache
        self.steps = 0
        self._all, self._rows = branches, np.arange(len(branches))
        self._next = np.array([branch.stop for branch in branches], dtype=np.int64)
        self._layouts: dict[int | None, _Layout] = {}
        self._pools: dict[LaneId, tuple[Tensor, int | None]] = {}
        self._shared: list[Read] | None = None
        self.feed([1] * len(branches))

    def feed(self, counts: Sequence[int]) -> None:
        """Begin a pass in which each row has this many tokens."""
        self._counts = np.array(counts, dtype=np.int64)
        self._firsts = np.concatenate(([0], self._counts.cumsum()))
        self._positions = np.arange(self._firsts[-1]) + (self._next - self._firsts[:-1]).repeat(self._counts)
        self.positions = torch.from_numpy(self._positions)
        self._paged: dict[object, tuple[Tensor, PagedAttention]] = {}
        self._reads: dict[object, list[Read]] = {}

    @property
    def runs(self) -> list[tuple[Branch, int, int, int]]:
        """(branch, start, stop, first row) for the tokens of the pass."""
        columns = self._next, self._next + self._counts, self._firsts[:-1]
        return list(zip(self.branches, *(column.tolist() for column in columns), strict=True))

    def attend(self, lane: Lane, rows: list[int] | None) -> Tensor:
        """Store the lane's keys and attend: [G, N, R, d]."""
        if lane.id not in self._pools:
            self._pools[lane.id] = self._new_pool(lane), lane.window
        if (key := (lane.window, *PagedAttention.key(lane))) not in self._paged:
            self._paged[key] = self._plan_pages(lane)
        (slots, paged), (pool, _) = self._paged[key], self._pools[lane.id]
        pool.flatten(2, 3).index_copy_(2, slots, lane.kv)
        total = paged(lane, pool)
        if not lane.window:
            if lane.regions not in self._reads:
                self._reads[lane.regions] = plan_reads(self._shared_runs(), self._positions, lane.regions)
            run_reads(self._reads[lane.regions], lane, self.cache.gather, total)
        return with_sinks(total, lane)

    def advance(self, kept: list[int], counts: Sequence[int] | None = None) -> None:
        """End a pass. Only the rows in `kept` go on, each after `counts` of the tokens that it was fed."""
        self.steps += 1
        self._next = self._next[kept] + (1 if counts is None else np.array(counts, dtype=np.int64))
        if len(kept) < len(self.branches):
            self.branches, self._rows, self._shared = [self.branches[r] for r in kept], self._rows[kept], None
            staying = {window: layout.keep(self._rows) for window, layout in self._layouts.items()}
            for lane, (pool, window) in self._pools.items():
                if (pages := staying[window]) is not None:
                    staying[window] = pages = pages.to(pool.device)
                    self._pools[lane] = pool.index_select(2, pages), window
        self.feed([1] * len(kept))

    def _layout(self, window: int | None) -> _Layout:
        if window not in self._layouts:
            self._layouts[window] = _Layout(self._all, self.budget, window)
        return self._layouts[window]

    def _new_pool(self, lane: Lane) -> Tensor:
        """[C, G, P, size, d]. A long prompt's keys move here, so that they are not held twice."""
        layout, (copies, groups, _, width) = self._layout(lane.window), lane.kv.shape
        pool = lane.kv.new_zeros(copies, groups, len(layout.rows), layout.size, width)
        for row, branch in enumerate(self._all):
            for owner, start, stop in branch.pieces(int(layout.starts[row]), branch.stop):
                slots = layout.slots(row, np.arange(start, stop)).to(pool.device)
                pool.flatten(2, 3).index_copy_(2, slots, self.cache.read(owner, lane, start, stop))
            if not lane.window and branch.stop - branch.last_fork >= SHORT:
                self.cache.release(branch, lane, branch.last_fork)
        return pool

    def _plan_pages(self, lane: Lane) -> tuple[Tensor, PagedAttention]:
        layout, offsets = self._layout(lane.window), np.arange(self._counts.max())
        tokens = np.full((len(self._all), len(offsets)), -1)
        tokens[self._rows] = np.where(offsets < self._counts[:, None], self._firsts[:-1, None] + offsets, -1)
        pages = Pages(layout.size, layout.origins, layout.starts[layout.rows], tokens[layout.rows])
        slots = layout.slots(self._rows.repeat(self._counts), self._positions).to(lane.kv.device)
        return slots, PagedAttention(pages, self._positions, lane)

    def _shared_runs(self) -> list[Read]:
        if self._shared is None:
            starts = self._layout(None).starts[self._rows].tolist()
            rows = enumerate(zip(self.branches, starts, strict=True))
            self._shared = shared_runs(Viewer(row, row + 1, branch, start) for row, (branch, start) in rows)
        firsts = self._firsts.tolist()
        return [replace(run, first=firsts[run.first], last=firsts[run.last]) for run in self._shared]
