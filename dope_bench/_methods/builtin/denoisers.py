"""What DoPE (Xiong et al., 2025) does to a chosen head."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from dope_bench._methods.api.arguments import argument, one_of, parse_number
from dope_bench._methods.api.base import Denoiser, Mask, Rewrite, Rope, Site
from dope_bench._methods.api.registry import register_method

if TYPE_CHECKING:
    from torch import Tensor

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
        from dope_bench._methods.builtin.noise import standard_normal

        draws = standard_normal(self.seed, site.layer, site.heads, site.side, site.positions, raw.shape[-1])
        return self.sigma * (draws * rotated if self.noise == "multiply" else draws)


@register_method("dope_nope")
@dataclass(frozen=True)
class Nope(Rewrite):
    """Leave the head unrotated."""

    def __call__(self, raw: Tensor, rotated: Tensor, site: Site) -> Tensor:
        return raw.float()
