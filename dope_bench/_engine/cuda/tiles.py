"""A table's attention on a GPU. cuDNN takes the large rectangles, and one Triton launch all the rest."""

from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dope_bench._engine.attention.encoding import Form, Lane
from dope_bench._engine.attention.kernels import Check, Partial, blockwise, sample_tensors
from dope_bench._engine.attention.pool import Indices
from dope_bench._engine.attention.portable import Loop
from dope_bench._engine.attention.table import Table, by_token, clipped, ranges
from dope_bench._engine.cuda import launch
from dope_bench._engine.memory import send

_RECTANGLE = 2048
"""cuDNN plans each new shape slowly. So it gets this many queries, on this many keys times a power of 2."""
_FEWEST_KEYS = 256
"""A tile is split along its keys to keep the device busy, but into no shorter parts than this."""
_MANY_QUERIES = 256
"""From this many queries for each key head, a pass is bound by arithmetic, and takes larger tiles."""

Room = tuple[int, int, int]
"""The tiles, the entries and the entries of one token that a plan's tensors have room for."""
LEAST_ROOM = (32, 256, 4)


class Tiling(NamedTuple):
    """The queries and keys that the kernel takes at a time, its warps, and the blocks that it loads ahead."""

    rows: int
    block: int
    warps: int
    stages: int


_TILINGS = [Tiling(128, 128, 8, 3), Tiling(128, 64, 8, 3), Tiling(64, 64, 4, 3), Tiling(64, 32, 4, 2)]
_TILINGS += [Tiling(32, 32, 4, 2), Tiling(16, 16, 4, 2)]
"""Fastest first: two for large passes in half precision, two more for small ones, and two for float32."""


def plan(table: Table, form: Form, room: Room | None = None) -> "Tiles | None":
    """None where the kernel cannot run. With `room`, the plan's shapes seldom change, as a graph needs."""
    if not launch.is_gpu(form.device):
        return None
    sizes = form.device, form.dtype, form.groups, form.repeats, form.width, form.softcap
    tiling = tiling_for(
        form.device, form.dtype, form.repeats, form.width, table.tokens * form.repeats >= _MANY_QUERIES
    )
    if tiling is None or not launch.passes(tiles_check, *sizes, tiling):
        return None
    large = room is None and table.tokens >= _RECTANGLE and not form.softcap
    suits = large and suits_cudnn(form.device, form.dtype, form.width)
    return Tiles(
        table, form, tiling, room, suits and launch.passes(cudnn_check, form.device, form.dtype, form.width)
    )


