"""Rotation of queries and keys. Coordinate f pairs with f + d/2, as in transformers."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from dope_bench.methods.frequencies import Rope


@dataclass(frozen=True)
class Rotation:
    """The rotation of N tokens. `cos` and `sin` are [N, 1, d], float32 whatever the model's dtype."""

    cos: Tensor
    sin: Tensor

    @classmethod
    def at(cls, rope: Rope, positions: Tensor) -> Self:
        """The rotation at `positions` [N]."""
        angles = positions[:, None, None].float() * rope.theta.to(positions.device)
        cos, sin = angles.cos() * rope.factor, angles.sin() * rope.factor
        return cls(torch.cat((cos, cos), -1), torch.cat((-sin, sin), -1))

    def __call__(self, x: Tensor) -> Tensor:
        """[N, heads, d] → [N, heads, d], float32."""
        x = x.float()
        return x.roll(x.shape[-1] // 2, -1).mul_(self.sin).addcmul_(x, self.cos)
