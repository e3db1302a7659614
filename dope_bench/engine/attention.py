"""Attention on any device, with torch's own kernels. Each part returns its log-sum-exp, for merging.

Every kernel takes pre-scaled queries [B, H, n, d], keys and values [B, H, m, d], `causal` (for n = m)
and an additive `bias` [B or 1, 1, n or 1, m] that leaves each query at least one key. It returns the
output [B, H, n, d] and the float32 log-sum-exp of the logits [B, H, n].
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from dope_bench.engine import cpu
from dope_bench.engine.device import Check, passes, sample_tensors, send
from dope_bench.engine.encoding import AttentionSpec, HeadGroup
from dope_bench.engine.pool import Indices, Table, by_token, clipped

Partial = tuple[Tensor, Tensor]
Kernel = Callable[[Tensor, Tensor, Tensor, bool, Tensor | None], Partial]

_NOTHING = torch.finfo(torch.float32).min
"""The log-sum-exp of no keys. It is finite, so that merging in −∞ gives no NaN."""
_BLOCK = 1024
_NARROW = 256
"""Up to this many queries and keys, or as many pairs, are read under a mask. More are cut to need none."""
_FEW_QUERIES, _GATHERED_BYTES = 32, 2**17
"""Entries within both limits cost less to copy into a batch than to give a call of their own."""


def merge_into(total: Partial, part: Partial) -> None:
    """Fold attention over more keys into a float32 `total`, as if one softmax had seen them all."""
    (out, lse), (part_out, part_lse) = total, part
    out.lerp_(part_out.float(), (part_lse - lse).sigmoid_().unsqueeze(-1))
    torch.logaddexp(lse, part_lse, out=lse)


def as_bias(visible: Tensor, dtype: torch.dtype) -> Tensor:
    return torch.zeros_like(visible, dtype=dtype).masked_fill_(~visible, -math.inf)


def blockwise(
    q: Tensor, k: Tensor, v: Tensor, causal: bool, bias: Tensor | None, softcap: float | None = None
) -> Partial:
    """Plain tensor operations in float32, a block at a time: for any device, and the check on the rest."""
    out = q.new_zeros(q.shape, dtype=torch.float32)
    lse = q.new_full(q.shape[:-1], _NOTHING, dtype=torch.float32)
    n, m = q.shape[2], k.shape[2]
    for top in range(0, n, _BLOCK):
        rows = slice(top, top + _BLOCK)
        for left in range(0, top + 1 if causal else m, _BLOCK):
            keys = slice(left, left + _BLOCK)
            logits = q[:, :, rows].float() @ k[:, :, keys].float().mT
            if softcap:
                logits.div_(softcap).tanh_().mul_(softcap)
            if bias is not None:
                logits += bias.expand(-1, -1, n, -1)[:, :, rows, keys]
            if causal and left == top:
                logits.masked_fill_(torch.ones_like(logits[0, 0], dtype=torch.bool).triu(1), -math.inf)
            block_lse = logits.logsumexp(-1)
            weights = logits.sub_(block_lse.masked_fill(block_lse == -math.inf, 0).unsqueeze(-1)).exp_()
            merge_into((out[:, :, rows], lse[:, :, rows]), (weights @ v[:, :, keys].float(), block_lse))
    return out.to(q.dtype), lse


def cpu_flash(q: Tensor, k: Tensor, v: Tensor, causal: bool, bias: Tensor | None) -> Partial:
    return torch._scaled_dot_product_flash_attention_for_cpu(q, k, v, 0.0, causal, attn_mask=bias, scale=1.0)


def cuda_flash(q: Tensor, k: Tensor, v: Tensor, causal: bool, bias: Tensor | None) -> Partial:
    """FlashAttention: half precision only, and no bias."""
    out, lse, *_ = torch.ops.aten._scaled_dot_product_flash_attention(q, k, v, 0.0, causal, scale=1.0)
    return out, lse


def cuda_efficient(q: Tensor, k: Tensor, v: Tensor, causal: bool, bias: Tensor | None) -> Partial:
    """The memory-efficient kernel. It wants the bias rows aligned, and pads the log-sum-exp to 32."""
    n, m = q.shape[2], k.shape[2]
    if bias is not None:
        bias = torch.nn.functional.pad(bias, (0, -m % 16)).narrow(-1, 0, m).expand(*q.shape[:3], m)
    out, lse, *_ = torch.ops.aten._scaled_dot_product_efficient_attention(
        q, k, v, bias, True, 0.0, causal, scale=1.0
    )
    return out, lse.narrow(-1, 0, n)


def fused_kernels(device: torch.device, dtype: torch.dtype, biased: bool) -> list[Kernel]:
    """The candidates, fastest first."""
    if device.type == "cuda":
        return [cuda_efficient] if biased or dtype.itemsize > 2 else [cuda_flash, cuda_efficient]
    return [cpu_flash] if device.type == "cpu" else []


@cache
def choose_kernel(
    device: torch.device, dtype: torch.dtype, width: int, biased: bool, softcap: float | None
) -> Kernel:
    """The fastest kernel that passes its check. No fused one caps its logits."""
    for kernel in () if softcap else fused_kernels(device, dtype, biased):
        if passes(kernel_check, device, dtype, width, biased, kernel):
            return kernel
    return partial(blockwise, softcap=softcap)


def kernel_check(device: torch.device, dtype: torch.dtype, width: int, biased: bool, kernel: Kernel) -> Check:
    """On the layouts that the engine uses: odd lengths, slices, shared keys, a long hidden prefix."""
    samples = []
    for n, m in ((37, 37), (3, 601), (1, 1)):
        q, kv = sample_tensors(device, dtype, (2, n, 3, width), (2, 2, 1, m + 1, width))
        k, v = kv[:, :, :, 1:].expand(-1, -1, 3, -1, -1)
        first, last = torch.tensor([0, m * 9 // 10])[:, None, None], m - torch.arange(n)[:, None] % 2
        visible = (torch.arange(m) >= first) & (torch.arange(m) < last)
        bias = as_bias(visible[:, None].to(device), dtype) if biased else None
        samples.append((q.transpose(1, 2), k, v, n == m and not biased, bias))

    def results(kernel: Kernel) -> list[Tensor]:
        return [tensor for arguments in samples for tensor in kernel(*arguments)]

    name = f"{kernel.__name__} with a mask" if biased else kernel.__name__
    return Check(name, partial(results, kernel), partial(results, blockwise))


def onednn_check(device: torch.device) -> Check:
    q, k, v = sample_tensors(device, torch.bfloat16, *[(2, 1, 300, 64)] * 3)
    return Check(
        "oneDNN attention",
        lambda: cpu.attend(q.transpose(1, 2), k[:, 0], v[:, 0], causal=True) or (),
        lambda: [x.transpose(1, 2) for x in blockwise(q, k, v, True, None)],
    )


def attend_grouped(q: Tensor, k: Tensor, v: Tensor, causal: bool, softcap: float | None) -> Partial:
    """Queries [G, n, R, d] on keys [G, m, d]. With `causal`, they belong to the last n keys."""
    on_onednn = not softcap and cpu.suits_attention(q, k) and passes(onednn_check, q.device)
    if on_onednn and (whole := cpu.attend(q, k, v, causal)) is not None:
        return whole
    kernel = choose_kernel(q.device, q.dtype, q.shape[-1], False, softcap)
    if not causal:
        out, lse = kernel(q.flatten(1, 2)[None], k[None], v[None], False, None)
        return out.reshape(q.shape), lse.reshape(q.shape[:-1])
    past = k.shape[1] - q.shape[1]
    own_k, own_v = (x[:, None, past:].expand(-1, q.shape[2], -1, -1) for x in (k, v))
    out, lse = kernel(q.transpose(1, 2), own_k, own_v, True, None)
    total = out.transpose(1, 2).float(), lse.transpose(1, 2)
    if past:
        merge_into(total, attend_grouped(q, k[:, :past], v[:, :past], False, softcap))
    return total


class _Call(NamedTuple):
    """One call of a kernel, on `batch` pieces with equal numbers of queries."""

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


class TorchAttention:
    """A table's attention as calls to those kernels. All head groups of one spec share the plan."""

    def __init__(self, table: Table, spec: AttentionSpec) -> None:
        self._spec, self._calls = spec, list[_Call]()
        small: dict[tuple[int, ...], list[Indices]] = defaultdict(list)
        large, key_bytes = [], spec.kv_heads * spec.width * spec.dtype.itemsize
        for piece in (piece for entries in table.by_segment() for piece in cut(entries)):
            copy, keys = spec.copies[piece[0, 0] // table.tokens], int(piece[:, 2].max() - piece[:, 1].min())
            if len(piece) <= _FEW_QUERIES and keys * key_bytes <= _GATHERED_BYTES:
                small[copy, (len(piece) > 1) + (len(piece) > 4), (keys // 32).bit_length()].append(piece)
            else:
                large.append((copy, _for_threads(piece, spec)))
        gathered = [self._add(key[0], pieces, True) for key, pieces in small.items()]
        queries = np.concatenate(gathered + [self._add(copy, pieces, False) for copy, pieces in large])
        self._queries, parts = send(queries.clip(0), spec.device), by_token(queries, table.tokens)
        self._whole = np.array_equal(queries, np.arange(table.tokens))
        kv_head, head = np.arange(spec.kv_heads)[:, None, None], np.arange(spec.repeats)[:, None]
        places = (kv_head * len(queries) + parts.clip(0)[:, None, None]) * spec.repeats + head
        self._places = send(places.reshape(table.tokens, -1, parts.shape[1]), spec.device)
        self._absent = send(parts[:, None] < 0, spec.device)

    def _add(self, copy: int, pieces: list[Indices], gather: bool) -> Indices:
        """Plan one call, and return its queries. Shorter pieces are padded, with −1 for the query."""
        counts, spec = np.array([len(piece) for piece in pieces])[:, None], self._spec
        number = np.arange(counts.max())
        entries = np.concatenate(pieces)[counts.cumsum(0) - counts + np.minimum(number, counts - 1)]
        backwards = len(pieces) == 1 and _is_causal(pieces[0], (-1, 0))
        query, low, high = entries.transpose(2, 0, 1)
        start, stop = low.min(1, keepdims=True), high.max(1, keepdims=True)
        slots, bias = start + np.arange((stop - start).max()), None
        causal = backwards or (len(pieces) == 1 and _is_causal(pieces[0]))
        if not causal and ((low > start) | (high <= slots[:, -1:])).any():
            visible = (low[..., None] <= slots[:, None]) & (slots[:, None] < high[..., None])
            bias = as_bias(send(visible, spec.device), spec.dtype).repeat_interleave(spec.repeats, 1)[:, None]
        in_place = range(int(start[0, 0]), int(stop[-1, 0]), int(np.ptp(start[:2])) or 1)
        slots = np.minimum(stop - 1 + start - slots if backwards else slots, stop - 1)
        keys = send(slots.ravel(), spec.device) if gather or backwards else in_place
        first = self._calls[-1].queries.stop if self._calls else 0
        self._calls.append(_Call(len(pieces), slice(first, first + query.size), copy, keys, causal, bias))
        return np.where(number < counts, query, -1).ravel()

    def __call__(self, group: HeadGroup) -> Tensor:
        """The head group's attention, [N, H, d]."""
        queries, copies, parts = group.queries.flatten(1, 2), group.kv.unbind(), []
        queries = queries if self._whole else queries.index_select(1, self._queries)
        for call in self._calls:
            q, (k, v) = queries[:, call.queries], map(call.read, (copies[call.copy], copies[-1]))
            if call.bias is None and call.batch == 1:
                parts.append(attend_grouped(q, k[0], v[0], call.causal, group.spec.softcap))
                continue
            batched = q.view(len(q), call.batch, -1, q.shape[-1]).transpose(0, 1)
            kernel = choose_kernel(q.device, q.dtype, q.shape[-1], call.bias is not None, group.spec.softcap)
            out, lse = kernel(batched, k, v, False, call.bias)
            parts.append((out.transpose(0, 1).reshape(q.shape), lse.transpose(0, 1).reshape(q.shape[:-1])))
        outs, lses = (torch.cat(each, 1) if each[1:] else each[0] for each in zip(*parts, strict=True))
        alone = self._whole and group.sinks is None
        merged = outs.transpose(0, 1).flatten(1, 2) if alone else self._merged(outs, lses, group.sinks)
        return merged.to(group.spec.dtype).contiguous()

    def _merged(self, outs: Tensor, lses: Tensor, sinks: Tensor | None) -> Tensor:
        lses = lses.flatten()[self._places].masked_fill_(self._absent, _NOTHING)
        weights = lses.softmax(-1)
        if sinks is not None:
            weights *= (lses.logsumexp(-1) - sinks).sigmoid_().unsqueeze(-1)
        places, weights, outs = self._places.flatten(0, 1), weights.flatten(0, 1), outs.flatten(0, 2).float()
        merged = embedding_bag(places, outs, mode="sum", per_sample_weights=weights)
        return merged.unflatten(0, lses.shape[:2])


def cut(entries: Indices) -> Iterator[Indices]:
    """Entries as rectangles and causal runs, which need no mask, and as ragged pieces of bounded size."""
    if not len(entries):
        return
    _, low, high = entries.T
    start, stop, common = low.min(), high.max(), (low.max(), high.min())
    small = len(entries) * (stop - start) <= _NARROW**2
    if common == (start, stop) or _is_causal(entries):
        yield entries
    elif _is_causal(entries[::-1], (-1, 0)):  # the far edge of a band
        yield entries[::-1]
    elif (run := _causal_run(entries)) > _NARROW:
        yield entries[:run]
        yield from cut(entries[run:])
    elif common[1] - common[0] >= _NARROW and (len(entries) > _FEW_QUERIES // 2 or not small):
        for bounds in (common, (start, common[0]), (common[1], stop)):
            yield from cut(clipped(entries, *bounds))
    elif small:
        yield entries
    else:  # In two: near the middle, and if possible where the bounds change their course.
        bends = np.flatnonzero(np.diff(entries[:, 1:], 2, axis=0).any(1)) + 1
        middle = (
            bends[np.abs(bends - len(entries) // 2).argmin()] if len(bends) else math.ceil(len(entries) / 2)
        )
        yield from cut(entries[:middle])
        yield from cut(entries[middle:])


def _for_threads(piece: Indices, spec: AttentionSpec) -> list[Indices]:
    """torch's CPU kernel gives each head of a few queries to one thread. Split keys keep all busy."""
    start, stop, threads = piece[:, 1].min(), piece[:, 2].max(), torch.get_num_threads()
    count = min(threads // math.gcd(threads, spec.kv_heads), (stop - start) // _NARROW)
    if count < 2 or len(piece) > _FEW_QUERIES // 2 or piece[:, 1].max() > start:
        return [piece]
    edges = [*(start + (stop - start) // count * np.arange(count)), stop]
    return [clipped(piece, *bounds) for bounds in pairwise(edges)]


def _is_causal(entries: Indices, step: tuple[int, int] = (0, 1)) -> bool:
    """Whether each query's bounds lie `step` past the last one's. With (−1, 0), the keys run backwards."""
    return len(entries) > _FEW_QUERIES and bool((np.diff(entries[:, 1:], axis=0) == step).all())


def _causal_run(entries: Indices) -> int:
    """How many of the first queries each see one key more than the last."""
    return 1 + int((np.diff(entries[:, 1:], axis=0) == (0, 1)).all(1).cumprod().sum())
