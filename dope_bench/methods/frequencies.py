"""RoPE scaling rules. Each maps the shipped frequencies, α and the training length L to new ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Rope:
    """One layer's rotary embedding."""

    theta: Tensor
    """[d/2] radians per position, float32."""
    base: float
    """The checkpoint's `rope_theta`."""
    factor: float = 1.0
    """Multiplies rotated queries and keys alike."""


def unscaled(rope: Rope, alpha: float, train_length: int) -> Rope:
    return rope


def dynamic_ntk(rope: Rope, alpha: float, train_length: int) -> Rope:
    """θ_f · s^(−2f/(d−2)) with s = α² − α + 1: the dynamic rule, evaluated once at length αL."""
    bands = len(rope.theta)
    exponent = torch.arange(bands, dtype=torch.float64) / max(bands - 1, 1)
    return replace(rope, theta=(rope.theta * (alpha**2 - alpha + 1) ** -exponent).float())


def interpolate(rope: Rope, alpha: float, train_length: int) -> Rope:
    """θ_f / α."""
    return replace(rope, theta=rope.theta / alpha)


def ntk_by_parts(rope: Rope, alpha: float, train_length: int) -> Rope:
    """Interpolate bands that turn less than once in L, keep those that turn over 32 times, blend between."""
    turns = rope.theta * (train_length / (2 * math.pi))
    kept = ((turns - 1) / (32 - 1)).clamp(0, 1)
    return replace(rope, theta=torch.lerp(rope.theta / alpha, rope.theta, kept))


def yarn(rope: Rope, alpha: float, train_length: int) -> Rope:
    """As `ntk_by_parts`, but blended along the band index, and with Q and K scaled by 1 + 0.1 ln α."""
    bands = len(rope.theta)

    def band_that_turns(times: int) -> float:
        return bands * math.log(train_length / (2 * math.pi * times)) / math.log(rope.base)

    first = max(math.floor(band_that_turns(32)), 0)
    last = min(math.ceil(band_that_turns(1)), 2 * bands - 1)
    interpolated = ((torch.arange(bands) - first) / (last - first or 0.001)).clamp(0, 1)
    theta = torch.lerp(rope.theta, rope.theta / alpha, interpolated)
    return replace(rope, theta=theta, factor=rope.factor * (1 + 0.1 * math.log(alpha)))


SCALINGS: dict[str, Callable[[Rope, float, int], Rope]] = {
    "rope": unscaled,
    "dynamic_ntk": dynamic_ntk,
    "pi": interpolate,
    "ntk_by_parts": ntk_by_parts,
    "yarn": yarn,
    "dca": unscaled,
}
