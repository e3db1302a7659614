"""Apply a method to one forward pass: rotate and denoise each layer's queries and keys."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from dope_bench.engine.architecture import Architecture, Layer
from dope_bench.engine.device import send
from dope_bench.engine.rotation import Rotation, paired
from dope_bench.methods.base import Mask, Region, Rewrite, Rope, Site
from dope_bench.methods.method import Method

T = TypeVar("T")
HeadGroupId = tuple[int, bool]
"""Names a head group: a layer, and whether these are its rewritten heads."""
Target = tuple[Tensor, Tensor]
"""Where keys and values go: a tensor [C, G, slots, d], and each token's slot [N]."""
Store = Callable[[HeadGroupId, int | None, int, Tensor], Target]
"""(head group, window, C, its values [N, G, d]) → its target."""
Encode = Callable[[Tensor, Tensor, Tensor, Rotation, Rotation, Tensor, Target], Tensor]


class AttentionSpec(NamedTuple):
    """All that the plan of a head group's attention depends on, besides its table."""

    window: int | None
    regions: tuple[Region, ...]
    copies: tuple[int, ...]
    """For each region, which copy of the keys it reads."""
    kv_heads: int
    repeats: int
    """R, the query heads that read each key-value head."""
    width: int
    softcap: float | None
    device: torch.device
    dtype: torch.dtype


@dataclass(frozen=True)
class HeadGroup:
    """A head group, which attends together: a whole layer, or (R = 1) the heads with rewritten keys."""

    id: HeadGroupId
    spec: AttentionSpec
    queries: Tensor
    """[G, regions, N, R, d], scaled."""
    kv: Tensor
    """[C, G, slots, d]: a copy of the keys for each distinct map of their positions, and last the values."""
    heads: Tensor | None = None
    sinks: Tensor | None = None
    """[G × R] logits that join the softmax and carry no value."""


def is_scaled(layer: Layer) -> bool:
    """Whether a scaling acts on the layer. It spares sliding layers, which never see a long distance."""
    return layer.attends and layer.rotates and layer.window is None


def cached_numbers(layer: Layer, method: Method, chosen: int) -> int:
    """How many numbers a layer caches for each token, if `chosen` of its heads are denoised."""
    copies = len(method.key_maps) if is_scaled(layer) else 1
    own_copies = len(method.regions) if method.rewrites_by_region and is_scaled(layer) else copies
    rewritten = chosen if isinstance(method.denoiser, Rewrite) else 0
    return (layer.key_heads * (1 + copies) + rewritten * (1 + own_copies)) * layer.width


def encode(
    q: Tensor, k: Tensor, v: Tensor, q_rotation: Rotation, k_rotation: Rotation, scale: Tensor, target: Target
) -> Tensor:
    """Rotate queries [N, H, d] and keys [N, G, d] for all regions, and go on as `store_rotated`."""
    return store_rotated(q_rotation(q), k_rotation(k), v, scale, target)


def store_rotated(queries: Tensor, keys: Tensor, v: Tensor, scale: Tensor, target: Target) -> Tensor:
    """Store keys [C − 1, N, G, d] and values. Returns queries [regions, N, H, d] × `scale` [N], regrouped."""
    kv = torch.cat((keys, v[None]), out=v.new_empty(len(keys) + 1, *v.shape))
    target[0].index_copy_(2, target[1], kv.transpose(1, 2))
    queries = queries.unflatten(2, (v.shape[1], -1)).permute(2, 0, 1, 3, 4)
    return torch.mul(queries, scale[:, None, None], out=v.new_empty(queries.shape))


def unpooled(group: HeadGroupId, window: int | None, copies: int, v: Tensor) -> Target:
    """A `Store` that gives these tokens a tensor of their own."""
    return v.new_empty(copies, *v.transpose(0, 1).shape), torch.arange(len(v), device=v.device)


