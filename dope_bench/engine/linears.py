"""Linear layers with their weights laid out for oneDNN once a job, instead of at every call."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import torch
from torch import Tensor, nn

from dope_bench.engine import kernels, onednn
from dope_bench.engine.memory import is_out_of_memory
from dope_bench.engine.patch import shadowed

log = logging.getLogger(__name__)


@contextmanager
def prepacked(model: nn.Module, spare_bytes: int) -> Iterator[None]:
    """Inside the block, plain bfloat16 layers on the CPU use copies of their weights, if the copies fit."""
    layers = [module for module in model.modules() if type(module) is nn.Linear and _is_plain(module)]
    with ExitStack() as stack:
        if layers and sum(layer.weight.nbytes for layer in layers) <= spare_bytes and _is_usable():
            try:
                for layer in layers:
                    stack.enter_context(shadowed(layer, "forward", _packed(layer.weight, layer.bias)))
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                stack.close()
        yield


def _is_plain(layer: nn.Linear) -> bool:
    """Not quantised, adapted or offloaded, and with no hook that could rewrite its weight."""
    stock = "forward" not in vars(layer) and not layer._forward_pre_hooks
    weight = getattr(layer, "weight", None)  # A quantiser may keep it under another name.
    return stock and type(weight) is nn.Parameter and weight.is_cpu and weight.dtype == torch.bfloat16


def _packed(weight: Tensor, bias: Tensor | None) -> Callable[[Tensor], Tensor]:
    copy = torch.ops.mkldnn._reorder_linear_weight(weight.detach(), None)

    def forward(x: Tensor) -> Tensor:
        if x.dtype != weight.dtype or torch.is_autocast_enabled("cpu"):
            return nn.functional.linear(x, weight, bias)
        return torch.ops.mkldnn._linear_pointwise.default(x, copy, bias, "none", [], "")

    return forward


@cache
def _is_usable() -> bool:
    if not onednn.suits_this_cpu():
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
