"""A noisy task inserts a real sink, and `--model dope` measures whether it is one."""

import pytest
import torch

from dope_bench import DopeError, DopeLM
from dope_bench.engine.engine import Engine
from dope_bench.engine.scheduler import Limits
from dope_bench.models.sinks import attention_share
from tests.harness.tools import evaluate, tokens_fed
from tests.tiny import tiny_model, tiny_tokenizer

IDS = torch.randint(3, 500, (70,), generator=torch.Generator().manual_seed(0)).tolist()


@pytest.mark.parametrize("family", ["llama", "gemma3", "gemma2", "gpt_oss", "qwen3_5"])
def test_the_share_is_that_of_stock_transformers_attention(family):
    model = tiny_model(family)
    ours = attention_share(Engine(model, Limits(prefill_chunk=16)), IDS[:30], IDS[30:34], IDS[34:])
    model.set_attn_implementation("eager")
    with torch.no_grad():
        layers = model(torch.tensor([IDS]), output_attentions=True).attentions
    assert ours == pytest.approx(torch.stack(layers)[..., 34:, 30:34].sum(-1).mean().item(), abs=1e-5)


def with_a_sink(token):
    """A model in which every query gives `token` most of its attention, and all others the same."""
    model, tokenizer = tiny_model(max_position_embeddings=1024), tiny_tokenizer()
    with torch.no_grad():
        for name, weight in model.named_parameters():
            if "norm" not in name:
                weight.zero_()
        model.model.embed_tokens.weight[:, 0] = 1
        model.model.embed_tokens.weight[tokenizer.convert_tokens_to_ids(token), 1] = 1
        for layer in model.model.layers:  # Coordinate 7 of a head is in its slowest band.
            layer.self_attn.q_proj.weight[7::16, 0] = layer.self_attn.k_proj.weight[7::16, 1] = 0.7
    return DopeLM(model, tokenizer=tokenizer, method="rope")


def sinks_of(lm, task, **options):
    evaluate(lm, task, {"length": 700, "depths": 1} | options, max_gen_toks=1)
    return lm.get_model_info()["dope"]["sinks"].get(task)


def test_an_inert_token_is_refused_where_another_is_a_sink(own_cache, caplog):
    lm, task = with_a_sink("<pad>"), "nih_packed_noisy_1k"
    with pytest.raises(DopeError, match='<s> is no sink for this model.*{"sink_token": "<pad>"}'):
        sinks_of(lm, task, haystack=own_cache)
    found = sinks_of(lm, task, haystack=own_cache, sink_token="<pad>")
    assert (found["token"], found["inert"]) == ("<pad>", False) and found["share"] > 0.3
    assert "no sink" not in caplog.text


def test_a_model_with_no_sink_runs_and_records_that(own_cache):
    found = sinks_of(with_a_sink("Z"), "nih_noisy_1k", haystack=own_cache)
    assert found["inert"] and found["share"] == found["plain_share"]


def test_a_token_is_measured_once_for_all_methods_and_only_where_it_is_inserted(own_cache):
    lm, sizes = with_a_sink("<s>"), []
    assert sinks_of(lm, "nih_original_1k", haystack=own_cache) is None
    assert sinks_of(lm, "nih_noisy_1k", haystack=own_cache, sink_tokens=0) is None
    for method in ("rope", "pi"):
        lm.configure(method=method)
        with tokens_fed(lm) as fed:
            assert sinks_of(lm, "nih_noisy_1k", haystack=own_cache)["inert"] is False
        sizes.append(len(fed))
    assert 500 < sizes[0] - sizes[1] < 700


@pytest.mark.slow
def test_real_sinks_hide_the_needle_from_the_published_model(published_model):
    lm, options = DopeLM(published_model, method="rope", dtype="float32"), {"depths": [44]}

    def recall(task, **more):
        return evaluate(lm, task, options | more, max_gen_toks=20)["results"][task]["recall,none"]

    assert recall("nih_original_1k") > 0.9 and recall("nih_noisy_1k") < 0.4
    found = lm.get_model_info()["dope"]["sinks"]["nih_noisy_1k"]
    assert found["token"] == "<|endoftext|>" and found["share"] > 0.2 > 0.01 > found["plain_share"]
    with pytest.raises(DopeError, match=r"<\|endoftext\|> is one"):
        recall("nih_noisy_1k", sink_token="<|im_start|>")
