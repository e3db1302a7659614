"""transformers' warpers, with a parameter for each row: scores [B, n, V] and values [B, 1, 1] to scores.

A row with the warper's idle value keeps its scores, and every row keeps at least one token.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor


def top_k(scores: Tensor, k: Tensor, largest: int) -> Tensor:
    """Tokens that tie with the k-th stay. `largest` is the largest k, known on the host."""
    best = scores.topk(min(largest, scores.shape[-1])).values
    rank = (k - 1).clamp(0, best.shape[-1] - 1).expand(-1, scores.shape[1], -1)
    return scores.masked_fill((scores < best.gather(-1, rank)) & (k > 0), -math.inf)


def top_p(scores: Tensor, p: Tensor) -> Tensor:
    rising, order = scores.sort()
    dropped = (rising.softmax(-1).cumsum(-1) <= 1 - p) & (p < 1)
    dropped[..., -1].fill_(False)
    return scores.masked_fill(dropped.scatter(-1, order, dropped), -math.inf)


def min_p(scores: Tensor, p: Tensor) -> Tensor:
    chances = scores.softmax(-1)
    return scores.masked_fill(chances < p * chances.amax(-1, keepdim=True), -math.inf)


def typical_p(scores: Tensor, p: Tensor) -> Tensor:
    """Keep the tokens whose surprise is nearest the entropy, up to a mass of p."""
    logs = scores.log_softmax(-1)
    distance = (logs - (logs * logs.exp()).nansum(-1, keepdim=True)).abs()
    rising, order = distance.sort()
    last = (scores.gather(-1, order).softmax(-1).cumsum(-1) < p).sum(-1, keepdim=True)
    farthest = rising.gather(-1, last.clamp(max=scores.shape[-1] - 1))
    return scores.masked_fill((distance > farthest) & (p < 1), -math.inf)


def in_order(largest_k: int) -> dict[str, Callable[[Tensor, Tensor], Tensor]]:
    return {
        "temperature": torch.div,
        "top_k": partial(top_k, largest=largest_k),
        "top_p": top_p,
        "min_p": min_p,
        "typical_p": typical_p,
    }


def draw(scores: Tensor, uniforms: Tensor) -> Tensor:
    """[B, n]: the first possible token at which the cumulative probability reaches each of `uniforms`."""
    chances = scores.softmax(-1)
    mass = chances.cumsum(-1).masked_fill(chances == 0, -1)
    return (mass >= uniforms[..., None] * mass.amax(-1, keepdim=True)).byte().argmax(-1)
