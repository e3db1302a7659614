"""Putting a method on and taking it off, and what a model under one refuses."""

import copy
import gc

import pytest
import torch
from transformers import DynamicCache, StaticCache

from dope_bench import DopeError, DopeLM, apply
from dope_bench.engine import applied_cache as batch
from dope_bench.engine.applied_cache import MethodCache
from tests.apply.tools import cache_of, generate, padded
from tests.engine.tools import random_tokens
from tests.tiny import tiny_model, tiny_tokenizer

DCA = {"method": "dca", "train_length": 32, "target_length": 64}
LONG = {"train_length": "128k", "target_length": "128k"}
INPUTS = padded([random_tokens(0, 50), random_tokens(1, 30)])
IDS, MASK = INPUTS.values()


def logits(model):
    return model(**INPUTS).logits[:, -1]


def attributes(model):
    return [dict(vars(module)) for module in model.modules()], copy.deepcopy(vars(model.config))


def test_removing_leaves_the_model_as_it_was_found():
    model = tiny_model()
    model.model.forward = model.model.forward  # As accelerate does.
    before, stock = attributes(model), logits(model)
    with pytest.raises(KeyError), apply(model, **DCA) as applied:
        assert not torch.allclose(logits(model), stock, atol=0.01)
        raise KeyError
    assert attributes(model) == before and torch.equal(logits(model), stock)
    with apply(model, **DCA):
        applied.remove()
        assert not torch.allclose(logits(model), stock, atol=0.01)


def test_the_method_outlives_its_handle_and_follows_a_copy():
    model = tiny_model()
    with apply(model, **DCA):
        wanted, twin = logits(model), copy.deepcopy(model)
    apply(model, **DCA)
    gc.collect()
    assert torch.equal(logits(model), wanted)
    model.lm_head.weight.data.zero_()
    assert torch.equal(logits(twin), wanted)


def test_the_handle_has_the_resolved_settings():
    applied = apply(tiny_model(), method="dope_all", base="self_extend", heads="L1H2", target_length="1k")
    assert applied.heads == ["L1H2"]
    assert applied.settings == {
        **{"method": "dope_all", "base": "self_extend", "heads": "L1H2"},
        **{"train_length": 256, "target_length": 1024, "window": 32, "group_size": 11},
    }
    idle = apply(tiny_model(), method="dope_all", order="random", num_heads=0, target_length=64)
    assert apply(tiny_model(), **idle.settings).heads == []


def test_a_model_is_not_saved_without_its_method(tmp_path):
    model = tiny_model()
    with apply(model, **DCA), pytest.raises(DopeError, match="method would be lost.*--with-code"):
        model.save_pretrained(tmp_path)
    assert not any(tmp_path.iterdir())
    model.save_pretrained(tmp_path)


def test_a_setting_that_nothing_reads_is_named(caplog):
    apply(tiny_model(), **DCA, sigma=2)
    assert "does not use: sigma" in caplog.text


@pytest.mark.parametrize("made_by", ["the model", "the caller"])
def test_a_cache_is_not_rebuilt_empty_from_its_layers(made_by):
    model = tiny_model()
    apply(model, **DCA)
    own = dict.fromkeys(cache_of(model(IDS)), DynamicCache()) if made_by == "the caller" else {}
    [cache] = cache_of(model(IDS, **own)).values()
    for layers in (list(cache), [(layer.keys, layer.values) for layer in cache.layers]):
        with pytest.raises(DopeError, match="layer by layer.*deepcopy"):
            DynamicCache(layers)


