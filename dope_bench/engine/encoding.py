"""Apply a method to one forward pass: rotate and denoise each layer's queries and keys."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from dope_bench.engine.architecture import Architecture, Layer
from dope_bench.engine.device import send
from dope_bench.methods.base import Mask, Region, Rewrite, Rope, Site
from dope_bench.methods.method import Method
from dope_bench.methods.rotation import Rotation, paired

# Apply a method to one forward pass: rotate and denoise each layer's queries and keys.


T = TypeVar("T")
LaneId = tuple[int, bool]
"""A layer, and whether these are its rewritten heads."""
Target = tuple[Tensor, Tensor]
"""Where keys and values go: a tensor [C, G, slots, d], and each token's slot [N]."""
Store = Callable[[LaneId, int | None, int, Tensor], Target]
"""(lane, window, C, its values [N, G, d]) → its target."""
Encode = Callable[[Tensor, Tensor, Tensor, Rotation, Rotation, Tensor, Target], Tensor]


class Form(NamedTuple):
    """All that the plan of a lane's attention depends on: G key heads, each read by R query heads."""

    window: int | None
    regions: tuple[Region, ...]
    copies: tuple[int, ...]
    """For each region, which copy of the keys it reads."""
    groups: int
    repeats: int
    width: int
    softcap: float | None
    device: torch.device
    dtype: torch.dtype


@dataclass(frozen=True)
class Lane:
    """Heads that attend together: all those of a layer, or (R = 1) those whose keys a denoiser rewrites."""

    id: LaneId
    form: Form
    queries: Tensor
    """[G, regions, N, R, d], scaled."""
    kv: Tensor
    """[C, G, slots, d]: the keys in each of their placements, and last the values."""
    heads: Tensor | None = None
    sinks: Tensor | None = None
    """[G × R] logits that join the softmax and carry no value."""


def is_placed(layer: Layer) -> bool:
    """Whether a scaling acts on the layer. It spares sliding layers, which never see a long distance."""
    return layer.attends and layer.rotates and layer.window is None


def encode(
    q: Tensor, k: Tensor, v: Tensor, q_turn: Rotation, k_turn: Rotation, scale: Tensor, target: Target
) -> Tensor:
    """Rotate queries [N, H, d] and keys [N, G, d] for all their placements, and `pack` them."""
    return pack(q_turn(q), k_turn(k), v, scale, target)


def pack(queries: Tensor, keys: Tensor, v: Tensor, scale: Tensor, target: Target) -> Tensor:
    """Store keys [C − 1, N, G, d] and values. Queries [regions, N, H, d] become a lane's, by `scale` [N]."""
    kv = torch.cat((keys, v[None]), out=v.new_empty(len(keys) + 1, *v.shape))
    target[0].index_copy_(2, target[1], kv.transpose(1, 2))
    queries = queries.unflatten(2, (v.shape[1], -1)).permute(2, 0, 1, 3, 4)
    return torch.mul(queries, scale[:, None, None], out=v.new_empty(queries.shape))


def apart(lane: LaneId, window: int | None, copies: int, v: Tensor) -> Target:
    """A `Store` that gives these tokens a tensor of their own."""
    return v.new_empty(copies, *v.transpose(0, 1).shape), torch.arange(len(v), device=v.device)


