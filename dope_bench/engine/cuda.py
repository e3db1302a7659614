"""The fast path on an NVIDIA GPU. Each kernel is checked against the portable path, and gives way to it.

In attention, cuDNN takes the large rectangles of a table, and one Triton launch all the rest.
"""

from collections.abc import Sequence
from functools import cache, partial
from importlib import import_module
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from dope_bench.engine import encoding
from dope_bench.engine.attention import Partial, TorchAttention, blockwise
from dope_bench.engine.device import Check, passes, sample_tensors, send
from dope_bench.engine.encoding import AttentionSpec, HeadGroup, Target
from dope_bench.engine.pool import Indices, Table, by_token, clipped, ranges
from dope_bench.engine.rotation import Rotation
from dope_bench.methods.base import Rope

_RECTANGLE = 2048
"""cuDNN takes 45 ms to plan each new shape. So it gets this many queries, on a multiple of this many keys."""
_FEWEST_HEADS = 8
"""cuDNN does not split its keys, so with fewer heads it would leave most of the device idle."""
_FEWEST_KEYS = 256
"""A tile is split along its keys to keep the device busy, but into no shorter parts than this."""
_MANY_TOKENS = 1024
"""A pass with more is bound by arithmetic, and takes larger tiles."""
_GATE_BLOCK = 2048

Capacity = tuple[int, ...]
"""The tiles, the entries and the entries of one token that a plan's tensors have space for."""
LEAST_CAPACITY = (32, 256, 4)


class Tiling(NamedTuple):
    """The queries and keys that the kernel takes at a time, its warps, and the blocks that it loads ahead."""

    rows: int
    block: int
    warps: int
    stages: int


_TILINGS = [Tiling(128, 128, 8, 3), Tiling(128, 64, 8, 3), Tiling(64, 64, 4, 3), Tiling(64, 32, 4, 2)]
_TILINGS += [Tiling(32, 32, 4, 2), Tiling(16, 16, 4, 2)]
"""Fastest first: two for large passes in half precision, two more for small ones, and two for float32."""


@cache
def is_gpu(device: torch.device) -> bool:
    """Whether it is NVIDIA's, from Ampere on. Triton does not use the tensor cores of older ones."""
    return (
        device.type == "cuda" and not torch.version.hip and torch.cuda.get_device_capability(device) >= (8, 0)
    )


@cache
def processors(device: torch.device) -> int:
    return int(torch.cuda.get_device_properties(device).multi_processor_count)


def shared_bytes(device: torch.device) -> int:
    """The shared memory that one block of threads may have."""
    return getattr(torch.cuda.get_device_properties(device), "shared_memory_per_block_optin", 2**16)


def power_of_2(least: int) -> int:
    return 1 << (int(least) - 1).bit_length()


def run(kernel: str, grid: Sequence[int], first: Tensor, *arguments: Any, **options: Any) -> None:
    """Launch a Triton kernel on the device of `first`. Raises if Triton or its compiler is missing."""
    kernels = import_module(f"{__package__}.triton_kernels")
    with torch.cuda.device_of(first):
        getattr(kernels, kernel)[tuple(grid)](first, *arguments, **options)


def plan(table: Table, spec: AttentionSpec, capacity: Capacity | None = None) -> "TritonAttention | None":
    """None where the kernel cannot run. With a `capacity`, the shapes seldom change, as a graph needs."""
    if not is_gpu(spec.device):
        return None
    where, heads = (spec.device, spec.dtype), (spec.kv_heads, spec.repeats, spec.width)
    tiling = tiling_for(*where, spec.repeats, spec.width, table.tokens > _MANY_TOKENS)
    if not (tiling and passes(triton_check, *where, *heads, spec.softcap, tiling)):
        return None
    large = table.tokens >= _RECTANGLE and spec.kv_heads * spec.repeats >= _FEWEST_HEADS
    suits = large and not capacity and not spec.softcap and suits_cudnn(*where, spec.width)
    return TritonAttention(table, spec, tiling, capacity, suits and passes(cudnn_check, *where, spec.width))


