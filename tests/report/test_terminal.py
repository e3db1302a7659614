"""Tables in a terminal."""

import re

import pytest

from dope_bench.report.boards import build_boards
from dope_bench.report.tables import report_text
from dope_bench.runs.records import load_runs
from dope_bench.tables import Table, as_text
from scripts.readme_results import ROOT
from tests.report.runs import cli, make_run, save


@pytest.fixture(scope="module")
def boards():
    return build_boards(load_runs([ROOT / "results" / task for task in ("nih_noisy_12k", "nih_mixed_24k")]))


@pytest.mark.parametrize("width", [72, 100])
def test_real_tables_fit_and_keep_every_score_and_verdict(boards, width):
    fitted = report_text(boards, width)
    assert max(map(len, fitted.splitlines())) <= width < max(map(len, report_text(boards).splitlines()))
    for row in (row for board in boards for row in board.rows):
        assert re.search(rf"  {row.run.score:.3f} .* {row.verdict}", fitted)


def test_what_is_left_out_is_named():
    table = Table("t", "s", [{"name": "x", "a": "1" * 20, "b": "2" * 20, "c": "3" * 20}], essential=["c"])
    assert "2" not in as_text(table, 60) and as_text(table, 60).endswith("Left out to fit the terminal: b.")
    assert "Left out" not in as_text(table)


def test_a_wide_summary_is_split_and_loses_nothing(monkeypatch):
    monkeypatch.setattr(
        "rich.console._is_jupyter", lambda: True
    )  # There rich would display it, not return it.
    text = as_text(Table("t", "s", [{"Method": "dca"} | {name: name * 20 for name in "xyz"}]), 40)
    assert re.findall(r"dca +(\w+)", text) == [name * 20 for name in "xyz"]


def test_text_is_no_markup_to_the_terminal():
    text = "[bold]a[/] :smile: [/x]"
    assert as_text(Table(text, "s", [{text: text}])).count(text) == 3


def test_a_narrow_gate_still_says_why_it_failed(tmp_path, capsys, monkeypatch):
    before, now = save(tmp_path / "a", make_run(score=1.0)), save(tmp_path / "b", make_run(score=0.5))
    monkeypatch.setenv("COLUMNS", "72")
    assert cli("check", now, "--baseline", before) == 1
    printed = capsys.readouterr().out
    assert max(map(len, printed.splitlines())) <= 72
    assert "recall is worse by 0.500" in " ".join(printed.split())
