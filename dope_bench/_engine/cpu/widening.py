"""Half-precision products in float32, for CPUs that have no instructions for them.

The slow code that torch falls back on also sums in float32 and rounds once, so the two differ only in the
order of summation.
"""

from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import linear

from dope_bench._engine.attention import onednn

_MIN_ROWS = 4
"""With fewer rows the time goes on reading the weights, which the loop does only once."""
_WEIGHTS_AT_ONCE = 2**21
"""Small enough for the float32 copy to stay in the processor's cache."""
_SUPPORT = {torch.bfloat16: "_is_mkldnn_bf16_supported", torch.float16: "_is_mkldnn_fp16_supported"}


@cache
def suits(dtype: torch.dtype) -> bool:
    if dtype not in _SUPPORT:
        return False
    if dtype == torch.bfloat16 and torch.cpu._is_avx512_supported() and not onednn.has_bfloat16():
        return True  # oneDNN reports support here, but emulates it at a fifth of float32's rate
    return not (torch.backends.mkldnn.is_available() and getattr(torch.ops.mkldnn, _SUPPORT[dtype])())


def is_few(x: Tensor) -> bool:
    return x.numel() < _MIN_ROWS * x.shape[-1]


def widened_linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    if is_few(x):
        return linear(x, weight, bias)
    wide, out = x.float(), x.new_empty(*x.shape[:-1], len(weight))
    step = max(_WEIGHTS_AT_ONCE // x.shape[-1], 1)
    for start in range(0, len(weight), step):
        some = slice(start, start + step)
        out[..., some] = linear(wide, weight[some].float(), None if bias is None else bias[some].float())
    return out
