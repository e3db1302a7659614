"""Batched decoding: one new token for each row, with shared prefixes read once a step.

A row's newest keys live in a preallocated tail that the whole batch reads in one call. The tail starts
with the end of the prompt if that is short and the row's own, and with the window in a sliding layer.
"""

import math

import torch
from torch import Tensor

from dope_bench.engine.cache import Cache
from dope_bench.engine.encoding import Lane, LaneId
from dope_bench.engine.kernels import as_bias, attend, merge_into, nothing_seen
from dope_bench.engine.reads import Read, Viewer, plan_reads, run_reads
from dope_bench.engine.tree import Branch
from dope_bench.methods.dca import DualChunk

PROMPT_IN_TAIL = 256

_View = tuple[int, Tensor | None, Tensor | None]
"""A DCA distance, the bias that hides the tail's other keys, and the rows that have no key there."""


class Batch:
    """The attention of the decoding steps after `branches`, for up to `budget` tokens."""

    def __init__(self, branches: list[Branch], budget: int, cache: Cache, dca: DualChunk | None) -> None:
        self.branches, self.budget, self.cache, self.dca = branches, budget, cache, dca
        self.steps = 0
        self._tails: dict[LaneId, Tensor] = {}
        self._copied_from = {branch: _private_end(branch) for branch in branches}
        self._reset()

    @property
    def positions(self) -> Tensor:
        return torch.tensor([branch.stop + self.steps for branch in self.branches])

    def attend(self, lane: Lane, rows: list[int] | None) -> Tensor:
        """Store the lane's keys and attend: [G, B, R, d]."""
        if lane.id not in self._tails:
            self._tails[lane.id] = self._new_tail(lane)
        tail = self._tails[lane.id]
        stop = tail.shape[3] - self.budget + self.steps + 1
        tail[:, :, :, stop - 1] = lane.kv.transpose(1, 2)
        k, v = tail[:, :, :, max(stop - (lane.window or stop), 0) : stop].unbind()
        total = nothing_seen(lane.queries[0])
        for distance, bias, blind in self._tail_views(lane, k.shape[2]):
            out, lse = attend(lane.queries[distance].transpose(0, 1), k, v, bias=bias)
            lse = lse if blind is None else lse.masked_fill(blind, -math.inf)
            merge_into(total, (out.transpose(0, 1), lse.transpose(0, 1)))
        if not lane.window:
            run_reads(self._prefix_reads(), lane, self.cache, total)
        return total[0]

    def advance(self, kept: list[int]) -> None:
        """End a step, and go on with only the rows in `kept`."""
        self.steps += 1
        self._views.clear()
        if len(kept) < len(self.branches):
            self.branches = [self.branches[row] for row in kept]
            for lane, tail in self._tails.items():
                used = tail[:, :, :, : tail.shape[3] - self.budget + self.steps]
                used[:, : len(kept)] = used[:, kept]
                self._tails[lane] = tail[:, : len(kept)]
            self._reset()
        elif self.dca and (self.positions % self.dca.period == 0).any():
            self._reset()

    def _reset(self) -> None:
        self._reads: list[Read] | None = None
        self._views: dict[tuple[object, ...], list[_View]] = {}

    def _prefix_reads(self) -> list[Read]:
        if self._reads is None:
            viewers = (
                Viewer(row, row + 1, branch, branch.stop + self.steps, self._tail_start(branch, None))
                for row, branch in enumerate(self.branches)
            )
            self._reads = plan_reads(viewers, self.dca)
        return self._reads

    def _new_tail(self, lane: Lane) -> Tensor:
        """[2, B, G, copied + budget, d]. The copied prompt keys are aligned to the right."""
        starts = [self._tail_start(branch, lane.window) for branch in self.branches]
        copied = max(branch.stop - start for branch, start in zip(self.branches, starts, strict=True))
        tail = lane.kv.new_empty(2, len(starts), lane.kv.shape[1], copied + self.budget, lane.kv.shape[3])
        tail[:, :, :, :copied] = 0
        for row, (branch, start) in enumerate(zip(self.branches, starts, strict=True)):
            if pieces := self.cache.gather(branch, lane, start, branch.stop):
                tail[:, row, :, copied - branch.stop + start : copied] = torch.cat(pieces, 2)
        return tail

    def _tail_views(self, lane: Lane, length: int) -> list[_View]:
        """How to read the last `length` slots of the tail. Layers of one kind share the answer."""
        device = lane.kv.device
        key = (lane.window, device)
        if key not in self._views:
            now = self.positions[:, None]
            slots = now - torch.arange(length - 1, -1, -1)
            filled = slots >= torch.tensor(
                [[self._tail_start(branch, lane.window)] for branch in self.branches]
            )
            distances = torch.zeros_like(slots)
            if lane.dca:
                distances = (now // lane.dca.period - slots // lane.dca.period).clamp(max=2)
            self._views[key] = []
            for distance in distances[filled].unique().tolist():
                visible = filled & (distances == distance)
                blind = ~visible.any(1, keepdim=True)
                bias = as_bias(visible | blind, lane.kv.dtype)[:, None, None].to(device)
                self._views[key].append(
                    (
                        distance,
                        None if visible.all() else bias,
                        blind[:, None].to(device) if blind.any() else None,
                    )
                )
        return self._views[key]

    def _tail_start(self, branch: Branch, window: int | None) -> int:
        """The first position of a row that is copied into its tail."""
        return max(branch.stop - window + 1, 0) if window else self._copied_from[branch]


def _private_end(branch: Branch) -> int:
    """Where the short pieces at the end of a prompt begin. Each would cost a call of its own."""
    edges = [*branch.forks, *(owner.start for owner in branch.lineage()), branch.stop]
    return min(edge for edge in edges if edge >= branch.stop - PROMPT_IN_TAIL)
