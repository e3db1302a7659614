"""The KV cache as a pool of slots, and a pass's attention as a table of which queries read which slots.

An entry of the table is one query, rotated for one region, on one range of slots. The entries on one segment
of the pool are computed together, and a token's entries are then merged by log-sum-exp. Shared prefixes,
regions, sliding windows and drafts are all just entries.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dope_bench.engine.architecture import Mixer, State
from dope_bench.engine.encoding import HeadGroupId
from dope_bench.engine.patch import Forward
from dope_bench.engine.requests import Branch, Span
from dope_bench.methods.base import Region

Indices = NDArray[np.int64]
Range = tuple[int, int]
Segment = tuple[int, int, int]
"""Positions [start, stop), and the shift that turns a position into its slot."""


class SlotAllocator:
    """Which positions of which branches lie in which of `size` slots. Layers with one window share this."""

    def __init__(self, size: int, held: dict[Branch, list[Segment]] | None = None) -> None:
        self.size, self.held = size, held or {}
        self._seen: dict[Branch, Indices] = {}

    def allocate(self, wanted: Mapping[Branch, Sequence[Range]]) -> None:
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
    """A KV cache: a flat run of slots for each head group, made at first use on the device of its keys."""

    def __init__(self, slots: dict[int | None, SlotAllocator]) -> None:
        self.slots = slots
        """By sliding window."""
        self.tensors: dict[HeadGroupId, tuple[Tensor, SlotAllocator]] = {}
        self.states = States()

    def of(self, group: HeadGroupId, slots: SlotAllocator, copies: int, values: Tensor) -> Tensor:
        """[C, G, size + 1, d], laid out as `slots` says. The last slot takes the keys of padding."""
        if group not in self.tensors:
            shape = copies, values.shape[1], slots.size + 1, values.shape[2]
            self.tensors[group] = _empty(values, shape), slots
        self.move(group, slots)
        return self.tensors[group][0]

    def move(
        self, group: HeadGroupId, slots: SlotAllocator, sources: Mapping[Branch, Branch] | None = None
    ) -> None:
        """Copy a head group into another layout. Each branch gets its own keys, or those of its source."""
        old, before = self.tensors[group]
        if before is slots:
            return
        new = _empty(old, (*old.shape[:2], slots.size + 1, old.shape[3]))
        for branch, segments in slots.held.items():
            source = before.held[sources[branch] if sources else branch]
            for low, high, to in segments:
                for start, stop, at in _within(source, low, high):
                    new[:, :, start + to : stop + to] = old[:, :, start + at : stop + at]
        self.tensors[group] = new, slots


def _empty(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A CPU reads a head's keys fastest in a row. cuDNN would plan anew for each stride between heads."""
    order = (0, 1, 2, 3) if like.is_cpu else (0, 2, 1, 3)
    return torch.empty_permuted(shape, order, dtype=like.dtype, device=like.device)


class States:
    """Each recurrent module's state at the forks and ends of the branches in use, and in decoding rows.

    In prefill the module is called on one branch at a time. In decoding, the rows are its batch.
    """

    def __init__(self) -> None:
        self._kept: dict[Branch, dict[tuple[Mixer, int], State]] = defaultdict(dict)
        self._rows: dict[Mixer, tuple[list[Branch], State]] = {}

    def mix(self, mixer: Mixer, forward: Forward, hidden: Tensor, spans: Sequence[Span]) -> Tensor:
        """The module's output for a pass, [1, N, D] like `hidden`."""
        if spans[0].start >= spans[0].branch.stop:
            return self._decode(mixer, forward, hidden, [span.branch for span in spans])
        return torch.cat([part for span in spans for part in self._prefill(mixer, forward, hidden, *span)], 1)

    def keep(self, extents: Mapping[Branch, int]) -> None:
        """Of the states that prefill left, keep those of these branches up to a position."""
        for branch in self._kept.keys() - extents.keys():
            del self._kept[branch]
        for branch, states in self._kept.items():
            for key in [key for key in states if key[1] > extents[branch]]:
                del states[key]

    def _before(self, mixer: Mixer, branch: Branch, position: int) -> State:
        if not position:
            return mixer.blank
        ((owner, _, _),) = branch.pieces(position - 1, position)
        return self._kept[owner][mixer, position]

    def _prefill(
        self, mixer: Mixer, forward: Forward, hidden: Tensor, branch: Branch, start: int, stop: int, row: int
    ) -> Iterator[Tensor]:
        for low, high in pairwise(sorted({start, stop, *(at for at in branch.forks if start < at < stop)})):
            state = [tensor.clone() for tensor in self._before(mixer, branch, low)]
            output, state = mixer.advance(forward, hidden.narrow(1, row + low - start, high - low), state)
            self._kept[branch][mixer, high] = state
            if low not in branch.forks:  # If the branch has one there, it was only the end of a chunk.
                self._kept[branch].pop((mixer, low), None)
            yield output

    def _decode(self, mixer: Mixer, forward: Forward, hidden: Tensor, branches: list[Branch]) -> Tensor:
        before, state = self._rows.get(mixer, ([], []))
        if before != branches:
            rows = {branch: [tensor[row, None] for tensor in state] for row, branch in enumerate(before)}
            each = [rows.get(branch) or self._before(mixer, branch, branch.stop) for branch in branches]
            state = [torch.cat(tensors) for tensors in zip(*each, strict=True)]
        output, state = mixer.advance(forward, hidden.transpose(0, 1), state)
        self._rows[mixer] = branches, state
        return output.transpose(0, 1)


