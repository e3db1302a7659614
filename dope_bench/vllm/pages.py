"""The engine's rotation and attention on vLLM's paged KV cache, which it reads as a pool of slots."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np
from torch import Tensor

from dope_bench.engine.device import send
from dope_bench.engine.encoding import Encoding, HeadGroup, HeadGroupId, Memo, Target, cached_numbers
from dope_bench.engine.forward import Step
from dope_bench.engine.pool import Indices, Pool, SlotAllocator, ranges
from dope_bench.engine.requests import Branch, Span, pack
from dope_bench.methods.base import Region

_FEW_QUERIES, _FEW_SEGMENTS = 16, 2
"""Each query has an output for each segment. So the keys of a request with more of both are gathered."""


def vectors(encoding: Encoding, index: int) -> int:
    """How many keys and values a layer caches for each token, on whichever rank needs the most.

    Layers of several kinds draw their pages from one pool, so there each takes as much as the largest.
    """
    layers, method = encoding.architecture.layers, encoding.method

    def numbers(index: int) -> int:
        ranks = [head // layers[index].heads for number, head in method.heads if number == index]
        return cached_numbers(layers[index], method, max(map(ranks.count, ranks), default=0))

    alike = len({(layer.attends, layer.window) for layer in layers}) == 1
    return -(-max(map(numbers, [index] if alike else range(len(layers)))) // layers[index].width)


class PagedStep:
    """One pass of the layers that share a page table. A request's `lengths` include its rows in this pass."""

    def __init__(self, first_rows: Tensor, lengths: Tensor, pages: Tensor, slots: Tensor) -> None:
        counts = np.diff(first_rows.cpu().numpy().astype(np.int64))
        real = np.flatnonzero(counts)  # vLLM pads a batch with empty requests, and with rows after the last.
        self._counts, self._pages = counts[real], pages.cpu().numpy()[real]
        # In vLLM's warm-up runs the lengths are made up, and each slot is −1. Page 0 belongs to no request.
        self._lengths = np.maximum(lengths.cpu().numpy()[real], self._counts)
        self._starts, self._firsts = self._lengths - self._counts, self._counts.cumsum() - self._counts
        self._slots, self._made = slots.clamp(min=0), Memo()

    def attend(
        self, encoding: Encoding, layer: int, q: Tensor, k: Tensor, v: Tensor, cache: Tensor, output: Tensor
    ) -> Tensor:
        """Fill `output` [N, H, d] from unrotated `q`, `k` and `v`. `cache` is [pages, vectors, tokens, d]."""
        pool = cache.transpose(0, 1).view(cache.shape[1], -1, cache.shape[3])
        key = encoding, encoding.architecture.layers[layer].window, cache.shape[2]
        parts = self._made.of(key, lambda: list(self._parts(*key)))

        def store(rows: slice, group: HeadGroupId, window: int | None, copies: int, values: Tensor) -> Target:
            size, rewritten = copies * values.shape[1], group[1]
            return (pool[-size:] if rewritten else pool[:size]).unflatten(0, (copies, -1)), self._slots[rows]

        stored = [  # All are stored first, since a request may read the pages that another is filling.
            step.encoder.head_groups(layer, q[rows], k[rows], v[rows], partial(store, rows))
            for rows, step, _ in parts
        ]
        for (rows, step, slots), groups in zip(parts, stored, strict=True):
            output[rows] = step.attend(groups if slots is None else [_gathered(g, slots) for g in groups])
        return output

    def _parts(
        self, encoding: Encoding, window: int | None, page: int
    ) -> Iterator[tuple[slice, Step, Tensor | None]]:
        """Neighbouring requests: their rows, their step, and any slots to copy side by side for it."""
        segments = self._segments((Region(0, window), *(() if window else encoding.method.regions)), page)
        scattered = (self._counts > _FEW_QUERIES) & (np.array(list(map(len, segments))) > _FEW_SEGMENTS)
        for alone, run in groupby(range(len(segments)), lambda number: number if scattered[number] else None):
            gathered = None
            if alone is not None:
                start, stop, shift = segments[alone].T
                gathered = send(ranges(start + shift, stop - start), self._slots.device)
                segments[alone] = np.array([[start[0], stop[-1], -start[0]]])
            [spans] = pack((Span(Branch(n), self._starts[n], self._lengths[n]) for n in run), 2**31)
            slots = SlotAllocator(0, {span.branch: segments[span.branch.index].tolist() for span in spans})
            first = self._firsts[spans[0].branch.index]
            yield slice(first, first + spans[-1].last), Step(encoding, Pool({window: slots}), spans), gathered

    def _segments(self, regions: Sequence[Region], page: int) -> list[Indices]:
        """For each request, the pages that it reads as [segments, 3], with neighbours in the cache joined.

        vLLM reuses pages in falling order. But keys hold their positions, so their order matters only where
        some query's region starts or stops. Between two such pages, the others are sorted.
        """
        number = np.arange(-(-self._lengths.max() // page))
        positions = ranges(self._starts, self._counts)
        bounds = np.array([region.keys_of(positions) for region in regions]).clip(0) // page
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


def _gathered(group: HeadGroup, slots: Tensor) -> HeadGroup:
    """With a copy of these slots, in the layout of the engine's own pool."""
    if slots.is_cpu:
        return replace(group, kv=group.kv.index_select(2, slots))
    return replace(group, kv=group.kv.transpose(1, 2)[:, slots].transpose(1, 2))
