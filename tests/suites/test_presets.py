"""The shipped suites."""

import hashlib
import json
import re
import shlex
import shutil
from pathlib import Path

import pytest
import yaml

from dope_bench.files import data_dir
from dope_bench.methods.settings import Settings
from dope_bench.runs.records import load_runs
from dope_bench.scoring.words import words
from dope_bench.suites.document import Overrides, read_suite
from dope_bench.suites.suite import Suite
from tests.suites.support import names
from tests.tiny import save_tiny

TABLES = {
    table["table"]: table for table in yaml.safe_load((data_dir() / "paper.yaml").read_bytes())["tables"]
}


@pytest.fixture(scope="module")
def wide_model(tmp_path_factory):
    """The paper's rows go up to 30 heads and rank 32."""
    return save_tiny(tmp_path_factory.mktemp("wide"), num_attention_heads=16, head_dim=32)


@pytest.fixture(scope="module")
def math_dir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("math")
    for split, numbers in (("train", range(100, 200)), ("test", range(8))):
        rows = [{"problem": f"What is {n} + 1?", "solution": f"It is $\\boxed{{{n + 1}}}$."} for n in numbers]
        (folder / f"{split}.jsonl").write_text("\n".join(map(json.dumps, rows)))
    return folder


@pytest.mark.parametrize("number", TABLES)
def test_a_preset_holds_exactly_the_cells_of_its_table(number):
    table, suite = TABLES[number], Suite(read_suite(f"paper-table{number}"), Overrides(control=False))
    printed = {
        (Settings.parse(row["settings"] | {"target_length": table.get("target_length")}), task)
        for row in table["rows"]
        for task in row.get("tasks", table["tasks"])
    }
    assert {(call.row.settings, task) for call in suite.calls for task in names(call.batch)} == printed
    assert suite.model_args["pretrained"] == table["model"]


def test_many_shot_heads_are_chosen_at_each_tasks_own_length():
    suite = Suite(read_suite("paper-table2"), Overrides())
    calibrating = [call for call in suite.calls if call.row.settings.calibrates]
    lengths = {call.batch.first.name: suite.settings(call).calibration_length for call in calibrating}
    assert lengths == {"micl_math_needle_8k": 8192, "micl_math_needle_16k": 16384}


# 8.03 and 7.62 billion published parameters, at two bytes each.
@pytest.mark.parametrize(("number", "gib"), [(1, "15.0"), (2, "14.2"), (3, "15.0"), (4, "14.2")])
def test_a_paper_preset_passes_a_dry_run_without_its_model_or_data(bench, monkeypatch, number, gib):
    def offline(*args, **kwargs):
        raise OSError("offline")

    monkeypatch.setattr("transformers.AutoConfig.from_pretrained", offline)
    monkeypatch.setattr("datasets.load_dataset", offline)
    monkeypatch.delenv("DOPE_BENCH_MATH", raising=False)
    assert bench.call(["run", f"paper-table{number}", "--dry-run", "--gpu", "h100"]) == 0, bench.err
    assert f"{gib} GiB of weights" in bench.out
    assert f"needed to run: the model {TABLES[number]['model']}" in bench.out
    assert ("MATH (from the Hub" in bench.out) == (number % 2 == 0)
    assert "nominal counts" in bench.out


@pytest.mark.parametrize(
    "name",
    ["demo", "paper-table4", *(pytest.param(f"paper-table{n}", marks=pytest.mark.slow) for n in (1, 2, 3))],
)
def test_a_preset_runs_scaled_down(bench, stub, wide_model, math_dir, name):
    length = {"paper-table1": 448, "paper-table3": 448}.get(name, 2400)
    words = [
        *("run", name, "--output", str(bench.folder), "--limit", "1", "--gen_kwargs", "max_gen_toks=1"),
        *("--model_args", f"pretrained={wide_model},calibration_length=320"),
        *("--metadata", f"length={length},depths=2,haystack={bench.haystack},math_dir={math_dir}"),
    ]
    assert bench.call(words) == 0, bench.err
    assert bench.loads == 1
    suite = Suite(read_suite(name), Overrides({"calibration_length": 320}))
    expected = {(call.row.label, task) for call in suite.calls for task in names(call.batch)}
    assert {(run.label, run.task) for run in load_runs(bench.folder)} == expected


