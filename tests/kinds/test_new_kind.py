"""A kind of task that the package has never heard of, in one file plus YAML, with a loss as its metric."""

import json
import sys
from functools import partialmethod

import pytest
import torch
from lm_eval.__main__ import cli_evaluate
from lm_eval.tasks import TaskManager
from transformers import AutoModelForCausalLM, AutoTokenizer

from dope_bench import load_runs, write_run
from dope_bench.cli import main
from tests.tiny import save_tiny

TRUST = "--trust_remote_code"
# The loss of the letter that the stock model would write next. A method that changes the model raises it.
CODE = """
import random
import string

import datasets
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer


def documents(pretrained, length, **_):
    model, tokenizer = (auto.from_pretrained(pretrained) for auto in (AutoModelForCausalLM, AutoTokenizer))
    letters = tokenizer.convert_tokens_to_ids(list(string.ascii_uppercase))
    rows = []
    for story in range(8):
        text = "".join(random.Random(story).choices("0123456789", k=length - 8))
        for ending in "1234":
            with torch.no_grad():
                logits = model(**tokenizer(text + ending, return_tensors="pt")).logits[0, -1, letters]
            letter = string.ascii_uppercase[logits.argmax()]
            rows.append({"cluster": story, "text": text + ending, "letter": letter, "context_length": length})
    return {"test": datasets.Dataset.from_list(rows)}


def score(doc, results):
    return {"loss": -results[0][0]}
"""
YAML = """
task: drift_{length}
custom_dataset: !function drift.documents
dataset_kwargs: {{length: {length}}}
test_split: test
output_type: loglikelihood
doc_to_text: text
doc_to_target: letter
target_delimiter: ""
process_results: !function drift.score
metric_list: [{{metric: loss, aggregation: mean, higher_is_better: false}}]
metadata:
  version: 1
  task_kind:
    name: drift
    metrics: {{loss: {{bounds: [0, null], smooth: true}}}}
    cluster: story
    takes_turns: true
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds the task, the model, and under runs/ two methods at two lengths."""
    folder = tmp_path_factory.mktemp("kind")
    (tasks := folder / "tasks").mkdir()
    (tasks / "drift.py").write_text(CODE)
    for length in (64, 128):
        (tasks / f"drift_{length}.yaml").write_text(YAML.format(length=length))
    model = save_tiny(folder / "model", max_position_embeddings=16, initializer_range=0.3)
    suite = {"model_args": {"pretrained": str(model)}, "include_path": str(tasks), "methods": ["rope", "pi"]}
    (folder / "suite.yaml").write_text(json.dumps(suite | {"tasks": ["drift_64", "drift_128"]}))
    assert main(["run", str(folder / "suite.yaml"), "--output", str(folder / "runs"), TRUST]) == 0
    return folder


def only(method, folder, output):
    for run in load_runs(folder / "runs"):
        if run.method == method:
            write_run(output, run)
    return str(output)


def test_its_scores_are_those_of_stock_transformers(folder):
    model, tokenizer = (
        auto.from_pretrained(folder / "model") for auto in (AutoModelForCausalLM, AutoTokenizer)
    )
    scope = {}
    exec(CODE, scope)
    doc = scope["documents"](folder / "model", 64)["test"][5]
    logits = model(**tokenizer(doc["text"], return_tensors="pt")).logits[0, -1]
    loss = torch.nn.functional.cross_entropy(
        logits, torch.tensor(tokenizer.convert_tokens_to_ids(doc["letter"]))
    )
    [run] = (run for run in load_runs(folder / "runs") if (run.label, run.task) == ("rope", "drift_64"))
    assert run.samples[5].metrics["loss"] == pytest.approx(loss.item(), abs=1e-4)
    assert (run.samples[5].cluster, run.length, run.size) == ("1", 64, 32)


def test_it_gets_verdicts_a_conclusion_and_a_curve(folder, tmp_path, capsys):
    assert main(["report", str(folder / "runs"), "--output", str(tmp_path)]) == 0
    report = json.loads((tmp_path / "leaderboard.json").read_text())
    for length in (64, 128):
        rope, pi = (row for row in report["rows"] if row["task"] == f"drift_{length}")
        assert (rope["label"], rope["rank"], rope["clusters"], pi["verdict"]) == ("rope", 1, 8, "worse")
        assert 0 < pi["difference_low"] < pi["difference"] < pi["difference_high"]
        assert 1 < pi["score_low"] < pi["score"] < pi["score_high"]
    assert "from 8 stories" in capsys.readouterr().out
    [chart] = report["lengths"]
    assert [(c["name"], [p["length"] for p in c["points"]]) for c in chart["curves"]] == [
        ("rope", [64, 128]),
        ("pi", [64, 128]),
    ]
    assert (tmp_path / "lengths" / "drift.png").stat().st_size
    assert "On drift_128, rope leads with loss" in (tmp_path / "index.html").read_text()


def test_the_gate_fails_when_its_loss_rises_and_only_then(folder, tmp_path):
    good, bad = (only(method, folder, tmp_path / method) for method in ("rope", "pi"))
    assert main(["check", bad, "--baseline", good]) == 1
    assert main(["check", bad, "--baseline", good, "--tolerance", "5%"]) == 1
    assert main(["check", bad, "--baseline", good, "--tolerance", "20"]) == 0
    assert main(["check", good, "--baseline", bad]) == 0


def test_its_rows_take_turns(folder, tmp_path, capsys):
    words = ["run", str(folder / "suite.yaml"), "--tasks", "drift_64", "--limit", "8", TRUST]
    assert main([*words, "--output", str(tmp_path)]) == 0
    assert "drift_64: story 1 of 2 done" in capsys.readouterr().err


def test_stock_lm_eval_carries_the_kind_to_the_report(folder, tmp_path, monkeypatch):
    words = ["lm_eval", "--model", "hf", "--device", "cpu", "--tasks", "drift_64", "--log_samples"]
    monkeypatch.setattr(TaskManager, "__init__", partialmethod(TaskManager.__init__, include_defaults=False))
    given = [
        "--include_path",
        str(folder / "tasks"),
        "--model_args",
        f"pretrained={folder}/model,max_length=64",
        "--output_path",
        str(tmp_path),
    ]
    monkeypatch.setattr(sys, "argv", words + given)
    cli_evaluate()
    [theirs] = load_runs(tmp_path)
    [ours] = (run for run in load_runs(folder / "runs") if (run.label, run.task) == ("rope", "drift_64"))
    assert theirs.kind == ours.kind and theirs.kind.cluster == "story"
    assert [s.cluster for s in theirs.samples] == [s.cluster for s in ours.samples]
    assert theirs.values == pytest.approx(ours.values, abs=1e-4)
