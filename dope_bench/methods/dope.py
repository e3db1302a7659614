"""What DoPE (Xiong et al., 2025) does to a chosen head."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

from dope_bench.methods.arguments import argument, one_of, parse_number
from dope_bench.methods.base import Denoiser, Mask, Rewrite, Rope, Site
from dope_bench.methods.registry import register_method

if TYPE_CHECKING:
    import torch
    from torch import Tensor


# Gaussian noise as a pure function of seed, layer, head, side, position and coordinate.


# The SplitMix64 constants, as signed 64-bit integers: torch's integer products wrap around.
_STEP = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64))
_BITS = 23


def standard_normal(
    seed: int, layer: int, heads: Sequence[int], side: str, positions: Tensor, width: int
) -> Tensor:
    """[N, len(heads), width] draws from N(0, 1) for the tokens at `positions` [N].

    Each value is a hash of its own coordinates, so no generator state ties it to batch, chunk or device.
    """
    import torch

    device = positions.device
    streams = torch.stack([_stream(device, seed, layer, head, side) for head in heads])
    counter = positions[:, None, None] * width + torch.arange(width, device=device)
    state = counter * _STEP + streams[:, None]
    for shift, multiplier in _ROUNDS:
        state = (state ^ _shift_right(state, shift)) * multiplier
    uniform = (_shift_right(state, 64 - _BITS).float() + 0.5) / 2 ** (_BITS - 1) - 1
    return uniform.erfinv_().mul_(math.sqrt(2))


@cache
def _stream(device: torch.device, *key: object) -> Tensor:
    """Kept on its device, since a copy from the host cannot be part of a CUDA graph."""
    import torch

    digest = hashlib.sha256(repr(key).encode()).digest()
    return torch.tensor(int.from_bytes(digest[:8], "little", signed=True), device=device)


def _shift_right(x: Tensor, bits: int) -> Tensor:
    """A logical shift: `>>` on a signed tensor copies the sign bit."""
    return (x >> bits) & ((1 << (64 - bits)) - 1)


# What DoPE (Xiong et al., 2025) does to a chosen head.


__all__ = ["ByAll", "ByGaussian", "ByParts", "Denoiser", "Mask", "Nope", "Rewrite", "Site"]


@register_method("dope_all")
@dataclass(frozen=True)
class ByAll(Mask):
    """Zero the whole head, which then attends uniformly."""

    def removed(self, shipped: Rope) -> Tensor:
        return shipped.theta.new_ones(2 * len(shipped.theta)).bool()


@register_method("dope_parts")
@dataclass(frozen=True)
class ByParts(Mask):
    """Zero the bands with shipped θ_f ≤ 2π/L (`low`), or the others (`high`)."""

    bands: str = argument("low", one_of("low", "high"))
    train_length: int = argument(None)

    def removed(self, shipped: Rope) -> Tensor:
        low = shipped.theta <= 2 * math.pi / self.train_length
        return (low if self.bands == "low" else ~low).repeat(2)


@register_method("dope_gaussian")
@dataclass(frozen=True)
class ByGaussian(Rewrite):
    """Multiply by N(0, σ²) noise, element by element, or put the noise in the vector's place."""

    noise: str = argument("multiply", one_of("multiply", "replace"))
    sigma: float = argument(1.0, parse_number)
    seed: int = argument(42, name="noise_seed")

    def __call__(self, raw: Tensor, rotated: Tensor, site: Site) -> Tensor:
        draws = standard_normal(self.seed, site.layer, site.heads, site.side, site.positions, raw.shape[-1])
        return self.sigma * (draws * rotated if self.noise == "multiply" else draws)


@register_method("dope_nope")
@dataclass(frozen=True)
class Nope(Rewrite):
    """Leave the head unrotated."""

    def __call__(self, raw: Tensor, rotated: Tensor, site: Site) -> Tensor:
        return raw.float()