@pytest.mark.parametrize(
    ("model", "settings", "reason"),
    [
        (tiny_model, {"method": "dca"}, "target_length="),
        (tiny_model, DCA | {"chunk_sise": 9}, "Did you mean 'chunk_size'"),
        (tiny_model, {"method": "dope_all", "target_length": 64}, "tokenizer="),
        (tiny_model, {"method": "dope_all", "target_length": 64, "heads": "L7H0"}, "L7H0 is out of range"),
        (tiny_model, {"target_length": 64, "heads": "L1H0"}, "Name a method.*rope.*dca.*dope_all"),
        (lambda: tiny_model("mistral", sliding_window=8), DCA, "dca would change nothing"),
        (tiny_model, {"method": "dope_parts", "heads": "L0H0", **LONG}, "No head .* has a low band"),
        (lambda: "a/name", DCA, "not a str"),
        (lambda: tiny_model("GPT2Config"), DCA, "'gpt2' architecture: it has no RoPE"),
    ],
)
def test_bad_arguments_are_refused(model, settings, reason):
    with pytest.raises(DopeError, match=reason):
        apply(model(), **settings)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda model: generate(model, padded([[5] * 65])), "65 tokens is over the target_length of 64"),
        (lambda model: model(torch.ones(1, 65).long()), "65 tokens is over the target_length of 64"),
        (lambda model: generate(model, padded([[5] * 9]), assistant_early_exit=1), "assistant_early_exit"),
        (lambda model: generate(model, INPUTS, cache_implementation="static"), "StaticCache"),
        (lambda model: model(IDS, past_key_values=StaticCache(model.config, 64)), "StaticCache"),
        (lambda model: model.train()(IDS), "training mode"),
        (lambda model: model(IDS, labels=IDS).loss.backward(), "cannot be trained"),
        (lambda model: model(IDS, output_attentions=True), "output_attentions"),
        (lambda model: model(IDS, pixel_values=torch.ones(1)), "pixel_values"),
        (lambda model: model(IDS, torch.ones(2, 1, 50, 50)), r"attention_mask of the shape \[2, 1"),
        (lambda model: model(IDS, position_ids=torch.arange(50)[None] % 25), "position_ids"),
        (lambda model: generate(model, padded([[5, 6, 7], [5, 6]], "right")), "pad on the left"),
        (lambda model: apply(model, **DCA), "already under .*DualChunk"),
        (lambda model: DopeLM(model, tokenizer=tiny_tokenizer()), "under .*DualChunk.* --model hf"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(call, reason):
    model = tiny_model()
    apply(model, **DCA)
    wanted = logits(model)
    with pytest.raises(DopeError, match=reason):
        call(model)
    assert torch.equal(logits(model.eval()), wanted)


def test_a_cache_serves_only_the_method_and_the_rows_that_filled_it():
    model, ours, step = tiny_model(), DynamicCache(), IDS[:, :1]
    stock = cache_of(model(IDS))
    [name] = stock
    with apply(model, **DCA):
        model(**INPUTS, **{name: ours})
        for arguments, reason in (
            ({"input_ids": step, **stock}, "filled under the stock model"),
            ({"input_ids": step[:1], name: ours}, "add 1 rows to a cache of 2"),
            ({"input_ids": step, name: ours, "attention_mask": torch.ones(2, 51)}, "differs from the one"),
        ):
            with pytest.raises(DopeError, match=reason):
                model(**arguments)
    with pytest.raises(DopeError, match="this model does not hold"):
        model(step, **{name: ours})
    with apply(model, **DCA | {"chunk_size": 20}), pytest.raises(DopeError, match="filled under .*=24"):
        model(step, **{name: ours})
    ours.reset()
    assert torch.equal(model(IDS, **{name: ours}).logits, model(IDS).logits)


def test_keys_that_a_sliding_layer_has_dropped_are_not_made_up(monkeypatch):
    monkeypatch.setattr(batch, "_SPARE", 4)
    model = tiny_model("gemma3")
    apply(model, **DCA)
    cache = cache_of(model(IDS))
    next(iter(cache.values())).crop(-10)
    with pytest.raises(DopeError, match="cut back"):
        model(IDS[:, :1], **cache)


def test_a_state_is_not_run_through_padding_in_mid_row():
    model = tiny_model("qwen3_5")
    apply(model, **DCA)
    with pytest.raises(DopeError, match="middle of a row"):
        model(IDS, MASK.roll(5, 1))


def test_a_model_that_loses_its_cache_fails_the_load_check(monkeypatch, caplog):
    monkeypatch.setattr(MethodCache, "record", lambda *_: None)
    monkeypatch.setattr("dope_bench.engine.applied._real_tokens", lambda mask, _, n: mask[:, -n:].bool())
    model = tiny_model()
    before = attributes(model)
    with pytest.raises(DopeError, match="'llama' architecture: with padding and a cache"):
        apply(model, **DCA)
    assert attributes(model) == before
    apply(model, **DCA, load_check="warn")
    assert "may be wrong" in caplog.text
