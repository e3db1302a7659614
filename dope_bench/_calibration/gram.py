"""Each head's Gram matrix Σ = XᵀX, summed while the engine prefills. No activation is kept."""

from collections.abc import Callable, Sequence
from itertools import product

import torch
from torch import Tensor

from dope_bench._engine.attention.encoding import Encoder
from dope_bench._engine.engine import Engine
from dope_bench._engine.memory import send
from dope_bench._engine.passes.runner import Observer
from dope_bench._methods.method import Method
from dope_bench._methods.settings import STAGES

GramKey = tuple[str, str, int]
"""Stage, side ("query" or "key") and layer."""


def gram_matrices(
    engine: Engine, base: Method, sequences: Sequence[Sequence[int]], centred: bool = False
) -> dict[GramKey, Tensor]:
    """[heads, d, d] in float64 for every site, as a mean over sequences. Keys have one row a key head.

    X holds the d coordinates that rotate, and a layer that has none has no heads.
    If `centred`, X is first centred over each sequence's tokens and its rows scaled to unit length.
    """
    idle = [number for number, layer in enumerate(engine.architecture.layers) if not layer.rotates]
    mean = dict.fromkeys(product(STAGES, ("query", "key"), idle), torch.zeros(0, 0, 0, dtype=torch.float64))
    for tokens in sequences:
        statistic = _unit_gram(engine, base, tokens) if centred else lambda site, x: _gram(x)
        for site, gram in _sum_over_tokens(engine, base, tokens, statistic).items():
            mean[site] = gram.cpu() / len(sequences) + mean.get(site, 0)
    return mean


def _gram(x: Tensor) -> Tensor:
    """[N, heads, d] → [heads, d, d]."""
    return x.permute(1, 2, 0) @ x.transpose(0, 1)


def _unit_gram(engine: Engine, base: Method, tokens: Sequence[int]) -> Callable[[GramKey, Tensor], Tensor]:
    """Costs a pass of its own, to find the means."""
    sums = _sum_over_tokens(engine, base, tokens, lambda site, x: x.sum(0))
    return lambda site, x: _gram(torch.nn.functional.normalize(x - (sums[site] / len(tokens)).to(x), dim=-1))


def _sum_over_tokens(
    engine: Engine, base: Method, tokens: Sequence[int], statistic: Callable[[GramKey, Tensor], Tensor]
) -> dict[GramKey, Tensor]:
    """In float64, on each layer's device, so that the pass never waits for it. MPS has no float64."""
    totals: dict[GramKey, Tensor] = {}

    def add(layer: int, q: Tensor, k: Tensor, encoder: Encoder) -> None:
        if not (rotating := list(engine.architecture.layers[layer].rotating)):
            return
        kept = send(rotating, q.device) if len(rotating) < q.shape[-1] else slice(None)
        for side, x in (("query", q.float()), ("key", k.float())):
            rotations = (None, encoder.rotation(layer, side=side), encoder.rotation(layer, shipped=True))
            values = {}
            for stage, rotation in zip(STAGES, rotations, strict=True):
                site = (stage, side, layer)
                if id(rotation) not in values:  # Unscaled, the two rotations are one object.
                    values[id(rotation)] = statistic(site, (rotation(x) if rotation else x)[..., kept])
                value = values[id(rotation)]
                totals[site] = (value.cpu() if value.is_mps else value).double() + totals.get(site, 0)

    def start() -> Observer:
        totals.clear()
        return add

    engine.observe(base, tokens, start, "Calibrating")
    return totals
