"""The classes that a method extends. A method is a frozen dataclass, and its fields are its arguments."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

from dope_bench._methods.api.region import EVERY_KEY, Region

if TYPE_CHECKING:
    from torch import Tensor

Head = tuple[int, int]
"""A query head, as (layer, head), both counted from 0."""
Candidates = Mapping[str, Sequence[Any]]
"""Values for some arguments, by name."""


@dataclass(frozen=True, eq=False)
class Rope:
    """One layer's rotary embedding."""

    theta: Tensor
    """[d/2] radians per position, float32."""
    base: float
    """The checkpoint's `rope_theta`."""
    factor: float = 1.0
    """Multiplies rotated queries and keys alike."""


@dataclass(frozen=True)
class Scaling:
    """Places the tokens of full-attention layers. Override what the method changes."""

    def frequencies(self, theta: Tensor, train_length: int, target_length: int) -> Tensor:
        """[d/2] shipped frequencies → [d/2]."""
        return theta

    def embedding(self, shipped: Rope, train_length: int, target_length: int) -> Rope:
        """In place of `frequencies`, for a method that needs the base or sets an attention factor."""
        return replace(shipped, theta=self.frequencies(shipped.theta.clone(), train_length, target_length))

    def regions(self, train_length: int, target_length: int) -> Sequence[Region]:
        """Which keys a query sees, and where both stand. One softmax spans all regions."""
        return EVERY_KEY

    def resolved(self, train_length: int, target_length: int) -> Self | None:
        """This method with the defaults filled in that depend on the lengths; None if it changes nothing."""
        return self

    def candidates(self, train_length: int, target_length: int) -> Candidates:
        """What a search may try for each argument, in rising order. It is asked of the resolved default."""
        return {}


@dataclass(frozen=True)
class Denoiser:
    """Changes the chosen heads, on top of a base method. Extend `Mask` or `Rewrite`."""

    def candidates(self, train_length: int, target_length: int) -> Candidates:
        """What a search tries, in this order. The default has a choice of heads from the paper's Table 1."""
        return {"criterion": ["post_ntk_key"], "entropy": [8], "order": ["desc"], "num_heads": [1, 3]}


@dataclass(frozen=True)
class Mask(Denoiser, ABC):
    """Zeroes coordinates.

    That is done in Q alone, which gives the same logits as in Q and K and leaves the keys to the heads
    that share them.
    """

    @abstractmethod
    def removed(self, shipped: Rope) -> Tensor:
        """[d] booleans: the coordinates to zero, with band f at f and f + d/2."""


@dataclass(frozen=True)
class Site:
    """Which vectors a `Rewrite` is given: `side` is "query" or "key", `positions` is [N]."""

    layer: int
    heads: Sequence[int]
    side: str
    positions: Tensor
    region: int = 0
    """The number of the base method's region that they are rotated for, from 0 for the nearest keys."""


@dataclass(frozen=True)
class Rewrite(Denoiser, ABC):
    """Maps queries and keys to new ones, token by token. Its heads get cached keys of their own."""

    @abstractmethod
    def __call__(self, raw: Tensor, rotated: Tensor, site: Site) -> Tensor:
        """[N, heads, d] before and after rotation → [N, heads, d]."""
