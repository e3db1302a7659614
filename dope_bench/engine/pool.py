"""The KV cache as a pool of slots, and a pass's attention as a table of which queries read which slots.

An entry is one query, rotated for one region, on one range of slots. An item is the entries on one segment
of the pool, which are computed together. A token's entries are then merged by log-sum-exp. Shared prefixes,
regions, windows and drafts are all just entries.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dope_bench.engine.encoding import LaneId
from dope_bench.engine.requests import Branch, Span
from dope_bench.methods.base import Region

# The KV cache: one flat run of slots for each lane, in which every sequence holds a few ranges.


Indices = NDArray[np.int64]
Range = tuple[int, int]
Segment = tuple[int, int, int]
"""Positions [start, stop), and the shift that turns a position into its slot."""


class Slots:
    """Which positions of which branches lie in which of `size` slots. Layers with one window share this."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.held: dict[Branch, list[Segment]] = {}
        self._seen: dict[Branch, Indices] = {}

    def arrange(self, wanted: Mapping[Branch, Sequence[Range]]) -> None:
        """Hold these disjoint ranges of positions, and free all else. What was held does not move."""
        self._seen = {}
        self.held = {
            branch: [part for one in ranges for part in _within(self.held.get(branch, ()), *one)]
            for branch, ranges in wanted.items()
        }
        taken = ((start + shift, stop + shift) for held in self.held.values() for start, stop, shift in held)
        holes = [(stop - start, start) for start, stop in _gaps(taken, 0, self.size)]
        for branch, ranges in wanted.items():
            held = self.held[branch]
            for start, stop in [gap for one in ranges for gap in _gaps((s[:2] for s in held), *one)]:
                while start < stop:  # The smallest hole that takes it whole, or else the largest.
                    hole = min((hole for hole in holes if hole[0] >= stop - start), default=max(holes))
                    count = min(hole[0], stop - start)
                    held.append((start, start + count, hole[1] - start))
                    holes.remove(hole)
                    holes += [(hole[0] - count, hole[1] + count)] if count < hole[0] else []
                    start += count

    def seen_by(self, branch: Branch) -> Indices:
        """[segments, 3]: what a branch's sequence has in the pool, its ancestors' part included."""
        if branch not in self._seen:
            pieces = branch.pieces(0, branch.start)
            shared = [part for owner, *own in pieces for part in _within(self.held[owner], *own)]
            self._seen[branch] = np.array(shared + self.held[branch], np.int64).reshape(-1, 3)
        return self._seen[branch]


def _within(segments: Iterable[Segment], low: int, high: int) -> list[Segment]:
    clipped = ((max(start, low), min(stop, high), shift) for start, stop, shift in segments)
    return [segment for segment in clipped if segment[0] < segment[1]]


def _gaps(ranges: Iterable[Range], low: int, high: int) -> Iterator[Range]:
    """The parts of [low, high) that none of `ranges` covers."""
    for start, stop in (*sorted(ranges), (high, high)):
        if low < min(start, high):
            yield low, min(start, high)
        low = max(low, stop)


class Pool:
    """Keys and values. A lane's tensor is made at first use, with the device and dtype of its keys."""

    def __init__(self, slots: dict[int | None, Slots]) -> None:
        self.slots = slots
        """By window."""
        self.lanes: dict[LaneId, tuple[Tensor, Slots]] = {}

    def of(self, lane: LaneId, slots: Slots, copies: int, values: Tensor) -> Tensor:
        """[C, G, size + 1, d], laid out as `slots` says. The last slot takes the keys of padding."""
        if lane not in self.lanes:
            self.lanes[lane] = (
                _empty(values, (copies, values.shape[1], slots.size + 1, values.shape[2])),
                slots,
            )
        self.move(lane, slots)
        return self.lanes[lane][0]

    def move(self, lane: LaneId, slots: Slots, sources: Mapping[Branch, Branch] | None = None) -> None:
        """Copy a lane into another layout. Each branch there gets its own keys, or those of its source."""
        old, before = self.lanes[lane]
        if before is slots:
            return
        new = _empty(old, (*old.shape[:2], slots.size + 1, old.shape[3]))
        for branch, segments in slots.held.items():
            for low, high, to in segments:
                for start, stop, at in _within(
                    before.held[sources[branch] if sources else branch], low, high
                ):
                    new[:, :, start + to : stop + to] = old[:, :, start + at : stop + at]
        self.lanes[lane] = new, slots

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor, _ in self.lanes.values())


