"""What the two READMEs say of the study, against the files in results/."""

import json
import re

import pytest

from dope_bench._display.layout import as_text
from dope_bench._leaderboard.output.report import report_text
from dope_bench._leaderboard.ranking.boards import build_boards
from dope_bench._leaderboard.views.agreement import agreement_table
from dope_bench._methods.settings import Settings
from dope_bench._runs.records import load_runs
from dope_bench._suites.planning.jobs import Score, Tune
from dope_bench._suites.planning.plan import Plan
from dope_bench._suites.reading.spec import load_suite
from scripts.readme_results import ROOT, TABLE, table

RESULTS = ROOT / "results"
README, NOTES = ((folder / "README.md").read_text(encoding="utf-8") for folder in (ROOT, RESULTS))


@pytest.fixture(scope="module")
def boards():
    return build_boards(load_runs(RESULTS))


def test_the_table_is_that_of_the_committed_runs(boards):
    assert TABLE.search(NOTES)[0] == table(boards), "Run python scripts/readme_results.py"


def test_the_readmes_sample_is_real_output():
    [folder] = re.findall(r"`dope-bench report (results/\w+)`", README)
    sample = re.search(r"^#  Method.*?(?=```)", README, re.DOTALL | re.MULTILINE)[0].splitlines()
    printed = report_text(build_boards(load_runs(ROOT / folder)), 100).splitlines()
    assert len(sample) > 3 and [line for line in printed if line in sample] == sample


def test_each_quoted_difference_is_in_the_report(boards):
    quoted = re.findall(r"[+-]\d\.\d+\s\[.*?\]", (README + NOTES).replace("−", "-"), re.DOTALL)
    report = report_text(boards)
    assert quoted
    assert [figure for figure in quoted if " ".join(figure.split()) not in report] == []


@pytest.mark.parametrize(
    ("task", "label", "sentence"),
    [
        ("nih_packed_1k", "rope", "the unscaled model's recall is {:.2f}."),
        ("nih_packed_64k", "dca", "recall is {:.2f} on **one haystack**"),
    ],
)
def test_a_score_outside_the_table_is_its_runs(boards, task, label, sentence):
    [board] = (board for board in boards if board.first.task == task)
    assert sentence.format(board.row(label).run.score) in NOTES


def test_the_counts_of_exact_answers_are_the_runs(boards):
    [board] = (board for board in boards if board.first.task == "nih_packed_24k")
    labels = ("dca", "dynamic_ntk", "dope_all (L1H8), tuned", "rope")
    runs = (board.row(label).run for label in labels)
    counts = (round(sum(sample.metrics["exact_match"] for sample in run.samples)) for run in runs)
    assert "DCA gives {} exactly, Dynamic NTK {}, tuned DoPE {} and `rope` {}.".format(*counts) in NOTES


def test_the_rank_correlation_is_the_reports(boards):
    found = as_text(agreement_table(boards, "nih_packed_12k", "nih_original_12k"))
    methods, correlation = re.search(r"over (\d+) methods: (\S+)\.", found).groups()
    assert re.search(rf"Over the {methods} methods .*? correlate at {correlation}\b", NOTES, re.DOTALL)


def calls_of(job):
    """What a job scores on the test split. A race takes the winner that its record names."""
    if not isinstance(job, Tune):
        return [job]
    [race] = (json.loads(path.read_text(encoding="utf-8")) for path in RESULTS.glob("tuning/*.json"))
    [winner] = (row for row in job.contest.candidates if row.label == race["winner"])
    [names] = race["candidates"][0]["heads"].values()
    heads = Settings.parse({"method": "dope_all", "heads": names}).heads
    return [Score(row, batch) for batch in job.test for row in job.contest.finalists(winner, heads)]


def test_the_suite_files_ask_for_exactly_the_committed_runs():
    jobs = [job for path in RESULTS.glob("*.yaml") for job in Plan(load_suite(str(path))).jobs]
    asked = {(call.row.label, task) for job in jobs for call in calls_of(job) for task in call.batch.tasks}
    assert {(run.label, run.task) for run in load_runs(RESULTS)} == asked
