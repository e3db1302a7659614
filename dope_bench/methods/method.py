"""A method with nothing left open: what the engine computes for a request."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields, replace
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from dope_bench.errors import DopeError
from dope_bench.methods.base import Denoiser, Head, Mask, Rewrite, Rope, Scaling, Site
from dope_bench.methods.dca import DualChunk
from dope_bench.methods.plugins import blaming
from dope_bench.methods.region import EVERY_KEY, Region, ordered
from dope_bench.methods.registry import REGISTERED, Entry

if TYPE_CHECKING:
    from dope_bench.settings import Settings

_SAMPLE = Rope(1e4 ** -(torch.arange(32) / 32), 1e4)
"""What a plug-in is tried on, before there is a model."""


def _taking_dca(cls: type[Method]) -> type[Method]:
    """0.1 knew `rule` as `dca`."""
    stock: Any = cls.__init__

    @wraps(stock)
    def init(self: Method, *args: Any, dca: DualChunk | None = None, **kwargs: Any) -> None:
        stock(self, *args, **(kwargs | {"rule": dca} if dca else kwargs))

    cls.__init__ = init  # type: ignore[method-assign]
    return cls


@_taking_dca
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
    logit_scale: str = "none"
    sources: tuple[str, ...] = ()
    """A hash of the code of each plug-in in use."""

    @classmethod
    def base(cls, settings: Settings, train_length: int, target: int, shipped_varies: bool = False) -> Self:
        """The method of `settings` without its denoising. Tries a plug-in's code, the denoiser's too."""
        if settings.logit_scale != "none" and train_length < 2:
            raise DopeError("logit_scale=logn divides by ln L. Give a train_length of 2 or more.")
        entry = settings.entries[0]
        with _blaming(entry):
            rule = entry.method(**settings.fields_of(entry, train_length, target))
            method = cls(entry.name, train_length, target, rule, shipped_varies=shipped_varies)
            method = replace(method, logit_scale=settings.logit_scale, sources=_hashes(entry))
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
        with _blaming(entry):
            denoiser = entry.method(**settings.fields_of(entry, self.train_length, self.target_length))
            if entry.source:
                _try_denoiser(denoiser)
        return replace(self, denoiser=denoiser, heads=heads, sources=self.sources + _hashes(entry))

    @property
    def alpha(self) -> float:
        return max(1.0, self.target_length / self.train_length)

    @cached_property
    def resolved(self) -> Scaling:
        """The scaling with every default filled in. Where it changes nothing, a plain one."""
        rule = self.rule or REGISTERED[self.scaling].method()
        return rule.resolved(self.train_length, self.target_length) or Scaling()

    @property
    def arguments(self) -> dict[str, Any]:
        """The scaling's arguments at this target length."""
        return _values(self.resolved)

    @property
    def dca(self) -> DualChunk | None:
        return self.resolved if isinstance(self.resolved, DualChunk) else None

    @property
    def rescales(self) -> bool:
        own = type(self.resolved)
        return own.frequencies is not Scaling.frequencies or own.embedding is not Scaling.embedding

    @cached_property
    def regions(self) -> tuple[Region, ...]:
        """Those of a full-attention layer, nearest first."""
        return ordered(self.resolved.regions(self.train_length, self.target_length))

    @property
    def moves_keys(self) -> bool:
        """Whether any key is moved or hidden."""
        return self.regions != EVERY_KEY

    @property
    def key_maps(self) -> list[Callable[[Tensor], Tensor] | None]:
        """The distinct ways in which keys are placed. Each takes a copy of the keys in the cache."""
        return list(dict.fromkeys(region.key for region in self.regions))

    def scale(self, shipped: Rope) -> Rope:
        """The frequencies of a full-attention layer."""
        if not self.rescales:
            return shipped
        rope = self.resolved.embedding(shipped, self.train_length, self.target_length)
        return replace(rope, theta=_checked("frequencies()", rope.theta, shipped.theta.shape).float())

    def query_scale(self, index: Tensor) -> Tensor | None:
        """What multiplies the queries at `index` [N] in a full-attention layer: max(1, ln(i + 1) / ln L)."""
        if self.logit_scale == "none":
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
        if self.logit_scale != "none":
            parts.append(f"{self.logit_scale}({self.train_length})")
        if self.heads:
            parts.append(f"{_spelt(self.denoiser)}{sorted(self.heads)}")
        return " ".join([*parts, *self.sources])

    def _try_scaling(self) -> None:
        self.scale(_SAMPLE)
        index = torch.arange(5) * max(self.target_length // 4, 1)
        for region in self.regions:
            for place in (region.query, region.key):
                _checked("A region's query or key", placed(place, index), index.shape)


def placed(place: Callable[[Tensor], Tensor] | None, index: Tensor) -> Tensor:
    """The positions [N] that a region's `query` or `key` gives `index` [N], in float32."""
    return (index if place is None else torch.as_tensor(place(index.clone()))).float().expand(index.shape)


def _try_denoiser(denoiser: Denoiser) -> None:
    width = 2 * len(_SAMPLE.theta)
    if isinstance(denoiser, Mask):
        if _checked("removed()", denoiser.removed(_SAMPLE), (width,)).dtype != torch.bool:
            raise DopeError("removed() must return booleans.")
    elif isinstance(denoiser, Rewrite):
        x = torch.linspace(1, 2, 6 * width).view(3, 2, width)
        _checked("__call__()", denoiser(x, x.clone(), Site(0, [0, 1], "query", torch.arange(3))), x.shape)


def _checked(what: str, result: Any, shape: tuple[int, ...]) -> Tensor:
    if not isinstance(result, Tensor) or result.shape != shape:
        got = list(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise DopeError(f"{what} must return a tensor of shape {list(shape)}, not {got}.")
    if not result.isfinite().all():
        raise DopeError(f"{what} returned NaN or infinity.")
    return result


def _blaming(entry: Entry) -> AbstractContextManager[None]:
    return blaming(f"method={entry.name} in {entry.origin}", entry.origin) if entry.source else nullcontext()


def _hashes(entry: Entry) -> tuple[str, ...]:
    return (f"{entry.name}@{entry.source.sha256[:16]}",) if entry.source else ()


def _values(method: Any) -> dict[str, Any]:
    return {field.name: getattr(method, field.name) for field in fields(method)}


def _spelt(method: Any) -> str:
    """Every field, whatever the class's own `repr` leaves out."""
    return f"{type(method).__name__}({', '.join(f'{k}={v!r}' for k, v in _values(method).items())})"
