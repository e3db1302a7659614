"""Regions of keys, each with its own positions for the query and the key."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from dope_bench._errors import DopeError

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Region:
    """The keys j of query i with start ≤ i − j < stop. A `stop` of None is no end.

    `query` and `key` map a tensor of indices to positions, which may be fractions. None leaves them.
    They may also give [N, g]: a position for each of g equal groups of bands, the fastest first.
    Regions that have the same `key` object share their cached keys.
    """

    start: int
    stop: int | None
    query: Callable[[Tensor], Tensor] | None = None
    key: Callable[[Tensor], Tensor] | None = None
    _: KW_ONLY
    block: int = 1
    """Distance is counted in blocks of this many tokens, as ⌊i/block⌋ − ⌊j/block⌋."""
    first_keys: int | None = None
    """If given, only the keys with j < first_keys."""

    def keys_of(self, index: Any) -> tuple[Any, Any]:
        """For an array or tensor of query indices, each one's keys as [low, high). Empty if high ≤ low."""
        after = (index // self.block + 1) * self.block
        low = index * 0 if self.stop is None else (after - self.stop * self.block).clip(min=0)
        high = (after - self.start * self.block).clip(max=index + 1)
        return low, high if self.first_keys is None else high.clip(max=self.first_keys)


EVERY_KEY = (Region(0, None),)


def ordered(regions: Sequence[Region]) -> tuple[Region, ...]:
    """Nearest first. Refuses regions that overlap, or that hide a token from itself."""
    if not isinstance(regions, list | tuple) or not all(isinstance(region, Region) for region in regions):
        raise DopeError(f"regions() must return a list of Region, not {regions!r}.")
    for region in regions:
        sizes = [size for size in (region.stop, region.block, region.first_keys) if size is not None]
        if not all(isinstance(size, int) for size in (region.start, *sizes)):
            raise DopeError(f"{_named(region)} has a bound that is no whole number. Divide with //.")
        if region.start < 0 or min(sizes) < 1 or (region.stop is not None and region.stop <= region.start):
            raise DopeError(f"{_named(region)} holds no keys. Give 0 ≤ start < stop, and sizes of 1 or more.")
    regions = sorted(regions, key=lambda region: region.start)
    if not regions or regions[0].start != 0 or regions[0].first_keys is not None:
        raise DopeError("the first region must start at 0, with no first_keys, so that a token sees itself.")
    for near, far in pairwise(regions):
        if near.block != far.block:
            raise DopeError(
                f"{_named(near)} and {_named(far)} count in different blocks. Give both the same."
            )
        if near.stop is None or near.stop > far.start:
            raise DopeError(f"{_named(near)} and {_named(far)} overlap. Stop the first at {far.start}.")
    return tuple(regions)


def _named(region: Region) -> str:
    return f"Region({region.start}, {region.stop})"
