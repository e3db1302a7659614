"""Triton kernels. `encode` mirrors `encoding.encode`, and `attend` and `merge` mirror `TorchAttention`.

Triton comes with torch's CUDA builds alone, so this module is imported only once a GPU is in use.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations, and knows none but `tl.constexpr`.

import triton
import triton.language as tl

_LOG2_E = tl.constexpr(1.4426950408889634)
_NOTHING = tl.constexpr(-1e30)
"""The largest logit of no keys. It is finite, so that a block of hidden keys gives no NaN."""


@triton.jit
def _rotated(x, live, cos, sin, column, turning: tl.constexpr, interleaved: tl.constexpr):
    """The vectors at the pointers `x` [rows, 1], in float32. Only the first `turning` coordinates rotate."""
    turns = column < turning
    partner = column ^ 1 if interleaved else (column + turning // 2) % turning
    own = tl.load(x + column, live, 0.0).to(tl.float32) * tl.load(cos + column, turns, 1.0)
    return own + tl.load(x + partner, live & turns, 0.0).to(tl.float32) * tl.load(sin + column, turns, 0.0)


@triton.jit(do_not_specialize=["tokens", "regions", "copies"])
def encode(
    q, k, v, q_cos, q_sin, k_cos, k_sin, scale, queries, pool, slots, tokens, regions, copies,
    q_token, q_head, k_token, k_head, v_token, v_head, copy_stride, head_stride, slot_stride,
    repeats: tl.constexpr, width: tl.constexpr, turning: tl.constexpr, interleaved: tl.constexpr,
    rows: tl.constexpr, columns: tl.constexpr,
):  # fmt: skip
    """One token and key head → `queries` [G, regions, N, R, d] and its slot of `pool`."""
    token, group = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64)
    row, column = tl.arange(0, rows)[:, None], tl.arange(0, columns)[None, :]
    inside = column < width
    q += token * q_token + (group * repeats + row) * q_head
    for region in range(regions):
        at, live = (region * tokens + token) * turning, inside & (row < repeats)
        x = _rotated(q, live, q_cos + at, q_sin + at, column, turning, interleaved) * tl.load(scale + token)
        place = ((group * regions + region) * tokens + token) * repeats + row
        tl.store(queries + place * width + column, x, live)
    k += token * k_token + group * k_head
    pool += tl.load(slots + token) * slot_stride + group * head_stride + column
    for copy in range(copies):
        at = (copy * tokens + token) * turning
        y = _rotated(k, inside, k_cos + at, k_sin + at, column, turning, interleaved)
        tl.store(pool, y, inside)
        pool += copy_stride
    value = tl.load(v + token * v_token + group * v_head + column, inside)
    tl.store(pool, value, inside)


@triton.jit
def _block(
    q, keys, values, slot, stop, low, high, inside, stride, out, top, total,
    masked: tl.constexpr, softcap: tl.constexpr,
):  # fmt: skip
    """Fold the keys in `slot` into a running softmax, in base 2. tf32x3 is nearly as exact as float32."""
    held = inside & (slot < stop)[:, None] if masked else inside
    at = slot.to(tl.int64)[:, None] * stride
    logits = tl.dot(q, tl.trans(tl.load(keys + at, held, 0.0)), input_precision="tf32x3")
    if softcap > 0:
        logits = softcap * (2 * tl.sigmoid(logits * (2 / softcap)) - 1)
    if masked:
        seen = (slot[None, :] >= low[:, None]) & (slot[None, :] < high[:, None])
        logits = tl.where(seen, logits, float("-inf"))
    new_top = tl.maximum(top, tl.max(logits, 1) * _LOG2_E)
    weights, decay = tl.exp2(logits * _LOG2_E - new_top[:, None]), tl.exp2(top - new_top)
    v = tl.load(values + at, held, 0.0)
    out = tl.dot(weights.to(v.dtype), v, out * decay[:, None], input_precision="tf32x3")
    return out, new_top, total * decay + tl.sum(weights, 1)


@triton.jit(
    do_not_specialize=["query_count", "part_count", "value_copy"], do_not_specialize_on_alignment=["entries"]
)
def attend(
    queries, pool, tiles, entries, outs, lses, query_count, part_count, value_copy,
    copy_stride, head_stride, slot_stride,
    groups: tl.constexpr, repeats: tl.constexpr, width: tl.constexpr, softcap: tl.constexpr,
    rows: tl.constexpr, block: tl.constexpr, columns: tl.constexpr,
):  # fmt: skip
    """One tile and key head. A tile is (first entry, count, copy of the keys). Entries are a `Table`'s."""
    tiles += 3 * (tl.program_id(0) // groups)
    group, count = (tl.program_id(0) % groups).to(tl.int64), tl.load(tiles + 1)
    if count < 1:
        return
    row, column = tl.arange(0, rows), tl.arange(0, columns)[None, :]
    entry, live, inside = tl.load(tiles) + row // repeats, row // repeats < count, column < width
    low, high = tl.load(entries + 3 * entry + 1, live, 2**30), tl.load(entries + 3 * entry + 2, live, 0)
    place = (group * query_count + tl.load(entries + 3 * entry, live, 0)) * repeats + row % repeats
    q = tl.load(queries + place[:, None] * width + column, live[:, None] & inside, 0.0)
    pool += group * head_stride + column
    keys = pool + tl.load(tiles + 2).to(tl.int64) * copy_stride
    values = pool + value_copy.to(tl.int64) * copy_stride

    # Blocks that every query sees whole need no mask.
    start, stop = tl.min(low), tl.max(high)
    before = tl.cdiv(tl.max(tl.where(live, low, 0)) - start, block)
    clear = tl.maximum((tl.min(tl.where(live, high, stop)) - start) // block - before, 0)
    slots = start + tl.arange(0, block)
    out = tl.zeros((rows, columns), tl.float32)
    top, total = tl.full((rows,), _NOTHING, tl.float32), tl.zeros((rows,), tl.float32)
    for number in range(before, before + clear):
        out, top, total = _block(
            q, keys, values, slots + number * block, stop, low, high, inside, slot_stride, out, top, total,
            False, softcap,
        )  # fmt: skip
    for number in range(tl.cdiv(stop - start, block) - clear):
        slot = slots + (number + tl.where(number < before, 0, clear)) * block
        out, top, total = _block(
            q, keys, values, slot, stop, low, high, inside, slot_stride, out, top, total,
            True, softcap,
        )  # fmt: skip
    place = (group * part_count + entry) * repeats + row % repeats
    total = tl.where(total == 0, 1.0, total)  # Splitting a tile can leave an entry with no keys.
    tl.store(outs + place[:, None] * width + column, out / total[:, None], live[:, None] & inside)
    tl.store(lses + place, (top + tl.log2(total)) / _LOG2_E, live)


@triton.jit(do_not_specialize=["part_count", "most"], do_not_specialize_on_alignment=["parts"])
def merge(
    outs, lses, parts, sinks, merged, part_count, most,
    repeats: tl.constexpr, width: tl.constexpr, block: tl.constexpr, columns: tl.constexpr,
):  # fmt: skip
    """One token and query head → `merged` [N, H, d]. `parts` [N, most] has its entries, padded with −1."""
    token, head = tl.program_id(0).to(tl.int64), tl.program_id(1)
    column = tl.arange(0, columns)
    out = tl.zeros((columns,), tl.float32)
    top, total = tl.full((), _NOTHING, tl.float32), tl.zeros((), tl.float32)
    if sinks is not None:
        top, total = tl.load(sinks + head), total + 1
    for first in range(0, most, block):
        number = first + tl.arange(0, block)
        entry = tl.load(parts + token * most + number, number < most, -1)
        place = ((head // repeats).to(tl.int64) * part_count + entry) * repeats + head % repeats
        lse = tl.load(lses + place, entry >= 0, float("-inf"))
        held = (entry >= 0)[:, None] & (column < width)[None, :]
        part = tl.load(outs + place[:, None] * width + column[None, :], held, 0.0).to(tl.float32)
        new_top = tl.maximum(top, tl.max(lse))
        weights, decay = tl.exp(lse - new_top), tl.exp(top - new_top)
        out = out * decay + tl.sum(part * weights[:, None], 0)
        top, total = new_top, total * decay + tl.sum(weights)
    place = token * tl.num_programs(1) + head
    tl.store(merged + place * width + column, out / tl.where(total == 0, 1.0, total), column < width)


@triton.jit
def norm(x, weight, out, epsilon, width: tl.constexpr, columns: tl.constexpr):
    """The RMS norm of one row. As in transformers, it is rounded before the weight multiplies it."""
    column = tl.arange(0, columns)
    at, inside = tl.program_id(0).to(tl.int64) * width + column, column < width
    row, factor = tl.load(x + at, inside, 0.0).to(tl.float32), tl.load(weight + column, inside)
    unit = (row * tl.rsqrt(tl.sum(row * row) / width + epsilon)).to(factor.dtype)
    tl.store(out + at, unit * factor, inside)


@triton.jit
def gate(gates, values, size, block: tl.constexpr):
    """`gates` = silu(`gates`) × `values`."""
    at = tl.program_id(0).to(tl.int64) * block + tl.arange(0, block)
    x = tl.load(gates + at, at < size).to(tl.float32)
    tl.store(gates + at, x * tl.sigmoid(x) * tl.load(values + at, at < size).to(tl.float32), at < size)
