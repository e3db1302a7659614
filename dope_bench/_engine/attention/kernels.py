"""The attention primitive: attend to some keys, and return the log-sum-exp with the result.

Every kernel takes pre-scaled queries [B, H, n, d], keys and values [B, H, m, d], `causal` (for n = m)
and an additive `bias` [B or 1, 1, n or 1, m] that leaves each query at least one key. It returns the
output [B, H, n, d] and the float32 log-sum-exp of the logits [B, H, n].
"""

import logging
import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from dope_bench._engine.memory import is_out_of_memory
from dope_bench._engine.precision import rounds_like

log = logging.getLogger(__name__)

Partial = tuple[Tensor, Tensor]
Kernel = Callable[[Tensor, Tensor, Tensor, bool, Tensor | None], Partial]
_BLOCK = 1024
NOTHING = torch.finfo(torch.float32).min
"""The log-sum-exp of no keys. It is finite, so that merging in −∞ gives no NaN."""


def attend(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    causal: bool = False,
    bias: Tensor | None = None,
    softcap: float | None = None,
) -> Partial:
    """Run the fastest kernel that has passed its check on this device. No fused one caps its logits."""
    if softcap:
        return blockwise(q, k, v, causal, bias, softcap)
    return choose_kernel(q.device, q.dtype, q.shape[-1], bias is not None)(q, k, v, causal, bias)


def merge_into(total: Partial, part: Partial) -> None:
    """Fold attention over more keys into a float32 `total`, as if one softmax had seen them all."""
    (out, lse), (part_out, part_lse) = total, part
    out.lerp_(part_out.float(), (part_lse - lse).sigmoid_().unsqueeze(-1))
    torch.logaddexp(lse, part_lse, out=lse)


def nothing_seen(q: Tensor) -> Partial:
    """Attention over no keys: the starting value for `merge_into`."""
    lse = q.new_full(q.shape[:-1], NOTHING, dtype=torch.float32)
    return q.new_zeros(q.shape, dtype=torch.float32), lse


def as_bias(visible: Tensor, dtype: torch.dtype) -> Tensor:
    return torch.zeros_like(visible, dtype=dtype).masked_fill_(~visible, -math.inf)


def blockwise(
    q: Tensor, k: Tensor, v: Tensor, causal: bool, bias: Tensor | None, softcap: float | None = None
) -> Partial:
    """Plain tensor operations in float32, a block at a time: for any device, and the check on the rest."""
    out, lse = nothing_seen(q)
    n, m = q.shape[2], k.shape[2]
    for top in range(0, n, _BLOCK):
        rows = slice(top, top + _BLOCK)
        for left in range(0, top + 1 if causal else m, _BLOCK):
            keys = slice(left, left + _BLOCK)
            logits = q[:, :, rows].float() @ k[:, :, keys].float().mT
            if softcap:
                logits.div_(softcap).tanh_().mul_(softcap)
            if bias is not None:
                logits += bias.expand(-1, -1, n, -1)[:, :, rows, keys]
            if causal and left == top:
                logits.masked_fill_(torch.ones_like(logits[0, 0], dtype=torch.bool).triu(1), -math.inf)
            block_lse = logits.logsumexp(-1)
            weights = logits.sub_(block_lse.masked_fill(block_lse == -math.inf, 0).unsqueeze(-1)).exp_()
            merge_into((out[:, :, rows], lse[:, :, rows]), (weights @ v[:, :, keys].float(), block_lse))
    return out.to(q.dtype), lse


def cpu_flash(q: Tensor, k: Tensor, v: Tensor, causal: bool, bias: Tensor | None) -> Partial:
    return torch._scaled_dot_product_flash_attention_for_cpu(q, k, v, 0.0, causal, attn_mask=bias, scale=1.0)


def cuda_flash(q: Tensor, k: Tensor, v: Tensor, causal: bool, bias: Tensor | None) -> Partial:
    """FlashAttention: half precision only, and no bias."""
    out, lse, *_ = torch.ops.aten._scaled_dot_product_flash_attention(q, k, v, 0.0, causal, scale=1.0)
    return out, lse


def cuda_efficient(q: Tensor, k: Tensor, v: Tensor, causal: bool, bias: Tensor | None) -> Partial:
    """The memory-efficient kernel. It wants the bias rows aligned, and pads the log-sum-exp to 32."""
    n, m = q.shape[2], k.shape[2]
    if bias is not None:
        bias = torch.nn.functional.pad(bias, (0, -m % 16)).narrow(-1, 0, m).expand(*q.shape[:3], m)
    out, lse, *_ = torch.ops.aten._scaled_dot_product_efficient_attention(
        q, k, v, bias, True, 0.0, causal, scale=1.0
    )
    return out, lse.narrow(-1, 0, n)


def fused_kernels(device: torch.device, dtype: torch.dtype, biased: bool) -> list[Kernel]:
    """The candidates, fastest first."""
    if device.type == "cuda":
        return [cuda_efficient] if biased or dtype.itemsize > 2 else [cuda_flash, cuda_efficient]
    return [cpu_flash] if device.type == "cpu" else []


@cache
def choose_kernel(device: torch.device, dtype: torch.dtype, width: int, biased: bool) -> Kernel:
    """Tried on the layouts that the engine uses: odd lengths, slices, shared keys, a long hidden prefix."""
    samples = []
    for n, m in ((37, 37), (3, 601), (1, 1)):
        q, kv = sample_tensors(device, dtype, (2, n, 3, width), (2, 2, 1, m + 1, width))
        k, v = kv[:, :, :, 1:].expand(-1, -1, 3, -1, -1)
        first, last = torch.tensor([0, m * 9 // 10])[:, None, None], m - torch.arange(n)[:, None] % 2
        visible = (torch.arange(m) >= first) & (torch.arange(m) < last)
        bias = as_bias(visible[:, None].to(device), dtype) if biased else None
        samples.append((q.transpose(1, 2), k, v, n == m and not biased, bias))

    def results(kernel: Kernel) -> list[Tensor]:
        return [tensor for arguments in samples for tensor in kernel(*arguments)]

    for kernel in fused_kernels(device, dtype, biased):
        if Check(kernel.__name__, partial(results, kernel), partial(results, blockwise)).passes():
            return kernel
    return blockwise


def sample_tensors(device: torch.device, dtype: torch.dtype, *shapes: tuple[int, ...]) -> list[Tensor]:
    """Fixed inputs for a kernel's check. The global random state is left alone."""
    generator = torch.Generator().manual_seed(0)
    return [(torch.randn(shape, generator=generator) / 2).to(device, dtype) for shape in shapes]


class Check(NamedTuple):
    """A fast way and the portable way to compute something from fixed inputs."""

    name: str
    fast: Callable[[], Sequence[Tensor]]
    portable: Callable[[], Sequence[Tensor]]

    def passes(self) -> bool:
        """Whether the fast way runs, and gives the same but for rounding, that of TF32 included."""
        wanted = self.portable()
        tolerance = 0.03 if rounds_like(wanted[0].dtype).itemsize == 2 else 0.002
        try:
            pairs = zip(self.fast(), wanted, strict=True)
            if all(a.shape == b.shape and (a.float() - b.float()).abs().max() <= tolerance for a, b in pairs):
                return True
            reason = "its result differs from the portable path's"
        except Exception as error:  # A missing compiler or an unknown device may raise anything.
            if is_out_of_memory(error):
                raise
            reason = str(error).strip().partition("\n")[0] or type(error).__name__
        log.warning("Not using %s on %s, which is slower without it: %s", self.name, wanted[0].device, reason)
        return False
