"""`dope` with method=rope is `hf`, in float32."""

import re

import peft
import pytest
import torch
from lm_eval.models.huggingface import HFLM

from dope_bench import DopeLM
from tests.harness.tools import PROMPTS, STORY, generations, request, tiny_lm, tokens_fed
from tests.tiny import FAMILIES, save_tiny, tiny_model


def pair(folder, **arguments):
    return DopeLM(folder, method="rope", **arguments), HFLM(str(folder), device="cpu", **arguments)


@pytest.mark.parametrize(
    "family", [name if name == "llama" else pytest.param(name, marks=pytest.mark.slow) for name in FAMILIES]
)
def test_all_three_kinds_of_request(family, tmp_path):
    ours, stock = pair(save_tiny(tmp_path, family), dtype="float32")
    assert ours.generate_until(generations()) == stock.generate_until(generations())

    greedy = next(r for r in stock.generate_until(generations(max_gen_toks=1)) if r.isascii())
    pairs = [
        request(p, c)
        for p in ("", "Ends in a space ", *PROMPTS)
        for c in (" yes", " no, never", greedy or "x")
    ]
    for got, wanted in zip(ours.loglikelihood(pairs), stock.loglikelihood(pairs), strict=True):
        assert got == (pytest.approx(wanted[0], abs=1e-3), wanted[1])

    texts = [request(STORY * 12), request("Short.")]
    assert len(ours.tok_encode(STORY * 12)) > 2 * ours.max_length
    stock.add_bos_token = False  # Or `hf` would score a second BOS as text.
    assert ours.loglikelihood_rolling(texts) == pytest.approx(stock.loglikelihood_rolling(texts), rel=1e-5)


@pytest.mark.parametrize(
    "arguments",
    [
        {"until": ["e", "in"]},
        {"until": "th", "max_gen_toks": 40},
        {"repetition_penalty": 1.8},
        {"no_repeat_ngram_size": 1},
        {"suppress_tokens": list(range(100, 300)), "bad_words_ids": [[n] for n in range(300, 400)]},
        {"eos_token_id": list(range(100, 300))},
        {"eos_token_id": list(range(100, 300)), "min_new_tokens": 5},
        {"do_sample": True, "temperature": 0.7, "top_k": 1},
    ],
    ids=lambda arguments: "+".join(arguments),
)
def test_generation_arguments(tiny_llama_dir, arguments):
    ours, stock = pair(tiny_llama_dir)
    replies = ours.generate_until(generations(**arguments))
    assert replies == stock.generate_until(generations(**arguments))
    assert (replies == ours.generate_until(generations())) == ("do_sample" in arguments)


def test_the_checkpoints_generation_config_applies(tiny_llama_dir):
    ours, stock = pair(tiny_llama_dir)
    plain = ours.generate_until(generations())
    for lm in (ours, stock):
        lm.model.generation_config.update(repetition_penalty=1.5, eos_token_id=[1, *range(30, 60)])
    assert ours.generate_until(generations()) == stock.generate_until(generations()) != plain


@pytest.mark.parametrize("kind", [int, str])
def test_with_thinking_off_the_end_token_cuts_as_under_hf(tiny_llama_dir, kind):
    plain = DopeLM(tiny_llama_dir, method="rope")
    replies = plain.generate_until(generations())
    end = max(re.findall("[a-z]+", replies[0]), key=len)
    if kind is int:
        end = int(plain.model(torch.tensor([plain.tok_encode(PROMPTS[0])])).logits[0, -1].argmax())
    ours, stock = pair(tiny_llama_dir, think_end_token=end, enable_thinking=False)
    assert ours.generate_until(generations()) == stock.generate_until(generations()) != replies


def test_samples_differ_between_copies_but_not_with_the_batch():
    requests = generations(PROMPTS[:2] * 2, do_sample=True, temperature=2.0)
    replies = tiny_lm(method="rope").generate_until(requests)
    assert len(set(replies)) == 4
    assert tiny_lm(method="rope", batch_size=2).generate_until(requests) == replies


@pytest.mark.parametrize(
    "arguments", [{"repetition_penalty": 0.3}, {"no_repeat_ngram_size": 4}, {"temperature": 0.3}], ids=str
)
def test_drafts_change_no_penalised_or_sampled_reply(arguments):
    """With six tokens to choose from, replies repeat themselves, and so are drafted."""
    requests = generations(max_gen_toks=40, suppress_tokens=list(range(6, 512)) + [1], **arguments)
    plain, drafting = tiny_lm(method="rope", draft_tokens=0), tiny_lm(method="rope")
    with tokens_fed(plain) as single, tokens_fed(drafting) as drafted:
        assert drafting.generate_until(requests) == plain.generate_until(requests)
    assert drafted != single


def test_a_peft_adapter(tiny_llama_dir, tmp_path):
    torch.manual_seed(0)
    lora = peft.LoraConfig(
        task_type="CAUSAL_LM", target_modules=["q_proj", "up_proj"], init_lora_weights=False
    )
    peft.get_peft_model(tiny_model(vocab_size=512), lora).save_pretrained(tmp_path)
    ours, stock = pair(tiny_llama_dir, peft=str(tmp_path))
    base = DopeLM(tiny_llama_dir, method="rope")
    assert ours.generate_until(generations()) == stock.generate_until(generations())
    assert ours.model_id != base.model_id


def test_a_hub_id_from_the_local_hub_cache(tmp_path, monkeypatch):
    repository, commit = tmp_path / "models--lab--tiny", "0" * 40
    save_tiny(repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(commit)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    ours, stock = pair("lab/tiny")
    assert ours.generate_until(generations()) == stock.generate_until(generations())


def test_mixed_precision(tiny_llama_dir):
    ours, stock = pair(tiny_llama_dir, mixed_precision_dtype="bfloat16", add_bos_token=False)
    texts = [request(STORY)]
    assert ours.loglikelihood_rolling(texts) == pytest.approx(stock.loglikelihood_rolling(texts), rel=0.01)


def test_a_model_that_accelerate_dispatched(tiny_llama_dir, tmp_path):
    """With its second layer on disk: the same hooks that `parallelize=True` installs."""
    places = dict.fromkeys(
        ["model.embed_tokens", "model.rotary_emb", "model.layers.0", "model.norm", "lm_head"], "cpu"
    )
    model = type(tiny_model()).from_pretrained(
        tiny_llama_dir, device_map=places | {"model.layers.1": "disk"}, offload_folder=tmp_path
    )
    split, whole = (DopeLM(m, method="dope_gaussian", heads="L1H1") for m in (model, tiny_llama_dir))
    assert split.generate_until(generations()) == whole.generate_until(generations())
    assert split.model_id == whole.model_id
