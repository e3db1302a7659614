"""Apply a method to one forward pass: rotate and denoise each layer's queries and keys."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dope_bench.engine.architecture import Architecture
from dope_bench.methods.dca import DualChunk
from dope_bench.methods.denoisers import Mask, Rewrite, Site
from dope_bench.methods.method import Method
from dope_bench.methods.rotation import Rotation

LaneId = tuple[int, bool]
"""A layer, and whether these are its rewritten heads."""


@dataclass(frozen=True)
class Lane:
    """Heads that attend together: G keys, each read by R query heads.

    A layer has one lane for all its heads, and a second (R = 1) for those whose keys a denoiser rewrites.
    """

    id: LaneId
    queries: list[Tensor]
    """[G, N, R, d], scaled. One for each DCA distance that these tokens need; else just one."""
    kv: Tensor
    """[2, G, N, d]."""
    window: int | None
    dca: DualChunk | None
    heads: list[int] | None = None


class Encoder:
    """The method, at the N token positions of one forward pass."""

    def __init__(self, architecture: Architecture, method: Method, positions: Tensor) -> None:
        self.architecture, self.method, self.positions = architecture, method, positions
        self._distances = min(int(positions.max()) // method.dca.period, 2) + 1 if method.dca else 1
        self._rotations: dict[tuple[object, ...], Rotation] = {}

    def rotation(self, index: int, distance: int = 0, *, shipped: bool = False) -> Rotation:
        """How the base method (or the checkpoint, if `shipped`) rotates layer `index`."""
        layer, method = self.architecture.layers[index], self.method
        shipped = shipped or layer.window is not None or not (method.rescales or method.dca)
        key = (layer.kind, layer.device, shipped, distance)
        if key not in self._rotations:
            rope, positions = self.architecture.shipped(layer.kind, method.target_length), self.positions
            if not shipped:
                rope = method.scale(rope)
                positions = method.dca.positions(positions, distance) if method.dca else positions
            self._rotations[key] = Rotation.at(rope, positions.to(layer.device))
        return self._rotations[key]

    def lanes(self, index: int, q: Tensor, k: Tensor, v: Tensor) -> list[Lane]:
        """From unrotated queries [N, H, d], keys and values [N, G, d]."""
        layer, denoiser = self.architecture.layers[index], self.method.denoiser
        dca = self.method.dca if layer.window is None else None
        queries = [self.rotation(index, distance)(q) for distance in range(self._distances if dca else 1)]
        keys = self.rotation(index)(k)
        heads = [head for number, head in self.method.heads if number == index]

        def lane(queries: list[Tensor], keys: Tensor, values: Tensor, heads: list[int] | None) -> Lane:
            grouped = [_grouped(query, keys.shape[1], layer.scale, v.dtype) for query in queries]
            kv = torch.stack((keys.to(v.dtype).transpose(0, 1), values.transpose(0, 1)))
            return Lane((index, heads is not None), grouped, kv, layer.window, dca, heads)

        if heads and isinstance(denoiser, Mask):
            removed = denoiser.removed(self.architecture.shipped(layer.kind, self.method.target_length))
            for query in queries:
                query[:, heads] = query[:, heads].masked_fill_(removed.to(q.device), 0)
        lanes = [lane(queries, keys, v, None)]
        if heads and isinstance(denoiser, Rewrite):
            groups, positions = (
                [head * k.shape[1] // q.shape[1] for head in heads],
                self.positions.to(q.device),
            )
            own_keys = denoiser(k[:, groups], keys[:, groups], Site(index, heads, "key", positions))
            site = Site(index, heads, "query", positions)
            own_queries = [denoiser(q[:, heads], query[:, heads], site) for query in queries]
            lanes.append(lane(own_queries, own_keys, v[:, groups], heads))
        return lanes


def _grouped(q: Tensor, groups: int, scale: float, dtype: torch.dtype) -> Tensor:
    """[N, H, d] → [G, N, R, d], so that any run of tokens is one stack of queries for each key head."""
    by_group = (q * scale).unflatten(1, (groups, -1)).transpose(0, 1)
    return by_group.to(dtype, memory_format=torch.contiguous_format).contiguous()


def join_heads(lanes: list[Lane], outputs: list[Tensor]) -> Tensor:
    """Each lane's [G, N, R, d] → the layer's [N, H, d]."""
    dtype = lanes[0].kv.dtype
    joined = outputs[0].transpose(0, 1).to(dtype, memory_format=torch.contiguous_format).flatten(1, 2)
    for lane, output in zip(lanes[1:], outputs[1:], strict=True):
        joined[:, lane.heads] = output[:, :, 0].transpose(0, 1).to(dtype)
    return joined
