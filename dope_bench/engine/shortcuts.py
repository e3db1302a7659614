"""Spare a stock model the calls that the engine can do without. Each shortcut is first tried on a sample."""

import copy
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from dope_bench.engine.attention import sample_tensors
from dope_bench.engine.cuda import attention as fused
from dope_bench.engine.patch import is_silent, is_stock
from dope_bench.engine.state import Forward
from dope_bench.patching import override

_ROTATE = "apply_rotary_pos_emb"


class Shortcuts:
    """A rotation by no angle is left out, and plain RMS norms and SwiGLU gates take fewer calls."""

    def __init__(self, model: nn.Module, rotary: nn.Module) -> None:
        self._home = type(rotary).__module__
        self._rotated = _left_unchanged(getattr(sys.modules.get(self._home), _ROTATE, None))
        ways: list[tuple[Forward, Any]] = [(_norm, _is_plain_norm), (_mlp, _is_plain_mlp)]
        self._forwards = {module: way for way, suits in ways for module in model.modules() if suits(module)}

    @contextmanager
    def taken(self, modules: bool = True) -> Iterator[None]:
        """Only where no gradient is wanted."""
        with ExitStack() as stack:
            if self._rotated:
                rotate = partial(_rotate, getattr(home := sys.modules[self._home], _ROTATE), self._rotated)
                stack.enter_context(override(home, _ROTATE, rotate))
            for module in filter(is_stock, self._forwards if modules else ()):
                stack.enter_context(override(module, "forward", partial(self._forwards[module], module)))
            yield


def _rotate(stock: Forward, count: int, /, *args: Any, **kwargs: Any) -> Any:
    """Every model of the family comes here. Only one whose rotary module is silenced gets the shortcut."""
    if len(args) < count + 2 or not is_silent(args[count + 1]):
        return stock(*args, **kwargs)
    return args[:count] if count > 1 else args[0]


def _left_unchanged(rotate: Any) -> int:
    """How many tensors `rotate` takes before cos and sin, if cos = 1 and sin = 0 give those back; else 0."""
    for count, width in ((2, 8), (2, 4), (1, 8), (1, 4)):
        given = sample_tensors(torch.device("cpu"), torch.float32, *[(1, 3, 3, 8)] * count)
        with suppress(Exception):  # A function of another form may raise anything.
            got = rotate(*given, torch.ones(1, 3, width), torch.zeros(1, 3, width))
            return count * torch.equal(torch.stack(got if count > 1 else [got]), torch.stack(given))
    return 0


def _norm(norm: Any, x: Tensor, *args: Any, **kwargs: Any) -> Any:
    weight = norm.weight
    if args or kwargs or x.dtype != weight.dtype:
        return type(norm).forward(norm, x, *args, **kwargs)
    return fused.norm(x, weight, norm.variance_epsilon)


def _is_plain_norm(module: Any) -> bool:
    weight = getattr(module, "weight", None)
    if not (hasattr(module, "variance_epsilon") and type(weight) is nn.Parameter and weight.dim() == 1):
        return False
    x, weight = sample_tensors(torch.device("cpu"), torch.float32, (1, 2, len(weight)), (len(weight),))
    with suppress(Exception), override(module, "weight", weight), torch.no_grad():
        x[0, 0] *= module.variance_epsilon**0.5  # So small that it matters where epsilon is added.
        return torch.allclose(type(module).forward(module, x), _norm(module, x), rtol=1e-5, atol=0)
    return False


def _mlp(mlp: Any, x: Tensor, *args: Any, **kwargs: Any) -> Any:
    if args or kwargs or mlp.act_fn._forward_hooks or mlp.gate_proj._forward_hooks:
        return type(mlp).forward(mlp, x, *args, **kwargs)
    return mlp.down_proj(fused.gate(mlp.gate_proj(x), mlp.up_proj(x)))


def _is_plain_mlp(module: Any) -> bool:
    """Tried with stand-ins for its projections, on values large enough to show any clamp."""
    if set(module._modules) != {"gate_proj", "up_proj", "down_proj", "act_fn"}:
        return False
    trial, x = copy.copy(module), torch.linspace(-12, 12, 64).sinh().view(1, 2, 32)
    parts = {"gate_proj": nn.LeakyReLU(0.5), "up_proj": nn.LeakyReLU(3), "down_proj": nn.Softshrink(1)}
    trial._modules = module._modules | parts
    with suppress(Exception), torch.no_grad():
        return torch.allclose(type(module).forward(trial, x), _mlp(trial, x), rtol=1e-5, atol=0)
    return False
