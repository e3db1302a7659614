"""From scores to heads."""

import hashlib
import math
from itertools import product

from torch import Tensor

from dope_bench.engine.plan import Shape
from dope_bench.errors import DopeError
from dope_bench.settings import Head, Settings


def head_count(settings: Settings, total: int) -> int:
    """`num_heads`, or the share `quantile` of all heads, rounded up."""
    return settings.num_heads if settings.quantile is None else math.ceil(round(settings.quantile * total, 9))


def rank_heads(scores: Tensor, order: str) -> list[Head]:
    """Every head of `scores` [layers, heads], first choice first. Ties go to the lower (layer, head)."""
    ranking = scores.flatten().argsort(descending=order == "desc", stable=True)
    return [divmod(index, scores.shape[1]) for index in ranking.tolist()]


def shuffle_heads(shape: Shape, seed: int) -> list[Head]:
    """Every head, in an order that depends on the seed alone."""
    heads = product(range(shape.layers), range(shape.heads))
    return sorted(heads, key=lambda head: hashlib.sha256(f"{seed}:{head[0]}:{head[1]}".encode()).digest())


def check_selection(settings: Settings, shape: Shape) -> None:
    """Refuse heads, counts and ranks that this model does not have."""
    if not settings.is_dope:
        return
    size = f"{shape.layers} layers of {shape.heads} heads"
    for layer, head in settings.heads or ():
        if layer >= shape.layers or head >= shape.heads:
            nearest = f"L{min(layer, shape.layers - 1)}H{min(head, shape.heads - 1)}"
            raise DopeError(
                f"Head L{layer}H{head} is out of range: the model has {size}, counted from 0. "
                f"The nearest is {nearest}."
            )
    total = shape.layers * shape.heads
    if settings.heads is None and head_count(settings, total) > total:
        raise DopeError(
            f"num_heads={settings.num_heads} is too many: the model has {size}. Give {total} or fewer."
        )
    if settings.calibrates and settings.entropy != "full" and int(settings.entropy) > shape.width:
        raise DopeError(
            f"entropy={settings.entropy} is more than the head width. Give {shape.width} or less, or 'full'."
        )
