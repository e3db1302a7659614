"""The perplexity task, against stock transformers' loss for each token."""

import json
import math
import sys
from itertools import pairwise

import pytest
import torch
from lm_eval import evaluate
from lm_eval.__main__ import cli_evaluate
from transformers import AutoModelForCausalLM

from dope_bench import DopeError, load_runs, runs_from_results, write_run
from dope_bench.harness.lm import DopeLM
from dope_bench.prompts import perplexity
from dope_bench.prompts.options import Options
from dope_bench.prompts.tokens import Tokens
from tests.prompts.support import prose, tokenizer, write_lines
from tests.tasks.support import load


def texts(**options):
    builder = perplexity.TextPrompts(Tokens(tokenizer()), Options.parse(options), 512)
    return [builder.prompt(document) for document in builder.documents]


@pytest.mark.parametrize("text", [prose(300).replace(". ", ".  \n\n"), "你好，世界。这是一个很长的故事" * 99])
def test_the_curve_is_stock_loss_by_position_from_one_prefill(tiny_llama_dir, tmp_path, text):
    (path := tmp_path / "book.txt").write_text(text)
    lm, fed = DopeLM(str(tiny_llama_dir), device="cpu", method="rope"), []
    lm.engine.on_progress = fed.append
    task = load("perplexity_600", {"pretrained": str(tiny_llama_dir), "texts": str(path)})
    results = evaluate(lm, {"tasks": {task.task_name: task}}, 2, apply_chat_template=True, bootstrap_iters=0)
    write_run(tmp_path, *runs_from_results(results | {"config": {"model": "dope"}}))
    [run], stock = load_runs(tmp_path), AutoModelForCausalLM.from_pretrained(tiny_llama_dir)
    assert run.size == 2 and sum(fed) <= 2 * 600
    for sample, document in zip(run.samples, task.eval_docs, strict=False):
        ids = torch.tensor(lm.tokenizer.encode(task.builder.prompt(document)))
        with torch.no_grad():
            losses = torch.nn.functional.cross_entropy(
                stock(ids[None]).logits[0, :-1], ids[1:], reduction="none"
            )
        ends = [document["positions"][0], *(end for end, _ in sample.curve)]
        assert len(ends) == 17 and ends[0] < 16 and 580 < ends[-1] == len(ids) <= 600
        expected = [losses[start - 1 : end - 1].mean().item() for start, end in pairwise(ends)]
        assert [loss for _, loss in sample.curve] == pytest.approx(expected, rel=1e-4)
        assert sample.metrics == {"text_loss": pytest.approx(losses[ends[0] - 1 :].mean().item(), rel=1e-4)}
    assert run.scores["perplexity"] == pytest.approx(math.exp(run.score)) and not run.higher_is_better


def test_another_backends_logs_give_the_same_curve(tiny_llama_dir, tmp_path, monkeypatch):
    (path := tmp_path / "book.txt").write_text(prose(300))
    for model, setting in (("hf", "max_length=600"), ("dope", "method=rope")):
        flags = f"--model {model} --model_args pretrained={tiny_llama_dir},{setting} --device cpu --limit 1"
        flags += f" --tasks perplexity_512 --log_samples --output_path {tmp_path / model}"
        monkeypatch.setattr(
            sys, "argv", ["lm_eval", *flags.split(), "--metadata", json.dumps({"texts": str(path)})]
        )
        cli_evaluate()
    [stock], [ours] = load_runs(tmp_path / "hf"), load_runs(tmp_path / "dope")
    assert len(ours.curve) == 16 and dict(ours.curve) == pytest.approx(dict(stock.curve), rel=1e-4)


def test_one_text_is_split_and_never_repeated(tmp_path, caplog):
    (path := tmp_path / "a.txt").write_text(whole := prose(200))
    parts = texts(haystack=str(path), haystacks=1000)
    assert all(whole.index(a) + len(a) <= whole.index(b) for a, b in pairwise(parts))
    assert len(parts) == Tokens(tokenizer()).count(whole) // 512
    assert f"only {len(parts)} of 1000" in caplog.text


def test_many_texts_give_one_sample_each_if_long_enough_and_new(tmp_path):
    books = [prose(200, 1), prose(5, 2), prose(200, 1), prose(200, 3)]
    found = texts(texts=str(write_lines(tmp_path / "a.jsonl", [{"text": book} for book in books])))
    assert len(found) == 2 and books[0].startswith(found[0]) and books[3].startswith(found[1])


def test_pg19_is_asked_for_at_its_revision(monkeypatch):
    hub = {
        ("emozilla/pg19-test", "test", perplexity.PG19_REVISION): {"text": [prose(200, n) for n in range(3)]}
    }
    monkeypatch.setattr("datasets.load_dataset", lambda name, split, revision: hub[name, split, revision])
    assert len(texts(texts="PG19")) == 3
    hub.clear()
    with pytest.raises(DopeError, match="texts=PATH"):
        texts(texts="pg19")


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "No text has 512 tokens"), ({"split": "dev"}, "no tuning split"), ({"length": 99}, "is 512")],
)
def test_what_cannot_be_scored_is_refused(tmp_path, options, message):
    (tmp_path / "a.txt").write_text(prose(5))
    with pytest.raises(DopeError, match=message):
        texts(texts=str(tmp_path), **options)
