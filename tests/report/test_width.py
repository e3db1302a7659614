"""Tables in a terminal, and what the page opens with."""

import re

import pytest

from dope_bench.report.boards import build_boards
from dope_bench.report.conclusions import findings
from dope_bench.report.write import report_text
from dope_bench.runs.records import load_runs
from scripts.readme_results import ROOT
from tests.report.runs import REAL_RUNS, cli, make_run, packed_run, save


@pytest.fixture(scope="module")
def boards():
    return build_boards(load_runs([ROOT / "results", REAL_RUNS]))


@pytest.mark.parametrize("width", [72, 80, 100, 160])
def test_real_tables_fit_and_keep_every_score_and_verdict(boards, width):
    whole, fitted = report_text(boards), report_text(boards, width)
    assert max(map(len, fitted.splitlines())) <= width < max(map(len, whole.splitlines()))
    for word in ("better", "worse", "reference"):
        assert len(re.findall(rf"  {word}\b", fitted)) == len(re.findall(rf"  {word}\b", whole))
    assert all(f"{row.run.score:.3f}" in fitted for board in boards for row in board.rows)


def column_titles(table):
    """The words over the rule of dashes, without the rank and the notes, which are never reported missing."""
    header = re.search(r"^(.*)\n-[- ]+$", table, re.MULTILINE)[1]
    return set(re.split(r"  +", header.strip())) - {"#", "Notes"}


def test_what_is_left_out_is_named(boards):
    whole, fitted = (report_text(boards, width).split("\n\n")[0] for width in (None, 80))
    named = re.search(r"Left out to fit the terminal: ([^.]*)", " ".join(fitted.split()))[1]
    assert set(named.split("; ")) == column_titles(whole) - column_titles(fitted)
    assert "Left out" not in report_text(boards)


def test_a_narrow_gate_still_says_why_it_failed(tmp_path, capsys, monkeypatch):
    before, now = save(tmp_path / "a", make_run(score=1.0)), save(tmp_path / "b", make_run(score=0.5))
    monkeypatch.setenv("COLUMNS", "72")
    assert cli("check", now, "--baseline", before) == 1
    printed = capsys.readouterr().out
    assert max(map(len, printed.splitlines())) <= 72
    assert "recall is worse by 0.500, beyond the tolerance of 0.02" in " ".join(printed.split())


def test_the_page_and_the_markdown_open_with_the_conclusion(tmp_path):
    runs = save(
        tmp_path / "runs", packed_run("dca", 0.9, haystacks=8), packed_run("dynamic_ntk", 0.3, haystacks=8)
    )
    assert cli("report", runs, "--output", tmp_path / "out") == 0
    sentence = "At 2k, dca is best, with recall 0.90. Clearly worse: dynamic_ntk (0.30)."
    page, text = ((tmp_path / "out" / name).read_text() for name in ("index.html", "leaderboard.md"))
    assert page.replace("</strong>", "").index(sentence) < page.index("<table") and text.splitlines()[
        2
    ].startswith(sentence)


def test_with_several_tasks_each_sentence_names_its_own():
    runs = [packed_run("rope", recall, length=1024, noisy=not recall) for recall in (1, 0)]
    [paragraph] = findings(build_boards(runs))
    assert "On nih_packed_1k: Unscaled, the model has recall 1.00" in paragraph
    assert "On nih_packed_noisy_1k: The model cannot do this task" in paragraph