class Memo(dict[Any, Any]):
    def of(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self:
            self[key] = make()
        return self[key]


class Encoding:
    """A method on a model: what stays the same from pass to pass, kept on the device that needs it."""

    def __init__(self, architecture: Architecture, method: Method, length: int, fused: Encode) -> None:
        """The method starts from the checkpoint's frequencies for `length` tokens."""
        self.architecture, self.method, self._length, self.encode = architecture, method, length, fused
        self.key_maps = tuple(method.key_maps)
        self.copies = tuple(self.key_maps.index(region.key) for region in method.regions)
        self._constants = Memo()

    def rope(self, layer: Layer, pretrained: bool, device: torch.device) -> Rope:
        def make() -> Rope:
            rope = self.architecture.pretrained_rope(layer.kind, self._length)
            rope = rope if pretrained else self.method.scale(rope)
            factor: Any = torch.as_tensor(rope.factor, dtype=torch.float32).to(device)
            return replace(rope, theta=rope.theta.to(device), factor=factor)

        return self._constants.of((Rope, layer.kind, pretrained, device), make)

    def chosen(self, index: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """A layer's denoised heads [heads], and which of their coordinates change [d]: some that rotate."""

        def make() -> tuple[Tensor, Tensor]:
            layer = self.architecture.layers[index]
            changed = torch.zeros(layer.width, dtype=torch.bool)
            changed[list(layer.rotating)] = True
            if isinstance(self.method.denoiser, Mask):
                rope = self.architecture.pretrained_rope(layer.kind, self._length)
                bands = self.method.removed(rope).view(2, -1)
                changed[: bands.numel()] &= paired(bands[0], bands[1], layer.interleaved)
            return torch.tensor(self.heads(index), device=device) - layer.first_head, changed.to(device)

        return self._constants.of((index, device), make)

    def heads(self, index: int) -> list[int]:
        layer = self.architecture.layers[index]
        return [h for n, h in self.method.heads if n == index and 0 <= h - layer.first_head < layer.heads]


class Encoder:
    """Rotates and denoises queries and keys as a method says, for the N tokens of one forward pass."""

    def __init__(self, encoding: Encoding, positions: Tensor) -> None:
        self.encoding, self.positions = encoding, positions
        self.architecture, self.method = encoding.architecture, encoding.method
        self.inputs, self.derived = Memo(), Memo()
        """What the pass sent to a device, by the arguments of `sent`; and what was computed from it there."""

    def sent(self, what: Any, device: torch.device) -> Tensor:
        """The "positions", the queries' "scale", or for (maps, bands) the positions that each map gives."""

        def make() -> Any:
            if isinstance(what, str):
                return self.positions if what == "positions" else self.method.query_scale(self.positions)
            each = [self.method.positions(place, self.positions, what[1]) for place in what[0]]
            return torch.stack(torch.broadcast_tensors(*each))

        return self.inputs.of((what, device), lambda: send(make(), device))

    def rotation(self, index: int, *, pretrained: bool = False, side: str = "query") -> Rotation:
        """How the base method rotates a layer for the nearest keys; if `pretrained`, the checkpoint."""
        layer = self.architecture.layers[index]
        stack = self._rotations(layer, side, layer.device, pretrained)
        return self.derived.of(id(stack), lambda: Rotation(stack.cos[0], stack.sin[0], stack.interleaved))

    def head_groups(
        self, index: int, q: Tensor, k: Tensor, v: Tensor, store: Store = unpooled
    ) -> list[HeadGroup]:
        """A layer's head groups, from its unrotated queries [N, H, d], keys and values [N, G, d]."""
        layer = self.architecture.layers[index]
        scale = self._scale(layer, q.device)
        copies = len(self.encoding.key_maps) if is_scaled(layer) else 1
        target = store((index, False), layer.window, 1 + copies, v)
        if not layer.rotates:
            return [self._group(index, store_rotated(q[None], k[None], v, scale, target), target[0])]
        q_rotation, k_rotation = (self._rotations(layer, side, q.device) for side in ("query", "key"))
        queries = self.encoding.encode(q, k, v, q_rotation, k_rotation, scale, target)
        group = self._group(index, queries, target[0])
        if not self.encoding.heads(index):
            return [group]
        heads, changed = self.encoding.chosen(index, q.device)
        if isinstance(self.method.denoiser, Mask):  # Zeroing Q alone gives the same logits as K too.
            chosen = changed.new_zeros(q.shape[1]).index_fill_(0, heads, True)
            group.queries.masked_fill_(chosen.view(k.shape[1], 1, 1, -1, 1) & changed, 0)
            return [group]

        def rewritten(raw: Tensor, rotated: Tensor, side: str) -> Tensor:
            site = Site(index, self.encoding.heads(index), side, self.sent("positions", q.device))
            new = [self.method.rewritten(raw, x, replace(site, region=n)) for n, x in enumerate(rotated)]
            return torch.where(changed, torch.stack(new), rotated)

        kv_heads = heads // group.spec.repeats
        q, k, v = q.index_select(1, heads), k.index_select(1, kv_heads), v.index_select(1, kv_heads)
        keys = k_rotation(k)
        if self.method.rewrites_by_region and is_scaled(layer):
            keys = keys[list(self.encoding.copies)]
        target = store((index, True), layer.window, 1 + len(keys), v)
        q, k = rewritten(q, q_rotation(q), "query"), rewritten(k, keys, "key")
        return [group, self._group(index, store_rotated(q, k, v, scale, target), target[0], heads)]

    def _group(self, index: int, queries: Tensor, kv: Tensor, heads: Tensor | None = None) -> HeadGroup:
        layer, regions, copies = self.architecture.layers[index], self.method.regions, self.encoding.copies
        if not is_scaled(layer):
            regions, copies = (Region(0, layer.window),), (0,)
        elif len(kv) - 1 == len(regions):
            copies = tuple(range(len(regions)))
        kv_heads, _, _, repeats, width = queries.shape
        spec = AttentionSpec(
            layer.window, regions, copies, kv_heads, repeats, width, layer.softcap, kv.device, kv.dtype
        )
        sinks = None if layer.sinks is None else layer.sinks.to(kv.device, torch.float32)
        sinks = sinks if sinks is None or heads is None else sinks[heads]
        return HeadGroup((index, heads is not None), spec, queries, kv, heads, sinks)

    def _scale(self, layer: Layer, device: torch.device) -> Tensor:
        """[N]: what multiplies each query."""

        def make() -> Tensor:
            if is_scaled(layer) and self.method.logit_scale == "logn":
                return layer.scale * self.sent("scale", device)
            factor = layer.scale * (self.method.logit_factor if is_scaled(layer) else 1)
            return torch.full(self.positions.shape, factor, dtype=torch.float32, device=device)

        return self.derived.of(("scale", layer.scale, is_scaled(layer), device), make)

    def _rotations(self, layer: Layer, side: str, device: torch.device, pretrained: bool = False) -> Rotation:
        """The rotations of one side for each map of its positions, as one: [maps, N, 1, d]."""
        method = self.method
        pretrained = pretrained or not is_scaled(layer) or not (method.rescales or method.moves_keys)
        maps = self.encoding.key_maps if side == "key" else tuple(region.query for region in method.regions)
        maps = (None,) if pretrained else maps

        def make() -> Rotation:
            rope = self.encoding.rope(layer, pretrained, device)
            return Rotation.by_band(rope, self.sent((maps, len(rope.theta)), device), layer.interleaved)

        return self.derived.of((layer.kind, device, layer.interleaved, pretrained, maps), make)


def attention_weights(group: HeadGroup, keys: Tensor) -> Tensor:
    """[H, Q, N] on the CPU: how a head group's Q queries attend to `keys` [copies, G, N, d].

    For measurements on a few queries, since the kernels never write their weights out.
    The queries are those of the last Q of the N tokens. What a row lacks of 1 went to a learned sink.
    """
    keys, spec = keys.cpu().float(), group.spec
    (kv_heads, count, heads, _), length = group.queries[:, 0].shape, keys.shape[2]
    logits, index = torch.full((kv_heads, heads, count, length), -torch.inf), torch.arange(length)
    for queries, region, copy in zip(group.queries.unbind(1), spec.regions, spec.copies, strict=True):
        low, high = region.keys_of(index[-count:, None])
        products = torch.einsum("gqrd,gnd->grqn", queries.cpu().float(), keys[copy])
        products = spec.softcap * (products / spec.softcap).tanh() if spec.softcap else products
        logits = torch.where((low <= index) & (index < high), products, logits)
    if group.sinks is not None:
        sinks = group.sinks.cpu().view(kv_heads, heads, 1, 1).expand(-1, -1, count, 1)
        logits = torch.cat((logits, sinks), -1)
    return logits.softmax(-1)[..., :length].flatten(0, 1)
