"""Faster allocation, linear layers and attention on a CPU. docs/architecture.md has what each gains."""

import ctypes
import math
import os
import platform
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from itertools import product
from typing import TypeGuard

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from dope_bench.engine.device import Check, is_out_of_memory, passes, sample_tensors
from dope_bench.engine.patch import is_stock
from dope_bench.patching import override

Product = Callable[[Tensor], Tensor]

CPU = torch.device("cpu")
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_LARGEST_BLOCK, _KEPT = 32 * 2**20, 512 * 2**20
"""Larger blocks get mappings of their own. Left alone, glibc raises its limit this far as they are freed."""

MANY_PASSES = 100
"""A float32 copy helps only decoding, and takes about this many passes to repay the time of making it."""
_MIN_WEIGHTS = 2**16
"""In float32, a smaller layer gains less than a call to oneDNN costs."""
_MIN_ROWS = 4
"""With fewer rows the time goes on reading the weights, and widening them would add to it."""
_WEIGHTS_AT_ONCE = 2**21
"""Small enough for a float32 copy to stay in the processor's cache."""
_SUPPORT = {torch.bfloat16: "_is_mkldnn_bf16_supported", torch.float16: "_is_mkldnn_fp16_supported"}

_QUERY_TILE, _PAIRS_PER_THREAD = 256, 2**20
_ALIGN = 64
"""oneDNN is slower on a block of keys that is no multiple of this."""
_SHIFT = 56.0
"""How far below zero a query's best sampled logit is put. float32 holds exp(x) down to x = −87."""
_TRUSTED = (math.exp(-68), math.exp(-7))
"""Outside these sums of weights, some have underflowed or the sigmoid has bent."""
_MIN_QUERIES, _MIN_PAIRS = 24, 2**17
"""Below these, the fixed cost of the calls outweighs the gain."""


@contextmanager
def retained() -> Iterator[None]:
    """Have glibc keep what one layer frees for the next, since each fresh page costs a fault.

    Afterwards its limits stand where its own adjustment ends, for that cannot be started again.
    """
    with ExitStack() as stack:
        if libc := _glibc():
            libc.mallopt(_MMAP_THRESHOLD, _LARGEST_BLOCK)
            libc.mallopt(_TRIM_THRESHOLD, _KEPT)
            stack.callback(libc.mallopt, _TRIM_THRESHOLD, 2 * _LARGEST_BLOCK)
        yield


@cache
def _glibc() -> ctypes.CDLL | None:
    """None under another C library, or if the user has tuned the allocator."""
    tuned = any(name.startswith("MALLOC_") and name.endswith("_") for name in os.environ)
    if tuned or "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "") or platform.libc_ver()[0] != "glibc":
        return None
    return ctypes.CDLL(None)


def has_bfloat16() -> bool:
    """Whether this CPU has AVX-512 BF16."""
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


@cache
def is_emulated(dtype: torch.dtype) -> bool:
    """Whether this CPU has no instructions for products in a half-precision `dtype`."""
    if dtype not in _SUPPORT:
        return False
    if dtype == torch.bfloat16 and torch.cpu._is_avx512_supported() and not has_bfloat16():
        return True  # oneDNN reports support here, but emulates it at a fifth of float32's rate
    return not (torch.backends.mkldnn.is_available() and getattr(torch.ops.mkldnn, _SUPPORT[dtype])())


def onednn_linear(x: Tensor, weight: Tensor, bias: Tensor | None = None, then: str = "none") -> Tensor:
    """A linear layer, with the function `then` applied before the result is rounded."""
    return torch.ops.mkldnn._linear_pointwise.default(x, weight, bias, then, [], "")


def _is_few(x: Tensor) -> bool:
    return x.numel() < _MIN_ROWS * x.shape[-1]


