"""Apply a method to one forward pass: rotate and denoise each layer's queries and keys."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dope_bench._engine.model.architecture import Architecture, Layer
from dope_bench._methods.api.base import Mask, Rewrite, Rope, Site
from dope_bench._methods.api.region import Region
from dope_bench._methods.method import Method
from dope_bench._methods.rotation import Rotation, paired

LaneId = tuple[int, bool]
"""A layer, and whether these are its rewritten heads."""


@dataclass(frozen=True)
class Lane:
    """Heads that attend together: G keys, each read by R query heads.

    A layer has one lane for all its heads, and a second (R = 1) for those whose keys a denoiser rewrites.
    """

    id: LaneId
    queries: Sequence[Tensor]
    """[G, N, R, d], scaled, for each region."""
    kv: Tensor
    """[C, G, N, d]: the keys in each of their placements, and last the values."""
    window: int | None
    regions: tuple[Region, ...]
    heads: list[int] | None = None
    copies: tuple[int, ...] = (0,)
    """For each region, which of `kv` holds its keys."""
    softcap: float | None = None
    sinks: Tensor | None = None
    """[G, 1, R] logits that join the softmax and carry no value."""


def is_placed(layer: Layer) -> bool:
    """Whether a scaling acts on the layer. It spares sliding layers, which never see a long distance."""
    return layer.attends and layer.rotates and layer.window is None


class Encoder:
    """Rotates and denoises queries and keys as a method says, for the N tokens of one forward pass."""

    def __init__(self, architecture: Architecture, method: Method, positions: Tensor) -> None:
        self.architecture, self.method, self.positions = architecture, method, positions
        self._key_maps = method.key_maps
        self._copies = tuple(self._key_maps.index(region.key) for region in method.regions)
        self._stacks: dict[tuple[object, ...], Rotation] = {}
        self._singles: dict[int, Rotation] = {}
        self._by_position = method.query_scale(positions)

    def rotation(
        self, index: int, distance: int = 0, *, shipped: bool = False, side: str = "query"
    ) -> Rotation:
        """How the base method rotates a layer in region number `distance`; if `shipped`, the checkpoint."""
        stack = self._stack(self.architecture.layers[index], side, shipped)
        at = min(self._copies[distance] if side == "key" else distance, len(stack.cos) - 1)
        single = Rotation(stack.cos[at], stack.sin[at], stack.interleaved)
        return single if at else self._singles.setdefault(id(stack), single)

    def lanes(self, index: int, q: Tensor, k: Tensor, v: Tensor) -> list[Lane]:
        """From unrotated queries [N, H, d], keys and values [N, G, d]."""
        layer = self.architecture.layers[index]
        if layer.device != q.device:  # The model was moved, as a pipeline does to the one that it is given.
            layer = replace(layer, device=q.device)
        denoiser, hooks = self.method.denoiser, self.method._denoiser_hooks
        if layer.rotates:
            queries, keys = self._stack(layer, "query")(q), self._stack(layer, "key")(k)
        else:
            queries, keys = q[None], k[None]
        heads = [head for number, head in self.method.heads if number == index and layer.rotates]
        if heads and isinstance(denoiser, Mask):
            bands = hooks.removed(denoiser, self._shipped(layer)).view(2, -1)
            removed = paired(bands[0], bands[1], layer.interleaved)
            zeroed = torch.zeros(q.shape[1:], dtype=torch.bool)
            zeroed[heads, : len(removed)] = removed
            queries.masked_fill_((zeroed & _turning(layer)).to(q.device), 0)
        lanes = [self._lane(index, layer, queries, keys, v, None)]
        if heads and isinstance(denoiser, Rewrite):
            groups = [head * k.shape[1] // q.shape[1] for head in heads]
            positions, turning = self.positions.to(q.device), _turning(layer).to(q.device)

            def rewritten(raw: Tensor, placements: Tensor, side: str) -> Tensor:
                sites = (Site(index, heads, side, positions, region) for region in range(len(placements)))
                changed = [
                    hooks.rewritten(denoiser, raw, x, at) for x, at in zip(placements, sites, strict=True)
                ]
                return torch.where(turning, torch.stack(changed), placements)

            if self.method.rewrites_by_region and is_placed(layer):
                keys = keys[list(self._copies)]
            own_queries = rewritten(q[:, heads], queries[:, :, heads], "query")
            own_keys = rewritten(k[:, groups], keys[:, :, groups], "key")
            lanes.append(self._lane(index, layer, own_queries, own_keys, v[:, groups], heads))
        return lanes

    def _lane(
        self, index: int, layer: Layer, queries: Tensor, keys: Tensor, v: Tensor, heads: list[int] | None
    ) -> Lane:
        """From queries [regions, N, H, d] and keys [placements, N, G, d]."""
        placements, tokens, groups, width = keys.shape
        regions, copies = self.method.regions, self._copies
        if not is_placed(layer):
            regions, copies = (Region(0, layer.window),), (0,)
        elif placements == len(regions):
            copies = tuple(range(len(regions)))
        # [G, N, R, d], so that any run of tokens is one stack of queries for each key head.
        queries = queries.unflatten(2, (groups, -1)).transpose(1, 2)
        grouped = torch.mul(queries, self._scale(layer), out=v.new_empty(queries.shape))
        kv = v.new_empty(placements + 1, groups, tokens, width)
        torch.cat((keys, v[None]), out=kv.transpose(1, 2))
        sinks = None if layer.sinks is None else layer.sinks.to(v.device).float()[heads or slice(None)]
        sinks = None if sinks is None else sinks.view(groups, 1, -1)
        lane_id = (index, heads is not None)
        return Lane(lane_id, grouped.unbind(), kv, layer.window, regions, heads, copies, layer.softcap, sinks)

    def _scale(self, layer: Layer) -> Tensor | float:
        if not is_placed(layer):
            return layer.scale
        if self._by_position is None:
            return layer.scale * self.method.logit_factor
        self._by_position = self._by_position.to(layer.device)
        return layer.scale * self._by_position[:, None, None]

    def _stack(self, layer: Layer, side: str, shipped: bool = False) -> Rotation:
        """The rotations of one side in all its placements, as one: [placements, N, 1, d]."""
        method = self.method
        shipped = shipped or not is_placed(layer) or not (method.rescales or method.moves_keys)
        maps = self._key_maps if side == "key" else [region.query for region in method.regions]
        maps = [None] if shipped else maps
        key = (layer.kind, layer.device, layer.interleaved, shipped, *maps)
        if key not in self._stacks:
            rope = self._shipped(layer) if shipped else method.scale(self._shipped(layer))
            each = [method._scaling_hooks.by_band(place, self.positions, len(rope.theta)) for place in maps]
            positions = torch.stack(torch.broadcast_tensors(*each))
            self._stacks[key] = Rotation.by_band(rope, positions.to(layer.device), layer.interleaved)
        return self._stacks[key]

    def _shipped(self, layer: Layer) -> Rope:
        return self.architecture.shipped(layer.kind, self.method.target_length)


def _turning(layer: Layer) -> Tensor:
    """[width] booleans: the coordinates that rotate, which alone a denoiser may change."""
    return torch.zeros(layer.width, dtype=torch.bool).index_fill_(0, torch.tensor(layer.rotating), True)


def join_heads(lanes: list[Lane], outputs: list[Tensor]) -> Tensor:
    """Each lane's [G, N, R, d] → the layer's [N, H, d]."""
    dtype = lanes[0].kv.dtype
    joined = outputs[0].transpose(0, 1).to(dtype, memory_format=torch.contiguous_format).flatten(1, 2)
    for lane, output in zip(lanes[1:], outputs[1:], strict=True):
        joined[:, lane.heads] = output[:, :, 0].transpose(0, 1).to(dtype)
    return joined
