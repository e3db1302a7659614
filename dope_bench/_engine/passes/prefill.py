"""Prefill: branches are cut or packed into chunks, and each chunk is one forward pass."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dope_bench._engine.attention.cache import SHORT, Cache
from dope_bench._engine.attention.encoding import Lane
from dope_bench._engine.attention.kernels import Partial, nothing_seen
from dope_bench._engine.attention.pages import PagedAttention, Pages
from dope_bench._engine.attention.reads import (
    Read,
    Viewer,
    plan_reads,
    run_reads,
    shared_runs,
    span_reads,
    with_sinks,
)
from dope_bench._engine.tree import Branch

_QUERY_TILE = 32


@dataclass(frozen=True)
class Span:
    """Positions [start, stop) of a branch, from row `first` of a chunk."""

    branch: Branch
    start: int
    stop: int
    first: int

    @property
    def last(self) -> int:
        return self.first + self.stop - self.start

    @property
    def is_short(self) -> bool:
        """Short spans attend together, in one kernel call. A long one gets calls of its own."""
        return self.stop - self.start < SHORT


def pack(branches: Iterable[Branch], size: int) -> Iterator[list[Span]]:
    """Chunks of at most `size` tokens."""
    spans: list[Span] = []
    for branch in branches:
        start = branch.start
        while start < branch.stop:
            used = spans[-1].last if spans else 0
            stop = min(branch.stop, start + size - used)
            spans.append(Span(branch, start, stop, used))
            if spans[-1].last == size:
                yield spans
                spans = []
            start = stop
    if spans:
        yield spans


class Chunk:
    """The attention of one prefill pass."""

    def __init__(self, spans: list[Span], cache: Cache) -> None:
        self.spans, self.cache = spans, cache
        self.tokens = torch.from_numpy(
            np.concatenate([s.branch.tokens[s.start : s.stop] for s in spans])
        ).long()
        self._positions = np.concatenate([np.arange(span.start, span.stop) for span in spans])
        self.positions = torch.from_numpy(self._positions)
        self._own = {span.branch: span for span in spans}
        self._short = _ShortSpans([span for span in spans if span.is_short], self._positions)
        self._whole = [
            s for s in spans if s.is_short and (s.start, s.stop) == (s.branch.start, s.branch.stop)
        ]
        self._whole_rows = torch.tensor([row for s in self._whole for row in range(s.first, s.last)])
        self._reads: dict[object, list[Read]] = {}

    @property
    def runs(self) -> list[tuple[Branch, int, int, int]]:
        """(branch, start, stop, first row) for the tokens of the pass."""
        return [(span.branch, span.start, span.stop, span.first) for span in self.spans]

    def store(self, lane: Lane) -> None:
        if self._whole:
            self._whole_rows = self._whole_rows.to(lane.kv.device)
            kv = lane.kv.index_select(2, self._whole_rows)
            self.cache.write_together([span.branch for span in self._whole], lane, kv)
        for span in self.spans:
            if not span.is_short or (span.start, span.stop) != (span.branch.start, span.branch.stop):
                self.cache.write(span.branch, lane, span.start, lane.kv[:, :, span.first : span.last])

    def attend(self, lane: Lane, rows: list[int] | None) -> Tensor:
        """Store the lane's keys and attend: [G, N, R, d]. If `rows` is given, other rows may be skipped."""
        if (key := (lane.regions, rows is None)) not in self._reads:
            self._reads[key] = self._plan(lane, rows)
        total = self._short.attend(lane)
        if lane.window:  # Storing drops the keys that have left the window, so it comes last.
            run_reads(self._reads[key], lane, self._unstored, total)
            self.store(lane)
        else:
            self.store(lane)
            run_reads(self._reads[key], lane, self.cache.gather, total)
        return with_sinks(total, lane)

    def _plan(self, lane: Lane, rows: list[int] | None) -> list[Read]:
        """`rows` is sorted. A long span is read from the first of its rows that is wanted."""
        reads = plan_reads(self._short.shared, self._positions, lane.regions)
        for span in (span for span in self.spans if not span.is_short):
            first = span.first if rows is None else next((r for r in rows if r >= span.first), span.last)
            if first < span.last:
                reads += span_reads(
                    span.branch, span.start + first - span.first, span.stop, first, lane.regions
                )
        return reads

    def _unstored(self, branch: Branch, lane: Lane, start: int, stop: int) -> list[Tensor]:
        """As `Cache.gather`, before this pass's keys are in the cache."""
        pieces = []
        for owner, low, high in branch.pieces(start, stop):
            span = self._own.get(owner)
            new = min(max(span.start, low), high) if span else high
            if low < new:
                pieces.append(self.cache.read(owner, lane, low, new))
            if span and new < high:
                pieces.append(lane.kv.narrow(2, span.first + new - span.start, high - new))
        return pieces


class _ShortSpans:
    """Attention for a chunk's short spans. Each gets a page: its short ancestors' keys, then its own."""

    def __init__(self, spans: list[Span], positions: np.ndarray) -> None:
        self._positions, self._attention = positions, dict[object, PagedAttention]()
        trails: dict[Branch, tuple[int, list[int]]] = {}
        viewers, origins, keys, readers = [], [], [], []
        for span in spans:
            origin, before = span.start, list[int]()
            if span.start == span.branch.start and span.branch.parent in trails:
                start, rows = trails[span.branch.parent]
                if start < span.start <= start + SHORT:
                    origin, before = start, rows[: span.start - start]
            trails[span.branch] = origin, [*before, *range(span.first, span.last)]
            viewers.append(Viewer(span.first, span.last, span.branch, origin))
            for top in range(span.first, span.last, _QUERY_TILE):
                readers.append(list(range(top, min(top + _QUERY_TILE, span.last))))
                keys.append([*before, *range(span.first, readers[-1][-1] + 1)])
                origins.append(origin)
        self.shared = shared_runs(viewers)
        self._keys = torch.from_numpy(_padded(keys).clip(0))
        self._pages = Pages(self._keys.shape[1], np.array(origins), np.array(origins), _padded(readers))

    def attend(self, lane: Lane) -> Partial:
        if not len(self._keys):
            return nothing_seen(lane.queries[0])
        if (key := PagedAttention.key(lane)) not in self._attention:
            self._attention[key] = PagedAttention(self._pages, self._positions, lane)
        self._keys = self._keys.to(lane.kv.device)
        pool = lane.kv.index_select(2, self._keys.flatten()).unflatten(2, self._keys.shape)
        return self._attention[key](lane, pool)


def _padded(rows: list[list[int]]) -> np.ndarray:
    table = np.full((len(rows), max(map(len, rows), default=0)), -1)
    for number, row in enumerate(rows):
        table[number, : len(row)] = row
    return table
