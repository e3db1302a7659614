"""The report and the gate on runs of the mixed task."""

import csv
import json
import re
from dataclasses import replace

import numpy as np
import pytest

from dope_bench.report.boards import build_boards
from dope_bench.report.lengths import charts
from dope_bench.report.tables import report_text
from dope_bench.report.write import write_report
from tests.report.mixed_simulation import World, called_worse
from tests.report.runs import as_version_1, cli, mixed_run, save, without_samples


def report(*runs, **how):
    return " ".join(report_text(build_boards(runs, **how)).split())


NTK = mixed_run("dynamic_ntk", copy=0.5, lookup=0.5, latest=0.5, text_loss=3.0)
DCA = mixed_run("dca", copy=1.0, lookup=0.1, latest=0.5, text_loss=2.5)


def test_score_ranks_and_each_skill_has_a_verdict_of_its_own():
    [board] = build_boards([NTK, DCA])
    assert [(row.label, row.run.score) for row in board.rows] == [
        ("dca", pytest.approx(0.55)),
        ("dynamic_ntk", 0.5),
    ]
    verdicts = {name: own.row("dca").verdict for name, own in board.skills.items()}
    assert verdicts == {
        "copy": "better",
        "lookup": "worse",
        "latest": "no clear difference",
        "text_loss": "better",
    }
    assert board.skills["text_loss"].row("dca").difference.mean == pytest.approx(-0.5)


def answered(method, **shares):
    """A mixed run of the installed version, whose replies earn its scores."""
    run = mixed_run(method, **shares)
    samples = [replace(s, reply=run.answer(s)) if 1 in s.metrics.values() else s for s in run.samples]
    return replace(run, task_version="2", samples=tuple(samples))


@pytest.mark.parametrize("form", [lambda run: run, without_samples], ids=["samples", "no samples"])
def test_the_report_and_the_gate_take_latest_out_of_a_stored_score(tmp_path, form, no_figures):
    near, far = (
        answered("yarn", copy=0.1, lookup=0.1, latest=1),
        answered("dca", copy=0.5, lookup=0.1, latest=0),
    )
    assert as_version_1(near).score > as_version_1(far).score
    old = save(tmp_path / "old", form(as_version_1(near)))
    assert cli("report", old, save(tmp_path / "new", form(far)), "--output", tmp_path) == 0
    rows = json.loads((tmp_path / "leaderboard.json").read_text())["rows"]
    assert [(row["board"], row["label"], row["score"], row["likelihood"]) for row in rows] == [
        (1, "dca", pytest.approx(0.3), None),
        (1, "yarn", pytest.approx(0.1), None),
    ]
    for baseline in (far, as_version_1(far)):
        assert cli("check", old, "--baseline", save(tmp_path / baseline.task_version, form(baseline))) == 1


def test_the_skills_stand_side_by_side():
    text = report(NTK, DCA)
    assert "dca 1.000 ▲ * 0.100 ▼ 0.500 2.500 ▲ *" in text
    assert "Not part of score: latest, text_loss." in text


def test_a_skill_that_the_model_lacks_at_2k_gets_no_verdict():
    short = mixed_run("rope", length=2048, copy=1.0, lookup=0.1, latest=0.9)
    text = report(short, NTK, DCA).partition("nih_mixed_16k:")[2]
    assert "dca 1.000 ▲ * 0.100 0.500 2.500" in text and "lookup gets no verdict" in text
    other_model = replace(short, model=replace(short.model, id="weights-2"))
    assert "no verdict" not in report(other_model, NTK, DCA).partition("nih_mixed_16k:")[2]


def test_a_skill_on_which_all_methods_are_at_the_ceiling_gets_no_verdict():
    assert "copy gets no verdict" in report(mixed_run("dynamic_ntk", copy=1.0), DCA)
    assert "no verdict" not in report(mixed_run("dynamic_ntk", copy=0.9), DCA)


def test_any_skill_can_rank_in_place_of_score():
    boards = build_boards([NTK, DCA], metrics=["lookup", "text_loss"])
    assert [(b.first.metric, b.rows[0].label, b.first.size) for b in boards] == [
        ("lookup", "dynamic_ntk", 100),
        ("text_loss", "dca", 10),
    ]


