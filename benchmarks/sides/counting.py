"""What can be counted rather than timed: tokens a pass, and cache."""

import gc
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from dope_bench.engine.requests import Generation


@contextmanager
def watched(weigh: bool) -> Iterator[dict[str, Any]]:
    """`rows` gets each reply's tokens, passes and copied share; if `weigh`, `cache_bytes` is taken too."""
    seen: dict[str, Any] = {"rows": []}
    take = Generation.take
    before, passes = _cache_bytes() if weigh else 0, Counter[int]()

    def counted(request: Any, reply: list[int], *rest: Any) -> bool:
        if weigh and not passes:
            seen["cache_bytes"] = _cache_bytes() - before
        passes[id(request)] += 1
        if ended := take(request, reply, *rest):
            seen["rows"].append([len(reply), passes[id(request)], _copied(request.prompt, reply)])
        return ended

    with patch.object(Generation, "take", counted):
        yield seen


def _copied(prompt: Any, reply: list[int]) -> float:
    """The share of a reply's tokens that stand in the prompt after the same three tokens."""
    text, tail = prompt.tobytes(), np.array([*prompt[-3:], *reply], prompt.dtype)
    return sum(tail[at : at + 4].tobytes() in text for at in range(len(reply))) / len(reply)


def _cache_bytes() -> int:
    """Of every live tensor, whoever holds it, with as many dimensions as keys have. Logits have fewer."""
    tensors = (x for x in gc.get_objects() if type(x) is torch.Tensor and x.dim() >= 4)
    return sum({x.untyped_storage().data_ptr(): x.untyped_storage().nbytes() for x in tensors}.values())
