"""Ways to get logits and replies out of the engine."""

import numpy as np
import pytest
import torch

from dope_bench.engine.engine import Engine
from dope_bench.engine.requests import Generation
from dope_bench.engine.scheduler import Limits
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings

HEADS = ((0, 1), (1, 3), (1, 0))


def engine_for(model, **limits):
    engine = Engine(model, Limits(**limits))
    engine.quiet = True
    return engine


def method_for(model, target, heads=HEADS, **arguments):
    settings = Settings.parse(arguments)
    base = Method.base(settings, settings.train_length or model.config.max_position_embeddings, target)
    return base.denoising(settings, heads) if settings.is_dope else base


def random_tokens(seed, length):
    return np.random.default_rng(seed).integers(3, 400, length).astype(np.int32)


def related_prompts(length=90):
    """Prompts that fork at many depths, with a twin, a prefix of another, and a stranger."""
    trunk = random_tokens(0, length)
    cuts = [length // 9, length // 2, length // 2, length - 3]
    forks = [
        np.concatenate([trunk[:cut], random_tokens(n + 1, length - cut + n)]) for n, cut in enumerate(cuts)
    ]
    return [trunk, *forks, trunk.copy(), trunk[: length // 3], random_tokens(9, 7), trunk[:1]]


def decode(engine, method, prompts, budgets):
    """For each prompt, the greedy reply and the logits behind each of its tokens."""
    seen, replies = [{} for _ in prompts], [None] * len(prompts)

    def chooser(index):
        def choose(logits, reply):
            seen[index][len(reply)] = logits.clone()
            return int(logits.argmax())

        return choose

    requests = [
        Generation(prompt, budget, lambda reply: False, chooser(index))
        for index, (prompt, budget) in enumerate(zip(prompts, budgets, strict=True))
    ]
    engine.serve(method, requests, replies.__setitem__)
    return replies, [torch.stack(list(steps.values())) for steps in seen]


def assert_decodes_like(reference, engine, method, prompts, budgets, tolerance=3e-4):
    """`reference` maps a whole sequence to its logits."""
    for prompt, budget, reply, logits in zip(
        prompts, budgets, *decode(engine, method, prompts, budgets), strict=True
    ):
        assert len(reply) == budget
        wanted = reference([*prompt.tolist(), *reply[:-1]])[len(prompt) - 1 :]
        torch.testing.assert_close(logits, wanted, atol=tolerance, rtol=0)


def slow_unless(usual, *values):
    return pytest.param(*values, marks=() if usual else pytest.mark.slow)
