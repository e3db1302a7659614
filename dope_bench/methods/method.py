"""`Method`: settings bound to a model and a target length, which is what the engine computes for a request.

Every call to a method's hooks is made here. A hook gets copies, and its result is copied too, so it may edit
or keep either. An exception or a wrong shape becomes one line that names the plug-in.
"""

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import pairwise, product
from typing import Any, Self

import torch
from torch import Tensor

from dope_bench.errors import DopeError
from dope_bench.methods.base import Denoiser, Head, Mask, Region, Rewrite, Rope, Scaling, Site
from dope_bench.methods.dope import ByGaussian, Nope
from dope_bench.methods.registry import REGISTERED, Entry, blaming
from dope_bench.methods.settings import Settings

PositionMap = Callable[[Tensor], Tensor | float] | None
"""A region's `query` or `key`."""

_SAMPLE = Rope(1e4 ** -(torch.arange(32, dtype=torch.float32, device="cpu") / 32), 1e4)
"""What a plug-in is tried on before there is a model."""
_KEYED_BY_ARGUMENTS = ("dca", "self_extend", "jet_long", "rerope", "string", "lampe")
"""Their resolved arguments fix their regions, so their keys need no lengths."""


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
    rope_varies: bool = False
    """Whether the checkpoint's own frequencies depend on the target length."""
    logit_scale: str | float = "none"
    entries: tuple[Entry, ...] = field(default=(), repr=False)
    """Where the scaling and the denoiser come from."""
    outputs: tuple[tuple[int | None, str], ...] = field(default=(), repr=False)
    """Hashes of what plug-ins compute on the model: a scaling's under None, and a denoiser's by layer."""

    @classmethod
    def base(cls, settings: Settings, train_length: int, target: int, rope_varies: bool = False) -> Self:
        """The method of `settings` without its denoising. Tries plug-ins on a sample, so they fail early."""
        if settings.logit_scale == "logn" and train_length < 2:
            raise DopeError("logit_scale=logn divides by ln L. Give a train_length of 2 or more.")
        entry = settings.entries[0]
        method = cls(entry.name, train_length, target, rope_varies=rope_varies, entries=(entry,))
        method = replace(method, rule=method._build(entry, settings), logit_scale=settings.logit_scale)
        if method.regions and entry.source:  # Asking for the regions checks any method's sizes.
            method.hash_scaling([_SAMPLE], 5)
        if settings.is_dope and settings.entries[1].source:
            method.denoising(settings, ((0, 0), (0, 1))).hash_denoiser(0, _SAMPLE, 64, "cpu")
        return method

    @classmethod
    def pretrained(cls, length: int) -> Self:
        """The pretrained model as it is, for a request of this length."""
        return cls("rope", length, length)

    def denoising(self, settings: Settings, heads: tuple[Head, ...]) -> Self:
        """This method, with the denoiser of `settings` on `heads`."""
        denoiser = self._build(entry := settings.entries[1], settings)
        return replace(self, denoiser=denoiser, heads=heads, entries=(self.entries[0], entry))

    def _build(self, entry: Entry, settings: Settings) -> Any:
        lengths = {"train_length": self.train_length, "target_length": self.target_length}
        values = settings.own_arguments | lengths
        with self._blaming([entry]):
            return entry.method(**{argument.field: values[argument.name] for argument in entry.arguments})

    def _blaming(self, entries: Iterable[Entry], where: str = "") -> AbstractContextManager[None]:
        """Name the plug-in among `entries`, if there is one, in whatever the block raises."""
        if not (entry := next((entry for entry in entries if entry.source), None)):
            return nullcontext()
        lengths = f"target_length={self.target_length} and train_length={self.train_length}"
        return blaming(f"method={entry.name} in {entry.origin}, at {lengths}{where}", entry.origin)

    @property
    def plugins(self) -> list[str]:
        """The plug-ins in use, as messages name them."""
        return [f"method={entry.name} in {entry.origin}" for entry in self.entries if entry.source]

    @property
    def alpha(self) -> float:
        return max(1.0, self.target_length / self.train_length)

    @cached_property
    def resolved(self) -> Scaling:
        """The scaling with every default filled in. Where it changes nothing, a plain one."""
        rule = self.rule or REGISTERED[self.scaling].method()
        with self._blaming(self.entries[:1]):
            resolved = rule.resolved(self.train_length, self.target_length) or Scaling()
            if not isinstance(resolved, Scaling):
                raise DopeError(f"resolved() must return a Scaling or None, not {type(resolved).__name__}.")
        return resolved

    @property
    def arguments(self) -> dict[str, Any]:
        """The scaling's arguments at this target length."""
        return {own.name: getattr(self.resolved, own.name) for own in fields(self.resolved)}

    def candidates(self, rule: Scaling | Denoiser) -> dict[str, list[Any]]:
        """What a search may try for the arguments of `rule`, which is this method's scaling or denoiser."""
        with self._blaming(self.entries[1:] if isinstance(rule, Denoiser) else self.entries[:1]):
            found = rule.candidates(self.train_length, self.target_length)
            if not isinstance(found, Mapping) or not all(isinstance(v, list | tuple) for v in found.values()):
                raise DopeError(f"candidates() must map names of arguments to lists, not {found!r}.")
            return {name: list(dict.fromkeys(values)) for name, values in found.items()}

    @property
    def rescales(self) -> bool:
        own = type(self.resolved)
        return own.frequencies is not Scaling.frequencies or own.embedding is not Scaling.embedding

    def scale(self, pretrained: Rope) -> Rope:
        """The rotary embedding of a full-attention layer."""
        if not self.rescales:
            return pretrained
        with self._blaming(self.entries[:1]):
            rope = self.resolved.embedding(deepcopy(pretrained), self.train_length, self.target_length)
            if not isinstance(rope, Rope):
                raise DopeError(f"embedding() must return a Rope, not {type(rope).__name__}.")
            theta = _shaped("frequencies()", rope.theta, pretrained.theta.shape)
            if (factor := torch.as_tensor(rope.factor)).numel() != 1:
                _shaped("embedding(), for a factor on each band,", factor, theta.shape)
            return Rope(theta.to(torch.float32, copy=True), rope.base, deepcopy(rope.factor))

    @cached_property
    def regions(self) -> tuple[Region, ...]:
        """Those of a full-attention layer, nearest first."""
        rule = self.resolved
        with self._blaming(self.entries[:1]):
            return _ordered(rule.regions(self.train_length, self.target_length))

    @property
    def moves_keys(self) -> bool:
        """Whether any key is moved or hidden."""
        return self.regions != (Region(0, None),)

    @property
    def key_maps(self) -> list[PositionMap]:
        """The regions' distinct `key` functions. Each takes a copy of the keys in the KV cache."""
        return list(dict.fromkeys(region.key for region in self.regions))

    def positions(self, mapping: PositionMap, index: Tensor, bands: int | None = None) -> Tensor:
        """What a region's `query` or `key` makes of `index` [N]: [N, 1], or its groups over [N, bands]."""
        with self._blaming(self.entries[:1]):
            found = index if mapping is None else torch.as_tensor(mapping(index.clone()))
            if found.dim() > 2 or not found.numel() or found.shape[:1] not in ((), (1,), index.shape):
                shapes = f"{list(index.shape)} to {list(found.shape)}"
                raise DopeError(f"A region's query or key must map [N] to [N] or [N, groups], not {shapes}.")
            groups = found.shape[1] if found.dim() == 2 else 1
            if bands and groups > bands:
                raise DopeError(f"A region has {groups} groups, but a head has only {bands} bands.")
        found = found.to(torch.float32, copy=True).reshape(-1, groups).expand(len(index), groups)
        return found[:, torch.arange(bands) * groups // bands] if bands and groups > 1 else found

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

    def removed(self, pretrained: Rope) -> Tensor:
        """[d] booleans: the coordinates that the denoiser, a `Mask`, zeroes."""
        assert isinstance(self.denoiser, Mask)
        with self._blaming(self.entries[1:]):
            removed = self.denoiser.removed(deepcopy(pretrained))
            if _shaped("removed()", removed, (2 * len(pretrained.theta),)).dtype != torch.bool:
                raise DopeError("removed() must return booleans.")
        return removed.clone(memory_format=torch.contiguous_format)

    def rewritten(self, raw: Tensor, rotated: Tensor, site: Site) -> Tensor:
        """[N, heads, d] in float32: what the denoiser, a `Rewrite`, makes of these vectors."""
        assert isinstance(self.denoiser, Rewrite)
        own = replace(site, heads=list(site.heads), positions=site.positions.clone())
        with self._blaming(self.entries[1:], f", on a {site.side} of layer {site.layer}"):
            result = _shaped("__call__()", self.denoiser(raw.clone(), rotated.clone(), own), raw.shape)
            # Not for DoPE's own, which run in CUDA graphs and so cannot wait for the device.
            if self.rewrites_by_region and not result.isfinite().all() and rotated.isfinite().all():
                raise DopeError("__call__() returned NaN or infinity.")
        return result.to(rotated.device, torch.float32, copy=True)

    @property
    def rewrites_by_region(self) -> bool:
        """Whether rewritten keys take a copy for each region. DoPE's rewrites treat all regions alike."""
        return isinstance(self.denoiser, Rewrite) and type(self.denoiser) not in (ByGaussian, Nope)

    def key(self) -> str:
        """Equal for methods that compute the same thing, as `rope` and `pi` do at α = 1.

        Stored replies and spectra are found by it, so its form cannot change.
        """
        sources = [f"{entry.name}@{entry.source.sha256[:16]}" for entry in self.entries if entry.source]
        by_length = sources or self.rescales or (self.moves_keys and self.scaling not in _KEYED_BY_ARGUMENTS)
        parts = [f"{self.scaling}({self.target_length}/{self.train_length})" if by_length else "rope"]
        if self.rope_varies:
            parts.append(f"shipped({self.target_length})")
        if self.arguments:
            parts.append(_full_repr(self.resolved))
        if self.logit_scale == "logn":
            parts.append(f"logn({self.train_length})")
        if self.logit_factor != 1:
            parts.append(f"logits({self.logit_factor:.12g})")
        if self.heads:
            parts.append(f"{_full_repr(self.denoiser)}{sorted(self.heads)}")
        layers = {None, *(layer for layer, _ in self.heads)}
        return " ".join([*parts, *sources, *(digest for at, digest in self.outputs if at in layers)])

    def hash_scaling(self, pretrained: Iterable[Rope], count: int) -> str:
        """Run the scaling on these embeddings and on `count` positions. Check and hash what it gives."""
        outputs, index = [], self._spread(count)
        for rope in map(self.scale, pretrained):
            outputs += [rope.theta, torch.as_tensor(rope.factor)]
        for region in self.regions:
            bounds = torch.tensor([region.start, region.stop or -1])
            outputs += [bounds, self.positions(region.query, index), self.positions(region.key, index)]
        with self._blaming(self.entries[:1]):
            return _hash(outputs, "A frequency, factor or position")

    def hash_denoiser(self, layer: int, pretrained: Rope, width: int, device: Any) -> str:
        """Run the denoiser on fixed vectors for one layer's heads. Check and hash what it gives."""
        if isinstance(self.denoiser, Mask):
            return _hash([self.removed(pretrained)], "A mask")
        heads, index = sorted(head for at, head in self.heads if at == layer), self._spread(64).to(device)
        uniform = torch.rand(2, len(index), len(heads), width, generator=torch.Generator().manual_seed(0))
        raw, rotated = (8 * uniform - 4).to(device)
        sites = product(("query", "key"), range(len(self.regions)))
        outputs = [self.rewritten(raw, rotated, Site(layer, heads, side, index, at)) for side, at in sites]
        with self._blaming(self.entries[1:]):
            return _hash(outputs, f"A vector of layer {layer}")

    def _spread(self, count: int) -> Tensor:
        return torch.arange(count) * (self.target_length - 1) // max(count - 1, 1)


def _ordered(regions: Any) -> tuple[Region, ...]:
    """Nearest first. Refuses regions that overlap, or that hide a token from itself."""
    if not isinstance(regions, list | tuple) or not all(isinstance(region, Region) for region in regions):
        raise DopeError(f"regions() must return a list of Region, not {regions!r}.")
    for region in regions:
        name = f"Region({region.start}, {region.stop})"
        sizes = [size for size in (region.stop, region.block, region.first_keys) if size is not None]
        if not all(isinstance(size, int) for size in (region.start, *sizes)):
            raise DopeError(f"{name} has a bound that is no whole number. Divide with //.")
        if min(sizes) < 1 or not 0 <= region.start < (region.stop or math.inf):
            raise DopeError(f"{name} holds no keys. Give 0 ≤ start < stop, and sizes of 1 or more.")
    regions = sorted(regions, key=lambda region: region.start)
    if not regions or regions[0].start != 0 or regions[0].first_keys is not None:
        raise DopeError("The first region must start at 0, with no first_keys, so that a token sees itself.")
    for near, far in pairwise(regions):
        both = f"The regions that start at {near.start} and {far.start}"
        if near.block != far.block:
            raise DopeError(f"{both} count in different blocks. Give both the same.")
        if near.stop is None or near.stop > far.start:
            raise DopeError(f"{both} overlap. Stop the first at {far.start}.")
    return tuple(regions)


def _shaped(what: str, result: Any, shape: tuple[int, ...]) -> Tensor:
    if not isinstance(result, Tensor) or result.shape != shape:
        got = list(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise DopeError(f"{what} must return a tensor of shape {list(shape)}, not {got}.")
    return result


def _hash(outputs: list[Tensor], what: str) -> str:
    if not all(output.isfinite().all() for output in outputs):
        raise DopeError(f"{what} is NaN or infinite.")
    content = b"".join(output.detach().cpu().double().numpy().tobytes() for output in outputs)
    return hashlib.sha256(content).hexdigest()[:16]


def _full_repr(rule: Any) -> str:
    """Every field, whatever the class's own `repr` leaves out."""
    values = (f"{own.name}={getattr(rule, own.name)!r}" for own in fields(rule))
    return f"{type(rule).__name__}({', '.join(values)})"