@pytest.mark.slow
def test_the_simulation_has_the_spread_of_its_runs_and_calls_a_loss_but_seldom_a_tie():
    assert World.like(NTK, DCA) == World(pytest.approx(0.45), 0)
    gaps = World(0.3, 0.03).gaps(np.random.default_rng(0), [0.1], 1000)
    assert (gaps.mean(), np.abs(gaps).mean()) == pytest.approx((-0.1, 0.3), abs=0.01)
    assert called_worse(World(0.2, 0), 200, 0.15) > 0.85 and called_worse(World(0.2, 0.03), 200, 0) < 0.05


def ladder():
    levels = {2048: 1.0, 8192: 0.6}
    unscaled = [mixed_run("rope", length=n, copy=v, lookup=v, latest=v) for n, v in levels.items()]
    short = [
        mixed_run(method, length=2048, settings={"target_length": 16384}, copy=1.0, lookup=lookup, latest=1.0)
        for method, lookup in (("dynamic_ntk", 0.4), ("dca", 1.0))
    ]
    return [*unscaled, *short, NTK, DCA]


def test_effective_lengths_rest_on_the_window_and_the_loss_has_a_curve():
    score, loss = charts(build_boards(ladder()))
    assert score.threshold == pytest.approx(0.85 * 0.6)
    assert {name: score.effective_text(points) for name, points in score.curves.items()} == {
        "dca": "16k or more",
        "dynamic_ntk": "under 16k",
        "rope": "8k or more",
    }
    assert (loss.first.metric, loss.threshold, next(iter(loss.curves))) == ("text_loss", None, "dca")


def test_the_files_hold_each_skill_each_question_and_each_figure(tmp_path, no_figures):
    write_report(build_boards(ladder()), tmp_path)
    row = next(
        r for r in json.loads((tmp_path / "leaderboard.json").read_text())["rows"] if r["label"] == "dca"
    )
    assert (row["lookup_verdict"], row["lookup_difference"]) == ("worse", pytest.approx(-0.4))
    lines = [r for r in csv.DictReader((tmp_path / "samples.csv").open()) if r["label"] == "dca"]
    assert (
        len(lines) == 310 and np.mean([float(r["score"]) for r in lines if r["metric"] == "text_loss"]) == 2.5
    )
    assert (lines[0]["question"], lines[0]["answer"]) == (
        f"Asked {lines[0]['id']}?",
        f"answer {lines[0]['id']}",
    )
    assert f"Asked {lines[0]['id']}?" in (tmp_path / "index.html").read_text()
    for name in ("lengths/nih_mixed.text_loss", "heatmaps/nih_mixed_16k-lookup"):
        assert (tmp_path / f"{name}.png").is_file()


def test_a_skill_named_like_a_column_does_not_overwrite_it(tmp_path, no_figures):
    kind = replace(NTK.kind, skills=(*NTK.kind.skills, "rank"))
    samples = (replace(s, metrics=s.metrics | {"rank": 0.25}) for s in NTK.samples)
    write_report(build_boards([replace(NTK, stated_kind=kind, samples=tuple(samples))]), tmp_path)
    [row] = json.loads((tmp_path / "leaderboard.json").read_text())["rows"]
    assert (row["rank"], row["skill_rank"]) == (1, 0.25)


def test_latex_tables_are_rectangular_and_keep_a_label_as_text(tmp_path, no_figures):
    label = r"[a]_b & 100% \input{x} $#~"
    write_report(
        build_boards([replace(run, samples=run.samples[:30]) for run in (NTK, replace(DCA, label=label))]),
        tmp_path,
    )
    text = (tmp_path / "leaderboard.tex").read_text()
    assert r"{[}a{]}\_b \& 100\% \textbackslash{}input\{x\} \$\#\textasciitilde{}" in text
    tables = re.findall(r"\\begin\{tabular\}\{([^\n]+)\}\\toprule(.*?)\\bottomrule", text, re.DOTALL)
    assert len(tables) > 2
    for columns, body in tables:
        assert {line.count(" & ") + 1 for line in body.strip().splitlines()} == {columns.count("p{")}


def test_the_gate_guards_score_shows_the_skills_and_can_guard_each(tmp_path, capsys):
    now, before = save(tmp_path / "now", NTK), save(tmp_path / "before", DCA)
    for metric, code in (("score", 0), ("lookup", 0), ("copy", 1), ("text_loss", 1)):
        assert cli("check", now, "--baseline", before, "--tolerance", "0.06", "--metric", metric) == code
    assert "copy -0.500, lookup +0.400, latest +0.000, text_loss +0.500" in capsys.readouterr().out
