"""How many digits matrix products keep, and what to say when numbers overflow."""

import torch

from dope_bench._methods.method import Method


def rounds_like(dtype: torch.dtype) -> torch.dtype:
    """The dtype whose digits a matrix product in `dtype` keeps. TF32 has those of float16."""
    products = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
    modes = {kind.fp32_precision for kind in products} - {"none", "ieee"}
    if dtype.itemsize < 4 or not modes:
        return dtype
    return torch.bfloat16 if "bf16" in modes else torch.float16


def overflow_advice(dtype: torch.dtype, method: Method | None = None) -> str:
    """The likely causes of NaN or infinity in a model that computes in `dtype`, with their mends."""
    hooks = (method._scaling_hooks, method._denoiser_hooks) if method else ()
    advice = [f"Check the size of what {own.plugin} returns." for own in hooks if own.plugin]
    if dtype == torch.float16:
        advice.append("float16 overflows easily: try dtype=bfloat16 or dtype=float32.")
    return " ".join(advice) or "Check the weights, and the method's arguments."
