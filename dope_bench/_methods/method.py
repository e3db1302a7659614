"""A method with nothing left open: what the engine computes for a request."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from dope_bench._errors import DopeError
from dope_bench._methods.api.base import Denoiser, Head, Mask, Rewrite, Rope, Scaling, Site
from dope_bench._methods.api.region import EVERY_KEY, Region
from dope_bench._methods.api.registry import REGISTERED, Entry
from dope_bench._methods.hooks import Hooks
from dope_bench._methods.settings import Settings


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
