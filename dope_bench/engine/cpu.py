"""Faster linear layers and allocation on a CPU, for the length of a job.

Each layer frees tens of megabytes that the next asks for again, and a fresh page costs a fault.

The slow code that torch falls back on also sums in float32 and rounds once, so the two differ only in the
order of summation.
"""

import ctypes
import logging
import os
import platform
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import TypeGuard

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from dope_bench.engine import attention as kernels
from dope_bench.engine import onednn
from dope_bench.engine.device import is_out_of_memory
from dope_bench.engine.patch import is_rounded, is_stock
from dope_bench.patching import override

log = logging.getLogger(__name__)


# Keep freed memory for the next layer, where glibc would hand it back to the system.


_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_LARGEST_BLOCK = 32 * 2**20
"""Larger blocks get mappings of their own. Left alone, glibc raises its limit this far as they are freed."""
_KEPT = 512 * 2**20


@contextmanager
def retained() -> Iterator[None]:
    """Afterwards the limits stand where glibc's own adjustment ends, for it cannot be started again."""
    if (libc := _glibc()) is None:
        yield
        return
    libc.mallopt(_MMAP_THRESHOLD, _LARGEST_BLOCK)
    libc.mallopt(_TRIM_THRESHOLD, _KEPT)
    try:
        yield
    finally:
        libc.mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_BLOCK)


@cache
def _glibc() -> ctypes.CDLL | None:
    """None under another C library, or if the user has tuned the allocator."""
    tuned = any(name.startswith("MALLOC_") and name.endswith("_") for name in os.environ)
    if tuned or "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "") or platform.libc_ver()[0] != "glibc":
        return None
    return ctypes.CDLL(None)


# Half-precision products in float32, for CPUs that have no instructions for them.


_MIN_ROWS = 4
"""With fewer rows the time goes on reading the weights, which the loop does only once."""
_WEIGHTS_AT_ONCE = 2**21
"""Small enough for the float32 copy to stay in the processor's cache."""
_SUPPORT = {torch.bfloat16: "_is_mkldnn_bf16_supported", torch.float16: "_is_mkldnn_fp16_supported"}


@cache
def suits(dtype: torch.dtype) -> bool:
    if dtype not in _SUPPORT:
        return False
    if dtype == torch.bfloat16 and torch.cpu._is_avx512_supported() and not onednn.has_bfloat16():
        return True  # oneDNN reports support here, but emulates it at a fifth of float32's rate
    return not (torch.backends.mkldnn.is_available() and getattr(torch.ops.mkldnn, _SUPPORT[dtype])())


def is_few(x: Tensor) -> bool:
    return x.numel() < _MIN_ROWS * x.shape[-1]


def widened_linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    if is_few(x):
        return linear(x, weight, bias)
    wide, out = x.float(), x.new_empty(*x.shape[:-1], len(weight))
    step = max(_WEIGHTS_AT_ONCE // x.shape[-1], 1)
    for start in range(0, len(weight), step):
        some = slice(start, start + step)
        out[..., some] = linear(wide, weight[some].float(), None if bias is None else bias[some].float())
    return out


# Faster linear layers on the CPU, for the length of a job.


Product = Callable[[Tensor], Tensor]

MANY_PASSES = 100
"""A float32 copy helps only decoding, and takes about this many passes to repay the time of making it."""
_MIN_WEIGHTS = 2**16
"""In float32, a smaller layer gains less than a call to oneDNN costs."""


@contextmanager
def tuned(model: nn.Module, spare_bytes: int, many_passes: bool = True) -> Iterator[None]:
    """Inside the block, plain layers use the product that suits this CPU, if torch's own does not."""
    layers = [module for module in model.modules() if _is_plain(module)]
    packed = _prepacked(layers, spare_bytes, many_passes)
    with ExitStack() as stack:
        for layer in layers:
            if product := packed.get(layer) or _without_copy(layer):
                stack.enter_context(override(layer, "forward", partial(_forward, layer, product)))
        yield


def _is_plain(layer: nn.Module) -> TypeGuard[nn.Linear]:
    """On the CPU, not quantised, adapted or offloaded, and with no hook that could rewrite its weight."""
    weight = getattr(layer, "weight", None)  # A quantiser may keep it under another name.
    return type(layer) is nn.Linear and is_stock(layer) and type(weight) is nn.Parameter and weight.is_cpu


def _forward(layer: nn.Linear, product: Product, x: Tensor) -> Tensor:
    if x.dtype != layer.weight.dtype or torch.is_autocast_enabled("cpu"):
        return linear(x, layer.weight, layer.bias)
    return product(x)


def _without_copy(layer: nn.Linear) -> Product | None:
    """A product that keeps no copy of the weights."""
    if suits(layer.weight.dtype):
        return partial(widened_linear, weight=layer.weight, bias=layer.bias)
    if _packed_as(layer) == torch.float32:
        return partial(onednn.product, weight=layer.weight, bias=layer.bias)
    return None


def _packed_as(layer: nn.Linear) -> torch.dtype | None:
    """The dtype in which oneDNN multiplies for this layer faster than torch would, if there is one."""
    dtype = torch.float32 if suits(layer.weight.dtype) else layer.weight.dtype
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
    copy = onednn.laid_out(weight.detach().to(dtype))
    product = partial(onednn.product, weight=copy, bias=None if bias is None else bias.to(dtype))
    if dtype == weight.dtype:
        return product
    return lambda x: linear(x, weight, bias) if is_few(x) else product(x.to(dtype)).to(x.dtype)


@cache
def _can_pack(dtype: torch.dtype) -> bool:
    if not (onednn.has_bfloat16() if dtype == torch.bfloat16 else torch.backends.mkldnn.is_available()):
        return False
    x, weight, bias = kernels.sample_tensors(torch.device("cpu"), dtype, (1, 37, 64), (70, 64), (70,))
    try:
        with torch.autocast("cpu", enabled=False):
            wanted, tolerance = linear(x, weight, bias), 0.02 if is_rounded(dtype) else 1e-4
            for got in (_packed(weight, bias, dtype)(x), onednn.product(x, weight, bias)):
                torch.testing.assert_close(got, wanted, rtol=tolerance, atol=tolerance)
    except (RuntimeError, AttributeError, AssertionError) as error:
        log.warning("Not using oneDNN's linear layers in %s: %s", dtype, error)
        return False
    return True
