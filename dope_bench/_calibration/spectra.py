"""The eigenvalues of every head's Gram matrix, for every criterion."""

from collections.abc import Callable, Sequence
from itertools import product

import torch
from torch import Tensor

from dope_bench._calibration.gram import GramKey
from dope_bench._errors import DopeError
from dope_bench._methods.settings import CRITERIA, STAGES

Spectra = dict[str, Tensor]
"""Criterion → [layers, query heads, d] eigenvalues in float64, largest first.

d counts the coordinates that rotate. Where layers differ, NaN fills in for the heads and eigenvalues that
one lacks, and for all of a layer that does not rotate.
"""


def spectra_of(grams: dict[GramKey, Tensor], advice: str = "Check the weights and the dtype.") -> Spectra:
    """`advice` ends the error for a matrix that is not finite."""
    for (stage, side, layer), gram in grams.items():
        if not gram.isfinite().all():
            raise DopeError(
                f"Calibration met non-finite values (NaN or infinity) in layer {layer} ({stage}_{side}), "
                f"so heads cannot be ranked. {advice}"
            )
    return _by_criterion(grams, lambda gram, layer: _eigenvalues(gram))


def band_spectra(grams: dict[GramKey, Tensor], interleaved: Sequence[bool]) -> Spectra:
    """The eigenvalues of each band's 2 × 2 block, band after band. `interleaved` is for each layer."""

    def of_blocks(gram: Tensor, layer: int) -> Tensor:
        index = torch.arange(gram.shape[-1])
        pairs = index.view(-1, 2) if interleaved[layer] else index.view(2, -1).T
        return _eigenvalues(gram[:, pairs[:, :, None], pairs[:, None, :]]).flatten(1)

    return _by_criterion(grams, of_blocks)


def _by_criterion(grams: dict[GramKey, Tensor], values: Callable[[Tensor, int], Tensor]) -> Spectra:
    """`values` maps a layer's matrices [heads, d, d] to [heads, d]."""
    layers = sorted({layer for _, _, layer in grams})
    size = (layers[-1] + 1, *(max(gram.shape[axis] for gram in grams.values()) for axis in (0, 1)))
    spectra = {criterion: torch.full(size, torch.nan, dtype=torch.float64) for criterion in CRITERIA}
    for stage, layer in product(STAGES, layers):
        query, key = grams[stage, "query", layer], grams[stage, "key", layer]
        if not (heads := len(query)):
            continue
        place, repeats = (layer, slice(heads), slice(query.shape[1])), heads // len(key)
        spectra[f"{stage}_query"][place] = values(query, layer)
        spectra[f"{stage}_key"][place] = values(key, layer).repeat_interleave(repeats, 0)
        spectra[f"{stage}_both"][place] = values(query + key.repeat_interleave(repeats, 0), layer)
    return spectra


def _eigenvalues(grams: Tensor) -> Tensor:
    """Rounding can leave the smallest just below zero."""
    return torch.linalg.eigvalsh(grams).flip(-1).clamp(min=0)
