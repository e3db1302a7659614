import numpy as np
import pytest
from scipy import stats as reference

from dope_bench.report.stats import mean_interval, paired_differences
from tests.report.simulation import WORLDS, coverage, detection, false_alarms

TEN_BY_TEN = [str(needle) for needle in range(10) for _ in range(10)]
each_world = pytest.mark.parametrize("world", WORLDS, ids=lambda world: world.name)


@each_world
@pytest.mark.slow
def test_intervals_cover_at_about_their_stated_rate(world):
    # Ten clusters that happen to be alike cannot rule out an eleventh that is not, so those cover more often.
    ceiling = 1.0 if world.correlation < 0.1 else 0.995
    assert 0.92 <= coverage(world, 400) <= ceiling
    assert 0.89 <= detection(world, 150)[1] <= 0.995


@each_world
@pytest.mark.slow
def test_equal_methods_are_rarely_called_different(world):
    assert false_alarms(world, 300 if world.clusters == 10 else 100) <= 0.08


def test_a_small_simulation_keeps_the_stated_rates():
    assert coverage(WORLDS[0], 100) >= 0.92 and false_alarms(WORLDS[0], 100) <= 0.08


def test_a_large_loss_is_found_with_ten_needles():
    assert detection(WORLDS[1], 100)[0] >= 0.9


@pytest.mark.parametrize(("correct", "total"), [(1, 10), (7, 10), (43, 100)])
def test_right_or_wrong_clusters_get_the_mid_p_binomial_interval(correct, total):
    low, high = mean_interval([1.0] * correct + [0.0] * (total - correct), list(map(str, range(total))))
    at_low, at_high = reference.binom(total, low), reference.binom(total, high)
    assert at_low.sf(correct) + at_low.pmf(correct) / 2 == pytest.approx(0.025, abs=1e-6)
    assert at_high.cdf(correct - 1) + at_high.pmf(correct) / 2 == pytest.approx(0.025, abs=1e-6)


def test_the_closed_form_agrees_with_drawing_the_bootstrap():
    means = np.array([0.9, 0.35, 1.0, 0.6, 0.75, 0.1, 0.8, 1.0, 0.55, 0.7])
    weights = np.random.default_rng(0).dirichlet(np.ones(11), 50_000)
    draws = np.concatenate([weights @ np.append(means, extra) for extra in (0, 1)])
    expected = np.quantile(draws, [0.025, 0.975])
    assert mean_interval(means.repeat(10), TEN_BY_TEN) == pytest.approx(expected, abs=0.01)


def test_perfect_scores_leave_doubt_and_more_depths_do_not_remove_it():
    assert mean_interval([1.0] * 100, TEN_BY_TEN) == pytest.approx((0.05**0.1, 1.0))
    assert mean_interval([0.0] * 10, TEN_BY_TEN[::10]) == pytest.approx((0.0, 1 - 0.05**0.1))


def test_identical_methods_get_an_interval_with_width():
    (same,) = paired_differences([[0.0] * 100], TEN_BY_TEN)
    assert same.sign == 0
    assert same.interval[0] < -0.02 and same.interval[1] > 0.02


@pytest.mark.parametrize("needles", [1, 2, 5])
def test_few_clusters_give_no_interval_however_many_documents(needles):
    clusters = [str(needle) for needle in range(needles) for _ in range(400)]
    assert mean_interval([1.0] * len(clusters), clusters) is None
    (difference,) = paired_differences([[1.0] * len(clusters)], clusters)
    assert (difference.mean, difference.interval, difference.sign) == (1.0, None, 0)


@pytest.mark.parametrize("wins", [4, 5, 6, 7])
def test_whole_needles_won_count_no_more_than_in_a_sign_test(wins):
    (difference,) = paired_differences([[1.0] * (10 * wins) + [0.0] * (100 - 10 * wins)], TEN_BY_TEN)
    assert (difference.sign == 1) == (reference.binomtest(wins, wins).pvalue <= 0.05)


def test_more_comparisons_widen_the_interval_to_bonferronis():
    gaps = np.random.default_rng(0).choice([-1.0, 0.0, 1.0], (20, 600), p=[0.2, 0.55, 0.25])
    clusters = list(map(str, range(600)))
    for count in (1, 20):
        expected = reference.ttest_1samp(gaps[0], 0).confidence_interval(1 - 0.05 / count)
        assert paired_differences(gaps[:count], clusters)[0].interval == pytest.approx(expected, abs=5e-4)


def test_unequal_clusters_keep_the_mean_over_documents():
    values, clusters = [1.0] * 60 + [0.0], TEN_BY_TEN[:61]
    (difference,) = paired_differences([values], clusters)
    low, high = mean_interval(values, clusters)
    assert difference.mean == pytest.approx(60 / 61)
    assert low < 60 / 61 < high
