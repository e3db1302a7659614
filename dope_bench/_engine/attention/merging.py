"""Many parts of one softmax, merged in the same few calls however many they are."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from dope_bench._engine.attention.kernels import Partial
from dope_bench._engine.attention.reads import Indices


class Merge:
    """For parts that unfold as [B, G, n, R, d], each with its `readers` [B, n]: rows of the pass, or −1.

    `like` is the pass's queries, [G, N, R, d]. The tables are made once, and serve every layer.
    """

    def __init__(self, readers: Sequence[Indices], like: Tensor) -> None:
        groups, count, heads, _ = like.shape
        firsts, steps, offset = [], [], 0
        for batch, slots in (own.shape for own in readers):
            firsts.append((offset + np.arange(batch)[:, None] * groups * slots + np.arange(slots)).ravel())
            steps.append(np.full(batch * slots, slots))
            offset += batch * groups * slots
        places = _by_row(np.concatenate([own.ravel() for own in readers]), count)
        self.rows = np.flatnonzero(places[:, 0] >= 0)
        """The rows that have any part. Results are for these alone."""
        places = places[self.rows, None, None]
        plan = np.stack((np.concatenate(firsts)[places], np.concatenate(steps)[places], places))
        first, step, place = torch.from_numpy(plan).to(like.device)
        group, head = (torch.arange(size, device=like.device)[:, None] for size in (groups, heads))
        self._table = (first + step * group[:, None]) * heads + head
        self._bags = self._table.flatten(0, 2)
        self._absent = torch.where(place < 0, -math.inf, 0.0).float()

    def __call__(self, parts: Sequence[Partial]) -> Partial:
        """[G, rows, R, d] and [G, rows, R], in float32."""
        out, lses = self._merged(parts)
        return out, lses.logsumexp(-1).transpose(0, 1)

    def output(self, parts: Sequence[Partial]) -> Tensor:
        """[G, rows, R, d] alone, which spares the calls for the log-sum-exp."""
        return self._merged(parts)[0]

    def _merged(self, parts: Sequence[Partial]) -> Partial:
        outs = _joined([out.flatten(0, -2) for out, _ in parts]).float()
        lses = _joined([lse.flatten() for _, lse in parts])[self._table].add_(self._absent)
        weights = lses.softmax(-1, torch.float32).flatten(0, 2)
        out = embedding_bag(self._bags, outs, mode="sum", per_sample_weights=weights)
        return out.view(*lses.shape[:3], -1).transpose(0, 1), lses


def _joined(tensors: list[Tensor]) -> Tensor:
    return torch.cat(tensors) if len(tensors) > 1 else tensors[0]


def _by_row(rows: Indices, count: int) -> Indices:
    """[count, most]: where each row's number stands in `rows`, padded with −1."""
    places = np.flatnonzero(rows >= 0)
    places = places[np.argsort(rows[places], kind="stable")]
    owners = rows[places]
    rank = np.arange(len(owners)) - np.searchsorted(owners, owners)
    table = np.full((count, rank.max() + 1), -1)
    table[owners, rank] = places
    return table