@dataclass(frozen=True)
class Table:
    entries: Indices
    """[E, 3]: the query, numbered region × `tokens` + token, and its slots [low, high)."""
    firsts: Indices
    """The first entry on each segment."""
    tokens: int

    @classmethod
    def of(cls, parts: Sequence[Indices], tokens: int) -> Self:
        """From the entries on each segment."""
        counts = np.array([len(part) for part in parts], np.int64)
        return cls(np.concatenate([np.empty((0, 3), np.int64), *parts]), counts.cumsum() - counts, tokens)

    @cached_property
    def counts(self) -> Indices:
        return np.concatenate((self.firsts[1:], [len(self.entries)])) - self.firsts

    def by_segment(self) -> list[Indices]:
        return np.split(self.entries, self.firsts[1:]) if len(self.firsts) else []

    def extents(self) -> tuple[Indices, Indices]:
        """For each segment, the first slot that is read, and the one past the last."""
        _, low, high = self.entries.T
        return np.minimum.reduceat(low, self.firsts), np.maximum.reduceat(high, self.firsts)


class SlotMapping:
    """Pairs each token of a pass with each segment that its sequence has in the pool."""

    def __init__(self, spans: Sequence[Span], positions: Indices, slots: SlotAllocator) -> None:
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
        count = len(self._positions)
        bounds = np.array([region.keys_of(self._positions) for region in regions])
        low = np.maximum(bounds[:, 0, self._token], self._start)
        high = np.minimum(bounds[:, 1, self._token], self._stop)
        region, pair = kept = np.nonzero((low < high) & (rows is None or np.isin(self._token, rows)))
        shift = self._shift[pair]
        entries = np.array((region * count + self._token[pair], low[kept] + shift, high[kept] + shift)).T
        segment = (self._start[pair] + shift) * len(regions) + region
        return Table(entries, np.concatenate(([True], segment[1:] != segment[:-1])).nonzero()[0], count)


def ranges(starts: Indices | int, counts: Indices) -> Indices:
    """`arange(start, start + count)` for each pair, joined."""
    return np.arange(counts.sum()) + (starts + counts - counts.cumsum()).repeat(counts)


def clipped(entries: Indices, start: int, stop: int) -> Indices:
    """The entries on slots [start, stop) alone, without those that have none there."""
    entries = np.column_stack((entries[:, 0], entries[:, 1:].clip(start, stop)))
    return entries[entries[:, 1] < entries[:, 2]]


def by_token(queries: Indices, tokens: int) -> Indices:
    """[tokens, most]: where each token's queries stand in `queries`. Both are padded with −1."""
    places = np.flatnonzero(queries >= 0)
    places = places[np.argsort(queries[places] % tokens, kind="stable")]
    owners = queries[places] % tokens
    rank = np.arange(len(owners)) - np.searchsorted(owners, owners)
    table = np.full((tokens, rank.max() + 1), -1)
    table[owners, rank] = places
    return table
