"""Choosing DoPE's heads: each head's Gram matrix Σ = XᵀX, its eigenvalues, and their entropy."""

import hashlib
import logging
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from itertools import product

import safetensors.torch
import torch
from filelock import FileLock
from safetensors import SafetensorError, safe_open
from torch import Tensor
from torch.special import entr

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

FORMAT = "1"
Place = tuple[str, str, int]
"""Stage, side ("query" or "key") and layer."""
Spectra = dict[str, Tensor]
"""Criterion → [layers, query heads, d] eigenvalues in float64, largest first, padded with NaN."""


def gram_matrices(
    engine: Engine, base: Method, sequences: Sequence[Sequence[int]], centred: bool = False
) -> dict[Place, Tensor]:
    """[heads, d, d] in float64 for every place, as a mean over sequences. No activation is kept.

    X holds the d coordinates that rotate, and a layer that has none has no heads. If `centred`, X is first
    centred over each sequence, which takes a pass of its own, and its rows are scaled to unit length.
    """
    centres: dict[Place, Tensor] = {}

    def gram(place: Place, x: Tensor) -> Tensor:
        if centred:
            x = torch.nn.functional.normalize(x - centres[place].to(x), dim=-1)
        return x.permute(1, 2, 0) @ x.transpose(0, 1)

    idle = [number for number, layer in enumerate(engine.architecture.layers) if not layer.rotates]
    mean = dict.fromkeys(product(STAGES, ("query", "key"), idle), torch.zeros(0, 0, 0, dtype=torch.float64))
    for tokens in sequences:
        if centred:
            sums = _sum_over_tokens(engine, base, tokens, lambda place, x: x.sum(0))
            centres.update((place, total / len(tokens)) for place, total in sums.items())
        for place, total in _sum_over_tokens(engine, base, tokens, gram).items():
            mean[place] = total.cpu() / len(sequences) + mean.get(place, 0)
    return mean


def _sum_over_tokens(
    engine: Engine, base: Method, tokens: Sequence[int], statistic: Callable[[Place, Tensor], Tensor]
) -> dict[Place, Tensor]:
    """In float64, on each layer's device, so that the pass never waits for it. MPS has no float64."""
    totals: dict[Place, Tensor] = {}

    def add(layer: int, q: Tensor, k: Tensor, encoder: Encoder) -> None:
        if not (rotating := list(engine.architecture.layers[layer].rotating)):
            return
        kept = send(rotating, q.device) if len(rotating) < q.shape[-1] else slice(None)
        for side, x in (("query", q.float()), ("key", k.float())):
            rotations = (None, encoder.rotation(layer, side=side), encoder.rotation(layer, pretrained=True))
            values = {}
            for stage, rotation in zip(STAGES, rotations, strict=True):
                place = (stage, side, layer)
                if id(rotation) not in values:  # Unscaled, the two rotations are one object.
                    values[id(rotation)] = statistic(place, (rotation(x) if rotation else x)[..., kept])
                value = values[id(rotation)]
                totals[place] = (value.cpu() if value.is_mps else value).double() + totals.get(place, 0)

    def start() -> Observer:
        totals.clear()
        return add

    engine.observe(base, tokens, start, "Calibrating")
    return totals


def spectra_of(grams: dict[Place, Tensor], interleaved: Sequence[bool] | None = None) -> Spectra:
    """Of whole matrices. Given how each layer pairs coordinates: of each band's 2 × 2 block, band by band."""

    def eigenvalues(gram: Tensor, layer: int) -> Tensor:
        if interleaved is not None:
            index = torch.arange(gram.shape[-1])
            pairs = index.view(-1, 2) if interleaved[layer] else index.view(2, -1).T
            gram = gram[:, pairs[:, :, None], pairs[:, None, :]]
        return torch.linalg.eigvalsh(gram).flip(-1).clamp(min=0).flatten(1)  # Rounding can go below zero.

    layers = sorted({layer for _, _, layer in grams})
    size = (layers[-1] + 1, *(max(gram.shape[axis] for gram in grams.values()) for axis in (0, 1)))
    spectra = {criterion: torch.full(size, torch.nan, dtype=torch.float64) for criterion in CRITERIA}
    for stage, layer in product(STAGES, layers):
        query, key = grams[stage, "query", layer], grams[stage, "key", layer]
        if heads := len(query):
            part, repeats = (layer, slice(heads), slice(query.shape[1])), heads // len(key)
            spectra[f"{stage}_query"][part] = eigenvalues(query, layer)
            spectra[f"{stage}_key"][part] = eigenvalues(key, layer).repeat_interleave(repeats, 0)
            spectra[f"{stage}_both"][part] = eigenvalues(query + key.repeat_interleave(repeats, 0), layer)
    return spectra