@pytest.mark.parametrize(("name", "baseline"), [("ci", "baseline"), ("ci-packed", "baseline-packed")])
def test_a_ci_preset_still_asks_what_its_stored_baseline_holds(name, baseline, published_model):
    """On the model's own tokenizer and the essays, with no weights loaded."""
    [stored] = load_runs(Path(__file__).parents[2] / ".ci" / baseline)
    suite = Suite(read_suite(name), Overrides({"tokenizer": published_model}))
    [call] = suite.calls
    requests = [
        request for request in suite.check_batch(call.batch) if request.request_type == "generate_until"
    ]
    hashes = [hashlib.sha256(request.args[0].encode()).hexdigest()[:12] for request in requests]
    assert hashes == [sample.prompt for sample in stored.samples]
    assert {key: requests[0].args[1][key] for key in stored.generation} == stored.generation
    assert (suite.model_args["pretrained"], call.row.label) == (stored.model.name, stored.label)


@pytest.mark.slow
def test_the_manuals_ci_job_fails_on_an_export_that_lost_its_scaling(bench, monkeypatch):
    """At 2,500 in place of 32k. The model is random, so its answers are made to be what it replies."""
    page = (Path(__file__).parents[2] / "docs" / "gate.md").read_text()
    [job] = map(yaml.safe_load, re.findall(r"^```yaml\n(.*?)^```", page, re.DOTALL | re.MULTILINE))
    steps = [step["run"] for step in job["jobs"]["gate"]["steps"] if "run" in step]
    [first] = re.findall(r"^dope-bench run .* --output baseline$", page, re.MULTILINE)
    assert "vars.DOPE_BENCH_GIT" in str(job) and "$" in steps[0] and "://" not in steps[0]
    monkeypatch.setattr("dope_bench.prompts.needles._check_answer", lambda *_: None)
    monkeypatch.chdir(bench.folder)

    def call(line, *more):
        command = shlex.split(line.replace("32k", "2500"))[1:]
        small = f"needles=needles.jsonl,haystack={bench.haystack},depths=3,haystacks=1"
        return bench.call([*command, *["--metadata", small] * (command[0] == "run"), *more])

    def write_needles(answers):
        needles = (
            {
                "needle": f"Box {n} holds a pear.",
                "question": f"And box {n}?",
                "lead_in": "It",
                "answer": answer,
            }
            for n, answer in enumerate(answers)
        )
        Path("needles.jsonl").write_text("\n".join(map(json.dumps, needles)))

    def gate():
        shutil.rmtree("runs", ignore_errors=True)
        return [call(step) for step in steps[1:]]

    settings = f"pretrained={bench.model},method=yarn,target_length=2500"
    assert bench.call(["export", "--model_args", settings, "--output", "model"]) == 0, bench.err
    write_needles(["a pear"] * 3)
    assert call(first, "--output", "trial") == 0, bench.err
    [trial] = load_runs("trial")
    write_needles(" ".join(words(sample.reply)[:2]) for sample in trial.samples if "copy" in sample.metrics)
    assert call(first) == 0, bench.err
    assert load_runs("baseline")[0].length == 2500
    assert gate() == [0, 0, 0]

    config, shipped = (json.loads(Path(name, "config.json").read_text()) for name in ("model", bench.model))
    config |= {"rope_scaling": None, "rope_parameters": shipped["rope_parameters"]}
    Path("model", "config.json").write_text(json.dumps(config))
    assert gate() == [0, 1, 0]


@pytest.mark.slow
def test_the_study_preset_passes_a_dry_run_without_its_model(bench):
    assert bench.call(["run", "study-llama3", "--dry-run", "--gpu", "h100"]) == 0, bench.err
    assert "in at most 150 prefills" in bench.out


def test_method_settings_on_the_command_line_replace_the_ci_row(bench, stub):
    arguments = f"pretrained={bench.model},method=pi,target_length=262144"
    words = ["run", "ci", "--output", str(bench.folder), "--limit", "1", "--model_args", arguments]
    assert bench.call([*words, "--metadata", f"haystack={bench.haystack}"]) == 0
    [run] = load_runs(bench.folder)
    assert (run.method, run.targets) == ("pi", (262144,))
