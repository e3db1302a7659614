"""Methods that rescale RoPE. Each rule maps the shipped embedding, α and the training length L to another."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Self

from dope_bench.methods.base import Rope, Scaling
from dope_bench.methods.registry import register_method

if TYPE_CHECKING:
    from torch import Tensor


def unscaled(rope: Rope, alpha: float, train_length: int) -> Rope:
    return rope


def dynamic_ntk(rope: Rope, alpha: float, train_length: int) -> Rope:
    """θ_f · s^(−2f/(d−2)) with s = α² − α + 1: the dynamic rule, evaluated once at length αL."""
    bands = len(rope.theta)
    exponent = rope.theta.new_tensor(range(bands)).double() / max(bands - 1, 1)
    return replace(rope, theta=(rope.theta * (alpha**2 - alpha + 1) ** -exponent).float())


def interpolate(rope: Rope, alpha: float, train_length: int) -> Rope:
    """θ_f / α."""
    return replace(rope, theta=rope.theta / alpha)


def ntk_by_parts(rope: Rope, alpha: float, train_length: int) -> Rope:
    """Interpolate bands that turn less than once in L, keep those that turn over 32 times, blend between."""
    turns = rope.theta * (train_length / (2 * math.pi))
    kept = ((turns - 1) / (32 - 1)).clamp(0, 1)
    return replace(rope, theta=(rope.theta / alpha).lerp(rope.theta, kept))


def yarn(rope: Rope, alpha: float, train_length: int) -> Rope:
    """As `ntk_by_parts`, but blended along the band index, and with Q and K scaled by 1 + 0.1 ln α."""
    theta = rope.theta.lerp(rope.theta / alpha, _ramp(rope, train_length)[0])
    return replace(rope, theta=theta, factor=rope.factor * (1 + 0.1 * math.log(alpha)))


def mrrope(rope: Rope, alpha: float, train_length: int) -> Rope:
    """θ_f · α^(−q(q+1) / (n(n+1))) at step q of YaRN's ramp of n bands, with YaRN's attention factor."""
    share, n = _ramp(rope, train_length)
    exponent = share.double() * (share * n + 1) / (n + 1)
    return replace(yarn(rope, alpha, train_length), theta=(rope.theta * alpha**-exponent).float())


def _ramp(rope: Rope, train_length: int) -> "tuple[Tensor, int]":
    """[d/2], from 0 for a band that turns 32 times in L to 1 for one that turns once; and its bands."""
    bands = len(rope.theta)

    def band_that_turns(times: int) -> float:
        return bands * math.log(train_length / (2 * math.pi * times)) / math.log(rope.base)

    first = max(math.floor(band_that_turns(32)), 0)
    last = min(math.ceil(band_that_turns(1)), 2 * bands - 1)
    return ((rope.theta.new_tensor(range(bands)) - first) / (last - first or 0.001)).clamp(0, 1), max(
        last - first, 0
    )


class Rescaling(Scaling):
    """Applies its `rule` past the training length."""

    rule = staticmethod(unscaled)

    def embedding(self, shipped: Rope, train_length: int, target_length: int) -> Rope:
        return self.rule(shipped, target_length / train_length, train_length)

    def resolved(self, train_length: int, target_length: int) -> Self | None:
        return self if target_length > train_length else None


@register_method("rope")
class Shipped(Scaling):
    """The checkpoint as it is."""


@register_method("dynamic_ntk")
class DynamicNtk(Rescaling):
    rule = staticmethod(dynamic_ntk)


@register_method("pi")
class Interpolation(Rescaling):
    rule = staticmethod(interpolate)


@register_method("ntk_by_parts")
class NtkByParts(Rescaling):
    rule = staticmethod(ntk_by_parts)


@register_method("yarn")
class Yarn(Rescaling):
    rule = staticmethod(yarn)


@register_method("mrrope")
class MrRope(Rescaling):
    """MrRoPE-Pro (arXiv 2601.22181)."""

    rule = staticmethod(mrrope)
