"""What the two READMEs say of the study, against the files in results/."""

import json
import re
from dataclasses import replace

import pytest

from dope_bench.methods.settings import Settings
from dope_bench.report.boards import build_boards
from dope_bench.report.stats import MIN_CLUSTERS
from dope_bench.report.tables import report_text
from dope_bench.runs.records import load_runs
from dope_bench.suites.document import Overrides, read_suite
from dope_bench.suites.rows import Row
from dope_bench.suites.suite import Call, Suite, Tune
from scripts.readme_results import ROOT, TABLE, board_of, redrawn

RESULTS = ROOT / "results"
README, NOTES = ((folder / "README.md").read_text(encoding="utf-8") for folder in (ROOT, RESULTS))


@pytest.fixture(scope="module")
def boards():
    return build_boards(load_runs(RESULTS))


def test_every_task_has_the_table_of_its_committed_runs(boards):
    assert sorted(TABLE.findall(NOTES)) == sorted(board.first.task for board in boards)
    assert redrawn(NOTES, boards) == NOTES, "Run python scripts/readme_results.py"


def test_every_run_is_of_the_publishers_weights_and_large_enough_for_a_verdict(boards):
    for board in boards:
        assert board.first.model.name.startswith("HuggingFaceTB/SmolLM2-")
        assert board.clusters >= MIN_CLUSTERS
        assert all(row.run.processors for row in board.rows)


def test_no_run_holds_problems_or_answers_of_math():
    runs = [run for run in load_runs(RESULTS) if run.task.startswith("micl_math")]
    assert runs
    assert not any(run.answers or run.questions for run in runs), "Run python scripts/readme_results.py"


def test_the_readmes_sample_is_real_output():
    [folder] = re.findall(r"`dope-bench report (results/\w+)`", README)
    sample = re.search(r"^ *#  Method.*?(?=```)", README, re.DOTALL | re.MULTILINE)[0].splitlines()
    report = report_text(build_boards(load_runs(ROOT / folder)))
    printed = [" ".join(line.split()) for line in report.splitlines()]
    sample = [" ".join(line.split()) for line in sample]
    assert len(sample) > 3
    assert [line for line in sample if not any(whole.startswith(line) for whole in printed)] == []


def test_each_quoted_difference_is_in_the_report(boards):
    quoted = re.findall(r"[+-]\d\.\d+\s\[.*?\]", (README + NOTES).replace("−", "-"), re.DOTALL)
    report = report_text(boards)
    assert quoted
    assert [figure for figure in quoted if " ".join(figure.split()) not in report] == []


def test_what_is_said_of_the_unscaled_model_is_its_run(boards):
    run = board_of(boards, "nih_mixed_8k").row("rope").run
    assert f"The unscaled model scores {run.score:.2f} at 8k" in " ".join(NOTES.split())
    assert {s.metrics["copy"] for s in run.samples if "copy" in s.metrics and s.depth <= 11} == {0}


def calls_of(job):
    """What a job scores on the test split. A race takes the winner that its record names."""
    if not isinstance(job, Tune):
        return [job]
    races = (json.loads(path.read_text(encoding="utf-8")) for path in RESULTS.glob("tuning/race-*.json"))
    [race] = (race for race in races if race["tasks"] == [job.dev[0].first.name])
    winner = next(row for own in job.rows for row in (own, *own.variants) if row.label == race["winner"])
    [names] = race["candidates"][0]["heads"].values()
    heads = Settings.parse({"method": "dope_all", "heads": names}).heads
    kept = Row.of(replace(winner.settings, heads=heads), job.item.label, ["method", "heads"])
    rows = [replace(kept, label=f"{kept.label}, tuned"), *winner.controls]
    return [Call(row, batch) for batch in job.test for row in rows]


def test_the_suite_files_ask_for_exactly_the_committed_runs():
    jobs = [job for path in RESULTS.glob("*.yaml") for job in Suite(read_suite(str(path)), Overrides()).jobs]
    asked = {(call.row.label, t.name) for job in jobs for call in calls_of(job) for t in call.batch.tasks}
    assert {(run.label, run.task) for run in load_runs(RESULTS)} == asked
