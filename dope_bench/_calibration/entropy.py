"""Matrix entropy. Each function maps eigenvalues [..., d], largest first, to scores [...]."""

import torch
from torch import Tensor


def truncated_entropy(eigenvalues: Tensor, rank: int) -> Tensor:
    """(1/r) Σ_{i≤r} λ_i ln λ_i, with no minus sign, as the paper prints it."""
    top = eigenvalues[..., :rank]
    return torch.xlogy(top, top).mean(-1)


def shannon_entropy(eigenvalues: Tensor, rank: int | None = None) -> Tensor:
    """−Σ_{i≤r} p_i ln p_i, with p = λ / Σλ."""
    top = _shares(eigenvalues)[..., :rank]
    return -torch.xlogy(top, top).sum(-1)


def head_scores(eigenvalues: Tensor, entropy: int | str, spectrum: str) -> Tensor:
    """The score that the `entropy=` and `spectrum=` arguments name.

    NaN stands for an eigenvalue that a head does not have. A head that has none scores NaN.
    """
    scores = _scores(eigenvalues.nan_to_num(0), entropy, spectrum)
    return scores.masked_fill(eigenvalues[..., 0].isnan(), torch.nan)


def _scores(eigenvalues: Tensor, entropy: int | str, spectrum: str) -> Tensor:
    if entropy == "full":
        return shannon_entropy(eigenvalues)
    if spectrum == "uncomp":
        return shannon_entropy(eigenvalues, int(entropy))
    return truncated_entropy(_shares(eigenvalues) if spectrum == "normalized" else eigenvalues, int(entropy))


def _shares(eigenvalues: Tensor) -> Tensor:
    return eigenvalues / eigenvalues.sum(-1, keepdim=True).clamp(min=torch.finfo(eigenvalues.dtype).tiny)
