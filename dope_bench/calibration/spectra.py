"""The eigenvalues of every head's Gram matrix, for every criterion."""

import torch
from torch import Tensor

from dope_bench.calibration.gram import Site
from dope_bench.errors import DopeError
from dope_bench.settings import STAGES

Spectra = dict[str, Tensor]
"""Criterion → [layers, query heads, d] eigenvalues in float64, largest first."""


def spectra_of(grams: dict[Site, Tensor]) -> Spectra:
    for (stage, side, layer), gram in grams.items():
        if not gram.isfinite().all():
            raise DopeError(
                f"Calibration met non-finite values (NaN or infinity) in layer {layer} ({stage}_{side}), "
                "so heads cannot be ranked. float16 overflows easily: try dtype=bfloat16 or dtype=float32."
            )
    layers = sorted({layer for _, _, layer in grams})
    spectra = {}
    for stage in STAGES:
        query, key = (torch.stack([grams[stage, side, n] for n in layers]) for side in ("query", "key"))
        repeats = query.shape[1] // key.shape[1]
        spectra[f"{stage}_query"] = _eigenvalues(query)
        spectra[f"{stage}_key"] = _eigenvalues(key).repeat_interleave(repeats, 1)
        spectra[f"{stage}_both"] = _eigenvalues(query + key.repeat_interleave(repeats, 1))
    return spectra


def _eigenvalues(grams: Tensor) -> Tensor:
    """Rounding can leave the smallest just below zero."""
    return torch.linalg.eigvalsh(grams).flip(-1).clamp(min=0)
