"""What DoPE does to a chosen head.

A `Mask` zeroes coordinates. Doing so in Q alone gives the same logits as in Q and K, and leaves
the keys to the heads that share them. A `Rewrite` changes K too, so its heads get keys of their own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from dope_bench.methods.frequencies import Rope
from dope_bench.methods.noise import standard_normal


@dataclass(frozen=True)
class Site:
    """Which vectors a `Rewrite` is given: `side` is "query" or "key", `positions` is [N]."""

    layer: int
    heads: Sequence[int]
    side: str
    positions: Tensor


@dataclass(frozen=True)
class ByAll:
    """Zero the whole head, which then attends uniformly."""

    def removed(self, shipped: Rope) -> Tensor:
        """[d] booleans: the coordinates to zero."""
        return torch.ones(2 * len(shipped.theta), dtype=torch.bool)


@dataclass(frozen=True)
class ByParts:
    """Zero the bands with shipped θ_f ≤ 2π/L (`low`), or the others (`high`)."""

    bands: str
    train_length: int

    def removed(self, shipped: Rope) -> Tensor:
        """[d] booleans: the coordinates to zero."""
        low = shipped.theta <= 2 * math.pi / self.train_length
        return (low if self.bands == "low" else ~low).repeat(2)


@dataclass(frozen=True)
class ByGaussian:
    """Multiply by N(0, σ²) noise, element by element, or put the noise in the vector's place."""

    noise: str
    sigma: float
    seed: int

    def __call__(self, raw: Tensor, rotated: Tensor, site: Site) -> Tensor:
        """[N, heads, d] before and after rotation → [N, heads, d]."""
        draws = standard_normal(self.seed, site.layer, site.heads, site.side, site.positions, raw.shape[-1])
        return self.sigma * (draws * rotated if self.noise == "multiply" else draws)


@dataclass(frozen=True)
class Nope:
    """Leave the head unrotated."""

    def __call__(self, raw: Tensor, rotated: Tensor, site: Site) -> Tensor:
        """[N, heads, d] before and after rotation → [N, heads, d]."""
        return raw.float()


Mask = ByAll | ByParts
Rewrite = ByGaussian | Nope
Denoiser = Mask | Rewrite
