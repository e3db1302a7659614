import hashlib
import json

import pytest
from lm_eval import simple_evaluate
from lm_eval.api.model import LM
from lm_eval.models.huggingface import HFLM
from transformers import LlamaConfig, LlamaForCausalLM

from dope_bench import Verdict
from tests.prompts.support import STYLES, count, tokenizer
from tests.tasks.support import load, manager, prompts


class Copier(LM):
    """Goes on as the prompt did the first time that its ending came up, or else says nothing."""

    def generate_until(self, requests):
        return [self._reply(request.args[0]) for request in requests]

    def _reply(self, prompt):
        ending = prompt[prompt.rindex("Problem:") :] if "Problem:" in prompt else prompt.split('says: "')[-1]
        return prompt.split(ending)[1].split("\n")[0] if prompt.count(ending) > 1 else ""

    loglikelihood = loglikelihood_rolling = None


def stock_backend(style="bytes"):
    config = LlamaConfig(
        vocab_size=900, hidden_size=16, intermediate_size=16, num_hidden_layers=1, num_attention_heads=2
    )
    return HFLM(LlamaForCausalLM(config), tokenizer=tokenizer(style), max_length=4096, device="cpu")


def test_every_name_means_what_it_says():
    lengths = (1, 2, 4, 8, 12, 16, 24, 32, 48, 56, 64, 128)
    expected = {f"nih_packed_{k}k": {"length": k * 1024} for k in lengths}
    expected |= {f"nih_packed_noisy_{k}k": {"length": k * 1024, "noisy": True} for k in lengths}
    expected |= {f"nih_mixed_{k}k": {"length": k * 1024} for k in lengths[1:]} | {"own_questions": {}}
    expected |= {f"perplexity_{k}k": {"length": k * 1024} for k in (4, 16, 32)}
    for condition in ("original", "noisy"):
        noisy = {"noisy": condition == "noisy"}
        expected |= {f"nih_{condition}_{k}k": {"length": k * 1024} | noisy for k in lengths}
        expected |= {
            f"nih_{condition}_grid_{k}k": {"length": k * 1024, "grid": True} | noisy for k in (24, 64)
        }
    for kind in ("math", "synth"):
        expected[f"micl_{kind}_zeroshot"] = {"length": 4096, "kind": kind, "mode": "zeroshot"}
        for k in (4, 8, 16):
            members = {
                f"micl_{kind}_{m}_{k}k": {"length": k * 1024, "kind": kind, "mode": m}
                for m in ("needle", "skip")
            }
            expected |= members | {f"micl_{kind}_{k}k": list(members)}
    index = manager().task_index
    assert {
        name: entry.cfg.get("dataset_kwargs", entry.cfg["task"]) for name, entry in index.items()
    } == expected


def test_a_model_that_copies_scores_what_it_should(metadata):
    names = ["nih_original_1k", "nih_noisy_grid_24k", "micl_math_4k", "micl_synth_4k", "micl_synth_zeroshot"]
    run = simple_evaluate(Copier(), tasks=names, task_manager=manager(metadata), limit=5)
    scores = run["results"]
    for name in names[:2]:
        assert scores[name]["recall,none"] == scores[name]["exact_match,none"] == 1
        assert scores[name]["recall_stderr,none"] == 0
    for kind in ("math", "synth"):
        for name, share in (
            (f"micl_{kind}_needle_4k", 1),
            (f"micl_{kind}_skip_4k", 0),
            (f"micl_{kind}_4k", 0.5),
        ):
            assert [scores[name][f"{m},none"] for m in ("acc", "answered", "timed_out")] == [share, share, 0]
    for name, samples in run["samples"].items():
        fields = {
            "id",
            "context_length",
            "length",
            "depth",
            "cluster",
            "answer",
            "kind",
            "tokenizer",
            "options",
        }
        assert fields <= samples[0]["doc"].keys() and len(json.dumps(samples[0]["doc"])) < 1000
        generation = samples[0]["arguments"][0][1]
        assert (generation["max_gen_toks"], generation["do_sample"]) == (50 if "nih" in name else 2048, False)
        assert generation["until"] == (
            ["\n"] if "nih" in name else ["</s>", "<|im_end|>", "<|endoftext|>", "Problem:"]
        )


def test_metrics_tell_partial_wrong_and_timed_out_replies_apart(metadata, monkeypatch):
    needle, problem = load("nih_noisy_1k", metadata), load("micl_math_zeroshot", metadata)
    assert needle.process_results({"answer": "one blue fox ran"}, ["Blue, one!"]) == {
        "recall": 0.5,
        "exact_match": 0,
    }
    assert problem.process_results({"answer": "2", "question": "What is 1 + 1?"}, ["$\\boxed{3}$"]) == {
        "acc": 0,
        "answered": 1,
        "timed_out": 0,
    }
    monkeypatch.setattr("dope_bench.scoring.metrics.judge_math", lambda *_, **__: Verdict(False, True, True))
    assert problem.process_results({"answer": "2", "question": "What is 1 + 1?"}, ["$\\boxed{2}$"]) == {
        "acc": 0,
        "answered": 1,
        "timed_out": 1,
    }


