"""What can be counted rather than timed: tensor calls, host waits, tokens a pass and cache.

This also runs in the checkout that `--before` names, so it imports by the paths that every release has.
"""

import gc
import random
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median_high
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

# Each needs a tensor's values on the host, and so does indexing by a mask.
_READS = {"item", "tolist", "numpy", "cpu", "__bool__", "__int__", "__float__", "__index__", "__contains__"}
_READS |= {"nonzero", "unique", "masked_select", "equal", "allclose", "bincount", "multinomial"}
_PASSES = 8


class _Counter(TorchFunctionMode):
    """Counts Python's calls into torch, but not reads of attributes such as `shape`.

    Without a GPU, a tensor that would stay on the host looks like any other, so `waits` is an upper bound.
    """

    calls = waits = 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        self.calls += name != "__get__"
        self.waits += name in _READS or (name == "__getitem__" and _is_mask(args[1]))
        return function(*args, **kwargs or {})


def _is_mask(index: Any) -> bool:
    parts = index if isinstance(index, tuple) else (index,)
    return any(isinstance(part, torch.Tensor) and part.dtype == torch.bool for part in parts)


def decoding_pass(layers: int, method: str | None, generation: dict[str, Any], rows: int) -> dict[str, Any]:
    """From one pass's logits to the next's, on a narrow random Llama. No `method` means stock transformers.

    After a short shared start, each row has 300 to 600 tokens of its own, and the training length is 256.
    """
    from lm_eval.api.instance import Instance
    from lm_eval.models.huggingface import HFLM

    from dope_bench import DopeLM
    from dope_bench._methods.settings import METHODS
    from tests.tiny import tiny_model, tiny_tokenizer

    if method and method not in METHODS:
        return {}
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2, "num_key_value_heads": 1}
    model, rng = tiny_model(num_hidden_layers=layers, head_dim=8, **sizes), random.Random(0)
    if method:
        lm = DopeLM(model, tokenizer=tiny_tokenizer(), method=method, target_length=1024, max_cache_gb=4)
        lm.engine.quiet = True
    else:
        lm = HFLM(model, tokenizer=tiny_tokenizer(), batch_size=rows, max_length=1024)
    prompts = ["#" * 100 + "".join(rng.choices("0123456789", k=rng.randint(300, 600))) for _ in range(rows)]
    arguments = {"until": [], "max_gen_toks": _PASSES + 1} | generation
    counter, marks = _Counter(), []
    model.lm_head.register_forward_hook(lambda *_: marks.append((counter.calls, counter.waits)))
    with counter:
        lm.generate_until([Instance("generate_until", {}, (text, arguments), 0) for text in prompts], True)
    calls, waits = (
        [b - a for a, b in zip(side, side[1:], strict=False)] for side in zip(*marks, strict=True)
    )
    return {"calls": median_high(calls), "waits": [min(waits), max(waits)]}


@contextmanager
def watched(weigh: bool) -> Iterator[dict[str, Any]]:
    """`rows` gets each reply's tokens, passes and copied share; if `weigh`, `cache_bytes` is taken too."""
    from dope_bench._engine.decoding.requests import Generation

    seen: dict[str, Any] = {"rows": []}
    if not (take := getattr(Generation, "take", None)):  # A release without drafts.
        yield seen
        return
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
