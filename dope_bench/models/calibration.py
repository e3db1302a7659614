"""Choosing DoPE's heads: Gram matrices, their spectra and entropy, and the spectra's cache."""

import hashlib
import logging
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import product
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from filelock import FileLock, Timeout
from torch import Tensor

from dope_bench.engine.device import send
from dope_bench.engine.encoding import Encoder
from dope_bench.engine.engine import Engine
from dope_bench.engine.forward import Observer
from dope_bench.engine.shape import Shape
from dope_bench.errors import DopeError
from dope_bench.files import cache_dir, write_atomic
from dope_bench.methods.base import Head
from dope_bench.methods.method import Method
from dope_bench.methods.settings import CRITERIA, STAGES, Settings

log = logging.getLogger(__name__)


# Matrix entropy. Each function maps eigenvalues [..., d], largest first, to scores [...].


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


# Each head's Gram matrix Σ = XᵀX, summed while the engine prefills. No activation is kept.


GramKey = tuple[str, str, int]
"""Stage, side ("query" or "key") and layer."""


def gram_matrices(
    engine: Engine, base: Method, sequences: Sequence[Sequence[int]], centred: bool = False
) -> dict[GramKey, Tensor]:
    """[heads, d, d] in float64 for every site, as a mean over sequences. Keys have one row a key head.

    X holds the d coordinates that rotate, and a layer that has none has no heads.
    If `centred`, X is first centred over each sequence's tokens and its rows scaled to unit length.
    """
    idle = [number for number, layer in enumerate(engine.architecture.layers) if not layer.rotates]
    mean = dict.fromkeys(product(STAGES, ("query", "key"), idle), torch.zeros(0, 0, 0, dtype=torch.float64))
    for tokens in sequences:
        statistic = _unit_gram(engine, base, tokens) if centred else lambda site, x: _gram(x)
        for site, gram in _sum_over_tokens(engine, base, tokens, statistic).items():
            mean[site] = gram.cpu() / len(sequences) + mean.get(site, 0)
    return mean


def _gram(x: Tensor) -> Tensor:
    """[N, heads, d] → [heads, d, d]."""
    return x.permute(1, 2, 0) @ x.transpose(0, 1)


def _unit_gram(engine: Engine, base: Method, tokens: Sequence[int]) -> Callable[[GramKey, Tensor], Tensor]:
    """Costs a pass of its own, to find the means."""
    sums = _sum_over_tokens(engine, base, tokens, lambda site, x: x.sum(0))
    return lambda site, x: _gram(torch.nn.functional.normalize(x - (sums[site] / len(tokens)).to(x), dim=-1))


def _sum_over_tokens(
    engine: Engine, base: Method, tokens: Sequence[int], statistic: Callable[[GramKey, Tensor], Tensor]
) -> dict[GramKey, Tensor]:
    """In float64, on each layer's device, so that the pass never waits for it. MPS has no float64."""
    totals: dict[GramKey, Tensor] = {}

    def add(layer: int, q: Tensor, k: Tensor, encoder: Encoder) -> None:
        if not (rotating := list(engine.architecture.layers[layer].rotating)):
            return
        kept = send(rotating, q.device) if len(rotating) < q.shape[-1] else slice(None)
        for side, x in (("query", q.float()), ("key", k.float())):
            rotations = (None, encoder.rotation(layer, side=side), encoder.rotation(layer, shipped=True))
            values = {}
            for stage, rotation in zip(STAGES, rotations, strict=True):
                site = (stage, side, layer)
                if id(rotation) not in values:  # Unscaled, the two rotations are one object.
                    values[id(rotation)] = statistic(site, (rotation(x) if rotation else x)[..., kept])
                value = values[id(rotation)]
                totals[site] = (value.cpu() if value.is_mps else value).double() + totals.get(site, 0)

    def start() -> Observer:
        totals.clear()
        return add

    engine.observe(base, tokens, start, "Calibrating")
    return totals


# From scores to heads.


def head_count(settings: Settings, total: int) -> int:
    """`num_heads`, or the share `quantile` of all heads, rounded up."""
    return settings.num_heads if settings.quantile is None else math.ceil(round(settings.quantile * total, 9))


