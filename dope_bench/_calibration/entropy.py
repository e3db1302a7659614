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


def band_entropy(eigenvalues: Tensor) -> Tensor:
    """The mean over bands of each one's `shannon_entropy`. A band's two eigenvalues stand side by side."""
    pairs = eigenvalues.unflatten(-1, (-1, 2))
    return shannon_entropy(pairs.nan_to_num(0)).masked_fill(pairs[..., 0].isnan(), torch.nan).nanmean(-1)


def head_scores(eigenvalues: Tensor, entropy: int | str, spectrum: str) -> Tensor:
    """The score that the `entropy=` and `spectrum=` arguments name.

    NaN stands for an eigenvalue that a head does not have. A head that has none scores NaN.
    For `entropy=bands`, the eigenvalues are those of `band_spectra`.
    """
    if entropy == "bands":
        return band_entropy(eigenvalues)
    scores = _scores(eigenvalues.nan_to_num(0), entropy, spectrum)
    return scores.masked_fill(eigenvalues[..., 0].isnan(), torch.nan)


def _scores(eigenvalues: Tensor, entropy: int | str, spectrum: str) -> Tensor:
    if entropy == "full":
        return shannon_entropy(eigenvalues)
    if spectrum == "top":
        return shannon_entropy(eigenvalues[..., : int(entropy)])
    if spectrum == "uncomp":
        return shannon_entropy(eigenvalues, int(entropy))
    return truncated_entropy(_shares(eigenvalues) if spectrum == "normalized" else eigenvalues, int(entropy))


def _shares(eigenvalues: Tensor) -> Tensor:
    return eigenvalues / eigenvalues.sum(-1, keepdim=True).clamp(min=torch.finfo(eigenvalues.dtype).tiny)