def widened_linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """In float32. torch's emulation also rounds only once, so the two differ in the order of summation."""
    if _is_few(x):
        return linear(x, weight, bias)
    wide, out = x.float(), x.new_empty(*x.shape[:-1], len(weight))
    step = max(_WEIGHTS_AT_ONCE // x.shape[-1], 1)
    for start in range(0, len(weight), step):
        some = slice(start, start + step)
        out[..., some] = linear(wide, weight[some].float(), None if bias is None else bias[some].float())
    return out


@contextmanager
def tuned(model: nn.Module, spare_bytes: int, many_passes: bool = True) -> Iterator[None]:
    """Inside the block, plain layers use the product that suits this CPU, if torch's own does not."""
    layers = [module for module in model.modules() if _is_plain(module)]
    packed = _prepacked(layers, spare_bytes, many_passes)
    with ExitStack() as stack:
        for layer in layers:
            if multiply := packed.get(layer) or _without_copy(layer):
                stack.enter_context(override(layer, "forward", partial(_forward, layer, multiply)))
        yield


def _is_plain(layer: nn.Module) -> TypeGuard[nn.Linear]:
    """On the CPU, not quantised, adapted or offloaded, and with no hook that could rewrite its weight."""
    weight = getattr(layer, "weight", None)  # A quantiser may keep it under another name.
    return type(layer) is nn.Linear and is_stock(layer) and type(weight) is nn.Parameter and weight.is_cpu


def _forward(layer: nn.Linear, multiply: Product, x: Tensor) -> Tensor:
    if x.dtype != layer.weight.dtype or torch.is_autocast_enabled("cpu"):
        return linear(x, layer.weight, layer.bias)
    return multiply(x)


def _without_copy(layer: nn.Linear) -> Product | None:
    """A product that keeps no copy of the weights."""
    if is_emulated(layer.weight.dtype):
        return partial(widened_linear, weight=layer.weight, bias=layer.bias)
    if _packed_as(layer) == torch.float32:
        return partial(onednn_linear, weight=layer.weight, bias=layer.bias)
    return None


def _packed_as(layer: nn.Linear) -> torch.dtype | None:
    """The dtype in which oneDNN multiplies for this layer faster than torch would, if there is one."""
    dtype = torch.float32 if is_emulated(layer.weight.dtype) else layer.weight.dtype
    gains = dtype == torch.bfloat16 or (dtype == torch.float32 and layer.weight.numel() >= _MIN_WEIGHTS)
    return dtype if gains and _can_pack(dtype) else None


def _prepacked(layers: list[nn.Linear], spare_bytes: int, many_passes: bool) -> dict[nn.Linear, Product]:
    """Copies of the weights, laid out for oneDNN once instead of at every call. All or none."""
    worthwhile = (torch.bfloat16, torch.float32) if many_passes else (torch.bfloat16,)
    dtypes = {layer: dtype for layer in layers if (dtype := _packed_as(layer)) and dtype in worthwhile}
    if sum(layer.weight.numel() * dtype.itemsize for layer, dtype in dtypes.items()) > spare_bytes:
        return {}
    try:
        return {layer: _packed(layer.weight, layer.bias, dtype) for layer, dtype in dtypes.items()}
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        return {}


def _packed(weight: Tensor, bias: Tensor | None, dtype: torch.dtype) -> Product:
    copy = torch.ops.mkldnn._reorder_linear_weight(weight.detach().to(dtype), None)
    multiply = partial(onednn_linear, weight=copy, bias=None if bias is None else bias.to(dtype))
    if dtype == weight.dtype:
        return multiply
    return lambda x: linear(x, weight, bias) if _is_few(x) else multiply(x.to(dtype)).to(x.dtype)


@cache
def _can_pack(dtype: torch.dtype) -> bool:
    available = has_bfloat16() if dtype == torch.bfloat16 else torch.backends.mkldnn.is_available()
    with torch.autocast("cpu", enabled=False):
        return available and passes(_linear_check, CPU, dtype)


def _linear_check(device: torch.device, dtype: torch.dtype) -> Check:
    x, weight, bias = (x / 2 for x in sample_tensors(device, dtype, (1, 37, 64), (70, 64), (70,)))
    return Check(
        f"oneDNN's linear layers in {dtype}",
        lambda: [_packed(weight, bias, dtype)(x), onednn_linear(x, weight, bias)],
        lambda: [linear(x, weight, bias)] * 2,
    )


@cache
def gains_from_attention() -> bool:
    """Whether `attend` beats torch's fused kernel on this CPU. With AMX it does not."""
    return has_bfloat16() and not getattr(torch.cpu, "_is_amx_tile_supported", bool)()


def suits_attention(q: Tensor, k: Tensor) -> bool:
    """Whether to use `attend` for queries [G, n, R, d] and keys [G, m, d]."""
    rows = q.shape[1] * q.shape[2]
    large = rows >= _MIN_QUERIES and rows * k.shape[1] >= _MIN_PAIRS
    return large and q.dtype == torch.bfloat16 and q.is_cpu and gains_from_attention()


def attend(q: Tensor, k: Tensor, v: Tensor, causal: bool) -> tuple[Tensor, Tensor] | None:
    """`attention.attend_grouped` in bfloat16, as two matrix products. None if the logits are out of range.

    A plain matmul would round the logits to 8 bits. oneDNN can apply a sigmoid to the float32 accumulator,
    though, and sigmoid(x) equals exp(x) to within a share exp(x). So each query's logits are shifted far
    below zero, and only the weights are rounded, as they are in the fused kernel.
    """
    n, repeats = q.shape[1:3]
    shift = -_SHIFT - _best_sampled_logit(q, k, causal)
    # The shift rides in an extra column. bfloat16 instructions take columns in pairs, so there are two.
    queries, keys = pad(q.flatten(1, 2), (0, 2)), pad(k, (0, 2), value=1)
    queries[..., -1] = shift
    rows = min(n, _QUERY_TILE) * repeats
    step = max(_PAIRS_PER_THREAD * min(torch.get_num_threads(), 16) // rows // _ALIGN * _ALIGN, _QUERY_TILE)
    tiles = []
    for head, top in product(range(len(q)), range(0, n, _QUERY_TILE)):
        bottom = min(top + _QUERY_TILE, n)
        seen = k.shape[1] - (n - bottom if causal else 0)
        mask = _staircase(repeats)[: (bottom - top) * repeats, : bottom - top] if causal else None
        tile = queries[head, top * repeats : bottom * repeats]
        tiles.append(_weighted_sums(tile, keys[head, :seen], v[head, :seen], step, mask))
    out, total = (torch.cat(parts) for parts in zip(*tiles, strict=True))
    if not (_TRUSTED[0] < total.min() and total.max() < _TRUSTED[1]):
        return None
    return out.div_(total[:, None]).view(q.shape), total.log_().sub_(shift.flatten()).view(q.shape[:-1])


def _weighted_sums(q: Tensor, k: Tensor, v: Tensor, step: int, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """The float32 sums of the weighted values and of the weights. `mask` covers the last keys."""
    outs, totals = [], []
    last = (len(k) - (1 if mask is None else mask.shape[1])) // step * step
    for start in range(0, last + 1, step):
        some = slice(start, start + step if start < last else None)
        weights = onednn_linear(q, k[some], then="sigmoid")
        if start == last and mask is not None:
            weights[:, -mask.shape[1] :].mul_(mask)
        outs.append(weights @ v[some])
        totals.append(weights.sum(1))
    return torch.stack(outs).float().sum(0), torch.stack(totals).float().sum(0)


def _best_sampled_logit(q: Tensor, k: Tensor, causal: bool) -> Tensor:
    """A lower bound on each query's largest logit, [G, n × R], from those of 16 keys that it sees."""
    n, m = q.shape[1], k.shape[1]
    sample = torch.linspace(0, m - 1, 16, dtype=torch.float64).long()
    logits = k[:, sample] @ q.flatten(1, 2).mT
    if causal:
        positions = torch.arange(m - n, m).repeat_interleave(q.shape[2])
        logits.masked_fill_(sample[:, None] > positions, -math.inf)
    return logits.amax(1)


@cache
def _staircase(repeats: int) -> Tensor:
    """[query × head, key]: 1 where the key is not after the query."""
    return torch.ones(_QUERY_TILE, _QUERY_TILE).tril().repeat_interleave(repeats, 0).bfloat16()
