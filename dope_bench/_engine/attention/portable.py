"""A table's attention on any device: a loop over its items, with torch's own kernels."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from dope_bench._engine.attention import onednn
from dope_bench._engine.attention.encoding import Form, Lane
from dope_bench._engine.attention.kernels import NOTHING, Partial, as_bias, attend, merge_into
from dope_bench._engine.attention.pool import Indices
from dope_bench._engine.attention.table import Table, by_token, clipped
from dope_bench._engine.memory import send

_NARROW = 256
"""Up to this many queries and keys, or as many pairs, are read under a mask. More are cut to need none."""
_FEW_QUERIES, _GATHERED_BYTES = 32, 2**17
"""An item within both limits costs less to copy into a batch than to give a call of its own."""


@dataclass(frozen=True)
class _Call:
    """`batch` pieces with equal numbers of queries."""

    batch: int
    queries: slice
    copy: int
    slots: Tensor | range
    """Those to gather, or a range that is read in place, in which the pieces start a step apart."""
    causal: bool
    bias: Tensor | None

    def read(self, keys: Tensor) -> Tensor:
        """[G, slots, d] → [batch, G, m, d]."""
        if isinstance(slots := self.slots, Tensor):
            return keys.index_select(1, slots).unflatten(1, (self.batch, -1)).transpose(0, 1)
        width = slots.stop - slots.start - (self.batch - 1) * slots.step
        return keys[:, slots.start : slots.stop].unfold(1, width, slots.step).permute(1, 0, 3, 2)


class Loop:
    """The calls for one table. All lanes of one form share them."""

    def __init__(self, table: Table, form: Form) -> None:
        self._form, self._calls = form, list[_Call]()
        small: dict[tuple[int, ...], list[Indices]] = defaultdict(list)
        large, key_bytes = [], form.groups * form.width * form.dtype.itemsize
        for piece in (piece for item in table.items() for piece in cut(item)):
            copy, keys = form.copies[piece[0, 0] // table.tokens], int(piece[:, 2].max() - piece[:, 1].min())
            if len(piece) <= _FEW_QUERIES and keys * key_bytes <= _GATHERED_BYTES:
                small[copy, (len(piece) > 1) + (len(piece) > 4), (keys // 32).bit_length()].append(piece)
            else:
                large.append((copy, _for_threads(piece, form)))
        gathered = [self._add(key[0], pieces, True) for key, pieces in small.items()]
        queries = np.concatenate(gathered + [self._add(copy, pieces, False) for copy, pieces in large])
        self._queries, parts = send(queries.clip(0), form.device), by_token(queries, table.tokens)
        self._whole = np.array_equal(queries, np.arange(table.tokens))
        group, head = np.arange(form.groups)[:, None, None], np.arange(form.repeats)[:, None]
        places = (group * len(queries) + parts.clip(0)[:, None, None]) * form.repeats + head
        self._places = send(places.reshape(table.tokens, -1, parts.shape[1]), form.device)
        self._absent = send(parts[:, None] < 0, form.device)

    def _add(self, copy: int, pieces: list[Indices], gather: bool) -> Indices:
        """Plan one call, and return its queries. Shorter pieces are padded, with −1 for the query."""
        counts, form = np.array([len(piece) for piece in pieces])[:, None], self._form
        number = np.arange(counts.max())
        entries = np.concatenate(pieces)[counts.cumsum(0) - counts + np.minimum(number, counts - 1)]
        query, low, high = entries.transpose(2, 0, 1)
        start, stop = low.min(1, keepdims=True), high.max(1, keepdims=True)
        slots, bias = start + np.arange((stop - start).max()), None
        causal = len(pieces) == 1 and _is_causal(pieces[0])
        if not causal and ((low > start) | (high <= slots[:, -1:])).any():
            visible = (low[..., None] <= slots[:, None]) & (slots[:, None] < high[..., None])
            bias = as_bias(send(visible, form.device), form.dtype).repeat_interleave(form.repeats, 1)[:, None]
        in_place = range(int(start[0, 0]), int(stop[-1, 0]), int(np.ptp(start[:2])) or 1)
        keys = send(np.minimum(slots, stop - 1).ravel(), form.device) if gather else in_place
        first = self._calls[-1].queries.stop if self._calls else 0
        self._calls.append(_Call(len(pieces), slice(first, first + query.size), copy, keys, causal, bias))
        return np.where(number < counts, query, -1).ravel()

    def __call__(self, lane: Lane) -> Tensor:
        """The lane's attention, [N, H, d]."""
        queries, copies, parts = lane.queries.flatten(1, 2), lane.kv.unbind(), []
        queries = queries if self._whole else queries.index_select(1, self._queries)
        for call in self._calls:
            q, (k, v) = queries[:, call.queries], map(call.read, (copies[call.copy], copies[-1]))
            if call.bias is None and call.batch == 1:
                parts.append(attend_grouped(q, k[0], v[0], call.causal, lane.form.softcap))
                continue
            batched = q.view(len(q), call.batch, -1, q.shape[-1]).transpose(0, 1)
            out, lse = attend(batched, k, v, bias=call.bias, softcap=lane.form.softcap)
            parts.append((out.transpose(0, 1).reshape(q.shape), lse.transpose(0, 1).reshape(q.shape[:-1])))
        outs, lses = (torch.cat(each, 1) if each[1:] else each[0] for each in zip(*parts, strict=True))
        alone = self._whole and lane.sinks is None
        merged = outs.transpose(0, 1).flatten(1, 2) if alone else self._merged(outs, lses, lane.sinks)
        return merged.to(lane.form.dtype).contiguous()

    def _merged(self, outs: Tensor, lses: Tensor, sinks: Tensor | None) -> Tensor:
        lses = lses.flatten()[self._places].masked_fill_(self._absent, NOTHING)
        weights = lses.softmax(-1)
        if sinks is not None:
            weights *= (lses.logsumexp(-1) - sinks).sigmoid_().unsqueeze(-1)
        places, weights, outs = self._places.flatten(0, 1), weights.flatten(0, 1), outs.flatten(0, 2).float()
        merged = embedding_bag(places, outs, mode="sum", per_sample_weights=weights)
        return merged.unflatten(0, lses.shape[:2])