def _empty(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A CPU reads a head's keys fastest in a row. cuDNN would plan anew for each stride between heads."""
    order = (0, 1, 2, 3) if like.is_cpu else (0, 2, 1, 3)
    return torch.empty_permuted(shape, order, dtype=like.dtype, device=like.device)


# A pass's attention as a table: which queries read which slots of the pool.


@dataclass(frozen=True)
class Table:
    entries: Indices
    """[E, 3]: the query, numbered region × `tokens` + token, and its slots [low, high)."""
    firsts: Indices
    """The first entry of each item."""
    tokens: int

    @classmethod
    def of(cls, items: Sequence[Indices], tokens: int) -> Self:
        counts = np.array([len(item) for item in items], np.int64)
        return cls(np.concatenate([np.empty((0, 3), np.int64), *items]), counts.cumsum() - counts, tokens)

    @cached_property
    def counts(self) -> Indices:
        return np.concatenate((self.firsts[1:], [len(self.entries)])) - self.firsts

    def items(self) -> list[Indices]:
        return np.split(self.entries, self.firsts[1:]) if len(self.firsts) else []

    def extents(self) -> tuple[Indices, Indices]:
        """Each item's first slot, and the one past its last."""
        _, low, high = self.entries.T
        return np.minimum.reduceat(low, self.firsts), np.maximum.reduceat(high, self.firsts)


class Reads:
    """Pairs each token of a pass with each segment that its sequence has in the pool."""

    def __init__(self, spans: Sequence[Span], positions: Indices, slots: Slots) -> None:
        seen = [slots.seen_by(span.branch) for span in spans]
        segments, readers = np.concatenate(seen), np.arange(len(spans)).repeat([len(own) for own in seen])
        order = np.argsort(segments[:, 0] + segments[:, 2], kind="stable")
        firsts, counts = np.array([(span.first, span.stop - span.start) for span in spans])[readers[order]].T
        self._positions, self._token = positions, ranges(firsts, counts)
        self._start, self._stop, self._shift = segments[order].repeat(counts, 0).T
        own = positions[self._token]
        holds = (self._start <= own) & (own < self._stop)
        self.slots: Indices = np.full(len(positions), slots.size)
        """Where each token's own key goes."""
        self.slots[self._token[holds]] = (own + self._shift)[holds]

    def table(self, regions: Sequence[Region], rows: Sequence[int] | None = None) -> Table:
        """For all tokens, or only for those in `rows`."""
        count, bounds = (
            len(self._positions),
            np.array([region.keys_of(self._positions) for region in regions]),
        )
        low, high = (
            np.maximum(bounds[:, 0, self._token], self._start),
            np.minimum(bounds[:, 1, self._token], self._stop),
        )
        region, pair = kept = np.nonzero((low < high) & (rows is None or np.isin(self._token, rows)))
        shift = self._shift[pair]
        entries = np.array((region * count + self._token[pair], low[kept] + shift, high[kept] + shift)).T
        item = (self._start[pair] + shift) * len(regions) + region
        return Table(entries, np.concatenate(([True], item[1:] != item[:-1])).nonzero()[0], count)


def ranges(starts: Indices | int, counts: Indices) -> Indices:
    """`arange(start, start + count)` for each pair, joined."""
    return np.arange(counts.sum()) + (starts + counts - counts.cumsum()).repeat(counts)


def clipped(item: Indices, start: int, stop: int) -> Indices:
    """An item's entries on slots [start, stop) alone, without those that have none there."""
    item = np.column_stack((item[:, 0], item[:, 1:].clip(start, stop)))
    return item[item[:, 1] < item[:, 2]]


def by_token(queries: Indices, tokens: int) -> Indices:
    """[tokens, most]: where each token's queries stand in `queries`. Both are padded with −1."""
    places = np.flatnonzero(queries >= 0)
    places = places[np.argsort(queries[places] % tokens, kind="stable")]
    owners = queries[places] % tokens
    rank = np.arange(len(owners)) - np.searchsorted(owners, owners)
    table = np.full((tokens, rank.max() + 1), -1)
    table[owners, rank] = places
    return table
