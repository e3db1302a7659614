"""Long bfloat16 attention as oneDNN matrix products, for CPUs with AVX-512 BF16 and no AMX.

There torch's fused kernel does not use the bfloat16 instructions, and this runs twice as fast.
A plain matmul would round the logits to 8 bits. oneDNN can apply a bias and a sigmoid to the float32
accumulator, though, and sigmoid(x) equals exp(x) to within a share exp(x). So each query's logits are
shifted far below zero, and only the weights are rounded, as they are in the fused kernel.
"""

import logging
import math
from functools import cache

import torch
from torch import Tensor

from dope_bench.engine import kernels
from dope_bench.engine.kernels import Partial

log = logging.getLogger(__name__)

_QUERY_TILE = 256
_KEYS_PER_THREAD = 512
_SHIFT = 56.0
"""Where a query's best sampled logit is put. float32 holds exp(x) down to x = −87."""
_TRUSTED = (math.exp(-68), math.exp(-7))
"""Outside these sums of weights, some have underflowed or the sigmoid has bent."""
_MIN_QUERIES, _MIN_PAIRS = 32, 2**16


def suits(q: Tensor, k: Tensor) -> bool:
    """Whether to use this kernel for queries [G, n, R, d] and keys [G, m, d]."""
    rows = q.shape[1] * q.shape[2]
    large = rows >= _MIN_QUERIES and rows * k.shape[1] >= _MIN_PAIRS
    return large and q.dtype == torch.bfloat16 and q.is_cpu and _is_usable()


def attend(q: Tensor, k: Tensor, v: Tensor, causal: bool) -> Partial | None:
    """Queries [G, n, R, d] on keys [G, m, d] → [G, n, R, d] and [G, n, R], or None if out of range.

    With `causal`, the queries belong to the last n keys.
    """
    groups, n, repeats, _ = q.shape
    # With a column of ones, the product that weighs the values also sums the weights.
    values = torch.nn.functional.pad(v, (0, 1), value=1).mT
    key_tile = _KEYS_PER_THREAD * min(torch.get_num_threads(), 16)
    sums, shifts = [], []
    for top in range(0, n, _QUERY_TILE):
        tile = q[:, top : top + _QUERY_TILE].flatten(1, 2)
        diagonal = tile.shape[1] // repeats if causal else 0
        seen = k.shape[1] - (n - top - diagonal if causal else 0)
        shifts.append(-_SHIFT - _best_sampled_logit(tile, k[:, : seen - diagonal + causal]))
        sums.append(torch.zeros(groups, values.shape[1], tile.shape[1]))
        for queries, keys, columns, shift, total in zip(tile, k, values, shifts[-1], sums[-1], strict=True):
            for stop in range(seen, 0, -key_tile):
                start = max(stop - key_tile, 0)
                weights = torch.ops.mkldnn._linear_pointwise.default(
                    keys[start:stop], queries, shift, "sigmoid", [], ""
                )
                if causal and stop == seen:
                    weights[-diagonal:].mul_(_staircase(repeats)[:diagonal, : diagonal * repeats])
                total.add_(columns[:, start:stop] @ weights)
    weighted = torch.cat(sums, 2)
    out, total = weighted[:, :-1], weighted[:, -1:]
    if not (_TRUSTED[0] < total.min() and total.max() < _TRUSTED[1]):
        return None
    lse = total[:, 0].log() - torch.cat(shifts, 1)
    return out.div_(total).mT.unflatten(1, (n, repeats)), lse.unflatten(1, (n, repeats))


def _best_sampled_logit(q: Tensor, k: Tensor) -> Tensor:
    """A lower bound on each query's largest logit, from 16 keys that include the first and the last."""
    sample = k[:, torch.linspace(0, k.shape[1] - 1, 16, dtype=torch.float64).long()]
    return (sample @ q.mT).amax(1)


@cache
def _staircase(repeats: int) -> Tensor:
    """[key, query × head]: 1 where the key is not after the query."""
    return torch.ones(_QUERY_TILE, _QUERY_TILE).triu().repeat_interleave(repeats, 1).bfloat16()


@cache
def _is_usable() -> bool:
    try:
        if not torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported():
            return False
        q, k, v = kernels.sample_tensors(torch.device("cpu"), torch.bfloat16, *[(2, 1, 300, 64)] * 3)
        got = attend(q.transpose(1, 2), k[:, 0], v[:, 0], causal=True)
    except (RuntimeError, AttributeError) as error:
        log.warning("Not using the oneDNN attention kernel: %s", error)
        return False
    out, lse = kernels.blockwise(q, k, v, True, None)
    if got is None or not kernels.agree(got, (out.transpose(1, 2), lse.transpose(1, 2)), q.dtype):
        log.warning("Not using the oneDNN attention kernel: its result differs from the portable kernel's")
        return False
    return True