class TritonAttention:
    """A table's attention as launches on a GPU. All head groups of one spec share the plan."""

    def __init__(
        self,
        table: Table,
        spec: AttentionSpec,
        tiling: Tiling,
        capacity: Capacity | None = None,
        cudnn: bool = False,
    ) -> None:
        self._spec, self._tiling = spec, tiling
        rectangles, table = _rectangles(table) if cudnn else ([], table)
        programs = processors(spec.device) * (2 if tiling.warps <= 4 else 1)
        tiles, entries = _tiled(table, tiling.rows // spec.repeats, max(programs // spec.kv_heads - 2, 1))
        tiles[:, 2] = np.array(spec.copies)[entries[tiles[:, 0], 0] // table.tokens]
        queries = np.concatenate([entries[:, 0], *(np.arange(own.start, own.stop) for own, _ in rectangles)])
        parts = by_token(queries, table.tokens)
        needed = len(tiles), len(queries), parts.shape[1]
        self.capacity = needed if capacity is None else tuple(map(max, capacity, map(power_of_2, needed)))
        self._rectangles, self._tiled, self._tokens = rectangles, len(entries), table.tokens
        # One copy to the device: the tiles, the entries, and each token's parts. −1 pads them all.
        self._sizes = [3 * self.capacity[0], 3 * self.capacity[1], table.tokens * self.capacity[2]]
        whole = np.full(sum(self._sizes), -1, np.int32)
        whole[: tiles.size], whole[self._sizes[0] :][: entries.size] = tiles.ravel(), entries.ravel()
        whole[-self._sizes[2] :].reshape(table.tokens, -1)[:, : parts.shape[1]] = parts
        self.sent = send(whole, spec.device)

    def __call__(self, group: HeadGroup) -> Tensor:
        """The head group's attention, [N, H, d]."""
        (tiles, entries, parts), pool = self.sent.split(self._sizes), group.kv
        (kv_heads, repeats, width, softcap), (rows, block, warps, stages) = self._spec[3:7], self._tiling
        queries, columns = group.queries.flatten(1, 2), max(power_of_2(width), 16)
        outs = queries.new_empty(kv_heads, self.capacity[1], repeats, width)
        lses = queries.new_empty(outs.shape[:3], dtype=torch.float32)
        run(
            "attend", (self.capacity[0] * kv_heads,), queries, pool, tiles, entries, outs, lses,
            queries.shape[1], self.capacity[1], len(pool) - 1, *pool.stride()[:3], kv_heads, repeats, width,
            float(softcap or 0), rows, block, columns, num_warps=warps, num_stages=stages,
        )  # fmt: skip
        first = self._tiled
        for own, keys in self._rectangles:
            copy, some = self._spec.copies[own.start // self._tokens], slice(first, first + _RECTANGLE)
            k, v = pool[copy, :, keys], pool[-1, :, keys]
            outs[:, some], lses[:, some] = cudnn(queries[:, own].contiguous(), k, v)
            first += _RECTANGLE
        merged, few = queries.new_empty(self._tokens, kv_heads * repeats, width), self._tokens <= 16
        run(
            "merge", merged.shape[:2], outs, lses, parts, group.sinks, merged, *self.capacity[1:],
            repeats, width, 32 if few else 4, columns, num_warps=4 if few else 1,
        )  # fmt: skip
        return merged


def _tiled(table: Table, size: int, wanted: int) -> tuple[Indices, Indices]:
    """Tiles [T, 3] of up to `size` entries, as (first, count, keys), the longest first; and those entries.

    A tile with more than one part in `wanted` of the work is split along its keys.
    """
    counts = -(-table.counts // size)
    table = Table(table.entries, table.firsts.repeat(counts) + size * ranges(0, counts), table.tokens)
    start, stop = table.extents()
    splits = np.maximum((stop - start) // max((stop - start).sum() // wanted, _FEWEST_KEYS), 1)
    keys, counts = (-((start - stop) // splits)).repeat(splits), table.counts.repeat(splits)
    start = start.repeat(splits) + keys * ranges(0, splits)
    entries = table.entries[ranges(table.firsts.repeat(splits), counts)]
    np.maximum(entries[:, 1], start.repeat(counts), out=entries[:, 1])
    np.minimum(entries[:, 2], (start + keys).repeat(counts), out=entries[:, 2])
    return np.array((counts.cumsum() - counts, counts, keys)).T[np.argsort(-keys, kind="stable")], entries


def _rectangles(table: Table) -> tuple[list[tuple[slice, slice]], Table]:
    """Runs of queries, each with a range of slots that all of them see; and the table of what is left."""
    found, rest = [], []
    for entries in table.by_segment():
        for run in np.split(entries, range(_RECTANGLE, len(entries), _RECTANGLE)):
            first, start = int(run[0, 0]), int(run[:, 1].max())
            stop = start + (int(run[:, 2].min()) - start) // _RECTANGLE * _RECTANGLE
            if start < stop and len(run) == _RECTANGLE == run[-1, 0] + 1 - first:
                found.append((slice(first, first + _RECTANGLE), slice(start, stop)))
                rest += [clipped(run, 0, start), clipped(run, stop, 2**31)]
            else:
                rest.append(run)
    return found, Table.of([run for run in rest if len(run)], table.tokens)


def cudnn(q: Tensor, k: Tensor, v: Tensor) -> Partial:
    """Queries [G, n, R, d] on keys [G, m, d]."""
    out, lse, *_ = torch.ops.aten._scaled_dot_product_cudnn_attention(
        q.flatten(1, 2)[None], k[None], v[None], None, True, scale=1.0
    )
    return out.reshape(q.shape), lse.reshape(q.shape[:-1])


def suits_cudnn(device: torch.device, dtype: torch.dtype, width: int) -> bool:
    """Before Hopper, cuDNN has no kernel that is worth its plans."""
    return dtype.itemsize == 2 and width <= 128 and torch.cuda.get_device_capability(device) >= (9, 0)


def cudnn_check(device: torch.device, dtype: torch.dtype, width: int) -> Check:
    q, kv = sample_tensors(device, dtype, (2, 64, 2, width), (2, 259, 2, width))
    k, v = kv[:, 3:].transpose(1, 2)

    def portable() -> Partial:
        out, lse = blockwise(q.flatten(1, 2)[None], k[None], v[None], False, None)
        return out.reshape(q.shape), lse.reshape(q.shape[:-1])

    return Check("cuDNN attention", partial(cudnn, q, k, v), portable)


@cache
def tiling_for(
    device: torch.device, dtype: torch.dtype, repeats: int, width: int, large: bool
) -> Tiling | None:
    """The fastest that fits the device's shared memory. float32 products hold each operand there twice."""
    row_bytes = power_of_2(width) * dtype.itemsize**2 // 2
    for tiling in _TILINGS[4 if dtype.itemsize > 2 else 0 if large and width <= 128 else 2 :]:
        needed = (tiling.rows + 2 * tiling.stages * tiling.block) * row_bytes
        if tiling.rows >= repeats and needed <= shared_bytes(device):
            return tiling
    return None


def triton_check(
    device: torch.device,
    dtype: torch.dtype,
    kv_heads: int,
    repeats: int,
    width: int,
    softcap: float | None,
    tiling: Tiling,
) -> Check:
    """Two regions, with a causal run on a long prefix, a band, and single queries on a few keys."""
    spec = AttentionSpec(None, (), (1, 0), kv_heads, repeats, width, softcap, device, dtype)
    shapes, number = ((kv_heads, 2, 20, repeats, width), (3, 700, kv_heads, width)), np.arange(20)
    queries, pool = sample_tensors(device, dtype, *shapes)
    parts = [np.column_stack((number, 0 * number + 1, 680 + number))]
    parts += [np.column_stack((20 + number, 2 * number, 2 * number + 150))]
    parts += [np.array([[token, 9 * token, 9 * token + keys]]) for token, keys in product((0, 7), (1, 65))]
    table, group = Table.of(parts, 20), HeadGroup((0, False), spec, queries, pool.transpose(1, 2))
    fast, portable = partial(TritonAttention, table, spec, tiling), partial(TorchAttention, table, spec)
    return Check("Triton attention", lambda: [fast()(group)], lambda: [portable()(group)])


def encode(
    q: Tensor, k: Tensor, v: Tensor, q_rotation: Rotation, k_rotation: Rotation, scale: Tensor, target: Target
) -> Tensor:
    """`encoding.encode`, as one kernel where that can run."""
    sizes = q.shape[1] // k.shape[1], q.shape[2], q_rotation.cos.shape[-1], q_rotation.interleaved
    plain = is_gpu(q.device) and all(x.dtype == v.dtype and x.stride(2) == 1 for x in (q, k, v))
    fused = plain and passes(encode_check, q.device, q.dtype, *sizes)
    return (_encode if fused else encoding.encode)(q, k, v, q_rotation, k_rotation, scale, target)


def _encode(
    q: Tensor, k: Tensor, v: Tensor, q_rotation: Rotation, k_rotation: Rotation, scale: Tensor, target: Target
) -> Tensor:
    (tokens, kv_heads, width), repeats, regions = k.shape, q.shape[1] // k.shape[1], len(q_rotation.cos)
    queries = v.new_empty(kv_heads, regions, tokens, repeats, width)
    tables = [table.contiguous() for side in (q_rotation, k_rotation) for table in (side.cos, side.sin)]
    run(
        "encode", (tokens, kv_heads), q, k, v, *tables, scale,
        queries, *target, tokens, regions, len(k_rotation.cos),
        *q.stride()[:2], *k.stride()[:2], *v.stride()[:2], *target[0].stride()[:3],
        repeats, width, q_rotation.cos.shape[-1], q_rotation.interleaved,
        power_of_2(repeats), power_of_2(width), num_warps=1,
    )  # fmt: skip
    return queries


def encode_check(
    device: torch.device, dtype: torch.dtype, repeats: int, width: int, rotating: int, interleaved: bool
) -> Check:
    q, k, v = sample_tensors(device, dtype, (5, 2 * repeats, width), (5, 2, width), (5, 2, width))
    theta, positions, scale = sample_tensors(device, torch.float32, (rotating // 2,), (3, 5), (5,))
    rotations = [Rotation.at(Rope(theta, 0), 9 * own, interleaved) for own in (positions, positions[1:])]

    def results(function: encoding.Encode) -> list[Tensor]:
        pool, slots = encoding.unpooled((0, False), None, 3, v)
        return [function(q, k, v, rotations[0], rotations[1], scale, (pool, slots.flip(0))), pool]

    return Check("fused rotation", partial(results, _encode), partial(results, encoding.encode))


def norm(x: Tensor, weight: Tensor, epsilon: float) -> Tensor:
    """The RMS norm."""
    if is_gpu(x.device) and x.is_contiguous() and passes(norm_check, x.device, x.dtype, len(weight)):
        return _norm(x, weight, epsilon)
    return weight * torch.rms_norm(x, weight.shape, None, epsilon)


def _norm(x: Tensor, weight: Tensor, epsilon: float) -> Tensor:
    out, columns = torch.empty_like(x), power_of_2(width := len(weight))
    warps = min(max(columns // 512, 1), 16)
    run("norm", (x.numel() // width,), x, weight, out, epsilon, width, columns, num_warps=warps)
    return out


def norm_check(device: torch.device, dtype: torch.dtype, width: int) -> Check:
    x, weight = sample_tensors(device, dtype, (3, width), (width,))
    wanted = weight * torch.rms_norm(x, [width], None, 1.0)
    return Check("fused norm", lambda: [_norm(x, weight, 1.0)], lambda: [wanted])


def gate(gates: Tensor, values: Tensor) -> Tensor:
    """silu(`gates`) × `values`. It may overwrite `gates`."""
    plain = gates.is_contiguous() and values.is_contiguous() and gates.dtype == values.dtype
    if is_gpu(gates.device) and plain and passes(gate_check, gates.device, gates.dtype):
        return _gate(gates, values)
    return silu(gates).mul_(values)


def _gate(gates: Tensor, values: Tensor) -> Tensor:
    run("gate", (-(-gates.numel() // _GATE_BLOCK),), gates, values, gates.numel(), _GATE_BLOCK)
    return gates


def gate_check(device: torch.device, dtype: torch.dtype) -> Check:
    gates, values = sample_tensors(device, dtype, (3, 1008), (3, 1008))
    return Check("fused gate", lambda: [_gate(gates.clone(), values)], lambda: [silu(gates) * values])
