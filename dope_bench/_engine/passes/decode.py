"""Batched decoding. Shared prefixes are read where they lie, once a pass; each row's own keys are pages.

A row's pages hold the end of its prompt (in a sliding layer, the window) and room for its reply.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dope_bench._engine.attention.cache import SHORT, Cache
from dope_bench._engine.attention.encoding import Lane, LaneId
from dope_bench._engine.attention.merging import Merge
from dope_bench._engine.attention.pages import PagedAttention
from dope_bench._engine.attention.reads import (
    Indices,
    Read,
    Viewer,
    plan_reads,
    read_parts,
    shared_runs,
    with_sinks,
)
from dope_bench._engine.costs import costs_on
from dope_bench._engine.passes.layout import Layout
from dope_bench._engine.tree import Branch


@dataclass(frozen=True)
class _Plan:
    """What a pass works out once, for all lanes of one form."""

    slots: Tensor
    paged: PagedAttention
    reads: list[Read]
    merge: Merge


class DecodingPass:
    """The attention of the decoding passes after `branches`, for up to `budget` tokens."""

    def __init__(self, branches: list[Branch], budget: int, cache: Cache) -> None:
        self.branches, self.budget, self.cache = branches, budget, cache
        self.steps = 0
        self._all, self._rows = branches, np.arange(len(branches))
        self._next = np.array([branch.stop for branch in branches], dtype=np.int64)
        self._layouts: dict[int | None, Layout] = {}
        self._pools: dict[LaneId, tuple[Tensor, int | None]] = {}
        self._shared: list[Read] | None = None
        self.feed([1] * len(branches))

    def feed(self, counts: Sequence[int]) -> None:
        """Begin a pass in which each row has this many tokens."""
        self._counts = np.array(counts, dtype=np.int64)
        self._firsts = np.concatenate(([0], self._counts.cumsum()))
        self._positions = np.arange(self._firsts[-1]) + (self._next - self._firsts[:-1]).repeat(self._counts)
        self.positions = torch.from_numpy(self._positions)
        self._plans: dict[object, _Plan] = {}
        self._settled: set[int | None] = set()

    @property
    def runs(self) -> list[tuple[Branch, int, int, int]]:
        """(branch, start, stop, first row) for the tokens of the pass."""
        columns = self._next, self._next + self._counts, self._firsts[:-1]
        return list(zip(self.branches, *(column.tolist() for column in columns), strict=True))

    def attend(self, lane: Lane, rows: list[int] | None) -> Tensor:
        """Store the lane's keys and attend: [G, N, R, d]."""
        if (key := (lane.window, *PagedAttention.key(lane))) not in self._plans:
            self._plans[key] = self._plan(lane)
        if lane.id not in self._pools:
            self._pools[lane.id] = self._new_pool(lane), lane.window
        plan, (pool, _) = self._plans[key], self._pools[lane.id]
        pool.flatten(2, 3).index_copy_(2, plan.slots, lane.kv)
        parts = plan.paged.parts(lane, pool)
        for read in plan.reads:
            parts += read_parts(read, lane, self.cache.gather)
        return plan.merge.output(parts) if lane.sinks is None else with_sinks(plan.merge(parts), lane)

    def advance(self, kept: list[int], counts: Sequence[int] | None = None) -> None:
        """End a pass. Only the rows in `kept` go on, each after `counts` of the tokens that it was fed."""
        self.steps += 1
        self._next = self._next[kept] + (1 if counts is None else np.array(counts, dtype=np.int64))
        if len(kept) < len(self.branches):
            self.branches, self._rows, self._shared = [self.branches[r] for r in kept], self._rows[kept], None
        self.feed([1] * len(kept))

    def _plan(self, lane: Lane) -> _Plan:
        layout, offsets = self._arranged(lane), np.arange(self._counts.max())
        tokens = np.where(offsets < self._counts[:, None], self._firsts[:-1, None] + offsets, -1)
        paged = PagedAttention(layout.pages(self._for_all(tokens, -1)), self._positions, lane)
        slots = layout.slots(self._rows.repeat(self._counts), self._positions).to(lane.kv.device)
        reads = [] if lane.window else plan_reads(self._shared_runs(), self._positions, lane.regions)
        readers = paged.readers + [np.arange(read.first, read.last)[None] for read in reads]
        return _Plan(slots, paged, reads, Merge(readers, lane.queries[0]))

    def _arranged(self, lane: Lane) -> Layout:
        """The layout of the lane's window. The first to ask in a pass may move the pools of all."""
        if lane.window not in self._layouts:
            self._layouts[lane.window] = Layout(self._all, self.budget, lane.window)
        layout = self._layouts[lane.window]
        if lane.window in self._settled:
            return layout
        self._settled.add(lane.window)
        ends, counts = self._for_all(self._next + self._counts, 0), self._for_all(self._counts, 0)
        tokens = int(layout.reached(ends, counts).sum()) * layout.size
        groups = costs_on(lane.kv.device).groups(tokens * lane.kv.nbytes // lane.kv.shape[2])
        if (order := layout.arrange(ends, counts, groups)) is not None:
            pages = torch.from_numpy(order)
            for name, (pool, window) in self._pools.items():
                if window == lane.window:
                    pages = pages.to(pool.device)
                    self._pools[name] = pool.index_select(2, pages), window
        return layout

    def _for_all(self, values: Indices, finished: int) -> Indices:
        """From a value for each row that goes on, one for each that the batch began with."""
        every = np.full((len(self._all), *values.shape[1:]), finished)
        every[self._rows] = values
        return every

    def _new_pool(self, lane: Lane) -> Tensor:
        """[C, G, P, size, d]. A long prompt's keys move here, so that they are not held twice."""
        layout, (copies, groups, _, width) = self._layouts[lane.window], lane.kv.shape
        pool = lane.kv.new_zeros(copies, groups, len(layout), layout.size, width)
        for row, branch in enumerate(self._all):
            for owner, start, stop in branch.pieces(int(layout.starts[row]), branch.stop):
                slots = layout.slots(row, np.arange(start, stop)).to(pool.device)
                pool.flatten(2, 3).index_copy_(2, slots, self.cache.read(owner, lane, start, stop))
            if not lane.window and branch.stop - branch.last_fork >= SHORT:
                self.cache.release(branch, lane, branch.last_fork)
        return pool

    def _shared_runs(self) -> list[Read]:
        if self._shared is None:
            starts = self._layouts[None].starts[self._rows].tolist()
            rows = enumerate(zip(self.branches, starts, strict=True))
            self._shared = shared_runs(Viewer(row, row + 1, branch, start) for row, (branch, start) in rows)
        firsts = self._firsts.tolist()
        return [replace(run, first=firsts[run.first], last=firsts[run.last]) for run in self._shared]
