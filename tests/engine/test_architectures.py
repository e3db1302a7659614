"""Which models are let in, and how they are left."""

import pytest
import torch
import transformers

from dope_bench.engine.requests import Generation
from dope_bench.errors import DopeError
from tests.engine.test_methods import stock_logits
from tests.engine.tools import assert_decodes_like, decode, engine_for, method_for, related_prompts
from tests.tiny import tiny_config, tiny_model

PROMPTS, BUDGETS = related_prompts()[:3], [3, 2, 4]


@pytest.mark.parametrize(
    ("name", "config"),
    [
        ("Olmo2Config", {}),
        ("GraniteConfig", {"attention_multiplier": 0.1, "logits_scaling": 2.0}),
        ("Phi3Config", {}),
        ("MixtralConfig", {"num_local_experts": 2}),
        ("Qwen2Config", {"use_sliding_window": True, "sliding_window": 20, "max_window_layers": 1}),
    ],
)
def test_other_architectures_run_if_they_match_their_stock_forward(name, config):
    model = tiny_model(name, **config)
    method = method_for(model, 256, method="rope")
    assert_decodes_like(stock_logits(model), engine_for(model), method, PROMPTS, BUDGETS, 1e-3)


def test_the_text_model_inside_a_multimodal_gemma():
    vision = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.Gemma3Config(text_config=tiny_config("gemma3").to_dict(), vision_config=vision)
    model = transformers.AutoModelForCausalLM.from_config(config).eval()
    method = method_for(model.get_decoder(), 256, method="rope")
    assert_decodes_like(stock_logits(model), engine_for(model), method, PROMPTS, BUDGETS)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    ("name", "config", "reason"),
    [
        ("GPT2Config", {}, "'gpt2'.*no RoPE"),
        ("NanoChatConfig", {}, "'nanochat'.*layer 0 rotates its queries and keys in an unknown way"),
        ("SmolLM3Config", {"no_rope_layers": [0, 0]}, "'smollm3'.*none of its layers uses RoPE"),
        ("Llama4TextConfig", {"intermediate_size_mlp": 8, "num_local_experts": 2}, "chunked attention"),
        ("DeepseekV2Config", {"first_k_dense_replace": 2}, "'deepseek_v2'.*latent attention"),
        ("DogeConfig", {}, "'doge'.*a mask or a bias of its own"),
    ],
)
def test_architectures_that_would_give_wrong_numbers_are_refused_by_name(name, config, reason, dtype):
    """At the usual small initial weights, where attention barely shows in the logits."""
    model = tiny_model(name, initializer_range=0.02, **config).to(dtype)
    with pytest.raises(DopeError, match=reason):
        engine_for(model)


@pytest.mark.parametrize(
    ("family", "dtype"), [("llama3", torch.bfloat16), ("gemma3", torch.bfloat16), ("qwen3", torch.float16)]
)
def test_half_precision_is_close_to_float32(family, dtype):
    """`to` also rounds the model's frequencies, which would be far off at these positions."""
    prompts = related_prompts(700)[:3]

    def logits(model):
        return torch.cat(decode(engine_for(model), method_for(model, 1024), prompts, [1] * 3)[1])

    half = tiny_model(family, initializer_range=0.1).to(dtype)
    exact = logits(tiny_model(family, initializer_range=0.1))
    assert (logits(half) - exact).norm() < 0.04 * exact.norm()


def test_non_finite_logits_stop_the_run():
    model = tiny_model()
    engine = engine_for(model)
    model.model.embed_tokens.weight.data[PROMPTS[0][5]] = torch.nan
    with pytest.raises(DopeError, match="non-finite"):
        engine.serve(method_for(model, 256), [Generation(PROMPTS[0], 2, lambda _: False)], print)
    assert model.config._attn_implementation == "sdpa"