def rank_heads(scores: Tensor, order: str) -> list[Head]:
    """The heads with a score in [layers, heads], best first. Ties go to the lower (layer, head)."""
    flat = scores.flatten()
    ranking = flat.argsort(descending=order == "desc", stable=True)
    return [divmod(index, scores.shape[1]) for index in ranking[~flat[ranking].isnan()].tolist()]


def shuffle_heads(shape: Shape, seed: int) -> list[Head]:
    """Every head that rotates, in an order that depends on the seed alone."""
    heads = shape.rotating_heads
    return sorted(heads, key=lambda head: hashlib.sha256(f"{seed}:{head[0]}:{head[1]}".encode()).digest())


def check_selection(settings: Settings, shape: Shape) -> None:
    """Refuse heads, counts and ranks that this model does not have."""
    if not settings.is_dope or not (heads := shape.rotating_heads):
        return
    total, size = len(heads), f"{shape.layers} layers of {shape.heads} heads"
    if total < shape.layers * shape.heads:
        size = f"{total} heads that rotate, in {len({layer for layer, _ in heads})} of {shape.layers} layers"
    for layer, head in settings.heads or ():
        if (layer, head) not in heads:
            nearest = min(heads, key=lambda other: (abs(other[0] - layer), abs(other[1] - head)))
            idle = layer < shape.layers and not shape.layer(layer).rotating
            raise DopeError(
                f"Head L{layer}H{head} is {'in a layer without RoPE' if idle else 'out of range'}: the model "
                f"has {size}, counted from 0. The nearest is L{nearest[0]}H{nearest[1]}."
            )
    if settings.heads is None and head_count(settings, total) > total:
        raise DopeError(
            f"num_heads={settings.num_heads} is too many: the model has {size}. Give {total} or fewer."
        )
    width = min(shape.layer(layer).rotating for layer, _ in heads)
    if settings.calibrates and isinstance(settings.entropy, int) and settings.entropy > width:
        what = "the head width" if width == shape.width else "the coordinates that rotate in every head"
        raise DopeError(f"entropy={settings.entropy} is more than {what}. Give {width} or less, or 'full'.")


# The eigenvalues of every head's Gram matrix, for every criterion.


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


# Spectra on disk. One process computes a missing entry while the others wait for it.


FORMAT = "1"


def cached_spectra(key: str, compute: Callable[[], Spectra]) -> Spectra:
    """The spectra under `key`. A damaged entry is computed again; an unwritable cache is skipped."""
    path = cache_dir() / "spectra" / f"{key}.v{FORMAT}.safetensors"
    with ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(_acquired(FileLock(path.with_suffix(".lock"))))
        except OSError as error:
            log.warning(
                "Cannot lock the calibration cache (%s). Set DOPE_BENCH_CACHE to a writable folder.", error
            )
        if (spectra := _read(path)) is not None:
            log.info("Calibration: using the cached spectra in %s", path)
            return spectra
        spectra = compute()
        try:
            metadata = {"format": FORMAT, "sha256": _checksum(spectra)}
            write_atomic(path, safetensors.torch.save(spectra, metadata))
        except DopeError as error:
            log.warning("%s The run goes on, but the next will calibrate again.", error)
        return spectra


def _acquired(lock: FileLock) -> ExitStack:
    try:
        lock.acquire(blocking=False)
    except Timeout:
        log.info("Calibration: waiting for another process that is computing the same spectra")
        lock.acquire()
    held = ExitStack()
    held.callback(lock.release)
    return held


def _read(path: Path) -> Spectra | None:
    try:
        with safetensors.safe_open(path, "pt") as file:
            spectra = {criterion: file.get_tensor(criterion).clone() for criterion in CRITERIA}
            if (file.metadata() or {}).get("sha256") == _checksum(spectra):
                return spectra
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, TypeError, safetensors.SafetensorError):
        pass
    log.warning("The cached spectra in %s are damaged. Calibrating again.", path)
    return None


def _checksum(spectra: Spectra) -> str:
    digest = hashlib.sha256()
    for criterion in CRITERIA:
        digest.update(repr(tuple(spectra[criterion].shape)).encode() + spectra[criterion].numpy().tobytes())
    return digest.hexdigest()
