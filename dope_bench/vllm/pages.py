"""The engine's rotation and attention on vLLM's paged KV cache, which it reads as a pool of slots."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dope_bench.engine import cuda
from dope_bench.engine.architecture import Architecture
from dope_bench.engine.attention import TorchAttention
from dope_bench.engine.device import send
from dope_bench.engine.encoding import (
    AttentionSpec,
    Encoder,
    Encoding,
    HeadGroup,
    HeadGroupId,
    Memo,
    Target,
    is_scaled,
)
from dope_bench.engine.forward import Plan
from dope_bench.engine.pool import Indices, SlotAllocator, SlotMapping, ranges
from dope_bench.engine.requests import Span
from dope_bench.methods.base import Region, Rewrite
from dope_bench.methods.method import Method

_FEW_QUERIES, _FEW_SEGMENTS = 16, 2
"""Each query has an output for each segment. So the keys of a request with more of both are gathered."""


class Shard(Encoding):
    """A method on the heads of one rank of tensor parallelism. A denoiser still sees their true numbers."""

    def __init__(self, architecture: Architecture, method: Method, rank: int, ranks: int) -> None:
        super().__init__(architecture, method, method.target_length, cuda.encode)
        self._rank, self._ranks = rank, ranks

    def heads(self, index: int) -> list[int]:
        return [head for head in super().heads(index) if head // self._share(index) == self._rank]

    def chosen(self, index: int, device: torch.device) -> tuple[Tensor, Tensor]:
        heads, changed = super().chosen(index, device)
        return heads % self._share(index), changed

    def vectors(self, index: int) -> int:
        """How many keys and values a layer caches for each token.

        Layers of several kinds draw their pages from one pool, so there each takes as much as the largest.
        """
        layers = self.architecture.layers
        if len({(layer.attends, layer.window) for layer in layers}) == 1:
            return self._needed(index)
        largest = max(self._needed(n) * layer.width for n, layer in enumerate(layers) if layer.attends)
        return -(-largest // layers[index].width)

    def _share(self, index: int) -> int:
        return self.architecture.layers[index].heads // self._ranks

    def _needed(self, index: int) -> int:
        """On whichever rank needs the most, since all must have pages of one size."""
        layer, method = self.architecture.layers[index], self.method
        copies = len(self.key_maps) if is_scaled(layer) else 1
        owners = [head // self._share(index) for head in super().heads(index)]
        rewritten = max(map(owners.count, owners), default=0) if isinstance(method.denoiser, Rewrite) else 0
        own_copies = len(method.regions) if method.rewrites_by_region and is_scaled(layer) else copies
        return max(layer.key_heads // self._ranks, 1) * (1 + copies) + rewritten * (1 + own_copies)


class _Allocated(SlotAllocator):
    """What vLLM has allocated. A branch is the number of a request."""

    def __init__(self, segments: Sequence[Indices]) -> None:
        self.size, self._segments = 0, segments

    def seen_by(self, branch: Any) -> Indices:
        return self._segments[branch]


class _Part(NamedTuple):
    """The attention of some neighbouring requests."""

    rows: slice
    gathered: Tensor | None
    """The slots to copy side by side, or None to read the cache in place."""
    plan: Plan

    def __call__(self, group: HeadGroup) -> Tensor:
        queries, kv = group.queries[:, :, self.rows].contiguous(), group.kv
        if (slots := self.gathered) is not None:  # In the layout of the engine's own pool.
            kv = kv.index_select(2, slots) if kv.is_cpu else kv.transpose(1, 2)[:, slots].transpose(1, 2)
        return self.plan(HeadGroup(group.id, group.spec, queries, kv, group.heads, group.sinks))


class PagedStep:
    """One pass of the layers that share a page table. A request's `lengths` include its rows in this pass."""

    def __init__(self, first_rows: Tensor, lengths: Tensor, pages: Tensor, slots: Tensor) -> None:
        counts = np.diff(first_rows.cpu().numpy().astype(np.int64))
        real = np.flatnonzero(counts)  # vLLM pads a batch with empty requests, and with rows after the last.
        self._counts, self._pages = counts[real], pages.cpu().numpy()[real]
        self._firsts = self._counts.cumsum() - self._counts
        # In vLLM's warm-up runs the lengths are made up, and each slot is −1. Page 0 belongs to no request.
        self._lengths = np.maximum(lengths.cpu().numpy()[real], self._counts)
        self._positions = ranges(self._lengths - self._counts, self._counts)
        self._slots, self._made = slots[: len(self._positions)].clamp(min=0), Memo()

    def attend(
        self, encoding: Encoding, layer: int, q: Tensor, k: Tensor, v: Tensor, cache: Tensor, output: Tensor
    ) -> Tensor:
        """Fill `output` [N, H, d] from unrotated `q`, `k` and `v`. `cache` is [pages, vectors, tokens, d]."""
        pool, count = cache.transpose(0, 1).view(cache.shape[1], -1, cache.shape[3]), len(self._positions)

        def store(group: HeadGroupId, window: int | None, copies: int, values: Tensor) -> Target:
            size, rewritten = copies * values.shape[1], group[1]
            return (pool[-size:] if rewritten else pool[:size]).unflatten(0, (copies, -1)), self._slots

        encoder = self._made.of(encoding, lambda: Encoder(encoding, torch.from_numpy(self._positions)))
        for group in encoder.head_groups(layer, q[:count], k[:count], v[:count], store):
            if group.spec not in self._made:
                self._made[group.spec] = list(self._parts(group.spec, cache.shape[2]))
            for part in self._made[group.spec]:
                output[part.rows, slice(None) if group.heads is None else group.heads] = part(group)
        return output

    def _parts(self, spec: AttentionSpec, page: int) -> Iterator[_Part]:
        segments = self._segments(spec.regions, page)
        scattered = (self._counts > _FEW_QUERIES) & (np.array(list(map(len, segments))) > _FEW_SEGMENTS)
        for alone, run in groupby(range(len(segments)), lambda number: number if scattered[number] else None):
            requests: list[Any] = list(run)
            gathered = None
            if alone is not None:
                start, stop, shift = segments[alone].T
                gathered = send(ranges(start + shift, stop - start), spec.device)
                segments[alone] = np.array([[start[0], stop[-1], -start[0]]])
            first = self._firsts[requests[0]]
            rows = slice(first, first + self._counts[requests].sum())
            spans = [Span(own, 0, self._counts[own], self._firsts[own] - first) for own in requests]
            table = SlotMapping(spans, self._positions[rows], _Allocated(segments)).table(spec.regions)
            yield _Part(rows, gathered, cuda.plan(table, spec) or TorchAttention(table, spec))

    def _segments(self, regions: Sequence[Region], page: int) -> list[Indices]:
        """For each request, the pages that it reads as [segments, 3], with neighbours in the cache joined.

        vLLM reuses pages in falling order. But keys hold their positions, so their order matters only where
        some query's region starts or stops. Between two such pages, the others are sorted.
        """
        number = np.arange(-(-self._lengths.max() // page))
        bounds = np.array([region.keys_of(self._positions) for region in regions]).clip(0) // page
        requests = np.arange(len(self._counts)).repeat(self._counts)
        edges = np.zeros((len(self._counts), len(number) + 2), bool)
        edges[requests, bounds] = edges[requests, bounds + 1] = True
        pages = self._pages.take(number, 1, mode="clip")
        shifts = (np.take_along_axis(pages, np.lexsort((pages, edges.cumsum(1)[:, :-2])), 1) - number) * page
        lowest = bounds[:, 0, self._firsts].min(0)  # Under a sliding window, vLLM has freed earlier pages.
        read = (number >= lowest[:, None]) & (number * page < self._lengths[:, None])
        joined = np.pad(read[:, :-1] & read[:, 1:] & (np.diff(shifts) == 0), ((0, 0), (1, 1)))
        (request, first), (_, last) = np.nonzero(read & ~joined[:, :-1]), np.nonzero(read & ~joined[:, 1:])
        segments = np.column_stack((first * page, (last + 1) * page, shifts[request, first]))
        return np.split(segments, np.flatnonzero(np.diff(request)) + 1)