def cached_spectra(key: str, compute: Callable[[], Spectra]) -> Spectra:
    """One process computes a missing or damaged entry while others wait. An unwritable cache is skipped."""
    path = cache_dir() / "spectra" / f"{key}.v{FORMAT}.safetensors"
    log.info("Calibration: reading or computing %s", path)
    with ExitStack() as stack:
        with suppress(OSError):  # Then the write fails too, and says why.
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(path.with_suffix(".lock")))
        with suppress(OSError, TypeError, SafetensorError), safe_open(path, "pt") as file:
            spectra = {criterion: file.get_tensor(criterion).clone() for criterion in CRITERIA}
            if (file.metadata() or {}).get("sha256") == _checksum(spectra):
                return spectra
        with suppress(OSError):
            path.unlink()
            log.warning("The cached spectra in %s were damaged. Calibrating again.", path)
        spectra = compute()
        try:
            metadata = {"format": FORMAT, "sha256": _checksum(spectra)}
            write_atomic(path, safetensors.torch.save(spectra, metadata))
        except DopeError as error:
            log.warning("%s The next run will calibrate again, unless DOPE_BENCH_CACHE is writable.", error)
        return spectra


def _checksum(spectra: Spectra) -> str:
    parts = (repr(tuple(spectra[name].shape)).encode() + spectra[name].numpy().tobytes() for name in CRITERIA)
    return hashlib.sha256(b"".join(parts)).hexdigest()


def head_scores(eigenvalues: Tensor, entropy: int | str, spectrum: str) -> Tensor:
    """[..., d] → [...]: the score that `entropy=` and `spectrum=` name, or NaN for a head without RoPE."""
    missing, values = eigenvalues.isnan(), eigenvalues.nan_to_num(0)
    if entropy == "bands":
        by_band = entr(_shares(values.unflatten(-1, (-1, 2)))).sum(-1)
        return by_band.masked_fill(missing[..., ::2], torch.nan).nanmean(-1)
    top = slice(None if entropy == "full" else int(entropy))
    if spectrum == "top":
        scores = entr(_shares(values[..., top])).sum(-1)
    elif spectrum == "uncomp" or entropy == "full":
        scores = entr(_shares(values)[..., top]).sum(-1)
    else:  # (1/r) Σ λ ln λ, with no minus sign, as the paper prints it.
        scores = -entr((_shares(values) if spectrum == "normalized" else values)[..., top]).mean(-1)
    return scores.masked_fill(missing[..., 0], torch.nan)


def _shares(values: Tensor) -> Tensor:
    return values / values.sum(-1, keepdim=True).clamp(min=torch.finfo(values.dtype).tiny)


def rank_heads(scores: Tensor, order: str) -> list[Head]:
    """The heads with a score in [layers, heads], best first. Ties go to the lower (layer, head)."""
    flat = scores.flatten()
    ranking = flat.argsort(descending=order == "desc", stable=True)
    return [divmod(index, scores.shape[1]) for index in ranking[~flat[ranking].isnan()].tolist()]


def shuffle_heads(shape: Shape, seed: int) -> list[Head]:
    """Every head that rotates, in an order that depends on the seed alone."""
    heads = shape.rotating_heads
    return sorted(heads, key=lambda head: hashlib.sha256(f"{seed}:{head[0]}:{head[1]}".encode()).digest())


def head_count(settings: Settings, total: int) -> int:
    """`num_heads`, or the share `quantile` of all heads, rounded up."""
    return settings.num_heads if settings.quantile is None else math.ceil(round(settings.quantile * total, 9))


def check_selection(settings: Settings, shape: Shape) -> None:
    """Refuse heads, counts and ranks that this model does not have."""
    if not settings.is_dope or not (heads := shape.rotating_heads):
        return
    for layer, head in settings.heads or ():
        if (layer, head) not in heads:
            nearest = min(heads, key=lambda other: (abs(other[0] - layer), abs(other[1] - head)))
            idle = layer < shape.layers and not shape.layer(layer).rotating
            raise DopeError(
                f"Head L{layer}H{head} is {'in a layer without RoPE' if idle else 'out of range'}. "
                f"The nearest is L{nearest[0]}H{nearest[1]}, counting from 0."
            )
    if settings.heads is None and head_count(settings, total := len(heads)) > total:
        layers = f"{len({layer for layer, _ in heads})} of {shape.layers} layers"
        raise DopeError(f"There are {total} heads that rotate, in {layers}. Give num_heads={total} or fewer.")
    width = min(shape.layer(layer).rotating for layer, _ in heads)
    if settings.calibrates and isinstance(settings.entropy, int) and settings.entropy > width:
        raise DopeError(f"entropy is over the head width, in coordinates that rotate. Give {width} or less.")