def cut(item: Indices) -> Iterator[Indices]:
    """An item as rectangles and causal runs, which need no mask, and as ragged pieces of bounded size."""
    if not len(item):
        return
    _, low, high = item.T
    start, stop, common = low.min(), high.max(), (low.max(), high.min())
    small = len(item) * (stop - start) <= _NARROW**2
    if common == (start, stop) or _is_causal(item):
        yield item
    elif (run := _causal_run(item)) > _NARROW:
        yield item[:run]
        yield from cut(item[run:])
    elif common[1] - common[0] >= _NARROW and (len(item) > _FEW_QUERIES // 2 or not small):
        for bounds in (common, (start, common[0]), (common[1], stop)):
            yield from cut(clipped(item, *bounds))
    elif small:
        yield item
    else:  # In two: near the middle, and if possible where the bounds change their course.
        turns = np.flatnonzero(np.diff(item[:, 1:], 2, axis=0).any(1)) + 1
        middle = turns[np.abs(turns - len(item) // 2).argmin()] if len(turns) else math.ceil(len(item) / 2)
        yield from cut(item[:middle])
        yield from cut(item[middle:])


def _for_threads(piece: Indices, form: Form) -> list[Indices]:
    """torch's CPU kernel gives each head of a few queries to one thread. Split keys keep all busy."""
    start, stop, threads = piece[:, 1].min(), piece[:, 2].max(), torch.get_num_threads()
    count = min(threads // math.gcd(threads, form.groups), (stop - start) // _NARROW)
    if count < 2 or len(piece) > _FEW_QUERIES // 2 or piece[:, 1].max() > start:
        return [piece]
    edges = [*(start + (stop - start) // count * np.arange(count)), stop]
    return [clipped(piece, *bounds) for bounds in pairwise(edges)]


def _is_causal(item: Indices) -> bool:
    return len(item) > _FEW_QUERIES and _causal_run(item) == len(item)


def _causal_run(item: Indices) -> int:
    """How many of the first queries each see one key more than the last."""
    return 1 + int((np.diff(item[:, 1:], axis=0) == (0, 1)).all(1).cumprod().sum())


def attend_grouped(q: Tensor, k: Tensor, v: Tensor, causal: bool, softcap: float | None) -> Partial:
    """Queries [G, n, R, d] on keys [G, m, d]. With `causal`, they belong to the last n keys."""
    if not softcap and onednn.suits(q, k) and (whole := onednn.attend(q, k, v, causal)) is not None:
        return whole
    if not causal:
        out, lse = attend(q.flatten(1, 2)[None], k[None], v[None], softcap=softcap)
        return out.reshape(q.shape), lse.reshape(q.shape[:-1])
    past = k.shape[1] - q.shape[1]
    own_k, own_v = (x[:, None, past:].expand(-1, q.shape[2], -1, -1) for x in (k, v))
    out, lse = attend(q.transpose(1, 2), own_k, own_v, True, softcap=softcap)
    total = out.transpose(1, 2).float(), lse.transpose(1, 2)
    if past:
        merge_into(total, attend_grouped(q, k[:, :past], v[:, :past], False, softcap))
    return total
