"""Rotation of queries and keys. Coordinate f pairs with f + d/2, or if interleaved 2f with 2f + 1."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from dope_bench.methods.base import Rope


@dataclass(frozen=True)
class Rotation:
    """The rotation of N tokens. `cos` and `sin` are [..., N, 1, d], float32 whatever the model's dtype."""

    cos: Tensor
    sin: Tensor
    interleaved: bool = False

    @classmethod
    def at(cls, rope: Rope, positions: Tensor, interleaved: bool = False) -> Self:
        """The rotation at `positions` [..., N]."""
        return cls.by_band(rope, positions[..., None], interleaved)

    @classmethod
    def by_band(cls, rope: Rope, positions: Tensor, interleaved: bool = False) -> Self:
        """At `positions` [..., N, d/2 or 1]. A band that does not rotate gets no attention factor."""
        theta = rope.theta.to(positions.device)
        angles, factor = positions[..., None, :].float() * theta, torch.where(theta == 0, 1.0, rope.factor)
        cos, sin = angles.cos() * factor, angles.sin() * factor
        return cls(paired(cos, cos, interleaved), paired(-sin, sin, interleaved), interleaved)

    def __call__(self, x: Tensor) -> Tensor:
        """[N, heads, width] → [..., N, heads, width], float32. Coordinates past the first d stay."""
        x, width = x.float(), self.cos.shape[-1]
        if x.shape[-1] > width:
            rotated = self(x[..., :width])
            return torch.cat((rotated, x[..., width:].expand(*rotated.shape[:-1], -1)), -1)
        partner = (
            x.unflatten(-1, (-1, 2)).flip(-1).flatten(-2) if self.interleaved else x.roll(width // 2, -1)
        )
        return (partner * self.sin).addcmul_(x, self.cos)


def paired(first: Tensor, second: Tensor, interleaved: bool) -> Tensor:
    """A value for each band's first and second coordinate, [..., d/2] twice → [..., d]."""
    return torch.stack((first, second), -1 if interleaved else -2).flatten(-2)
