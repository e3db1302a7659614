"""From scores to heads."""

import hashlib
import math

from torch import Tensor

from dope_bench._engine.model.shape import Shape
from dope_bench._errors import DopeError
from dope_bench._methods.api.base import Head
from dope_bench._methods.settings import Settings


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
