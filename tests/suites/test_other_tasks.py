"""Tasks that are not ours: lm-eval's RULER and LongBench, and a user's with a faulty scorer."""

import json
import math
import random
import shutil
import sys
from pathlib import Path
from unittest.mock import Mock

import lm_eval.tasks
import pytest

from dope_bench.harness import evaluation as catalog
from dope_bench.report.boards import build_boards
from dope_bench.runs.records import load_runs
from dope_bench.suites.runner import stored_runs

STOCK = Path(lm_eval.tasks.__file__).parent
TRUST = "--trust_remote_code"
RULER = {"metadata": {"max_seq_lengths": [1024, 1536]}, "limit": 2, "gen_kwargs": {"max_gen_toks": 2}}


def run(bench, monkeypatch, folder, task, *flags, output="out", **keys):
    """A suite on one of lm-eval's own tasks. Indexing them all would take seconds."""
    monkeypatch.setattr(catalog, "stock_index", lambda: catalog.index_of(STOCK / folder))
    suite = {"model_args": {"pretrained": str(bench.model)}, "tasks": [task], "methods": ["rope"]} | keys
    (path := bench.folder / "suite.yaml").write_text(json.dumps(suite))
    return bench.call(["run", str(path), "--output", str(bench.folder / output), *flags])


@pytest.fixture
def no_words(monkeypatch):
    """RULER's frequent words need no extra, but their YAML includes one that imports it."""
    monkeypatch.setitem(sys.modules, "lm_eval.tasks.ruler.prepare_niah", Mock())
    yield
    sys.modules.pop("lm_eval.tasks.ruler.niah_utils", None)


@pytest.mark.usefixtures("no_words")
def test_rulers_limit_counts_for_each_length_and_its_prompts_are_the_same_each_time(bench, stub, monkeypatch):
    assert run(bench, monkeypatch, "ruler", "ruler_fwe", **RULER) == 0, bench.err
    boards = build_boards(load_runs(bench.folder / "out"))
    assert [(board.first.metric, board.first.size) for board in boards] == [("1024", 2), ("1536", 2)]
    random.random()
    assert run(bench, monkeypatch, "ruler", "ruler_fwe", **RULER) == 0, bench.err
    assert bench.calls == []


@pytest.mark.usefixtures("no_words")
def test_ruler_runs_no_code_of_a_tokenizer_unasked(bench, stub, monkeypatch):
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(bench.folder / "modules"))
    bench.model = shutil.copytree(bench.model, bench.folder / "model")
    (bench.model / "evil.py").write_text(f"open({str(bench.folder / 'ran')!r}, 'w').close()")
    config = json.loads((path := bench.model / "config.json").read_text())
    path.write_text(json.dumps(config | {"auto_map": {"AutoConfig": "evil.Config"}}))
    assert run(bench, monkeypatch, "ruler", "ruler_fwe", "--dry-run", **RULER) == 0, bench.err
    assert not (bench.folder / "ran").exists()


@pytest.mark.parametrize(
    ("extra", "task", "module"),
    [("ruler", "niah_single_1", "wonderwords"), ("longbench", "longbench_qasper", "jieba")],
)
def test_a_missing_package_names_the_extra(bench, stub, monkeypatch, extra, task, module):
    monkeypatch.setitem(sys.modules, module, None)
    assert run(bench, monkeypatch, extra, task) == 2
    assert f"pip install 'dope-bench[{extra}]'" in bench.err and module in bench.err and not bench.loads


CODE = """
import datasets

def documents(**_):
    rows = [{"cluster": n, "text": f"Story {n}", "context_length": 64} for n in range(4)]
    return {"test": datasets.Dataset.from_list(rows)}

def score(doc, results):
    return {"loss": float(BAD) if doc["cluster"] in WHERE else [1, 2, 4, 9][doc["cluster"]], "other": 1}
"""
YAML = """
task: mine
custom_dataset: !function mine.documents
test_split: test
output_type: loglikelihood
doc_to_text: text
doc_to_target: ends
process_results: !function mine.score
metric_list:
  - {metric: loss, aggregation: AGGREGATION, higher_is_better: "false"}
  - {metric: other, aggregation: mean, higher_is_better: true}
"""
KIND = "metadata: {task_kind: {name: mine, cluster: story, takes_turns: true}}"


def run_own(bench, where, bad="nan", aggregation="mean", kind=KIND, output="out"):
    (folder := bench.folder / f"tasks-{len(where)}").mkdir(exist_ok=True)
    (folder / "mine.py").write_text(f"BAD, WHERE = {bad!r}, {where}{CODE}")
    (folder / "mine.yaml").write_text(YAML.replace("AGGREGATION", aggregation) + kind)
    text = f"include_path: '{folder}'\ntasks: [mine]\nmethods: [rope, pi]"
    return bench.call(bench.words(text, TRUST, "--limit", "4", output=output))


@pytest.mark.parametrize(("bad", "kind"), [("nan", KIND), ("nan", ""), ("inf", "")])
def test_a_score_that_is_no_number_keeps_the_runs_and_names_its_document(bench, stub, bad, kind):
    assert run_own(bench, [1], bad, kind=kind) == 2
    assert "rope on mine: loss is not a finite number for document 1." in bench.err
    runs = load_runs(out := bench.folder / "out")
    assert [(r.metric, r.values, r.size, r.higher_is_better) for r in runs] == [
        ("loss", [1, 4, 9], 4, False)
    ] * 2
    assert bench.call(["report", str(out)]) == 0 and "not a finite number for document 1" in bench.out
    assert (
        bench.call(["check", str(out), "--baseline", str(shutil.copytree(out, bench.folder / "copy"))]) == 2
    )

    assert run_own(bench, [], kind=kind) == 0, bench.err
    assert bench.scorings == 0 and [(r.score, r.unscored) for r in load_runs(out)] == [(4, {})] * 2


def test_a_run_with_no_score_left_is_kept_and_the_report_says_why(bench, stub):
    assert run_own(bench, [0, 1, 2, 3]) == 2
    assert len(stored_runs(bench.folder / "out")) == 2
    assert bench.call(["report", str(bench.folder / "out")]) == 2
    assert "has no score, since loss is not a finite number for document 0 and 3 more" in bench.err


def test_a_figure_that_is_no_mean_is_taken_over_all_clusters_and_a_kind_reads_a_quoted_direction(bench, stub):
    assert run_own(bench, [], aggregation="perplexity") == 0, bench.err
    [run, _] = load_runs(bench.folder / "out")
    assert (run.score, run.size) == (pytest.approx(math.exp(-4)), 4)
    assert not run.kind.metric("loss").higher_is_better
