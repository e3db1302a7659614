"""A method bound to a model and a length: what the engine computes for a request.

A hook gets copies, and what it returns is copied too: it may edit or keep either without reaching the model,
the engine or another method. A wrong shape, NaN or an exception becomes one line that names the plug-in.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from dope_bench.errors import DopeError
from dope_bench.methods.base import (
    EVERY_KEY,
    Denoiser,
    Head,
    Mask,
    Region,
    Rewrite,
    Rope,
    Scaling,
    Site,
    ordered,
)
from dope_bench.methods.registry import REGISTERED, Entry, blaming
from dope_bench.methods.settings import Settings

# Every call to a method's own code, which may be a plug-in's.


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


# A method with nothing left open: what the engine computes for a request.


@dataclass(frozen=True)
class Method:
    scaling: str
    train_length: int
    target_length: int
    rule: Scaling | None = None
    """The scaling with its arguments. None stands for the one named, at its defaults."""
    denoiser: Denoiser | None = None
    heads: tuple[Head, ...] = ()
    """In rank order."""
    shipped_varies: bool = False
    """Whether the checkpoint's own frequencies depend on the target length."""
    logit_scale: str | float = "none"
    sources: tuple[str, ...] = ()
    """A hash of the code of each plug-in in use."""
    outputs: tuple[tuple[int | None, str], ...] = field(default=(), repr=False)
    """Hashes of what plug-ins compute on the model: a scaling's under None, and a denoiser's by layer."""
    _scaling_entry: Entry | None = field(default=None, compare=False, repr=False)
    _denoiser_entry: Entry | None = field(default=None, compare=False, repr=False)

    @classmethod
    def base(cls, settings: Settings, train_length: int, target: int, shipped_varies: bool = False) -> Self:
        """The method of `settings` without its denoising. Tries a plug-in's code, the denoiser's too."""
        if settings.logit_scale == "logn" and train_length < 2:
            raise DopeError("logit_scale=logn divides by ln L. Give a train_length of 2 or more.")
        entry = settings.entries[0]
        with Hooks(entry, train_length, target).blaming():
            rule = entry.method(**settings.fields_of(entry, train_length, target))
        method = cls(entry.name, train_length, target, rule, shipped_varies=shipped_varies)
        method = replace(
            method, logit_scale=settings.logit_scale, sources=_hashes(entry), _scaling_entry=entry
        )
        method._try_scaling()
        if settings.is_dope and settings.entries[1].source:
            method.denoising(settings, ())
        return method

    @classmethod
    def as_shipped(cls, length: int) -> Self:
        """The checkpoint as it is, for a request of this length."""
        return cls("rope", length, length)

    def denoising(self, settings: Settings, heads: tuple[Head, ...]) -> Self:
        """This method, with the denoiser of `settings` on `heads`."""
        entry = settings.entries[1]
        hooks = Hooks(entry, self.train_length, self.target_length)
        with hooks.blaming():
            denoiser = entry.method(**settings.fields_of(entry, self.train_length, self.target_length))
        if entry.source:
            _try_denoiser(hooks, denoiser)
        sources = self.sources + _hashes(entry)
        return replace(self, denoiser=denoiser, heads=heads, sources=sources, _denoiser_entry=entry)

    @property
    def _scaling_hooks(self) -> Hooks:
        return Hooks(self._scaling_entry, self.train_length, self.target_length)

    @property
    def _denoiser_hooks(self) -> Hooks:
        return Hooks(self._denoiser_entry, self.train_length, self.target_length)

    @property
    def alpha(self) -> float:
        return max(1.0, self.target_length / self.train_length)

    @cached_property
    def resolved(self) -> Scaling:
        """The scaling with every default filled in. Where it changes nothing, a plain one."""
        return self._scaling_hooks.resolved(self.rule or REGISTERED[self.scaling].method())

    @property
    def arguments(self) -> dict[str, Any]:
        """The scaling's arguments at this target length."""
        return _values(self.resolved)

    @property
    def rescales(self) -> bool:
        own = type(self.resolved)
        return own.frequencies is not Scaling.frequencies or own.embedding is not Scaling.embedding

    @cached_property
    def regions(self) -> tuple[Region, ...]:
        """Those of a full-attention layer, nearest first."""
        return self._scaling_hooks.regions(self.resolved)

    @property
    def moves_keys(self) -> bool:
        """Whether any key is moved or hidden."""
        return self.regions != EVERY_KEY

    @property
    def key_maps(self) -> list[Callable[[Tensor], Tensor] | None]:
        """The distinct ways in which keys are placed. Each takes a copy of the keys in the cache."""
        return list(dict.fromkeys(region.key for region in self.regions))

    @property
    def rewrites_by_region(self) -> bool:
        """Whether rewritten keys take a copy for each region. Our own denoisers treat all regions alike."""
        return isinstance(self.denoiser, Rewrite) and self._denoiser_hooks.plugin is not None

    def scale(self, shipped: Rope) -> Rope:
        """The frequencies of a full-attention layer."""
        return self._scaling_hooks.embedding(self.resolved, shipped) if self.rescales else shipped

    def positions(self, place: Place, index: Tensor, bands: int) -> Tensor:
        return self._scaling_hooks.by_band(place, index, bands)

    def removed(self, rope: Rope) -> Tensor:
        assert isinstance(self.denoiser, Mask)
        return self._denoiser_hooks.removed(self.denoiser, rope)

    def rewritten(self, raw: Tensor, rotated: Tensor, site: Site) -> Tensor:
        assert isinstance(self.denoiser, Rewrite)
        return self._denoiser_hooks.rewritten(self.denoiser, raw, rotated, site)

    def candidates(self, rule: Scaling | Denoiser) -> dict[str, list[Any]]:
        return (self._denoiser_hooks if isinstance(rule, Denoiser) else self._scaling_hooks).candidates(rule)

    @property
    def plugins(self) -> list[str]:
        return [hooks.plugin for hooks in (self._scaling_hooks, self._denoiser_hooks) if hooks.plugin]

    @property
    def logit_factor(self) -> float:
        """What multiplies every logit of a full-attention layer. For `yarn`, (1 + 0.1 ln α)²."""
        if isinstance(self.logit_scale, str):
            return (1 + 0.1 * math.log(self.alpha)) ** 2 if self.logit_scale == "yarn" else 1.0
        return self.logit_scale

    def query_scale(self, index: Tensor) -> Tensor | None:
        """What multiplies the queries at `index` [N] besides. For `logn`, max(1, ln(i + 1) / ln L)."""
        if self.logit_scale != "logn":
            return None
        return ((index + 1).double().log() / math.log(self.train_length)).clamp(min=1).float()

    def key(self) -> str:
        """Equal for methods that compute the same thing, as `rope` and `pi` do at α = 1.

        Stored replies and spectra are found by it, so its form cannot change.
        """
        by_length = self.rescales or self.sources
        parts = [f"{self.scaling}({self.target_length}/{self.train_length})" if by_length else "rope"]
        if self.shipped_varies:
            parts.append(f"shipped({self.target_length})")
        if self.arguments:
            parts.append(_spelt(self.resolved))
        if self.logit_scale == "logn":
            parts.append(f"logn({self.train_length})")
        if self.logit_factor != 1:
            parts.append(f"logits({self.logit_factor:.12g})")
        if self.heads:
            parts.append(f"{_spelt(self.denoiser)}{sorted(self.heads)}")
        layers = {None, *(layer for layer, _ in self.heads)}
        return " ".join([*parts, *self.sources, *(digest for at, digest in self.outputs if at in layers)])

    def _try_scaling(self) -> None:
        hooks = self._scaling_hooks
        hooks.embedding(self.resolved)
        index = torch.arange(5) * (self.target_length - 1) // 4
        for region in self.regions:
            for place in (region.query, region.key):
                hooks.positions(place, index)


def _try_denoiser(hooks: Hooks, denoiser: Denoiser) -> None:
    if isinstance(denoiser, Mask):
        hooks.removed(denoiser)
    elif isinstance(denoiser, Rewrite):
        x = torch.linspace(1, 2, 6 * 64).view(3, 2, 64)
        hooks.rewritten(denoiser, x, x, Site(0, [0, 1], "query", torch.arange(3)))


def _hashes(entry: Entry) -> tuple[str, ...]:
    return (f"{entry.name}@{entry.source.sha256[:16]}",) if entry.source else ()


def _values(method: Any) -> dict[str, Any]:
    return {own.name: getattr(method, own.name) for own in fields(method)}


def _spelt(method: Any) -> str:
    """Every field, whatever the class's own `repr` leaves out."""
    return f"{type(method).__name__}({', '.join(f'{k}={v!r}' for k, v in _values(method).items())})"
