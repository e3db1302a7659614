"""Prefill: branches are cut or packed into chunks, and each chunk is one forward pass."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dope_bench.engine.cache import Cache
from dope_bench.engine.encoding import Lane
from dope_bench.engine.kernels import as_bias, nothing_seen
from dope_bench.engine.reads import Read, Viewer, attend_per_head, plan_reads, run_reads
from dope_bench.engine.tree import Branch
from dope_bench.methods.dca import DualChunk

_READS_ALONE = 256
"""A span this long copies its ancestors' keys together for one call. Shorter ones share their calls."""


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


def pack(branches: Iterable[Branch], size: int, dca: DualChunk | None) -> Iterator[list[Span]]:
    """Chunks of at most `size` tokens. No span crosses a DCA chunk's edge."""
    spans: list[Span] = []
    for branch in branches:
        start = branch.start
        while start < branch.stop:
            used = spans[-1].last if spans else 0
            stop = min(branch.stop, start + size - used, dca.key_ranges(start)[0][1] if dca else branch.stop)
            spans.append(Span(branch, start, stop, used))
            if spans[-1].last == size:
                yield spans
                spans = []
            start = stop
    if spans:
        yield spans


class Chunk:
    """The attention of one prefill pass."""

    def __init__(self, spans: list[Span], cache: Cache, dca: DualChunk | None) -> None:
        self.spans, self.cache, self.dca = spans, cache, dca
        self.tokens = torch.from_numpy(
            np.concatenate([s.branch.tokens[s.start : s.stop] for s in spans])
        ).long()
        self.positions = torch.cat([torch.arange(span.start, span.stop) for span in spans])

    def store(self, lane: Lane) -> None:
        for span in self.spans:
            self.cache.write(span.branch, lane, span.start, lane.kv[:, :, span.first : span.last])

    def attend(self, lane: Lane, rows: list[int] | None) -> Tensor:
        """Store the lane's keys and attend: [G, N, R, d]. If `rows` is given, other rows may be skipped."""
        if lane.window:
            return torch.cat([self._slide(lane, lane.window, span) for span in self.spans], 1)
        self.store(lane)
        total = nothing_seen(lane.queries[0])
        run_reads(self._all_reads if rows is None else self._plan(self._from(rows)), lane, self.cache, total)
        return total[0]

    @cached_property
    def _all_reads(self) -> list[Read]:
        return self._plan(self.spans)

    def _from(self, rows: list[int]) -> Iterator[Span]:
        """Each span from its first row in `rows`, which is sorted."""
        for span in self.spans:
            found = np.searchsorted(rows, span.first)
            if found < len(rows) and (first := rows[found]) < span.last:
                yield Span(span.branch, span.start + first - span.first, span.stop, first)

    def _plan(self, spans: Iterable[Span]) -> list[Read]:
        own, viewers = [], []
        for span in spans:
            start = self.dca.key_ranges(span.start)[0][0] if self.dca else 0
            if span.stop - span.start < _READS_ALONE:
                start = max(start, span.branch.start)
            own.append(Read(span.first, span.last, span.branch, start, span.stop, causal=True))
            viewers.append(Viewer(span.first, span.last, span.branch, span.start, start))
        return own + plan_reads(viewers, self.dca)

    def _slide(self, lane: Lane, window: int, span: Span) -> Tensor:
        """Attend to the last `window` keys, in tiles of queries that each have a small banded mask."""
        new = lane.kv[:, :, span.first : span.last]
        k, v = torch.cat([*self.cache.gather(span.branch, lane, span.start - window + 1, span.start), new], 2)
        self.cache.write(span.branch, lane, span.start, new)
        own, outputs = k.shape[1] - new.shape[2], []
        for q in lane.queries[0][:, span.first : span.last].split(max(window // 4, 128), 1):
            low, high = max(own - window + 1, 0), own + q.shape[1]
            behind = torch.arange(own, high, device=k.device)[:, None] - torch.arange(
                low, high, device=k.device
            )
            bias = as_bias((behind >= 0) & (behind < window), q.dtype)[None, None]
            outputs.append(attend_per_head(q, k[:, low:high], v[:, low:high], bias=bias)[0])
            own = high
        return torch.cat(outputs, 1)
