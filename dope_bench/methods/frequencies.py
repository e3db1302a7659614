"""Methods that rescale RoPE's frequencies θ. L is the training length, and α the target length over L."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Self

from dope_bench.methods.base import Rope, Scaling
from dope_bench.methods.registry import register_method

if TYPE_CHECKING:
    from torch import Tensor


@register_method("rope")
class Shipped(Scaling):
    """The pretrained model as it is."""


class Rescaling(Scaling):
    """Acts only past the training length."""

    def resolved(self, train_length: int, target_length: int) -> Self | None:
        return self if target_length > train_length else None


@register_method("dynamic_ntk")
class DynamicNtk(Rescaling):
    """θ_f · s^(−2f/(d−2)) with s = α² − α + 1: the dynamic rule, evaluated once at length αL."""

    def frequencies(self, theta: Tensor, train_length: int, target_length: int) -> Tensor:
        alpha = target_length / train_length
        exponent = theta.new_tensor(range(len(theta))).double() / max(len(theta) - 1, 1)
        return (theta * (alpha**2 - alpha + 1) ** -exponent).float()


@register_method("pi")
class Interpolation(Rescaling):
    def frequencies(self, theta: Tensor, train_length: int, target_length: int) -> Tensor:
        return theta / (target_length / train_length)


@register_method("ntk_by_parts")
class NtkByParts(Rescaling):
    """Interpolate bands that rotate less than once in L, keep those that do over 32 times, blend between."""

    def frequencies(self, theta: Tensor, train_length: int, target_length: int) -> Tensor:
        rotations = theta * (train_length / (2 * math.pi))
        kept = ((rotations - 1) / (32 - 1)).clamp(0, 1)
        return (theta / (target_length / train_length)).lerp(theta, kept)


@register_method("yarn")
class Yarn(Rescaling):
    """As `ntk_by_parts`, but blended along the band index, and with Q and K scaled by 1 + 0.1 ln α."""

    def embedding(self, shipped: Rope, train_length: int, target_length: int) -> Rope:
        alpha, (ramp, _) = target_length / train_length, _yarn_ramp(shipped, train_length)
        theta = shipped.theta.lerp(shipped.theta / alpha, ramp)
        return replace(shipped, theta=theta, factor=shipped.factor * (1 + 0.1 * math.log(alpha)))


@register_method("mrrope")
class MrRope(Yarn):
    """MrRoPE-Pro (arXiv 2601.22181): θ_f · α^(−q(q+1) / (n(n+1))) at step q of YaRN's ramp of n bands."""

    def embedding(self, shipped: Rope, train_length: int, target_length: int) -> Rope:
        alpha, (ramp, n) = target_length / train_length, _yarn_ramp(shipped, train_length)
        theta = shipped.theta * alpha ** -(ramp.double() * (ramp * n + 1) / (n + 1))
        return replace(super().embedding(shipped, train_length, target_length), theta=theta.float())


def _yarn_ramp(shipped: Rope, train_length: int) -> tuple[Tensor, int]:
    """[d/2], from 0 for a band that rotates 32 times in L to 1 for one that does once; and its width."""
    bands = len(shipped.theta)
    fast, slow = (
        bands * math.log(train_length / (2 * math.pi * n)) / math.log(shipped.base) for n in (32, 1)
    )
    first, last = max(math.floor(fast), 0), min(math.ceil(slow), 2 * bands - 1)
    ramp = (shipped.theta.new_tensor(range(bands)) - first) / (last - first or 0.001)
    return ramp.clamp(0, 1), max(last - first, 0)
