"""Layers that are taken from the last job give the very likelihoods and logits that computing them gives."""

import random
from dataclasses import replace
from itertools import combinations, product

import pytest
import torch

from dope_bench.engine import reuse
from dope_bench.engine.requests import Scoring
from tests.engine.tools import decode, engine_for, method_for, related_prompts, slow_unless
from tests.tiny import TRAITS, tiny_model

L, T, LAYERS = 48, 144, 5


def likelihoods(engine, method, length=90):
    requests = [Scoring(prompt, min(4, len(prompt) - 1)) for prompt in related_prompts(length)[:-1]]
    results = {}
    engine.serve(method, requests, results.__setitem__)
    return results


def reply_logits(engine, method, length):
    return [logits.tolist() for logits in decode(engine, method, related_prompts(length), [3] * 9)[1]]


def on(model, *heads, **arguments):
    return method_for(model, T, heads, **{"method": "dope_all"} | arguments)


@pytest.fixture
def watched():
    """A model, its engine, and the set of layers that have computed since it was last cleared."""
    model, ran = tiny_model(max_position_embeddings=L, num_hidden_layers=LAYERS), set()
    engine = engine_for(model, prefill_chunk=37)
    for number, layer in enumerate(model.model.layers):
        layer.self_attn.o_proj.register_forward_hook(lambda *_, number=number: ran.add(number))
    return model, engine, ran


def test_a_job_starts_at_the_first_layer_that_differs(watched):
    model, engine, ran = watched
    steps = [
        (on(model, (2, 1)), 90, 0),
        (on(model, (2, 1), (3, 0)), 90, 3),
        (on(model, (4, 0)), 90, 2),
        (on(model, (4, 0), method="dope_gaussian"), 90, 4),
        (on(model, (1, 2), (4, 0), method="dope_gaussian"), 90, 1),
        (on(model, (1, 2), (4, 0), method="dope_gaussian", sigma=2), 90, 1),
        (on(model, (3, 0), base="dca"), 90, 0),
        (on(model, (4, 0), base="dca"), 90, 3),
        (on(model, (4, 1), base="dca"), 80, 0),
    ]
    wanted = [likelihoods(engine, method, length) for method, length, _ in steps]
    assert len({repr(one) for one in wanted}) == len(steps)
    spared = []
    with engine.reusing_layers(spared.append):
        for (method, length, first), one in zip(steps, wanted, strict=True):
            ran.clear()
            assert likelihoods(engine, method, length) == one
            assert ran == set(range(first, LAYERS))
    assert spared == [first / LAYERS for _, _, first in steps if first]
    likelihoods(engine, steps[-1][0], 80)
    assert ran == set(range(LAYERS))


@pytest.mark.parametrize("base", ["dynamic_ntk", "dca"])
def test_replies_see_the_keys_of_the_layers_that_were_left_out(watched, base):
    model, engine, _ = watched
    methods = [method_for(model, T, method=base), on(model, (3, 1), base=base), on(model, (1, 0), base=base)]
    wanted, spared = [reply_logits(engine, method, 90) for method in methods], []
    assert wanted[0] != wanted[1] != wanted[2]
    with engine.reusing_layers(spared.append):
        assert [reply_logits(engine, method, 90) for method in methods] == wanted
    assert spared == [3 / LAYERS, 1 / LAYERS]


@pytest.mark.parametrize(
    "family", [slow_unless(name in ("gemma4", "qwen3_5", "gpt_oss"), name) for name in TRAITS]
)
@pytest.mark.parametrize("results", [likelihoods, reply_logits])
def test_families_that_differ_from_llama_keep_their_results(family, results):
    model = tiny_model(family, max_position_embeddings=L)
    engine = engine_for(model, prefill_chunk=37)
    heads = engine.architecture.shape.rotating_heads
    methods = [on(model, head) for head in (heads[-1], heads[-2], heads[0], heads[len(heads) // 2])]
    wanted = [results(engine, method, 40) for method in methods]
    with engine.reusing_layers():
        assert [results(engine, method, 40) for method in methods] == wanted


@pytest.mark.parametrize("error", [torch.OutOfMemoryError, KeyboardInterrupt])
def test_a_pass_that_fails_spoils_no_later_one(watched, error):
    model, engine, _ = watched
    first, second, passes = on(model, (1, 0)), on(model, (2, 0)), []
    wanted = likelihoods(engine, second)

    def fail(*_):
        passes.append(1)
        if len(passes) == 2:
            raise error

    with engine.reusing_layers():
        likelihoods(engine, first)
        model.model.layers[3].mlp.register_forward_hook(fail)
        if error is KeyboardInterrupt:
            with pytest.raises(error):
                likelihoods(engine, second)
        for _ in range(2):
            got = likelihoods(engine, second)
            assert [got[n][0] for n in wanted] == pytest.approx([one[0] for one in wanted.values()], abs=1e-4)
    assert len(passes) > 2


def test_layers_are_kept_if_they_fit_beside_the_cache_that_the_job_needs(watched, monkeypatch, caplog):
    """The budget is most of the free memory, as on a GPU. The job needs a small part of it."""
    model, engine, ran = watched
    engine.limits = replace(engine.limits, max_cache_gb=1)
    monkeypatch.setattr(reuse, "free_bytes", lambda device: 2**30)
    with engine.reusing_layers():
        likelihoods(engine, on(model, (4, 0)))
        ran.clear()
        likelihoods(engine, on(model, (4, 1)))
    assert ran == {4} and "reused" not in caplog.text


def test_nothing_is_kept_without_memory_to_spare(watched, monkeypatch, caplog):
    model, engine, ran = watched
    monkeypatch.setattr(reuse, "free_bytes", lambda device: 0)
    wanted = likelihoods(engine, on(model, (4, 1)))
    with engine.reusing_layers():
        likelihoods(engine, on(model, (4, 0)))
        ran.clear()
        assert likelihoods(engine, on(model, (4, 1))) == wanted
    assert ran == set(range(LAYERS))
    assert caplog.text.count("None are reused, because their outputs need") == 1


def test_in_reuse_order_no_run_of_first_layers_is_computed_twice(watched):
    model, engine, ran = watched
    everything = [heads for n in (1, 2, 3) for heads in combinations(product(range(LAYERS), range(2)), n)]
    chosen, computed = random.Random(0).sample(everything, 16), 0
    with engine.reusing_layers():
        for method in sorted((on(model, *heads) for heads in chosen), key=reuse.reuse_order):
            ran.clear()
            likelihoods(engine, method, 20)
            computed += len(ran)
    distinct = {(end, tuple(h for h in heads if h[0] <= end)) for heads in chosen for end in range(LAYERS)}
    assert computed == len(distinct) < len(chosen) * LAYERS
