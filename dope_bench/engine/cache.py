"""The keys and values of the branches in use. Each tensor lives on its layer's device."""

from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor

from dope_bench.engine.encoding import Lane, LaneId
from dope_bench.engine.tree import Branch


class _Whole:
    """Every position of a branch, allocated once."""

    def __init__(self, branch: Branch, like: Tensor) -> None:
        self.start = branch.start
        self.kv = like.new_empty(2, like.shape[1], branch.stop - branch.start, like.shape[3])

    def write(self, start: int, kv: Tensor) -> None:
        self.kv.narrow(2, start - self.start, kv.shape[2]).copy_(kv)

    def read(self, start: int, stop: int) -> Tensor:
        return self.kv.narrow(2, start - self.start, stop - start)

    def cut(self, stop: int) -> None:
        if stop - self.start < self.kv.shape[2]:
            self.kv = self.read(self.start, stop).clone()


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

    def write(self, branch: Branch, lane: Lane, start: int, kv: Tensor) -> None:
        """Append `kv` [2, G, n, d], whose first token is at position `start`."""
        stores = self._stores[branch]
        if lane.id not in stores:
            stores[lane.id] = _Windowed(branch, lane.window) if lane.window else _Whole(branch, kv)
        stores[lane.id].write(start, kv)

    def read(self, owner: Branch, lane: Lane, start: int, stop: int) -> Tensor:
        """[2, G, stop − start, d] from one branch. For a full-attention layer this is a view."""
        return self._stores[owner][lane.id].read(start, stop)

    def gather(self, branch: Branch, lane: Lane, start: int, stop: int) -> list[Tensor]:
        """Positions [start, stop) of a sequence, from whichever branches hold them."""
        return [self.read(owner, lane, low, high) for owner, low, high in branch.pieces(max(start, 0), stop)]

    def keep(self, extents: Mapping[Branch, int]) -> None:
        """Keep each of these branches up to a position. Free all else, and any prefill that was cut short.

        The tree is walked from its deepest forks back, so what lies past an extent is never needed again.
        """
        self.complete.intersection_update(extents)
        for branch in self._stores.keys() - self.complete:
            del self._stores[branch]
        for branch, stores in self._stores.items():
            for store in stores.values():
                store.cut(extents[branch])
