"""Runs of queries on runs of keys, one fused call each. Neighbours that share keys read them together."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dope_bench._engine.attention import onednn
from dope_bench._engine.attention.encoding import Lane
from dope_bench._engine.attention.kernels import Partial, attend, band_bias, merge_into
from dope_bench._engine.tree import Branch
from dope_bench._methods.api.region import Region

Indices = NDArray[np.int64]
KeyReader = Callable[[Branch, Lane, int, int], list[Tensor]]
"""Positions [start, stop) of a sequence, in pieces [C, G, n, d]."""

_NARROW_BAND = 256
"""A band this narrow is read under a mask, this many queries at a time. A wider one needs no mask."""
_MASK_SIZE = 2**24


class Form(Enum):
    """Which of a read's m keys each of its n queries sees."""

    ALL = auto()
    CAUSAL = auto()
    """The last sees all, and each earlier one a key less at the end."""
    TRAILING = auto()
    """The first sees all, and each later one a key less at the start; n = m."""
    MASKED = auto()


@dataclass(frozen=True)
class Viewer:
    """Rows [first, last) of a forward pass, which read keys [0, seen) of `branch` where they lie."""

    first: int
    last: int
    branch: Branch
    seen: int


@dataclass(frozen=True)
class Read:
    """Rows [first, last) attend to positions [start, stop) of `owner`'s sequence, in one region."""

    first: int
    last: int
    owner: Branch
    start: int
    stop: int
    region: int = 0
    form: Form = Form.ALL
    bounds: tuple[Indices, Indices] | None = None
    """If masked, each row's keys as positions [low, high)."""
    _masks: dict[object, Partial] = field(default_factory=dict, compare=False)

    def mask(self, like: Tensor) -> Partial:
        """The bias [n, m], and −∞ for the rows that see nothing [n, 1]. All layers share them."""
        if (key := (like.device, like.dtype)) not in self._masks:
            assert self.bounds is not None
            low, high = ((bound - self.start).clip(0, self.stop - self.start) for bound in self.bounds)
            blind = torch.from_numpy(np.where(low < high, 0, -math.inf).astype(np.float32))
            self._masks[key] = (
                band_bias(low, high, self.stop - self.start, like),
                blind[:, None].to(like.device),
            )
        return self._masks[key]


def shared_runs(viewers: Iterable[Viewer]) -> list[Read]:
    """Split each branch's keys where a viewer stops, and group the adjacent rows that read each piece."""
    wanted: dict[Branch, list[tuple[Viewer, int]]] = defaultdict(list)
    for viewer in viewers:
        for owner, _, stop in viewer.branch.pieces(0, viewer.seen):
            wanted[owner].append((viewer, stop))
    runs = []
    for owner, ends in wanted.items():
        for start, stop in pairwise(sorted({owner.start, *(end for _, end in ends)})):
            rows: list[list[int]] = []
            for viewer in (viewer for viewer, end in ends if stop <= end):
                if rows and rows[-1][1] == viewer.first:
                    rows[-1][1] = viewer.last
                else:
                    rows.append([viewer.first, viewer.last])
            runs += [Read(first, last, owner, start, stop) for first, last in rows]
    return runs


