"""Which queries attend to which cached keys. Neighbours that share keys read them in one call."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from dope_bench.engine import onednn
from dope_bench.engine.cache import Cache
from dope_bench.engine.encoding import Lane
from dope_bench.engine.kernels import Partial, attend, merge_into
from dope_bench.engine.tree import Branch
from dope_bench.methods.dca import DualChunk


@dataclass(frozen=True)
class Viewer:
    """Rows [first, last) of a forward pass, all in the DCA chunk of `position`, that see keys [0, seen)."""

    first: int
    last: int
    branch: Branch
    position: int
    seen: int


@dataclass(frozen=True)
class Read:
    """Rows [first, last) attend to positions [start, stop) of `owner`'s sequence.

    If `causal`, they end that range.
    """

    first: int
    last: int
    owner: Branch
    start: int
    stop: int
    distance: int = 0
    causal: bool = False


def plan_reads(viewers: Iterable[Viewer], dca: DualChunk | None) -> list[Read]:
    wanted: dict[tuple[Branch, int], list[Read]] = defaultdict(list)
    for viewer in viewers:
        for distance, (low, high) in enumerate(
            dca.key_ranges(viewer.position) if dca else [(0, viewer.seen)]
        ):
            for owner, start, stop in viewer.branch.pieces(low, min(high, viewer.seen)):
                wanted[owner, distance].append(Read(viewer.first, viewer.last, owner, start, stop, distance))
    return [read for reads in wanted.values() for read in _stacked(reads)]


def _stacked(reads: list[Read]) -> Iterator[Read]:
    """Cut one branch's keys wherever a read starts or stops, and join the rows that want each cut."""
    for start, stop in pairwise(sorted({edge for read in reads for edge in (read.start, read.stop)})):
        rows: list[list[int]] = []
        for read in reads:
            if read.start <= start and stop <= read.stop:
                if rows and rows[-1][1] == read.first:
                    rows[-1][1] = read.last
                else:
                    rows.append([read.first, read.last])
        yield from (Read(first, last, reads[0].owner, start, stop, reads[0].distance) for first, last in rows)


def run_reads(reads: Iterable[Read], lane: Lane, cache: Cache, total: Partial) -> None:
    """Merge every read into `total`: [G, N, R, d] and [G, N, R]."""
    for read in reads:
        rows = read.first, read.last - read.first
        q = lane.queries[read.distance].narrow(1, *rows)
        pieces = cache.gather(read.owner, lane, read.start, read.stop)
        k, v = (torch.cat(pieces, 2) if len(pieces) > 1 else pieces[0]).unbind()
        target = total[0].narrow(1, *rows), total[1].narrow(1, *rows)
        for part in _attend_grouped(q, k, v, read.causal):
            merge_into(target, part)


def _attend_grouped(q: Tensor, k: Tensor, v: Tensor, causal: bool) -> Iterator[Partial]:
    """Queries [G, n, R, d] on keys [G, m, d], in one or two parts."""
    if onednn.suits(q, k) and (whole := onednn.attend(q, k, v, causal)) is not None:
        yield whole
        return
    past = k.shape[1] - q.shape[1] if causal else k.shape[1]
    if causal:
        yield attend_per_head(q, k[:, past:], v[:, past:], causal=True)
    if past:
        out, lse = attend(q.flatten(1, 2).unsqueeze(0), k[None, :, :past], v[None, :, :past])
        yield out.reshape(q.shape), lse.reshape(q.shape[:-1])


def attend_per_head(
    q: Tensor, k: Tensor, v: Tensor, causal: bool = False, bias: Tensor | None = None
) -> Partial:
    """Queries [G, n, R, d] on keys [G, m, d], where a mask rules out stacking the R heads."""
    shared = (-1, q.shape[2], -1, -1)
    out, lse = attend(q.transpose(1, 2), k[:, None].expand(shared), v[:, None].expand(shared), causal, bias)
    return out.transpose(1, 2), lse.transpose(1, 2)
