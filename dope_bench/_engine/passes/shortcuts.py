"""Spare a stock model the calls that the engine can do without. Each shortcut is first tried on a sample."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from dope_bench._engine.attention.kernels import sample_tensors
from dope_bench._engine.model.patch import is_silent, is_stock, shadowed
from dope_bench._engine.model.state import Forward

_ROTATE = "apply_rotary_pos_emb"


class Shortcuts:
    """A rotation by no angle is left out, and a plain RMS norm takes two calls in place of eight."""

    def __init__(self, model: nn.Module, rotary: nn.Module) -> None:
        self._home = sys.modules.get(type(rotary).__module__)
        self._rotated = _left_unchanged(getattr(self._home, _ROTATE, None))
        self._norms = [module for module in model.modules() if _is_plain_norm(module)]

    @contextmanager
    def taken(self, norms: bool) -> Iterator[None]:
        with ExitStack() as stack:
            if self._rotated:
                rotate = partial(_rotate, getattr(self._home, _ROTATE), self._rotated)
                stack.enter_context(shadowed(self._home, _ROTATE, rotate))
            for norm in filter(is_stock, self._norms if norms else ()):
                stack.enter_context(shadowed(norm, "forward", partial(_norm, norm)))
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
    return weight * torch.rms_norm(x, weight.shape, None, norm.variance_epsilon)


def _is_plain_norm(module: Any) -> bool:
    weight = getattr(module, "weight", None)
    if not (hasattr(module, "variance_epsilon") and type(weight) is nn.Parameter and weight.dim() == 1):
        return False
    x, weight = sample_tensors(torch.device("cpu"), torch.float32, (1, 2, len(weight)), (len(weight),))
    with suppress(Exception), shadowed(module, "weight", weight), torch.no_grad():
        x[0, 0] *= module.variance_epsilon**0.5  # So small that it matters where epsilon is added.
        return torch.allclose(type(module).forward(module, x), _norm(module, x), rtol=1e-5, atol=0)
    return False