class Tiles:
    """The launches for one table. All lanes of one form share them."""

    def __init__(
        self, table: Table, form: Form, tiling: Tiling, room: Room | None = None, cudnn: bool = False
    ) -> None:
        self._form, self._tiling = form, tiling
        rectangles, table = _rectangles(table) if cudnn else ([], table)
        programs = launch.processors(form.device) * (2 if tiling.warps <= 4 else 1)
        tiles, entries = _tiled(table, tiling.rows // form.repeats, max(programs // form.groups, 1))
        copies = np.array(form.copies)[entries[tiles[:, 0], 0] // table.tokens]
        queries, self._rectangles = [entries[:, 0]], []
        for own, widths in rectangles:
            copy, sent = form.copies[own[0] // table.tokens], send(own, form.device)
            self._rectangles.append((sent, copy, widths))
            queries += [own] * len(widths)
        parts = by_token(np.concatenate(queries), table.tokens)
        needed = len(tiles), sum(map(len, queries)), parts.shape[1]
        self.room = needed if room is None else tuple(map(max, room, map(launch.power_of_2, needed)))
        self._tiled = len(entries)
        tables = np.column_stack((tiles, copies)), entries, parts
        shapes = (self.room[0], 3), (self.room[1], 3), (table.tokens, self.room[2])
        padded = [np.full(shape, fill, np.int32) for shape, fill in zip(shapes, (0, 0, -1), strict=True)]
        for whole, part in zip(padded, tables, strict=True):
            whole[: len(part), : part.shape[1]] = part
        self.inputs = [send(whole, form.device) for whole in padded]

    def __call__(self, lane: Lane, pool: Tensor) -> Tensor:
        """The lane's attention, [N, H, d]."""
        (tiles, entries, parts), (rows, block, warps, stages) = self.inputs, self._tiling
        groups, repeats, width, softcap = self._form[3:7]
        queries, columns = lane.queries.flatten(1, 2), max(launch.power_of_2(width), 16)
        outs = queries.new_empty(groups, len(entries), repeats, width)
        lses = queries.new_empty(outs.shape[:3], dtype=torch.float32)
        launch.run(
            "attend", (len(tiles) * groups,), queries, pool, tiles, entries, outs, lses,
            queries.shape[1], len(entries), len(pool) - 1, *pool.stride()[:3], groups, repeats, width,
            float(softcap or 0), "tf32x3", rows, block, columns, num_warps=warps, num_stages=stages,
        )  # fmt: skip
        first = self._tiled
        for own, copy, widths in self._rectangles:
            q = queries.index_select(1, own)
            for keys in widths:
                some = slice(first, first := first + len(own))
                outs[:, some], lses[:, some] = cudnn(q, pool[copy, :, keys], pool[-1, :, keys])
        merged, many = queries.new_empty(len(parts), groups * repeats, width), len(parts) < _RECTANGLE // 32
        launch.run(
            "merge", merged.shape[:2], outs, lses, parts, lane.sinks, merged, len(entries), parts.shape[1],
            repeats, width, 32 if many else 4, columns, num_warps=4 if many else 1,
        )  # fmt: skip
        return merged


def _tiled(table: Table, size: int, wanted: int) -> tuple[Indices, Indices]:
    """Tiles [T, 2] of up to `size` entries, as (first, count), the longest first; and those entries.

    Where there are fewer than `wanted` tiles' worth of equal work, long ones are split along their keys.
    """
    counts = -(-table.counts // size)
    firsts = table.firsts.repeat(counts) + size * ranges(0 * counts, counts)
    table = Table(table.entries, firsts, table.tokens)
    start, stop = table.extents()
    splits = -((start - stop) // max(-((start - stop).sum() // wanted), _FEWEST_KEYS))
    keys = (-((start - stop) // splits)).repeat(splits)
    start, counts = start.repeat(splits) + keys * ranges(0 * splits, splits), table.counts.repeat(splits)
    entries = table.entries[ranges(firsts.repeat(splits), counts)]
    entries[:, 1:] = entries[:, 1:].clip(
        start.repeat(counts)[:, None], (start + keys).repeat(counts)[:, None]
    )
    return np.column_stack((counts.cumsum() - counts, counts))[np.argsort(-keys, kind="stable")], entries


def _rectangles(table: Table) -> tuple[list[tuple[Indices, list[slice]]], Table]:
    """Runs of queries, each with ranges of slots that all of them see; and the table of what is left."""
    found, rest = [], []
    for item in table.items():
        for run in np.split(item, range(_RECTANGLE, len(item), _RECTANGLE)):
            start, widths = int(run[:, 1].max()), list[slice]()
            stop, count = start, (int(run[:, 2].min()) - start) // _RECTANGLE
            while len(run) == _RECTANGLE and count > 0:
                step = 1 << count.bit_length() - 1
                widths.append(slice(stop, stop := stop + step * _RECTANGLE))
                count -= step
            found += [(run[:, 0].copy(), widths)] if widths else []
            rest += [clipped(run, 0, start), clipped(run, stop, 2**31)] if widths else [run]
    return found, Table.of([item for item in rest if len(item)], table.tokens)


def cudnn(q: Tensor, k: Tensor, v: Tensor) -> Partial:
    """Queries [G, n, R, d] on keys [G, m, d]."""
    out, lse, *_ = torch.ops.aten._scaled_dot_product_cudnn_attention(
        q.flatten(1, 2)[None], k[None], v[None], None, True, scale=1.0
    )
    return out.reshape(q.shape), lse.reshape(q.shape[:-1])


def suits_cudnn(device: torch.device, dtype: torch.dtype, width: int) -> bool:
    """Before Hopper, cuDNN has no kernel that is worth its plans."""
    return dtype.itemsize == 2 and width <= 128 and launch.is_hopper_or_later(device)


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
    row_bytes = launch.power_of_2(width) * dtype.itemsize**2 // 2
    for tiling in _TILINGS[4 if dtype.itemsize > 2 else 0 if large and width <= 128 else 2 :]:
        needed = (tiling.rows + 2 * tiling.stages * tiling.block) * row_bytes
        if tiling.rows >= repeats and needed <= launch.shared_bytes(device):
            return tiling
    return None


def tiles_check(
    device: torch.device,
    dtype: torch.dtype,
    groups: int,
    repeats: int,
    width: int,
    softcap: float | None,
    tiling: Tiling,
) -> Check:
    """Two regions, with a causal run on a long prefix, a band, and single queries on a few keys."""
    form, number = Form(None, (), (1, 0), groups, repeats, width, softcap, device, dtype), np.arange(20)
    queries, pool = sample_tensors(device, dtype, (groups, 2, 20, repeats, width), (3, 700, groups, width))
    items = [np.column_stack((number, 0 * number + 1, 680 + number))]
    items += [np.column_stack((20 + number, 2 * number, 2 * number + 150))]
    items += [np.array([[token, 9 * token, 9 * token + keys]]) for token, keys in product((0, 7), (1, 65))]
    table, given = Table.of(items, 20), (Lane((0, False), form, queries, pool), pool.transpose(1, 2))
    return Check(
        "Triton attention", lambda: [Tiles(table, form, tiling)(*given)], lambda: [Loop(table, form)(*given)]
    )
