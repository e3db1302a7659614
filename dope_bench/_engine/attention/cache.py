"""The keys and values of the branches in use. Each tensor lives on its layer's device."""

from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor

from dope_bench._engine.attention.encoding import Lane, LaneId
from dope_bench._engine.model.state import States
from dope_bench._engine.tree import Branch

SHORT = 256
"""Runs of fewer tokens than this are too short to have calls of their own."""


class _Whole:
    """Every position of a branch, in `kv` from `offset` on. Short branches share one such tensor."""

    def __init__(self, branch: Branch, kv: Tensor, offset: int = 0) -> None:
        self.start, self.kv, self.offset = branch.start, kv, offset

    def write(self, start: int, kv: Tensor) -> None:
        self.read(start, start + kv.shape[2]).copy_(kv)

    def read(self, start: int, stop: int) -> Tensor:
        return self.kv.narrow(2, self.offset + start - self.start, stop - start)

    def cut(self, stop: int) -> None:
        if stop - self.start < self.kv.shape[2]:
            self.kv, self.offset = self.read(self.start, stop).clone(), 0


class _Windowed:
    """For a sliding layer: only the window before each fork, and before the newest position."""

    def __init__(self, branch: Branch, window: int) -> None:
        self.forks, self.window = branch.forks, window
        self.runs: list[tuple[int, Tensor]] = []

    def write(self, start: int, kv: Tensor) -> None:
        anchors = sorted({*self.forks, start + kv.shape[2]})
        runs, self.runs = [*self.runs, (start, kv)], []
        for first, run in runs:
            kept = first
            for anchor in anchors:
                low, high = max(anchor - self.window, kept), min(anchor, first + run.shape[2])
                if low < high:
                    whole = high - low == run.shape[2] and run is not kv
                    self.runs.append((low, run if whole else run[:, :, low - first : high - first].clone()))
                    kept = high

    def read(self, start: int, stop: int) -> Tensor:
        overlapping = [(first, run) for first, run in self.runs if start - run.shape[2] < first < stop]
        return torch.cat([run[:, :, max(start - first, 0) : stop - first] for first, run in overlapping], 2)

    def cut(self, stop: int) -> None:
        self.runs = [(first, run) for first, run in self.runs if first < stop]


class Cache:
    def __init__(self) -> None:
        self._stores: dict[Branch, dict[LaneId, _Whole | _Windowed]] = defaultdict(dict)
        self.complete: set[Branch] = set()
        self.states = States()
        self._released: dict[Branch, int] = {}

    def write(self, branch: Branch, lane: Lane, start: int, kv: Tensor) -> None:
        """Append `kv` [C, G, n, d], whose first token is at position `start`."""
        stores = self._stores[branch]
        if lane.id not in stores:
            shape = (*kv.shape[:2], branch.stop - branch.start, kv.shape[3])
            stores[lane.id] = (
                _Windowed(branch, lane.window) if lane.window else _Whole(branch, kv.new_empty(shape))
            )
        stores[lane.id].write(start, kv)

    def write_together(self, branches: list[Branch], lane: Lane, kv: Tensor) -> None:
        """Keep `kv` [C, G, n, d], which holds these whole branches one after another."""
        offset = 0
        for branch in branches:
            self._stores[branch][lane.id] = _Whole(branch, kv, offset)
            offset += branch.stop - branch.start

    def release(self, branch: Branch, lane: Lane, start: int) -> None:
        """Free a branch's keys from `start` on. Should they be wanted again, it is prefilled again."""
        self._stores[branch][lane.id].cut(start)
        self._released[branch] = start

    @property
    def nbytes(self) -> int:
        stores = [store for lanes in self._stores.values() for store in lanes.values()]
        held = [[s.kv] if isinstance(s, _Whole) else [run for _, run in s.runs] for s in stores]
        return sum({id(tensor): tensor.nbytes for tensors in held for tensor in tensors}.values())

    def read(self, owner: Branch, lane: Lane, start: int, stop: int) -> Tensor:
        """[C, G, stop − start, d] from one branch. For a full-attention layer this is a view."""
        return self._stores[owner][lane.id].read(start, stop)

    def gather(self, branch: Branch, lane: Lane, start: int, stop: int) -> list[Tensor]:
        """Positions [start, stop) of a sequence, from whichever branches hold them."""
        return [self.read(owner, lane, low, high) for owner, low, high in branch.pieces(max(start, 0), stop)]

    def keep(self, extents: Mapping[Branch, int]) -> None:
        """Keep these branches' keys, each up to a position. Free all others, and any unfinished prefill.

        The tree is walked from its deepest forks back, so what lies past an extent is never needed again.
        """
        self.complete = {
            b for b in self.complete if b in extents and extents[b] <= self._released.get(b, b.stop)
        }
        self._released = {b: start for b, start in self._released.items() if b in self.complete}
        for branch in self._stores.keys() - self.complete:
            del self._stores[branch]
        for branch, stores in self._stores.items():
            for store in stores.values():
                store.cut(extents[branch])
        self.states.keep({branch: extents[branch] for branch in self.complete})
