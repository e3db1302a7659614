"""What a plug-in computes on a model, for its key. Its source does not show what it imports or reads."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from dope_bench._engine.attention.encoding import is_placed
from dope_bench._engine.model.architecture import Architecture
from dope_bench._methods.api.base import Mask, Rewrite, Site
from dope_bench._methods.method import Method

_SAMPLE_TOKENS = 64


def with_outputs(method: Method, architecture: Architecture) -> Method:
    """`method`, with a key that changes whenever its results do. A built-in one keeps its key."""
    outputs: dict[int | None, str] = {}
    if method._scaling_hooks.plugin:
        outputs[None] = _digest(_of_scaling(method, architecture))
    if method._denoiser_hooks.plugin:
        layers = sorted({layer for layer, _ in method.heads})
        outputs |= {layer: _digest(_of_denoiser(method, architecture, layer)) for layer in layers}
    return replace(method, outputs=tuple(outputs.items())) if outputs else method


def _of_scaling(method: Method, architecture: Architecture) -> Iterator[Tensor]:
    for kind in dict.fromkeys(layer.kind for layer in architecture.layers if is_placed(layer)):
        rope = method.scale(architecture.shipped(kind, method.target_length))
        yield from (rope.theta, torch.as_tensor(rope.factor))
    index = torch.arange(method.target_length)
    for region in method.regions:
        yield torch.tensor([region.start, region.stop or -1])
        yield from (method._scaling_hooks.positions(place, index) for place in (region.query, region.key))


def _of_denoiser(method: Method, architecture: Architecture, number: int) -> Iterator[Tensor]:
    """A `Rewrite` is tried on the layer's chosen heads, with fixed vectors spread over the whole length."""
    hooks, denoiser, layer = method._denoiser_hooks, method.denoiser, architecture.layers[number]
    if isinstance(denoiser, Mask):
        yield hooks.removed(denoiser, architecture.shipped(layer.kind, method.target_length))
    elif isinstance(denoiser, Rewrite):
        heads = sorted(head for at, head in method.heads if at == number)
        positions = torch.arange(_SAMPLE_TOKENS) * (method.target_length - 1) // (_SAMPLE_TOKENS - 1)
        size, random = (2, _SAMPLE_TOKENS, len(heads), layer.width), torch.Generator().manual_seed(0)
        raw, rotated = (8 * torch.rand(size, generator=random) - 4).to(layer.device)
        for side, region in product(("query", "key"), range(len(method.regions))):
            site = Site(number, heads, side, positions.to(layer.device), region)
            yield hooks.rewritten(denoiser, raw, rotated, site)


def _digest(outputs: Iterable[Tensor]) -> str:
    parts = (output.detach().cpu().double().numpy().tobytes() for output in outputs)
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]
