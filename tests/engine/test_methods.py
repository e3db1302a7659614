"""Every method against the dense reference and, where it has the method, stock transformers."""

from functools import cache

import numpy as np
import pytest
import torch

from dope_bench.engine.requests import Scoring
from dope_bench.methods.settings import BASES, DENOISERS, METHODS
from tests.engine.tools import (
    HEADS,
    assert_decodes_like,
    engine_for,
    method_for,
    random_tokens,
    related_prompts,
    slow_unless,
)
from tests.pinned.dense import Dense
from tests.tiny import FAMILIES, tiny_model

L, T = 48, 144
BUDGETS = [6, 2, 9, 1, 4, 3, 5, 9, 2]


@cache
def loaded(family, **config):
    model = tiny_model(family, max_position_embeddings=L, **config)
    return model, engine_for(model, prefill_chunk=37)


def check(model, engine, **arguments):
    dense, method = Dense(model, T, heads=HEADS, **arguments), method_for(model, T, **arguments)
    assert_decodes_like(dense.logits, engine, method, related_prompts(), BUDGETS)
    return dense, method


@pytest.mark.parametrize("family", [slow_unless(family == "gemma3", family) for family in FAMILIES])
@pytest.mark.parametrize("name", METHODS)
def test_every_method_on_every_family(name, family):
    model, engine = loaded(family)
    dense, method = check(model, engine, method=name)

    tokens, results = random_tokens(5, 100), {}
    logits = dense.logits(tokens)
    wanted = logits[:-1].log_softmax(-1).gather(1, torch.tensor(tokens[1:, None]).long())
    engine.serve(method, [Scoring(tokens, 99), Scoring(tokens[:80], 4)], results.__setitem__)
    assert results[0][0] == pytest.approx(float(wanted.sum()), abs=2e-3)
    assert results[1][0] == pytest.approx(float(wanted[75:79].sum()), abs=1e-3)

    if name != "rope":  # The comparison above must be able to tell the method from what it builds on.
        without = Dense(model, T, "dynamic_ntk" if name in DENOISERS else "rope")
        assert (logits - without.logits(tokens)).abs().max() > 0.01


@pytest.mark.parametrize(
    ("name", "base"),
    [
        slow_unless(name == "dope_gaussian" or base == "dca", name, base)
        for name in DENOISERS
        for base in BASES
    ],
)
def test_every_denoiser_on_every_base(name, base):
    check(*loaded("llama"), method=name, base=base)


@pytest.mark.parametrize(
    "arguments",
    [
        {"method": "dope_parts", "bands": "high"},
        {"method": "dope_gaussian", "noise": "replace"},
        {"method": "dope_gaussian", "sigma": 0.3, "noise_seed": 7},
        {"method": "dca", "chunk_size": 20, "local_window": 0},
        {"method": "dca", "chunk_size": 20, "local_window": 16},
        {"method": "dope_parts", "train_length": 16},
    ],
    ids=str,
)
def test_options(arguments):
    check(*loaded("qwen2"), **arguments)


@pytest.mark.parametrize("key_heads", [1, 4])
def test_one_key_head_and_no_grouping(key_heads):
    check(*loaded("llama", num_key_value_heads=key_heads), method="dope_gaussian")


@pytest.mark.parametrize("window", [1, 5, 40, 4096])
def test_a_sliding_window_in_every_layer(window):
    check(*loaded("mistral", sliding_window=window), method="dope_gaussian")


@pytest.mark.parametrize("length", [1, 29, 30, 60, 127])
def test_dca_around_its_chunk_edges(length):
    """ℓ = 30. The long reply decodes across two more edges."""
    model, engine = loaded("llama")
    prompts = [random_tokens(1, length), random_tokens(1, length + 1), random_tokens(2, length)]
    dense, method = Dense(model, T, "dca"), method_for(model, T, method="dca")
    assert method.resolved.period == 30
    assert_decodes_like(dense.logits, engine, method, prompts, [63, 3, 2])


@pytest.mark.slow
def test_long_prompts_with_several_chunks_of_dca():
    model, engine = loaded("llama")
    arguments = {"method": "dope_gaussian", "base": "dca", "train_length": 400}
    dense, method = Dense(model, 800, heads=HEADS, **arguments), method_for(model, 800, **arguments)
    assert_decodes_like(dense.logits, engine, method, related_prompts(745), BUDGETS, 1e-3)


@pytest.mark.parametrize(("base", "family"), [("dca", "llama"), ("dynamic_ntk", "gemma3")])
def test_long_spans_that_read_their_ancestors_in_one_call(base, family):
    """Forks of forks, each over 256 tokens. Under DCA the first two forks lie in the first chunk."""
    model = tiny_model(family, max_position_embeddings=700)
    prompts = [random_tokens(0, 800)]
    for seed, cut in enumerate((20, 60, 480), 1):
        prompts += [np.concatenate([prompts[-1][:cut], random_tokens(seed, 800 - cut)])] * (5 - seed)
    arguments = {"method": "dope_gaussian", "base": base}
    dense, method = Dense(model, 900, heads=HEADS, **arguments), method_for(model, 900, **arguments)
    engine = engine_for(model, prefill_chunk=600)
    assert_decodes_like(dense.logits, engine, method, prompts, [2] * len(prompts), 1e-3)


STOCK = {
    "rope": {"rope_type": "default"},
    "pi": {"rope_type": "linear", "factor": 3.0},
    "yarn": {"rope_type": "yarn", "factor": 3.0, "original_max_position_embeddings": 512},
    "ntk_by_parts": {
        "rope_type": "llama3",
        "factor": 3.0,
        "low_freq_factor": 1.0,
        "high_freq_factor": 32.0,
        "original_max_position_embeddings": 512,
    },
    "dynamic_ntk": {"rope_type": "default", "rope_theta": 1e4 * 7 ** (16 / 14)},
}


def stock_logits(model):
    return lambda tokens: model(torch.tensor([tokens])).logits[0].detach()


@pytest.mark.parametrize("name", STOCK)
def test_scalings_match_stock_transformers(name):
    model = tiny_model(max_position_embeddings=512)
    stock = tiny_model(max_position_embeddings=1536, rope_parameters={"rope_theta": 1e4} | STOCK[name])
    method = method_for(model, 1536, method=name)
    assert_decodes_like(stock_logits(stock), engine_for(model), method, related_prompts(), BUDGETS)


@pytest.mark.parametrize("family", FAMILIES)
def test_rope_matches_stock_transformers(family):
    model, engine = loaded(family)
    method = method_for(model, T, method="rope")
    assert_decodes_like(stock_logits(model), engine, method, related_prompts(), BUDGETS)


def test_a_checkpoint_that_ships_yarn_keeps_its_attention_factor():
    model = tiny_model(max_position_embeddings=1536, rope_parameters={"rope_theta": 1e4} | STOCK["yarn"])
    method = method_for(model, 1536, method="rope")
    assert_decodes_like(stock_logits(model), engine_for(model), method, related_prompts(), BUDGETS)


def test_a_checkpoint_that_ships_dynamic_scaling_is_evaluated_once_at_the_target():
    rule = {"rope_type": "dynamic", "rope_theta": 1e4, "factor": 2.0}
    model, stock = (tiny_model(max_position_embeddings=L, rope_parameters=rule) for _ in range(2))
    engine, before = engine_for(model), model.model.rotary_emb.inv_freq.clone()
    assert engine.architecture.rope_varies
    assert_decodes_like(
        stock_logits(stock), engine, method_for(model, T, method="rope"), [random_tokens(0, T)], [1]
    )
    assert torch.equal(model.model.rotary_emb.inv_freq, before)