def plan_reads(runs: Iterable[Read], positions: Indices, regions: Sequence[Region]) -> list[Read]:
    """Divide shared runs among the regions. Only keys that some of a run's rows see need a mask."""
    bounds, reads = [region.keys_of(positions) for region in regions], []
    for run in runs:
        for number, (lows, highs) in enumerate(bounds):
            low, high = (
                lows[run.first : run.last].clip(run.start),
                highs[run.first : run.last].clip(max=run.stop),
            )
            if not len(seeing := np.flatnonzero(low < high)):
                continue
            first, last = run.first + int(seeing[0]), run.first + int(seeing[-1]) + 1
            low, high = low[seeing[0] : seeing[-1] + 1], high[seeing[0] : seeing[-1] + 1]
            start, stop = int(low[low < high].min()), int(high[low < high].max())
            edges = [(start, stop)]
            if (common := (int(low.max()), int(high.min())))[1] - common[0] >= min(
                _NARROW_BAND, stop - start
            ):
                reads.append(Read(first, last, run.owner, *common, number))
                edges = [(start, common[0]), (common[1], stop)]
            for left, right in (edge for edge in edges if edge[0] < edge[1]):
                step = max(_MASK_SIZE // (right - left), 1)
                for top in range(first, last, step):
                    some = slice(top - first, top - first + step)
                    rows, keys = (top, min(top + step, last)), (low[some], high[some])
                    reads.append(Read(*rows, run.owner, left, right, number, Form.MASKED, keys))
    return reads


def span_reads(
    branch: Branch, start: int, stop: int, first: int, regions: Sequence[Region]
) -> Iterator[Read]:
    """Everything that positions [start, stop) of a branch see, if they stand from row `first` of a pass."""
    for number, region in enumerate(regions):
        lows, highs = region.keys_of(np.arange(start, stop))
        for top, bottom in _steady(lows, highs):
            width = int(highs[top] - lows[top])
            slides = lows[bottom - 1] > lows[top]
            plain = not slides or (width > _NARROW_BAND and highs[bottom - 1] > highs[top])
            step = (width - 1 if slides else bottom - top) if plain else _NARROW_BAND
            for row in range(top, bottom, step):
                low, high = lows[row : min(row + step, bottom)], highs[row : min(row + step, bottom)]
                rows, left, right = (first + row, first + row + len(low), branch), int(low[0]), int(high[-1])
                if not plain:
                    yield Read(*rows, left, right, number, Form.MASKED, (low, high))
                    continue
                if slides:
                    yield Read(*rows, left, left := left + len(low), number, Form.TRAILING)
                yield Read(*rows, left, right, number, Form.CAUSAL if right > high[0] else Form.ALL)


def _steady(low: Indices, high: Indices) -> Iterator[tuple[int, int]]:
    """Split rows into runs whose visible keys form a rectangle or a triangle, and so need no mask."""
    steps = np.stack((np.diff(low), np.diff(high)), 1)
    breaks = (steps > 1).any(1) | (low >= high)[1:] | (low >= high)[:-1]
    top = 0
    while top < len(low):
        ends = np.flatnonzero(breaks[top:] | (steps[top:] != steps[top : top + 1]).any(1))
        bottom = top + 1 + int(ends[0]) if len(ends) else len(low)
        if low[top] < high[top]:
            yield top, bottom
        top = bottom


def run_reads(reads: Iterable[Read], lane: Lane, source: KeyReader, total: Partial) -> None:
    """Merge every read into `total`: [G, N, R, d] and [G, N, R]."""
    for read in reads:
        rows = read.first, read.last - read.first
        target = total[0].narrow(1, *rows), total[1].narrow(1, *rows)
        for part in read_parts(read, lane, source):
            merge_into(target, part)


def read_parts(read: Read, lane: Lane, source: KeyReader) -> Iterator[Partial]:
    """[G, n, R, d] and [G, n, R], for the read's rows. Only a causal read can come in two parts."""
    q, softcap = lane.queries[read.region].narrow(1, read.first, read.last - read.first), lane.softcap
    pieces = source(read.owner, lane, read.start, read.stop)
    k, v = (
        torch.cat([piece[part] for piece in pieces], 1) if len(pieces) > 1 else pieces[0][part]
        for part in (lane.copies[read.region], -1)
    )
    if read.form is Form.MASKED:
        bias, blind = read.mask(q)
        out, lse = attend_per_head(q, k, v, bias=bias[None, None], softcap=softcap)
        yield out, lse + blind
    elif read.form is Form.TRAILING:  # Backwards, it is causal.
        for out, lse in attend_grouped(q.flip(1), k.flip(1), v.flip(1), True, softcap):
            yield out.flip(1), lse.flip(1)
    else:
        yield from attend_grouped(q, k, v, read.form is Form.CAUSAL, softcap)


def attend_grouped(q: Tensor, k: Tensor, v: Tensor, causal: bool, softcap: float | None) -> Iterator[Partial]:
    """Queries [G, n, R, d] on keys [G, m, d], in one or two parts."""
    if not softcap and onednn.suits(q, k) and (whole := onednn.attend(q, k, v, causal)) is not None:
        yield whole
        return
    past = k.shape[1] - q.shape[1] if causal else k.shape[1]
    if causal:
        yield attend_per_head(q, k[:, past:], v[:, past:], causal=True, softcap=softcap)
    if past:
        out, lse = attend(q.flatten(1, 2)[None], k[None, :, :past], v[None, :, :past], softcap=softcap)
        yield out.reshape(q.shape), lse.reshape(q.shape[:-1])


def attend_per_head(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    causal: bool = False,
    bias: Tensor | None = None,
    softcap: float | None = None,
) -> Partial:
    """Queries [G, n, R, d] on keys [G, m, d], where a mask rules out stacking the R heads."""
    k, v = (x[:, None].expand(-1, q.shape[2], -1, -1) for x in (k, v))
    out, lse = attend(q.transpose(1, 2), k, v, causal, bias, softcap)
    return out.transpose(1, 2), lse.transpose(1, 2)


def with_sinks(total: Partial, lane: Lane) -> Tensor:
    """The output [G, N, R, d], once any learned sinks have taken their share of the softmax."""
    out, lse = total
    return out if lane.sinks is None else out * (lse - lane.sinks).sigmoid_().unsqueeze(-1)
