"""The attention of one forward pass over a padded batch."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dope_bench._engine.applied.keys import BatchKeys
from dope_bench._engine.attention.encoding import Encoder, Lane, LaneId, join_heads
from dope_bench._engine.attention.kernels import Partial, nothing_seen
from dope_bench._engine.attention.pages import PagedAttention, Pages
from dope_bench._engine.attention.reads import Indices, Read, run_reads, span_reads, with_sinks
from dope_bench._engine.model.architecture import Architecture
from dope_bench._engine.passes.prefill import Span, pack
from dope_bench._engine.schedule import Limits
from dope_bench._engine.tree import Branch
from dope_bench._errors import DopeError
from dope_bench._methods.method import Method

_FEW_TOKENS = 16
"""Rows with no more new tokens than this are read as pages, all in one call for each region."""


class BatchPass:
    """The `Attention` for new tokens, of which `real` [B, n] are not padding, after `before` [B] real ones.

    The real tokens are encoded and read a chunk at a time, which bounds the float32 copies. Padding gets
    zeros. The keys go into `lanes`; if that is None, each layer's are dropped as it ends.
    `lengths` [B] are those of the whole sequences, by which `longrope` picks its frequencies.
    """

    def __init__(
        self,
        architecture: Architecture,
        method: Method,
        lanes: dict[LaneId, BatchKeys] | None,
        real: Tensor,
        before: Indices,
        lengths: Indices,
    ) -> None:
        self._lanes, self._before, self._after = lanes, before, before + real.sum(1).numpy()
        self.layers_seen = 0
        rows = [
            Branch(row, np.empty(stop, np.int32), int(start), None)  # Only the number of tokens is read.
            for row, (start, stop) in enumerate(zip(before, self._after, strict=True))
        ]
        self._chunks: list[_Chunk] = []
        tokens, padded, first = real.flatten().nonzero()[:, 0], not real.all(), 0
        for own, spans in _packed(architecture, rows, lengths):
            some = slice(first, first := first + spans[-1].last)
            self._chunks.append(_Chunk(own, method, spans, tokens[some] if padded else some))

    def __call__(self, layer: int, q: Tensor, k: Tensor, v: Tensor, options: dict[str, Any]) -> Tensor:
        self.layers_seen += 1
        if len(q) == len(k):
            return self._attend(layer, q, k, v)
        # Under `logits_to_keep`, Gemma 4 gives its last layers only the last queries of each row.
        rows = len(self._before)
        dropped = (len(k) - len(q)) // rows
        whole = pad(q.unflatten(0, (rows, -1)), (0, 0, 0, 0, dropped, 0))
        return self._attend(layer, whole.flatten(0, 1), k, v).view(whole.shape)[:, dropped:].flatten(0, 1)

    def _attend(self, layer: int, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        output, held = v.new_zeros(q.shape), {} if self._lanes is None else self._lanes
        used: dict[LaneId, BatchKeys] = {}
        # Always in this mode, or a cache that was filled in it could not be added to outside it.
        with torch.inference_mode():
            for chunk in self._chunks:
                tokens = chunk.tokens(q.device)
                lanes = chunk.encoder.lanes(layer, q[tokens], k[tokens], v[tokens])
                for lane in (lane for lane in lanes if lane.id not in used):
                    used[lane.id] = held[lane.id] = held.get(lane.id) or BatchKeys(lane, len(self._before))
                    used[lane.id].reserve(self._before, self._after)
                output[tokens] = join_heads(lanes, [chunk.attend(lane, used[lane.id]) for lane in lanes])
            for keys in used.values():
                keys.trim(self._after)
        tracked = torch.is_grad_enabled() and any(x.requires_grad for x in (q, k, v))
        return _NoGradient.apply(output, q, k, v) if tracked else output


def _packed(
    architecture: Architecture, rows: list[Branch], lengths: Indices
) -> Iterator[tuple[Architecture, list[Span]]]:
    """Chunks of rows that take the same shipped frequencies, each with the architecture that has them."""
    switch = architecture.switch
    for long, group in groupby(rows, lambda row: switch is not None and bool(lengths[row.index] > switch)):
        own = architecture if switch is None else architecture.shipped_at(switch + long)
        for spans in pack(group, Limits.prefill_chunk):
            yield own, spans


class _Chunk:
    """Some of a pass's real tokens. What it plans for one layer serves all that are laid out alike."""

    def __init__(
        self, architecture: Architecture, method: Method, spans: list[Span], tokens: Tensor | slice
    ) -> None:
        self._spans, self._tokens = spans, tokens
        counts = [span.stop - span.start for span in spans]
        self._rows = np.repeat([span.branch.index for span in spans], counts)
        self._positions = np.concatenate([np.arange(span.start, span.stop) for span in spans])
        self.encoder = Encoder(architecture, method, torch.from_numpy(self._positions))
        self._page_readers = max(counts) if len(spans) > 1 and max(counts) <= _FEW_TOKENS else 0
        self._slots: dict[object, tuple[Tensor, Tensor]] = {}
        self._paged: dict[object, PagedAttention] = {}
        self._reads: dict[object, list[Read]] = {}

    def tokens(self, device: torch.device) -> Tensor | slice:
        """Where they stand among the pass's B × n."""
        if isinstance(self._tokens, Tensor):
            self._tokens = self._tokens.to(device)
        return self._tokens

    def attend(self, lane: Lane, keys: BatchKeys) -> Tensor:
        """Store the lane's keys and attend: [G, N, R, d]."""
        layout = lane.kv.device, keys.origins.tobytes(), keys.slots
        if layout not in self._slots:
            slots = np.stack((self._rows, self._positions - keys.origins[self._rows]))
            self._slots[layout] = tuple(torch.from_numpy(slots).to(lane.kv.device))  # type: ignore[assignment]
        keys.write(*self._slots[layout], lane.kv)
        total = self._as_pages(lane, keys, layout) if self._page_readers else self._by_row(lane, keys)
        return with_sinks(total, lane)

    def _by_row(self, lane: Lane, keys: BatchKeys) -> Partial:
        if lane.regions not in self._reads:
            self._reads[lane.regions] = [
                read
                for s in self._spans
                for read in span_reads(s.branch, s.start, s.stop, s.first, lane.regions)
            ]
        total = nothing_seen(lane.queries[0])
        run_reads(self._reads[lane.regions], lane, keys.read, total)
        return total

    def _as_pages(self, lane: Lane, keys: BatchKeys, layout: object) -> Partial:
        """Each row is one page."""
        if (key := (layout, *PagedAttention.key(lane))) not in self._paged:
            readers = np.full((len(keys.origins), self._page_readers), -1)
            for span in self._spans:
                readers[span.branch.index, : span.last - span.first] = range(span.first, span.last)
            pages = Pages(keys.slots, keys.origins, keys.origins, readers)
            self._paged[key] = PagedAttention(pages, self._positions, lane)
        return self._paged[key](lane, keys.pool)


class _NoGradient(torch.autograd.Function):
    """Passes attention's output on, and refuses a backward pass, which would leave attention out unseen."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, *inputs: Tensor) -> Tensor:
        return output.view_as(output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise DopeError(
            "A model under dope_bench.apply cannot be trained: its attention has no gradient. "
            "Call remove() on the handle first."
        )