def test_no_metric_is_looked_up_on_the_hub(metadata, monkeypatch):
    monkeypatch.setattr("lm_eval.api.task.get_metric", lambda name, *_: pytest.fail(f"looked up {name}"))
    manager(metadata).load(["nih_noisy_1k", "micl_math_zeroshot"])


@pytest.mark.parametrize("chat", [False, True])
@pytest.mark.parametrize("style", STYLES)
def test_the_ids_that_reach_a_model(metadata, style, chat):
    backend = stock_backend(style)
    template = {"apply_chat_template": chat, "chat_template": backend.apply_chat_template if chat else None}
    lead, sink = ([], 1) if style == "no_bos" else ([0], 0)
    for name, sinks, budget in (
        ("nih_original_1k", 0, 50),
        ("nih_noisy_1k", 4, 50),
        ("micl_math_skip_4k", 0, 2048),
    ):
        task = load(name, metadata | {"tokenizer": tokenizer(style)})
        for document, prompt in zip(task.eval_docs, prompts(task, limit=10, **template), strict=False):
            ids = backend.tok_batch_encode([prompt])[0][0].tolist()
            assert ids[: len(lead)] == lead and ids[len(lead)] != sink
            assert ids[len(lead) :].count(sink) == sinks
            assert len(ids) + budget <= document["context_length"]
            turn = "<|im_end|>\n<|im_start|>assistant\n" if chat else "\nAnswer: " if "nih" in name else "\n"
            assert prompt.endswith(document["question"] + turn + document.get("lead_in", "Solution:"))


@pytest.mark.parametrize("name", ["nih_noisy_64k", "nih_original_grid_24k", "micl_synth_skip_16k"])
def test_context_length_follows_the_length_option(metadata, name):
    task = load(name, metadata | {"length": "3k"})
    assert {document["context_length"] for document in task.eval_docs} == {3072}
    last = task.eval_docs[-1]
    assert last["length"] == 3072 and json.loads(last["options"])["length"] == 3072
    assert 0 < 3072 - (200 if "nih" in name else 2300) - count(task.doc_to_text(last)) + 100 < 150


def test_cached_requests_never_serve_other_options(metadata, monkeypatch, tmp_path):
    monkeypatch.setattr("lm_eval.caching.cache.PATH", str(tmp_path))
    prompts(load("nih_noisy_1k", metadata), limit=1, cache_requests=True)
    for change in ({"sink_tokens": 9}, {"tokenizer": tokenizer("pieces")}):
        task = load("nih_noisy_1k", metadata | change)
        assert prompts(task, limit=1, cache_requests=True) == prompts(task, limit=1)


def digest_of(name, model, **metadata):
    """The version, and hashes of the prompts and of the documents."""
    task = load(name, {"pretrained": model} | metadata)
    documents = [
        {k: v for k, v in doc.items() if k not in ("sink_token", "needle")} for doc in task.eval_docs
    ]
    texts = "\0".join(prompts(task)), json.dumps(documents, sort_keys=True)
    return task.VERSION, *(hashlib.sha256(text.encode()).hexdigest()[:12] for text in texts)


# Recorded results compare only while these hold. To change a prompt, raise the task's version too.
# The last two, with the token that those releases inserted, are the prompts of 0.1.0 and 0.2.0.
@pytest.mark.parametrize(
    ("name", "options", "pinned"),
    [
        ("nih_noisy_2k", {}, ("a5c5e17e573a", "ac4dacd6c85f")),
        ("nih_original_2k", {"split": "dev", "data_seed": 3}, ("cf9675d1be62", "0be882513578")),
        ("micl_synth_needle_4k", {}, ("46e59a39657a", "2370b0fc8594")),
        ("nih_noisy_64k", {"sink_token": "<|im_start|>"}, ("6c4c157469d6", "4445e9565bcd")),
        ("nih_packed_noisy_2k", {"sink_token": "<|im_start|>"}, ("ba7633b29504", "fc952f91c4fa")),
    ],
)
def test_default_prompts_and_documents_are_the_same_on_every_machine(name, options, pinned, published_model):
    assert digest_of(name, published_model, **options) == (4 if name.startswith("micl") else 3, *pinned)


@pytest.mark.slow
def test_default_math_prompts_are_the_same_on_every_machine(shared, published_model):
    found = digest_of("micl_math_needle_16k", published_model, math_dir=str(shared / "data" / "math"))
    assert found[:2] == (4, "0a3a551e5d56")


def test_an_option_that_a_task_does_not_read_leaves_its_documents_alone(metadata, caplog):
    for name, options in (
        ("nih_noisy_1k", {"haystacks": 3, "likelihood": False}),
        ("micl_synth_zeroshot", {"haystacks": 3, "likelihood": False, "needle_count": 2}),
        ("nih_packed_2k", {"needle_count": 2}),
    ):
        assert load(name, metadata | options).builder.documents == load(name, metadata).builder.documents
    assert "Only packed tasks read haystacks" in caplog.text and "not read needle_count" in caplog.text