class Memo(dict[Any, Any]):
    def of(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self:
            self[key] = make()
        return self[key]


class Encoding:
    """A method on a model: what stays the same from pass to pass, kept on the device that needs it."""

    def __init__(self, architecture: Architecture, method: Method, fused: Encode = encode) -> None:
        self.architecture, self.method, self.encode = architecture, method, fused
        self.key_maps = tuple(method.key_maps)
        self.copies = tuple(self.key_maps.index(region.key) for region in method.regions)
        self._constants = Memo()

    def rope(self, layer: Layer, shipped: bool, device: torch.device) -> Rope:
        def make() -> Rope:
            rope = self._shipped(layer) if shipped else self.method.scale(self._shipped(layer))
            factor: Any = torch.as_tensor(rope.factor, dtype=torch.float32).to(device)
            return replace(rope, theta=rope.theta.to(device), factor=factor)

        return self._constants.of((Rope, layer.kind, shipped, device), make)

    def chosen(self, index: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """A layer's denoised heads [heads], and which of their coordinates change [d]: some that rotate."""

        def make() -> tuple[Tensor, Tensor]:
            layer, denoiser = self.architecture.layers[index], self.method.denoiser
            changed = torch.zeros(layer.width, dtype=torch.bool)
            changed[list(layer.rotating)] = True
            if isinstance(denoiser, Mask):
                bands = self.method._denoiser_hooks.removed(denoiser, self._shipped(layer)).view(2, -1)
                changed[: bands.numel()] &= paired(bands[0], bands[1], layer.interleaved)
            return torch.tensor(self.heads(index), device=device), changed.to(device)

        return self._constants.of((index, device), make)

    def heads(self, index: int) -> list[int]:
        return [head for number, head in self.method.heads if number == index]

    def _shipped(self, layer: Layer) -> Rope:
        return self.architecture.shipped(layer.kind, self.method.target_length)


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
            each = [self.method._scaling_hooks.by_band(place, self.positions, what[1]) for place in what[0]]
            return torch.stack(torch.broadcast_tensors(*each))

        return self.inputs.of((what, device), lambda: send(make(), device))

    def rotation(self, index: int, *, shipped: bool = False, side: str = "query") -> Rotation:
        """How the base method rotates a layer for the nearest keys; if `shipped`, how the checkpoint does."""
        layer = self.architecture.layers[index]
        stack = self._stack(layer, side, layer.device, shipped)
        return self.derived.of(id(stack), lambda: Rotation(stack.cos[0], stack.sin[0], stack.interleaved))

    def lanes(self, index: int, q: Tensor, k: Tensor, v: Tensor, store: Store = apart) -> list[Lane]:
        """From unrotated queries [N, H, d], keys and values [N, G, d]."""
        layer, denoiser = self.architecture.layers[index], self.method.denoiser
        scale = self._scale(layer, q.device)
        target = store(
            (index, False), layer.window, 1 + len(self.encoding.key_maps) if is_placed(layer) else 2, v
        )
        if not layer.rotates:
            return [self._lane(index, pack(q[None], k[None], v, scale, target), target[0])]
        q_turn, k_turn = (self._stack(layer, side, q.device) for side in ("query", "key"))
        lane = self._lane(index, self.encoding.encode(q, k, v, q_turn, k_turn, scale, target), target[0])
        if not self.encoding.heads(index):
            return [lane]
        heads, changed = self.encoding.chosen(index, q.device)
        if isinstance(denoiser, Mask):
            chosen = changed.new_zeros(q.shape[1]).index_fill_(0, heads, True)
            lane.queries.masked_fill_(chosen.view(k.shape[1], 1, 1, -1, 1) & changed, 0)
            return [lane]

        def rewritten(raw: Tensor, placements: Tensor, side: str) -> Tensor:
            assert isinstance(denoiser, Rewrite)
            site = Site(index, self.encoding.heads(index), side, self.sent("positions", q.device))
            hooks, each = self.method._denoiser_hooks, enumerate(placements)
            new = [hooks.rewritten(denoiser, raw, x, replace(site, region=region)) for region, x in each]
            return torch.where(changed, torch.stack(new), placements)

        groups = heads // lane.form.repeats
        q, k, v = q.index_select(1, heads), k.index_select(1, groups), v.index_select(1, groups)
        keys = k_turn(k)
        if self.method.rewrites_by_region and is_placed(layer):
            keys = keys[list(self.encoding.copies)]
        target = store((index, True), layer.window, 1 + len(keys), v)
        queries = pack(rewritten(q, q_turn(q), "query"), rewritten(k, keys, "key"), v, scale, target)
        return [lane, self._lane(index, queries, target[0], heads)]

    def _lane(self, index: int, queries: Tensor, kv: Tensor, heads: Tensor | None = None) -> Lane:
        layer, regions, copies = self.architecture.layers[index], self.method.regions, self.encoding.copies
        if not is_placed(layer):
            regions, copies = (Region(0, layer.window),), (0,)
        elif len(kv) - 1 == len(regions):
            copies = tuple(range(len(regions)))
        groups, _, _, repeats, width = queries.shape
        form = Form(layer.window, regions, copies, groups, repeats, width, layer.softcap, kv.device, kv.dtype)
        sinks = None if layer.sinks is None else layer.sinks.to(kv.device, torch.float32)
        sinks = sinks if sinks is None or heads is None else sinks[heads]
        return Lane((index, heads is not None), form, queries, kv, heads, sinks)

    def _scale(self, layer: Layer, device: torch.device) -> Tensor:
        """[N]: what multiplies each query."""

        def make() -> Tensor:
            if is_placed(layer) and self.method.logit_scale == "logn":
                return layer.scale * self.sent("scale", device)
            factor = layer.scale * (self.method.logit_factor if is_placed(layer) else 1)
            return torch.full(self.positions.shape, factor, dtype=torch.float32, device=device)

        return self.derived.of(("scale", layer.scale, is_placed(layer), device), make)

    def _stack(self, layer: Layer, side: str, device: torch.device, shipped: bool = False) -> Rotation:
        """The rotations of one side in all its placements, as one: [placements, N, 1, d]."""
        method = self.method
        shipped = shipped or not is_placed(layer) or not (method.rescales or method.moves_keys)
        maps = self.encoding.key_maps if side == "key" else tuple(region.query for region in method.regions)
        maps = (None,) if shipped else maps

        def make() -> Rotation:
            rope = self.encoding.rope(layer, shipped, device)
            return Rotation.by_band(rope, self.sent((maps, len(rope.theta)), device), layer.interleaved)

        return self.derived.of((layer.kind, device, layer.interleaved, shipped, maps), make)


# Attention weights written out, which the kernels never do. For measurements, on a few queries.


def attention_weights(lane: Lane, keys: Tensor) -> Tensor:
    """[H, Q, N] on the CPU: how the lane's Q queries attend to `keys` [placements, G, N, d].

    The queries are those of the last Q of the N tokens. What a row lacks of 1 went to a learned sink.
    """
    keys, form = keys.cpu().float(), lane.form
    (groups, count, heads, _), length = lane.queries[:, 0].shape, keys.shape[2]
    logits, index = torch.full((groups, heads, count, length), -torch.inf), torch.arange(length)
    for queries, region, copy in zip(lane.queries.unbind(1), form.regions, form.copies, strict=True):
        low, high = region.keys_of(index[-count:, None])
        products = torch.einsum("gqrd,gnd->grqn", queries.cpu().float(), keys[copy])
        products = form.softcap * (products / form.softcap).tanh() if form.softcap else products
        logits = torch.where((low <= index) & (index < high), products, logits)
    if lane.sinks is not None:
        logits = torch.cat((logits, lane.sinks.cpu().view(groups, heads, 1, 1).expand(-1, -1, count, 1)), -1)
    return logits.softmax(-1)[..., :length].flatten(0, 1)
