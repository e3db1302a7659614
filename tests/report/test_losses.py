"""Scores with no bounds, and scores where less is better."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats as reference

from dope_bench.kinds import Kind, Metric
from dope_bench.report.boards import build_boards
from dope_bench.report.stats import open_interval
from tests.report.loss_simulation import WORLDS, board_of, false_alarms, loss_run, one_rival
from tests.report.runs import cli, make_run, save

LOSSES = np.random.default_rng(0).lognormal(1, 0.3, (3, 30))


@pytest.mark.parametrize("world", WORLDS[:5:2], ids=lambda world: world.name)
@pytest.mark.slow
def test_intervals_cover_and_equal_methods_are_rarely_called_different(world):
    score, difference, _ = one_rival(world, 200)
    assert 0.9 <= score <= 0.995 and 0.89 <= difference <= 0.995
    assert false_alarms(world, 100) <= 0.1


def test_a_loss_of_6_is_worse_than_one_of_2():
    board = board_of([[2.0] * 30, [6.0] * 30, [2.0] * 30])
    assert [(row.label, row.rank, row.verdict) for row in board.rows] == [
        ("m0", 1, "reference"),
        ("m2", 1, "no clear difference"),
        ("m1", 3, "worse"),
    ]
    assert board.row("m1").difference.interval == pytest.approx((4, 4), abs=0.01)


def test_with_many_documents_the_intervals_are_students():
    first, second = np.random.default_rng(0).normal(10, 1, (2, 600))
    board = board_of([first, second])
    assert board.row("m0").interval == pytest.approx(
        reference.ttest_1samp(first, 0).confidence_interval(), abs=1e-3
    )
    expected = reference.ttest_rel(second, first).confidence_interval()
    assert board.row("m1").difference.interval == pytest.approx(expected, abs=1e-3)


def test_a_long_tail_stretches_the_interval_on_its_side():
    values = np.random.default_rng(0).lognormal(0, 1, 20)
    low, high = open_interval(values, list(map(str, range(20))), 1e-6)
    student = reference.ttest_1samp(values, 0).confidence_interval()
    assert low == pytest.approx(student.low) and high > student.high


@pytest.mark.parametrize("factor", [10, 1e6, -1])
def test_the_unit_changes_no_verdict(factor):
    losses = LOSSES * [[1], [1.5], [1]]
    plain = board_of(losses)
    runs = [loss_run(f"m{n}", own * factor, higher_is_better=factor < 0) for n, own in enumerate(losses)]
    [scaled] = build_boards(runs, "m0")
    assert [row.verdict for row in scaled.rows] == [row.verdict for row in plain.rows]
    ends = np.array(plain.row("m1").difference.interval) * factor
    assert scaled.row("m1").difference.interval == pytest.approx(sorted(ends))


def test_stated_bounds_give_the_intervals_of_a_share():
    shares = (LOSSES > 2.7).astype(float)
    percents = Kind(name="text", ranks="loss", metrics={"loss": Metric(False, (0, 100))})
    [board] = build_boards(
        [loss_run(f"m{n}", 100 * own, stated_kind=percents) for n, own in enumerate(shares)], "m0"
    )
    for row in board_of(shares).rows:
        assert board.row(row.label).interval == pytest.approx([100 * end for end in row.interval])


@pytest.fixture
def gate(tmp_path):
    """A loss goes from 2 to 2.5, and beside it a recall from 1 to 0.9."""
    save(tmp_path / "before", loss_run("rope", [2.0] * 30), make_run(score=1.0))
    save(tmp_path / "now", loss_run("rope", [2.5] * 30), make_run(score=0.9))
    return lambda *limits: cli(
        "check",
        tmp_path / "now",
        "--baseline",
        tmp_path / "before",
        *(f"--tolerance={one}" for one in limits),
    )


@pytest.mark.parametrize(
    ("limits", "code"),
    [
        ([0.5], 0),
        ([0.4], 1),
        (["25%"], 0),
        (["24%"], 1),
        ([0.1, "loss=1.5"], 0),
        (["loss=1.5"], 1),
        (["recall=10%", "loss=150%"], 0),
        ([0.1, "loss=0.49"], 1),
    ],
)
def test_a_tolerance_is_absolute_or_relative_and_for_all_metrics_or_one(gate, limits, code):
    assert gate(*limits) == code


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (1.5, "recall on nih_noisy_2k runs from 0 to 1"),
        ("100%", "below 100%"),
        ("los=1", "Did you mean 'loss'"),
        ("loss=", "as in 0.02, 5% or METRIC=0.3"),
        ("inf", "as in 0.02"),
    ],
)
def test_a_tolerance_that_guards_nothing_is_refused(gate, capsys, limit, message):
    assert gate(limit) == 2
    assert message in capsys.readouterr().err


def test_a_perplexity_with_no_samples_is_gated_too(tmp_path):
    run = loss_run("rope", [], metric="perplexity", summary={"perplexity": 20.0}, count=9)
    before, now = save(tmp_path / "a", run), save(tmp_path / "b", replace(run, summary={"perplexity": 23.0}))
    assert [cli("check", now, "--baseline", before, "--tolerance", limit) for limit in (2, 4)] == [1, 0]
