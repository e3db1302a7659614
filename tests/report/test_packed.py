"""Verdicts on packed runs, their controls and their noisy twins."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats as reference

from dope_bench.report.boards import build_boards
from dope_bench.report.stats import SMOOTH_STEP, paired_differences, pooled_interval
from dope_bench.report.tables import report_text
from tests.report import packed_simulation as simulation
from tests.report.runs import cli, packed_run, save

WORLDS = pytest.mark.parametrize("world", simulation.TRIAL_DEVIATIONS, ids=lambda world: world.metric)
SIX = simulation.RECALL.ids
HEADS = ("L0H0", "L0H1", "L0H2", "L0H3", "L0H4")


@WORLDS
def test_the_simulation_is_as_noisy_as_the_real_model(world):
    first, second = replace(world, haystacks=2000).scores(np.random.default_rng(0), [0, 0])
    assert first.mean() == pytest.approx(world.mean, abs=0.01)
    assert (first - second).std() == pytest.approx(simulation.TRIAL_DEVIATIONS[world], rel=0.05)


@WORLDS
@pytest.mark.parametrize(("haystacks", "share"), [(6, 0.1), (6, 0.4), (10, 0.1)])
@pytest.mark.slow
def test_intervals_cover_and_equal_methods_are_rarely_told_apart(world, haystacks, share):
    world = replace(world, haystacks=haystacks, haystack_share=share)
    assert simulation.coverage(world, 500) == pytest.approx([0.955, 0.955], abs=0.03)
    assert simulation.false_verdicts(world, 500) <= 0.05


@pytest.mark.slow
def test_six_haystacks_find_a_large_loss_in_recall_and_a_smaller_one_in_likelihood():
    assert simulation.power(simulation.RECALL, 200, 0.33) > 0.9
    assert simulation.power(simulation.LIKELIHOOD, 200, 0.15, rivals=7) > 0.85


@pytest.mark.slow
def test_the_highest_of_many_equal_methods_is_rarely_said_to_beat_one():
    assert simulation.false_losers(simulation.RECALL, 100) <= 0.05


def test_a_smooth_score_gets_students_interval_over_haystacks():
    world = replace(simulation.LIKELIHOOD, haystacks=600, haystack_share=0.4)
    first, second = world.scores(np.random.default_rng(0), [0, 0.05])

    def student(values):
        return reference.ttest_1samp(values.reshape(-1, 10).mean(axis=1), 0).confidence_interval()

    assert pooled_interval(first, world.ids, SMOOTH_STEP) == pytest.approx(student(first), abs=2e-4)
    assert world.differences(np.array([first, second]))[0].interval == pytest.approx(
        student(second - first), abs=1e-5
    )


def test_flawless_or_equal_scores_leave_some_doubt():
    assert pooled_interval([1.0] * 60, SIX) == pytest.approx((0.9, 1.0), abs=0.005)
    assert pooled_interval([1.0] * 50, SIX[:50]) is None
    (rounding,) = paired_differences([[0.001] * 60], SIX, step=SMOOTH_STEP)
    assert not rounding.sign and rounding.missed < 0.01


def test_recall_ranks_and_likelihood_has_verdicts_of_its_own(tmp_path, capsys, no_figures):
    runs = [
        packed_run(),
        packed_run("pi", 0.2, 0.9),
        packed_run("yarn", 0.5, 0.52),
        packed_run("dca", 0.8, 0.8),
    ]
    assert cli("report", save(tmp_path / "runs", *runs), "--output", tmp_path) == 0
    rows = json.loads((tmp_path / "leaderboard.json").read_text())["rows"]
    assert [(row["label"], row["verdict"], row["likelihood_verdict"]) for row in rows] == [
        ("dca", "better", "better"),
        ("dynamic_ntk", "reference", "reference"),
        ("yarn", "no clear difference", "better"),
        ("pi", "worse", "better"),
    ]
    assert "60 questions from 6 haystacks" in capsys.readouterr().out
    assert "answer n5/2048/100" in (tmp_path / "index.html").read_text()


def test_a_gain_in_one_haystack_counts_once_and_says_what_could_be_missed():
    (board,) = build_boards([packed_run(recall=0), packed_run("pi", [1] * 10 + [0] * 50)])
    assert board.rows[0].verdict == "no clear difference"
    assert board.rows[0].difference.missed == board.rows[0].difference.interval[1] > 0.5


def test_a_row_without_likelihoods_shares_the_table():
    (board,) = build_boards([packed_run(), packed_run("pi", 0.1, None), packed_run("dca", 0.9, 0.9)])
    assert len(board.rows) == 3
    assert [(row.label, row.verdict) for row in board.second.rows] == [
        ("dca", "better"),
        ("dynamic_ntk", "reference"),
    ]


@pytest.mark.parametrize(("methods", "expected"), [(("pi", "rope"), "rope"), (("yarn", "pi", "dca"), "pi")])
def test_without_dynamic_ntk_another_plain_row_is_the_reference(methods, expected):
    (board,) = build_boards([packed_run(method, 0.2 * index) for index, method in enumerate(methods)])
    assert board.reference.label == expected
    assert {row.verdict for row in board.rows} <= {"reference", "better", "worse"}


def dope(score, count=5, method="dope_all", **settings):
    return packed_run(method, score, score, heads=HEADS[:count], settings={"num_heads": count} | settings)


def test_each_dope_row_meets_its_own_control():
    runs = [
        dope(0.2),
        dope(0.9, 2, heads="L0H0+L0H1"),
        dope(0.5, method="dope_parts"),
        dope(0.5, base="yarn"),
        dope(0.5, method="dope_gaussian", noise_seed=1),
        dope(0.5, method="dope_gaussian", order="random"),
        dope(0.5, order="random"),
        dope(0.7, order="random", noise_seed=1),
        dope(0.3, 2, order="random"),
    ]
    (board,) = build_boards(runs)
    for metric in (board, board.second):
        found = {
            row.label: (row.over_controls.mean, row.over_controls.sign) for row in metric.rows if row.controls
        }
        assert found == {
            "dope_all": pytest.approx((-0.4, -1)),
            "dope_all (L0H0+L0H1)": pytest.approx((0.6, 1)),
        }
    assert re.search(r"L0H1\).* \+0\.600 \[.*\] better", report_text([board]))


def test_sinks_are_judged_on_the_same_needles_of_the_task_without_them():
    clean = [packed_run(method, [0.8] * 60 + [0] * 20, 0.8, haystacks=8) for method in ("pi", "dca", "yarn")]
    clean[2] = replace(clean[2], answers={})
    noisy = [
        packed_run(m, score, score, noisy=True) for m, score in (("pi", 0.3), ("dca", 0.8), ("yarn", 0.1))
    ]
    board = build_boards(clean + noisy)[1]
    for metric in (board, board.second):
        assert metric.row("pi").drop.mean == pytest.approx(0.5)
        assert metric.row("yarn").drop is None
    assert (board.row("pi").drop.sign, board.row("dca").drop.sign) == (1, 0)
