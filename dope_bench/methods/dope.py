"""What DoPE (Xiong et al., 2025) does to a chosen head."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import field
from functools import cache
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from dope_bench.arguments import Number
from dope_bench.methods.base import AUTO, Mask, Rewrite, Rope, Site
from dope_bench.methods.registry import register_method

if TYPE_CHECKING:
    import torch
    from torch import Tensor


@register_method("dope_all")
class ByAll(Mask):
    """Zero the whole head, which then attends uniformly."""

    def removed(self, shipped: Rope) -> Tensor:
        return shipped.theta.new_ones(2 * len(shipped.theta)).bool()


@register_method("dope_parts")
class ByParts(Mask):
    """Zero the bands with pretrained θ_f ≤ 2π/L (`low`), or the others (`high`)."""

    bands: Literal["low", "high"] = "low"
    train_length: int = AUTO

    def removed(self, shipped: Rope) -> Tensor:
        low = shipped.theta <= 2 * math.pi / self.train_length
        return (low if self.bands == "low" else ~low).repeat(2)


@register_method("dope_gaussian")
class ByGaussian(Rewrite):
    """Multiply by N(0, σ²) noise, element by element, or put the noise in the vector's place."""

    noise: Literal["multiply", "replace"] = "multiply"
    sigma: Annotated[Number, Field(ge=0)] = 1.0
    seed: int = field(default=42, metadata={"argument": "noise_seed"})

    def __call__(self, raw: Tensor, rotated: Tensor, site: Site) -> Tensor:
        draws = standard_normal(self.seed, site.layer, site.heads, site.side, site.positions, raw.shape[-1])
        return self.sigma * (draws * rotated if self.noise == "multiply" else draws)


@register_method("dope_nope")
class Nope(Rewrite):
    """Leave the head unrotated."""

    def __call__(self, raw: Tensor, rotated: Tensor, site: Site) -> Tensor:
        return raw.float()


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

    streams = torch.stack([_stream(positions.device, seed, layer, head, side) for head in heads])
    counter = positions[:, None, None] * width + torch.arange(width, device=positions.device)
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
