"""Folders that lm-eval's own command wrote, with a tiny model."""

import json
import re
import shutil
import sys

import pytest
import yaml

from dope_bench.errors import DopeError
from dope_bench.report.boards import build_boards
from dope_bench.runs.records import load_runs, write_run
from tests.report.runs import cli

NEEDLES = "nih_noisy_1k"


def foreign_tasks(folder):
    """Another suite's tasks: a choice task, one with two filters, and a perplexity."""
    rows = [{"q": f"What is number {n}?", "choices": ["one", "two"], "gold": n % 2} for n in range(8)]
    (folder / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    common = {
        "dataset_path": "json",
        "dataset_kwargs": {
            "data_files": {"test": str(folder / "rows.jsonl")},
            "cache_dir": str(folder / "cache"),
        },
        "test_split": "test",
        "doc_to_text": "{{q}}",
    }
    filters = [
        {"name": "raw", "filter": [{"function": "take_first"}]},
        {
            "name": "one",
            "filter": [
                {"function": "regex", "regex_pattern": "(?!)", "fallback": "one"},
                {"function": "take_first"},
            ],
        },
    ]
    tasks = {
        "choice": {"output_type": "multiple_choice", "doc_to_choice": "choices", "doc_to_target": "gold"},
        "filtered": {
            "output_type": "generate_until",
            "doc_to_target": "{{choices[gold]}}",
            "generation_kwargs": {"until": ["\n"], "max_gen_toks": 2},
            "filter_list": filters,
        },
        "rolling": {"output_type": "loglikelihood_rolling", "doc_to_target": "{{q}}"},
    }
    for name, config in tasks.items():
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(common | config | {"task": name}))


@pytest.fixture(scope="module")
def outputs(tmp_path_factory, tiny_llama_dir):
    from lm_eval import tasks
    from lm_eval.__main__ import cli_evaluate

    from dope_bench.files import tasks_dir

    folder = tmp_path_factory.mktemp("stock")
    (folder / "hay.txt").write_text("Most people work on something that they think is good. " * 400)
    (folder / "tasks").mkdir()
    foreign_tasks(folder / "tasks")
    manager = tasks.TaskManager

    class FewTasks(manager):
        """Indexing lm-eval's own thousands of tasks would take seconds for each run."""

        def __init__(self, **given):
            paths = [str(tasks_dir()), str(folder / "tasks")]
            super().__init__(**given | {"include_path": paths, "include_defaults": False})

    def lm_eval(name, backend, arguments, *flags, names=NEEDLES):
        words = ["lm_eval", "--model", backend, "--model_args", f"pretrained={tiny_llama_dir},{arguments}"]
        words += ["--tasks", names, "--limit", "4", "--device", "cpu", "--gen_kwargs", "max_gen_toks=3"]
        words += ["--metadata", json.dumps({"haystack": str(folder / "hay.txt")})]
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "argv", [*words, "--output_path", str(folder / name), *flags])
            patch.setattr(tasks, "TaskManager", FewTasks)
            patch.setenv("DOPE_BENCH_CACHE", str(folder / "cache"))
            cli_evaluate()

    lm_eval("dope", "dope", "method=dca", "--log_samples")
    for path in list((folder / "dope").glob("*/*")):  # The same run again, on another day.
        shutil.copy(path, path.with_name(re.sub(r"_\d{4}-", "_2001-", path.name)))
    lm_eval("dope", "dope", f"num_heads=2,train_length=512,calibration={folder / 'hay.txt'}", "--log_samples")
    lm_eval(
        "hf/named.json", "hf", "max_length=1024", "--log_samples", names=f"{NEEDLES},choice,filtered,rolling"
    )
    lm_eval("packed", "dope", "method=pi", "--log_samples", "--limit", "3", names="nih_packed_2k")
    lm_eval("bare", "hf", "dtype=float32,max_length=1024")
    # As a backend whose window the task could not see would have left it.
    bare = next((folder / "bare").rglob("results_*"))
    bare.write_text(json.dumps(json.loads(bare.read_text()) | {"max_length": 256}))
    return folder


def by_label(folder, task=NEEDLES):
    return {run.label: run for run in load_runs([folder]) if run.task == task}


