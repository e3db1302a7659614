"""Faster half-precision linear layers on the CPU, for the length of a job."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import TypeGuard

import torch
from torch import Tensor, nn

from dope_bench._engine.attention import kernels, onednn
from dope_bench._engine.cpu import widening
from dope_bench._engine.memory import is_out_of_memory
from dope_bench._engine.model.patch import shadowed

log = logging.getLogger(__name__)


Product = Callable[[Tensor], Tensor]


@contextmanager
def tuned(model: nn.Module, spare_bytes: int) -> Iterator[None]:
    """Inside the block, plain layers use the product that suits this CPU, if torch's own does not."""
    layers = [module for module in model.modules() if _is_plain(module)]
    with ExitStack() as stack:
        for layer, product in (_prepacked(layers, spare_bytes) | _widened(layers)).items():
            stack.enter_context(shadowed(layer, "forward", partial(_forward, layer, product)))
        yield


def _is_plain(layer: nn.Module) -> TypeGuard[nn.Linear]:
    """On the CPU, not quantised, adapted or offloaded, and with no hook that could rewrite its weight."""
    stock = type(layer) is nn.Linear and "forward" not in vars(layer) and not layer._forward_pre_hooks
    weight = getattr(layer, "weight", None)  # A quantiser may keep it under another name.
    return stock and type(weight) is nn.Parameter and weight.is_cpu


def _forward(layer: nn.Linear, product: Product, x: Tensor) -> Tensor:
    if x.dtype != layer.weight.dtype or torch.is_autocast_enabled("cpu"):
        return nn.functional.linear(x, layer.weight, layer.bias)
    return product(x)


def _widened(layers: list[nn.Linear]) -> dict[nn.Linear, Product]:
    return {
        layer: partial(widening.widened_linear, weight=layer.weight, bias=layer.bias)
        for layer in layers
        if widening.suits(layer.weight.dtype)
    }


def _prepacked(layers: list[nn.Linear], spare_bytes: int) -> dict[nn.Linear, Product]:
    """Copies of the bfloat16 weights, laid out for oneDNN once instead of at every call. All or none."""
    layers = [layer for layer in layers if layer.weight.dtype == torch.bfloat16]
    if not layers or sum(layer.weight.nbytes for layer in layers) > spare_bytes or not _can_pack():
        return {}
    try:
        return {layer: _packed(layer.weight, layer.bias) for layer in layers}
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        return {}


def _packed(weight: Tensor, bias: Tensor | None) -> Product:
    return partial(onednn.product, weight=onednn.laid_out(weight.detach()), bias=bias)


@cache
def _can_pack() -> bool:
    if not onednn.has_bfloat16():
        return False
    x, weight, bias = kernels.sample_tensors(
        torch.device("cpu"), torch.bfloat16, (1, 37, 64), (70, 64), (70,)
    )
    try:
        with torch.autocast("cpu", enabled=False):
            got, wanted = _packed(weight, bias)(x), nn.functional.linear(x, weight, bias)
        torch.testing.assert_close(got, wanted, rtol=0.02, atol=0.02)
    except (RuntimeError, AttributeError, AssertionError) as error:
        log.warning("Not using prepacked weights: %s", error)
        return False
    return True
