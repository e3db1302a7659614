"""Intervals and paired comparisons, with the cluster as the unit of evidence.

Ten depths of one needle succeed or fail together, as do the needles of one haystack, so they count as one
draw, not ten. A score's `step` is how far one question's may well move by chance: 1 for a reply, which is
found or lost, and far less for a smooth score such as a likelihood. Scores run from 0 to 1, unless a function
says otherwise. Where questions have `weights`, a mean is weighted, and `step` is that of the heaviest.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import betainc, stdtrit

ALPHA = 0.05
MIN_CLUSTERS = 6  # with five, even a clean sweep happens by chance one time in sixteen
CEILING = 0.95  # methods that all score this much cannot be told apart
SMOOTH_STEP = 0.1
OPEN_STEP = 0.01  # of a score with no bounds, as a share of its mean size
_RESAMPLES = 2000
_ALL_FLIPS_UP_TO = 14
_RANDOM_FLIPS = 8192
_FLIPS_NEEDLESS_FROM = 500

Weights = Sequence[float] | None


@dataclass(frozen=True)
class Difference:
    """A mean paired difference. Its interval is None where there are too few clusters to give one."""

    mean: float
    interval: tuple[float, float] | None = None

    def __neg__(self) -> "Difference":
        return Difference(-self.mean, self.interval and (-self.interval[1], -self.interval[0]))

    @property
    def sign(self) -> int:
        """+1 or -1 if the interval lies on that side of zero, else 0."""
        if self.interval is None:
            return 0
        return (self.interval[0] > 1e-9) - (self.interval[1] < -1e-9)

    @property
    def missed(self) -> float | None:
        """Where no difference is clear: the largest one, either way, that the interval still allows."""
        return None if self.interval is None or self.sign else max(map(abs, self.interval))


def mean_interval(values: Sequence[float], clusters: Sequence[str]) -> tuple[float, float] | None:
    """A 95% interval for the mean over all needles or problems, or None with too few of them.

    It is a Bayesian bootstrap of the cluster means, with one more cluster that scores 0 or 1 with equal
    chance. That cluster stands for what a small sample has not met, so ten perfect needles still leave
    doubt. For clusters that score only 0 or 1, this is exactly the mid-p binomial interval.
    """
    totals, sizes = _by_cluster(np.array([values], dtype=float), clusters)
    if len(sizes) < MIN_CLUSTERS:
        return None
    weights = sizes * sizes.sum() / (sizes**2).sum()  # 1 each when clusters are equally large
    means = totals[0] / sizes
    return _lower_limit(means, weights), 1 - _lower_limit(1 - means, weights)


def pooled_interval(
    values: Sequence[float], clusters: Sequence[str], step: float = 1.0, weights: Weights = None
) -> tuple[float, float] | None:
    """A 95% interval for the mean where each cluster pools unlike questions, or None with too few clusters.

    Such clusters are never all or nothing, so `mean_interval` would be far too wide. This is Wilson's
    interval with Student's quantile, for as many right-or-wrong draws as would give the clustered variance.
    """
    totals, sizes = _by_cluster(np.array([values], dtype=float), clusters, weights)
    if (count := len(sizes)) < MIN_CLUSTERS:
        return None
    questions = float(sizes.sum())
    mean = float(totals.sum()) / questions
    squares = float(((totals[0] - mean * sizes) ** 2).sum()) * count / (count - 1)
    draws = questions * (questions * mean * (1 - mean) + step**2) / (squares + step**2)
    pull = float(stdtrit(count - 1, 1 - ALPHA / 2)) ** 2 / draws
    centre, half = mean + pull / 2, math.sqrt(pull * mean * (1 - mean) + pull**2 / 4)
    return max(0.0, (centre - half) / (1 + pull)), min(1.0, (centre + half) / (1 + pull))


def open_interval(
    values: Sequence[float], clusters: Sequence[str], step: float, weights: Weights = None
) -> tuple[float, float] | None:
    """A 95% interval for the mean of a score with no bounds, such as a loss, or None with too few clusters.

    Each end is the farther of Student's and the studentised cluster bootstrap's. Losses are skewed, and
    Student's interval alone then falls short on the side of the long tail.
    """
    [totals], sizes = _by_cluster(np.array([values], dtype=float), clusters, weights)
    if (count := len(sizes)) < MIN_CLUSTERS:
        return None
    resamples = _RESAMPLES if count < _FLIPS_NEEDLESS_FROM else 0
    drawn = np.random.default_rng(0).integers(count, size=(resamples, count))
    drawn = np.vstack((np.arange(count), drawn))  # the first draw is the sample itself
    questions = sizes[drawn].sum(axis=1)
    means = totals[drawn].sum(axis=1) / questions
    squares = ((totals[drawn] - means[:, None] * sizes[drawn]) ** 2).sum(axis=1)
    errors = np.sqrt((squares + step**2) * count / (count - 1)) / questions
    low, high = np.quantile((means - means[0]) / errors, [ALPHA / 2, 1 - ALPHA / 2])
    critical = stdtrit(count - 1, 1 - ALPHA / 2)
    mean, error = float(means[0]), float(errors[0])
    return mean - float(max(high, critical)) * error, mean + float(max(-low, critical)) * error


def paired_differences(
    differences: Sequence[Sequence[float] | np.ndarray],
    clusters: Sequence[str],
    alpha: float = ALPHA,
    step: float = 1.0,
    span: float = 1.0,
    weights: Weights = None,
) -> list[Difference]:
    """Means of [comparison][question] differences, with intervals that all hold together at 1 - alpha.

    An interval is the mean ± c clustered standard errors. c is the larger of Bonferroni's t quantile and
    the quantile of the largest |t| in a wild cluster bootstrap, which keeps few, coarse scores honest.
    `span` is the distance between the score's bounds, which may be infinite.
    """
    totals, sizes = _by_cluster(np.array(differences, dtype=float), clusters, weights)
    means, errors = (found[0] for found in _estimate(totals, sizes, np.ones((1, len(sizes))), step))
    if len(sizes) < clusters_needed(alpha):
        return [Difference(float(mean)) for mean in means]
    critical = float(stdtrit(len(sizes) - 1, 1 - alpha / 2 / len(totals)))
    if len(sizes) < _FLIPS_NEEDLESS_FROM:
        flipped, flipped_errors = _estimate(totals, sizes, _sign_flips(len(sizes)), step)
        largest = np.abs(flipped / flipped_errors).max(axis=1)
        critical = max(critical, float(np.quantile(largest, 1 - alpha, method="inverted_cdf")))
    return [
        Difference(mean, (max(-span, mean - critical * error), min(span, mean + critical * error)))
        for mean, error in zip(means.tolist(), errors.tolist(), strict=True)
    ]


def clusters_needed(alpha: float) -> int:
    """The fewest clusters at which winning every one of them is rarer than `alpha` by chance."""
    return max(MIN_CLUSTERS, math.ceil(1 - math.log2(alpha)))


def _by_cluster(
    values: np.ndarray, clusters: Sequence[str], weights: Weights = None
) -> tuple[np.ndarray, np.ndarray]:
    """[row, question] values -> [row, cluster] totals and [cluster] sizes."""
    _, index = np.unique(np.array(clusters), return_inverse=True)
    shares = np.array(weights) / max(weights) if weights else np.ones(len(index))
    return np.array([np.bincount(index, row * shares) for row in values]), np.bincount(index, shares)


def _lower_limit(means: np.ndarray, weights: np.ndarray) -> float:
    shapes = [_bootstrap_shape(np.append(means, extra), np.append(weights, 1.0)) for extra in (0.0, 1.0)]
    low, high = 0.0, 1.0
    for _ in range(30):
        middle = (low + high) / 2
        below = sum(betainc(a, b, middle) for a, b in shapes) / 2
        low, high = (middle, high) if below < ALPHA / 2 else (low, middle)
    return low


def _bootstrap_shape(means: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The Beta law with the moments of a Dirichlet-weighted mean: the bootstrap without its random draws."""
    mass = weights.sum()
    centre = float(weights @ means / mass)
    variance = float(weights @ (means - centre) ** 2 / mass / (mass + 1))
    size = centre * (1 - centre) / variance - 1 if variance > 1e-15 else 1.0
    return max(centre * size, 1e-12), max((1 - centre) * size, 1e-12)


def _estimate(
    totals: np.ndarray, sizes: np.ndarray, signs: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """[draw, row] means and clustered standard errors, with each cluster's total times its sign in that draw.

    The squared residuals gain step², as if one more question had moved, so no error is ever zero.
    """
    count, questions = len(sizes), sizes.sum()
    means = signs @ totals.T / questions
    squares = (totals**2).sum(axis=1) - 2 * means * (signs @ (totals * sizes).T) + means**2 * (sizes**2).sum()
    return means, np.sqrt((squares.clip(0) + step**2) * count / max(count - 1, 1)) / questions


@lru_cache(maxsize=4)
def _sign_flips(count: int) -> np.ndarray:
    """[draw, cluster] signs: every pattern up to a mirror image or, with many clusters, a fixed sample."""
    if count <= _ALL_FLIPS_UP_TO:
        bits = np.arange(2 ** (count - 1))[:, None] >> np.arange(count) & 1
    else:
        bits = np.random.default_rng(0).integers(2, size=(_RANDOM_FLIPS, count))
    return 1.0 - 2.0 * bits
