"""Observers that watch one prefill. Each keeps memory in proportion to the prompt's length."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from dope_bench._engine.attention.encoding import Encoder, Lane, LaneId
from dope_bench._engine.attention.weights import attention_weights
from dope_bench._methods.api.base import Head


class LastQuery:
    """The attention of a prompt's last token, from the very queries and keys that the engine encodes."""

    def __init__(self) -> None:
        self._keys: dict[LaneId, list[Tensor]] = defaultdict(list)
        self._latest: dict[LaneId, Lane] = {}

    def __call__(self, layer: int, q: Tensor, k: Tensor, encoder: Encoder) -> None:
        for lane in encoder.lanes(layer, q, k, k):  # values play no part, so the keys stand in
            self._keys[lane.id].append(lane.kv[:-1].to("cpu", copy=True))
            queries = lane.queries[:, :, -1:].to("cpu", torch.float32, copy=True)
            self._latest[lane.id] = replace(lane, queries=queries, kv=self._keys[lane.id][-1])

    @property
    def numbers(self) -> list[int]:
        """The layers that attend."""
        return sorted({layer for layer, _ in self._latest})

    def layers(self) -> Iterator[Tensor]:
        """[H, N] weights for each of them in turn. What a head's lack of 1 went to its learned sink."""
        for layer in self.numbers:
            weights = self._weights(self._latest[layer, False])
            if rewritten := self._latest.get((layer, True)):
                weights[cast(Tensor, rewritten.heads).cpu()] = self._weights(rewritten)
            yield weights

    def _weights(self, lane: Lane) -> Tensor:
        return attention_weights(lane, torch.cat(self._keys[lane.id], 2))[:, 0]


class HeadVectors:
    """The queries or keys of a few heads, at the stage that a criterion names. `both` takes the queries."""

    def __init__(self, heads: Sequence[Head], criterion: str) -> None:
        self._stage, _, side = criterion.rpartition("_")
        self.side = "key" if side == "key" else "query"
        self._chunks: dict[Head, list[Tensor]] = {head: [] for head in heads}

    def __call__(self, layer: int, q: Tensor, k: Tensor, encoder: Encoder) -> None:
        for (number, head), chunks in self._chunks.items():
            if number == layer:
                x = k[:, [head * k.shape[1] // q.shape[1]]] if self.side == "key" else q[:, [head]]
                if self._stage != "pre_ntk":
                    x = encoder.rotation(layer, shipped=self._stage == "post_rope", side=self.side)(x)
                chunks.append(x[:, 0, list(encoder.architecture.layers[layer].rotating)].float().cpu())

    def of(self, head: Head) -> Tensor:
        """[N, d], over the coordinates that rotate."""
        return torch.cat(self._chunks[head])


def eigenvector_similarity(x: Tensor) -> Tensor:
    """[N, d] → [N, d]: |cosine| of each token with each eigenvector of XᵀX, largest eigenvalue first."""
    x = x.double()
    vectors = torch.linalg.eigh(x.T @ x).eigenvectors.flip(-1)
    return (torch.nn.functional.normalize(x, dim=-1) @ vectors).abs().float()


def bin_edges(length: int, most: int) -> Tensor:
    """The edges of at most `most` runs of positions, as even as can be."""
    count = min(length, most)
    return torch.arange(count + 1) * length // count


def bin_means(values: Tensor, edges: Tensor) -> Tensor:
    """[..., N] → [..., bins]."""
    sizes = edges.diff()
    totals = values.new_zeros(*values.shape[:-1], len(sizes))
    return totals.index_add_(-1, torch.repeat_interleave(sizes), values) / sizes
