"""Long bfloat16 attention as oneDNN matrix products, for CPUs with AVX-512 BF16 and no AMX.

There it beats torch's fused kernel: see `python -m benchmarks profile`.

A plain matmul would round the logits to 8 bits. oneDNN can apply a sigmoid to the float32
accumulator, though, and sigmoid(x) equals exp(x) to within a share exp(x). So each query's logits are
shifted far below zero, and only the weights are rounded, as they are in the fused kernel.
"""

import math
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

_QUERY_TILE = 256
_PAIRS_PER_THREAD = 2**20
_ALIGN = 64
"""oneDNN is slower on a block of keys that is no multiple of this."""
_SHIFT = 56.0
"""Where a query's best sampled logit is put. float32 holds exp(x) down to x = −87."""
_TRUSTED = (math.exp(-68), math.exp(-7))
"""Outside these sums of weights, some have underflowed or the sigmoid has bent."""
_MIN_QUERIES, _MIN_PAIRS = 24, 2**17
"""Below these, the fixed cost of the calls outweighs the gain."""


def suits(q: Tensor, k: Tensor) -> bool:
    """Whether to use this kernel for queries [G, n, R, d] and keys [G, m, d]."""
    rows = q.shape[1] * q.shape[2]
    large = rows >= _MIN_QUERIES and rows * k.shape[1] >= _MIN_PAIRS
    return large and q.dtype == torch.bfloat16 and q.is_cpu and suits_this_cpu()


def has_bfloat16() -> bool:
    """Whether this CPU has AVX-512 BF16."""
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


@cache
def suits_this_cpu() -> bool:
    """With AMX, the fused kernel is the faster one."""
    return has_bfloat16() and not getattr(torch.cpu, "_is_amx_tile_supported", bool)()


def attend(q: Tensor, k: Tensor, v: Tensor, causal: bool) -> tuple[Tensor, Tensor] | None:
    """Queries [G, n, R, d] on keys [G, m, d] → [G, n, R, d] and [G, n, R], or None if out of range.

    With `causal`, the queries belong to the last n keys.
    """
    n, repeats = q.shape[1:3]
    shift = -_SHIFT - _best_sampled_logit(q, k, causal)
    # The shift rides in an extra column. bfloat16 instructions take columns in pairs, so there are two.
    queries, keys = pad(q.flatten(1, 2), (0, 2)), pad(k, (0, 2), value=1)
    queries[..., -1] = shift
    rows = min(n, _QUERY_TILE) * repeats
    step = max(_PAIRS_PER_THREAD * min(torch.get_num_threads(), 16) // rows // _ALIGN * _ALIGN, _QUERY_TILE)
    tiles = []
    for group in range(q.shape[0]):
        head = _KeyHead(keys[group], v[group], step, reused=n > 2 * _QUERY_TILE)
        for top in range(0, n, _QUERY_TILE):
            bottom = min(top + _QUERY_TILE, n)
            seen = k.shape[1] - (n - bottom if causal else 0)
            mask = _staircase(repeats)[: (bottom - top) * repeats, : bottom - top] if causal else None
            tiles.append(head.weigh(queries[group, top * repeats : bottom * repeats], seen, mask))
    out, total = (torch.cat(parts) for parts in zip(*tiles, strict=True))
    if not (_TRUSTED[0] < total.min() and total.max() < _TRUSTED[1]):
        return None
    return out.div_(total[:, None]).view(q.shape), total.log_().sub_(shift.flatten()).view(q.shape[:-1])


def product(x: Tensor, weight: Tensor, bias: Tensor | None = None, then: str = "none") -> Tensor:
    """A linear layer, with the function `then` applied before the result is rounded."""
    return torch.ops.mkldnn._linear_pointwise.default(x, weight, bias, then, [], "")


def laid_out(weight: Tensor) -> Tensor:
    """A copy in the form that `product` would otherwise make at every call."""
    return torch.ops.mkldnn._reorder_linear_weight(weight, None)


class _KeyHead:
    """Keys and values in blocks of `step`. If `reused`, each block is laid out once for all query tiles."""

    def __init__(self, k: Tensor, v: Tensor, step: int, reused: bool) -> None:
        self.k, self.v, self.step = k, v, step
        starts = range(0, len(k) - step + 1, step) if reused else ()
        self.blocks = {at: (laid_out(k[at : at + step]), laid_out(v[at : at + step].T)) for at in starts}

    def weigh(self, q: Tensor, seen: int, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        """Over the first `seen` keys, the weighted sum of values and the sum of weights, in float32.

        `mask` covers the last of those keys.
        """
        outs, totals = [], []
        last = (seen - (1 if mask is None else mask.shape[1])) // self.step * self.step
        for start in range(0, last + 1, self.step):
            if start < last and start in self.blocks:
                weights = product(q, self.blocks[start][0], then="sigmoid")
                outs.append(product(weights, self.blocks[start][1]))
            else:
                some = slice(start, start + self.step if start < last else seen)
                weights = product(q, self.k[some], then="sigmoid")
                if start == last and mask is not None:
                    weights[:, -mask.shape[1] :].mul_(mask)
                outs.append(weights @ self.v[some])
            totals.append(weights.sum(1))
        return torch.stack(outs).float().sum(0), torch.stack(totals).float().sum(0)


def _best_sampled_logit(q: Tensor, k: Tensor, causal: bool) -> Tensor:
    """A lower bound on each query's largest logit, [G, n × R], from those of 16 keys that it sees."""
    n, m = q.shape[1], k.shape[1]
    sample = torch.linspace(0, m - 1, 16, dtype=torch.float64).long()
    logits = k[:, sample] @ q.flatten(1, 2).mT
    if causal:
        positions = torch.arange(m - n, m).repeat_interleave(q.shape[2])
        logits.masked_fill_(sample[:, None] > positions, -math.inf)
    return logits.amax(1)


@cache
def _staircase(repeats: int) -> Tensor:
    """[query × head, key]: 1 where the key is not after the query."""
    return torch.ones(_QUERY_TILE, _QUERY_TILE).tril().repeat_interleave(repeats, 0).bfloat16()
