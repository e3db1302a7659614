"""Every call to a method's own code, which may be a plug-in's.

A hook gets copies, and what it returns is copied too: it may edit or keep either without reaching the model,
the engine or another method. A wrong shape, NaN or an exception becomes one line that names the plug-in.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from dope_bench._errors import DopeError
from dope_bench._methods.api.base import Denoiser, Mask, Rewrite, Rope, Scaling, Site
from dope_bench._methods.api.region import Region, ordered
from dope_bench._methods.api.registry import Entry
from dope_bench._methods.plugins import blaming

Place = Callable[[Tensor], Tensor] | None
"""A region's `query` or `key`."""

_SAMPLE = Rope(1e4 ** -(torch.arange(32) / 32), 1e4)
"""What a method is tried on, before there is a model."""


def placed(place: Place, index: Tensor) -> Tensor:
    """The positions, [N] or [N, groups], that a region's `query` or `key` gives `index` [N], in float32."""
    positions = index if place is None else torch.as_tensor(place(index.clone()))
    if positions.dim() > 2 or not positions.numel() or positions.shape[:1] not in ((), (1,), index.shape):
        raise DopeError(
            f"A region's query or key must map [N] indices to [N] or [N, groups] positions, not "
            f"{list(index.shape)} to {list(positions.shape)}."
        )
    return positions.to(torch.float32, copy=True).expand(len(index), *positions.shape[1:])


@dataclass(frozen=True)
class Hooks:
    """Calls the hooks of one scaling or denoiser, at one pair of lengths."""

    entry: Entry | None
    train_length: int
    target_length: int

    @property
    def plugin(self) -> str | None:
        """The method as messages name it, or None if it is built in."""
        entry = self.entry
        return f"method={entry.name} in {entry.origin}" if entry and entry.source else None

    def blaming(self, where: str = "") -> AbstractContextManager[None]:
        if not (self.entry and self.plugin):
            return nullcontext()
        lengths = f"at target_length={self.target_length} and train_length={self.train_length}"
        return blaming(f"{self.plugin}, {lengths}{where}", self.entry.origin)

    def resolved(self, rule: Scaling) -> Scaling:
        with self.blaming():
            resolved = rule.resolved(self.train_length, self.target_length) or Scaling()
            if not isinstance(resolved, Scaling):
                raise DopeError(f"resolved() must return a Scaling or None, not {type(resolved).__name__}.")
            return resolved

    def candidates(self, rule: Scaling | Denoiser) -> dict[str, list[Any]]:
        with self.blaming():
            found = rule.candidates(self.train_length, self.target_length)
            if not isinstance(found, Mapping) or not all(isinstance(v, list | tuple) for v in found.values()):
                raise DopeError(f"candidates() must map names of arguments to lists, not {found!r}.")
            return {name: list(dict.fromkeys(values)) for name, values in found.items()}

    def regions(self, rule: Scaling) -> tuple[Region, ...]:
        with self.blaming():
            return ordered(rule.regions(self.train_length, self.target_length))

    def embedding(self, rule: Scaling, shipped: Rope = _SAMPLE) -> Rope:
        with self.blaming():
            rope = rule.embedding(_copy(shipped), self.train_length, self.target_length)
            if not isinstance(rope, Rope):
                raise DopeError(f"embedding() must return a Rope, not {type(rope).__name__}.")
            theta = _shaped("frequencies()", rope.theta, shipped.theta.shape).to(torch.float32, copy=True)
            factor = _finite("embedding(), as its factor,", torch.as_tensor(rope.factor))
            if factor.numel() != 1:
                _shaped("embedding(), for a factor on each band,", factor, theta.shape)
            return Rope(_finite("frequencies()", theta), rope.base, deepcopy(rope.factor))

    def positions(self, place: Place, index: Tensor) -> Tensor:
        with self.blaming():
            positions = placed(place, index)
            return _finite("A region's query or key", positions) if self.plugin else positions

    def by_band(self, place: Place, index: Tensor, bands: int) -> Tensor:
        """[N, bands], or [N, 1] if all stand alike. Of g groups, band f is in number ⌊f g / bands⌋."""
        if (positions := self.positions(place, index)).dim() == 1:
            return positions[:, None]
        with self.blaming():
            if (groups := positions.shape[1]) > bands:
                raise DopeError(
                    f"A region has positions for {groups} groups, but a head has only {bands} bands."
                )
        return positions[:, torch.arange(bands) * groups // bands]

    def removed(self, mask: Mask, shipped: Rope = _SAMPLE) -> Tensor:
        with self.blaming():
            removed = _shaped("removed()", mask.removed(_copy(shipped)), (2 * len(shipped.theta),))
            if removed.dtype != torch.bool:
                raise DopeError("removed() must return booleans.")
            return removed.clone(memory_format=torch.contiguous_format)

    def rewritten(self, rewrite: Rewrite, raw: Tensor, rotated: Tensor, site: Site) -> Tensor:
        """[N, heads, d] in float32. NaN that came in, as from an overflow, is not the plug-in's fault."""
        with self.blaming(f", on a {site.side} of layer {site.layer}"):
            own = replace(site, heads=list(site.heads), positions=site.positions.clone())
            result = _shaped("__call__()", rewrite(raw.clone(), rotated.clone(), own), raw.shape)
            result = result.to(rotated.device, torch.float32, copy=True)
            return _finite("__call__()", result, rotated) if self.plugin else result


def _copy(rope: Rope) -> Rope:
    return replace(rope, theta=rope.theta.clone())


def _shaped(what: str, result: Any, shape: tuple[int, ...]) -> Tensor:
    if not isinstance(result, Tensor) or result.shape != shape:
        got = list(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise DopeError(f"{what} must return a tensor of shape {list(shape)}, not {got}.")
    return result


def _finite(what: str, result: Tensor, *inputs: Tensor) -> Tensor:
    if not result.isfinite().all() and all(given.isfinite().all() for given in inputs):
        raise DopeError(f"{what} returned NaN or infinity.")
    return result
