"""What the checks at load let in and keep out, and the checkpoints whose rule depends on the length."""

from dataclasses import replace

import pytest
import torch

from dope_bench.engine import forward as runner
from dope_bench.engine.engine import Engine
from dope_bench.engine.requests import Generation, Scoring
from dope_bench.engine.shape import Shape
from dope_bench.errors import DopeError
from tests.engine.stock import assert_like_stock
from tests.engine.tools import decode, engine_for, method_for, random_tokens
from tests.tiny import tiny_model

SWITCH = 32


def phi_3_5(**config):
    rule = {"rope_type": "longrope", "rope_theta": 1e4, "short_factor": [1.1] * 8, "long_factor": [5.0] * 8}
    return tiny_model("Phi3Config", rope_parameters=rule, original_max_position_embeddings=SWITCH, **config)


@torch.no_grad()
def test_longrope_takes_its_factors_from_each_requests_own_length():
    model, results = phi_3_5(), {}
    engine, texts = engine_for(model), [random_tokens(0, n) for n in (17, SWITCH + 1, SWITCH + 2, 90)]
    requests = [Scoring(text, len(text) - 1) for text in texts]
    engine.serve(method_for(model, 256, method="rope"), requests, results.__setitem__)
    for n, ids in enumerate(torch.tensor(text).long()[None] for text in texts):
        wanted = model(ids[:, :-1]).logits.log_softmax(-1).gather(2, ids[:, 1:, None]).sum()
        assert results[n][0] == pytest.approx(float(wanted), abs=1e-3)
    assert engine.architecture.corrections == ("longrope",)


def test_a_reply_that_grows_past_longropes_switch_is_stocks():
    model, replies = phi_3_5(), {}
    prompts = [random_tokens(0, n) for n in (5, SWITCH - 7, SWITCH - 3, SWITCH, SWITCH + 1)]
    requests = [Generation(prompt, 8, lambda _: False) for prompt in prompts]
    requests.append(Generation(prompts[2], 8, lambda reply: len(reply) == 4))
    engine_for(model).serve(method_for(model, 256, method="rope"), requests, replies.__setitem__)
    for n, ids in enumerate(torch.tensor(prompt).long()[None] for prompt in prompts):
        for _ in range(8):
            ids = torch.cat((ids, model(ids, use_cache=False).logits[:, -1:].argmax(-1)), 1)
        assert replies[n] == ids[0, -8:].tolist()
    assert replies[5] == replies[2][:4]


def test_the_check_catches_long_factors_on_a_short_request(monkeypatch):
    describe = runner.describe
    monkeypatch.setattr(runner, "describe", lambda model: replace(describe(model), switch=None))
    with pytest.raises(DopeError, match="differ from its stock forward"):
        engine_for(phi_3_5())


@pytest.mark.parametrize(("build", "edge", "named"), [(phi_3_5, SWITCH, 33), (tiny_model, 256, 512)])
def test_the_check_catches_a_rule_that_changes_only_far_out(build, edge, named):
    model = build()
    model.model.rotary_emb.register_forward_pre_hook(
        lambda _, args, given: (args, {"position_ids": given["position_ids"].clamp(max=edge - 1)}),
        with_kwargs=True,
    )
    with pytest.raises(DopeError, match=f"layer 0 rotates .* by another rule at {named} tokens"):
        engine_for(model)


def test_probing_far_positions_leaves_the_rotary_module_as_it_was():
    rule = {"rope_type": "dynamic", "rope_theta": 1e4, "factor": 2.0}
    rotary = (model := tiny_model(rope_parameters=rule)).model.rotary_emb
    before = rotary.inv_freq.clone()
    runner.describe(model)
    assert torch.equal(rotary.inv_freq, before) and rotary.max_seq_len_cached == 256


@pytest.mark.parametrize("window", [256, 512])
def test_a_window_of_the_whole_training_length_is_none(window):
    def logits(window, name):
        engine = engine_for(model := tiny_model("Phi3Config", sliding_window=window))
        assert engine.architecture.corrections == (("window",) if window else ())
        assert Shape.from_config(model.config, 4).windows == (None, None)
        return decode(engine, method_for(model, 1024, method=name), [random_tokens(0, 40)], [1])[1][0]

    assert torch.equal(logits(window, "pi"), logits(None, "pi"))
    assert not torch.allclose(logits(window, "pi"), logits(window, "rope"), atol=0.01)


@pytest.mark.parametrize(("family", "window"), [("llama", None), ("PhimoeConfig", 30)])
def test_the_window_is_that_of_the_stock_mask(family, window):
    """Llama's code ignores the setting. Phi-MoE's tells only its mask of it."""
    model = tiny_model(family, sliding_window=30, num_local_experts=2)
    engine = engine_for(model)
    assert engine.architecture.shape.windows == (window, window)
    assert engine.architecture.corrections == ()
    assert_like_stock(model, engine, 50)


def unsteady():
    """Attention is so sharp that bfloat16's rounding grows, layer by layer, into another reply."""
    return tiny_model("MixtralConfig", num_hidden_layers=12, initializer_range=0.5).to(torch.bfloat16)


def leaking(model, layer):
    model.model.layers[layer].mlp.register_forward_hook(lambda _, args, out: out + out.roll(1, 1))
    return model


def test_rounding_is_told_from_a_fault(caplog):
    check = Engine(unsteady()).load_check
    assert check["gap"] > 0.25 and check["verdict"] == "rounding"
    assert "by rounding alone" in caplog.text
    with pytest.raises(DopeError, match="layer 3 differs by more than rounding.*load_check=warn"):
        Engine(leaking(unsteady(), 3))


def test_state_that_bypasses_attention_is_refused_unless_overruled(caplog):
    assert Engine(tiny_model(), warn_only=True).load_check["verdict"] == "matches"
    with pytest.raises(DopeError, match="'llama'.*differ from its stock forward"):
        Engine(leaking(tiny_model(), 0))
    assert Engine(leaking(tiny_model(), 0), warn_only=True).load_check["verdict"] == "overruled"
    assert "may be wrong" in caplog.text


def test_a_state_that_the_cache_does_not_hold_is_refused_in_half_precision_too():
    model = tiny_model("qwen3_5", initializer_range=0.02).to(torch.bfloat16)
    model.model.layers[3].linear_attn.out_proj.register_forward_hook(lambda _, args, out: out.cumsum(1))
    with pytest.raises(DopeError, match="layer 3 has a state that cannot be carried"):
        engine_for(model)


@pytest.mark.parametrize("owner", [torch.backends, torch.backends.cuda.matmul], ids=["all", "cuda"])
def test_tf32_by_the_newer_switches(owner):
    before, owner.fp32_precision = owner.fp32_precision, "tf32"
    try:
        assert Engine(tiny_model()).load_check["verdict"] == "matches"
    finally:
        owner.fp32_precision = before