def test_several_timestamps_give_one_run_for_each_method(outputs):
    runs = by_label(outputs / "dope")
    assert list(runs) == ["dca", "dope_all (2 heads, L=512, calibrated on hay.txt)"]
    assert [(run.size, run.total, run.targets, len(run.heads)) for run in runs.values()] == [
        (4, 100, (1024,), heads) for heads in (0, 2)
    ]
    assert [sample.depth for sample in runs["dca"].samples] == [0, 11, 22, 33]


def test_a_record_keeps_replies_but_no_prompt_or_path(outputs, tiny_llama_dir, tmp_path):
    for run in load_runs([outputs / "dope", outputs / "hf", outputs / "bare"]):
        text = write_run(tmp_path, run).read_text()
        assert str(outputs.parent) not in text and str(tiny_llama_dir.parent) not in text
        assert "Most people" not in text
    logged = next((outputs / "hf").glob(f"samples_{NEEDLES}_*")).read_text(encoding="utf-8").split("\n")[:-1]
    replies = [sample.reply for sample in by_label(outputs / "hf")["hf"].samples]
    assert replies == [json.loads(line)["resps"][0][0] for line in logged]


def test_a_packed_document_is_one_sample_with_its_reply_and_its_likelihood(outputs):
    (run,) = load_runs([outputs / "packed"])
    lines = next((outputs / "packed").rglob("samples_*")).read_text(encoding="utf-8").split("\n")[:-1]
    assert [(s.reply, s.metrics["likelihood"], run.answer(s), s.ending) for s in run.samples] == [
        (row["resps"][0][0], row["likelihood"], row["doc"]["answer"], row["doc"]["ending"])
        for row in map(json.loads, lines)
    ]
    assert run.size == 3 and len({sample.cluster for sample in run.samples}) == 1
    assert (run.metric, list(run.options)) == ("recall", ["data_seed", "haystack", "sink_tokens"])


def test_backends_are_ranked_together_unless_one_cut_its_prompts(outputs):
    boards = build_boards(load_runs([outputs / "dope", outputs / "hf", outputs / "bare"]))
    main, cut = [board for board in boards if board.first.task == NEEDLES]
    assert {row.run.model.backend for row in main.rows} == {"dope", "hf"}
    assert "window was 256 tokens" in cut.apart


def test_other_suites_tasks_keep_lm_evals_figures(outputs):
    reported = json.loads(next((outputs / "hf").glob("named_*.json")).read_text(encoding="utf-8"))["results"]
    choice, filtered, rolling = (
        by_label(outputs / "hf", task)["hf"] for task in ("choice", "filtered", "rolling")
    )
    assert (choice.score, len(choice.values)) == (reported["choice"]["acc,none"], 4)
    assert filtered.scores == {"exact_match,raw": 0.0, "exact_match,one": 0.5}
    assert rolling.score == reported["rolling"]["word_perplexity,none"]
    assert not rolling.values and not rolling.higher_is_better


def test_report_and_gate_take_these_folders(outputs, tmp_path, capsys):
    assert cli("report", outputs) == 0
    copy = shutil.copytree(outputs / "hf", tmp_path / "copy")
    assert cli("check", copy, "--baseline", outputs / "hf") == 2
    assert "2 passed, 2 cannot fail" in capsys.readouterr().out
    assert cli("check", outputs / "dope", "--baseline", outputs / "hf") == 1


@pytest.mark.parametrize(
    ("pattern", "damage", "message"),
    [
        ("named_*", lambda data: data[:200], "not valid JSON"),
        (
            "named_*",
            lambda data: data.replace(b'"results": {', b'"results": 1, "x": {'),
            "not as lm-eval writes",
        ),
        ("samples_nih*", lambda data: data[:-50], "damaged .*line 4"),
        ("samples_nih*", lambda data: data.partition(b"\n")[2], "its samples hold 3"),
        ("samples_nih*", lambda data: b"", "is empty"),
        ("samples_nih*", lambda data: data.replace(b'"recall": 0.0', b'"recall": 1.0'), "do not average"),
    ],
)
def test_a_damaged_file_is_named(outputs, tmp_path, pattern, damage, message):
    path = next(shutil.copytree(outputs / "hf", tmp_path / "copy").glob(pattern))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(DopeError, match=message) as caught:
        load_runs([tmp_path])
    assert str(path.parent) in str(caught.value)
