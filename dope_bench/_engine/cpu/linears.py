"""Faster linear layers on the CPU, for the length of a job."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import TypeGuard

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from dope_bench._engine.attention import kernels, onednn
from dope_bench._engine.cpu import widening
from dope_bench._engine.memory import is_out_of_memory
from dope_bench._engine.model.patch import is_stock, shadowed
from dope_bench._engine.model.watching import is_rounded

log = logging.getLogger(__name__)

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
                stack.enter_context(shadowed(layer, "forward", partial(_forward, layer, product)))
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
    if widening.suits(layer.weight.dtype):
        return partial(widening.widened_linear, weight=layer.weight, bias=layer.bias)
    if _packed_as(layer) == torch.float32:
        return partial(onednn.product, weight=layer.weight, bias=layer.bias)
    return None


def _packed_as(layer: nn.Linear) -> torch.dtype | None:
    """The dtype in which oneDNN multiplies for this layer faster than torch would, if there is one."""
    dtype = torch.float32 if widening.suits(layer.weight.dtype) else layer.weight.dtype
    suits = dtype == torch.bfloat16 or (dtype == torch.float32 and layer.weight.numel() >= _MIN_WEIGHTS)
    return dtype if suits and _can_pack(dtype) else None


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
    return lambda x: linear(x, weight, bias) if widening.is_few(x) else product(x.to(dtype)).to(x.dtype)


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
