"""A board's rows, and the paired comparisons that give their verdicts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from dope_bench.kinds import Metric
from dope_bench.report import stats
from dope_bench.report.paper import Reported
from dope_bench.runs import compare
from dope_bench.runs.labels import HEAD_SETTINGS
from dope_bench.runs.metrics import GUESSED, scale_of
from dope_bench.runs.run import Run, Sample

# A board and its rows: runs that may be ranked together, and what can be said about each.


@dataclass
class Standing:
    """A run and what can be said about it."""

    run: Run
    label: str  # the run's, made unique within its board
    rank: int
    interval: tuple[float, float] | None = None
    difference: stats.Difference | None = None  # from the board's reference
    drop: stats.Difference | None = None  # from the task without sink tokens to this noisy one
    paper: tuple[Reported, ...] = ()
    verdict: str = ""
    controls: tuple[str, ...] = ()  # labels of the rows with the same denoiser on random heads
    over_controls: stats.Difference | None = None


@dataclass
class Board:
    """One task, one model, one set of prompts."""

    rows: list[Standing]
    apart: str | None = None  # why these rows are not ranked with the task's first board
    reference: Standing | None = None
    clusters_needed: int = stats.MIN_CLUSTERS
    comparisons: int = 0  # how many its verdicts are corrected for
    second: "Board | None" = None  # the same rows, in the same order, scored by the kind's second metric
    skills: dict[str, "Board"] = field(default_factory=dict, init=False)  # the rows ranked by each alone
    skills_checked: bool = field(default=False, init=False)  # whether it is known which the model can do
    aside: str = field(default="", init=False)  # on a skill's board: why it gives no verdict
    first: Run = field(init=False)  # stands for what the rows share
    scale: Metric = field(init=False)

    def __post_init__(self) -> None:
        self.first, self.scale = self.rows[0].run, scale_of([row.run for row in self.rows])

    @property
    def is_testable(self) -> bool:
        """Whether every row has a score for each document, which intervals and verdicts need."""
        return all(row.run.values for row in self.rows)

    @property
    def clusters(self) -> int:
        """How many needles, haystacks or problems were scored; 0 without samples."""
        return len({sample.cluster for sample in self.first.samples})

    @property
    def unit(self) -> str:
        """What a cluster is."""
        return self.first.kind.cluster

    @property
    def by_metric(self) -> list["Board"]:
        """This board and, if there is one, the one for its second metric."""
        return [self, self.second] if self.second else [self]

    @property
    def contenders(self) -> list[Standing]:
        """The rows that are no other row's control."""
        controls = {label for row in self.rows for label in row.controls}
        return [row for row in self.rows if row.label not in controls]

    def row(self, label: str) -> Standing | None:
        """The row with this label."""
        return next((row for row in self.rows if row.label == label), None)


# The paired comparisons of a board. Each kind has its own 5% chance of any false verdict on that board.


_Place = tuple[str, float | None, int | None]
_MOST_IN_PAIRS = 40


def judge(board: Board, runs: Sequence[Run]) -> None:
    """Fill in the board's intervals and differences. `runs` may hold its task without the sink tokens."""
    for row in board.rows:
        row.interval = _interval(row.run, board)
    _against_reference(board)
    _against_controls(board)
    _against_no_sinks(board, runs)


def verdict(difference: stats.Difference, higher_is_better: bool = True) -> str:
    """A tested difference in words."""
    if difference.interval is None:
        return "too few samples"
    if not difference.sign:
        return "no clear difference"
    return "better" if (difference.sign > 0) == higher_is_better else "worse"


def disagreements(board: Board) -> list[str]:
    """A phrase for each way in which the verdicts on the board's metric and on its second differ."""
    words, second = {1: "better", 0: "unclear", -1: "worse"}, board.second
    found: dict[tuple[str, str, str], list[str]] = {}
    for row in board.rows:
        if not (second and (other := second.row(row.label))):
            continue
        for rival, here, there in (
            (board.reference.label if board.reference else "", row.difference, other.difference),
            ("random heads", row.over_controls, other.over_controls),
        ):
            if here and there:
                signs = here.sign * board.scale.direction, there.sign * second.scale.direction
                if signs[0] != signs[1]:
                    found.setdefault((rival, words[signs[0]], words[signs[1]]), []).append(row.label)
    return [
        f"against {rival}, {' and '.join(labels)} {'are' if labels[1:] else 'is'} {one} in "
        f"{board.first.metric} but {another} in {board.first.kind.second}"
        for (rival, one, another), labels in found.items()
    ]


def disagreement(board: Board) -> str | None:
    """All of `disagreements` in one sentence."""
    metrics = f"{board.first.metric.capitalize()} and {board.first.kind.second}"
    return f"{metrics} disagree: {'; '.join(found)}." if (found := disagreements(board)) else None


def against_the_best(
    board: Board, best: Standing | None = None
) -> list[tuple[Standing, stats.Difference, bool]]:
    """Each other contender, its difference from `best` or else the first, and whether it is clearly worse.

    That one was picked by its score, so the intervals are corrected for every pair of contenders. What the
    board says against its reference counts too, so that the two never contradict each other. To leave room
    for that, the pairs get half the usual chance of error where there are clusters enough.
    """
    best, *rest = rows = sorted(board.contenders, key=lambda row: row is not best)
    if not rest:
        return []
    scores = [_scores(row.run, board) for row in rows]
    alpha = stats.ALPHA / 2 if board.clusters >= stats.clusters_needed(stats.ALPHA / 2) else stats.ALPHA
    if len(rows) <= _MOST_IN_PAIRS:
        found = _paired([b - a for a, b in combinations(scores, 2)], board, alpha)
    else:  # Bonferroni's rule covers the pairs that are not computed.
        found = _paired([other - scores[0] for other in scores[1:]], board, alpha * 2 / len(rows))
    return [
        (
            row,
            gap,
            gap.sign * board.scale.direction < 0
            or row.verdict == "worse"
            or (best.verdict == "better" and row is board.reference),
        )
        for row, gap in zip(rest, found, strict=False)
    ]


def _step(board: Board) -> float:
    """How far one document's score may well move by chance."""
    if math.isfinite(board.scale.span):
        return board.scale.span * (stats.SMOOTH_STEP if board.scale.smooth else 1.0)
    size = float(np.abs([value for row in board.rows for value in row.run.values]).mean())
    return stats.OPEN_STEP * size or 1.0


def _interval(run: Run, board: Board) -> tuple[float, float] | None:
    if not run.values:
        return None
    clusters, (low, high), span = [s.cluster for s in run.samples], board.scale.ends, board.scale.span
    if math.isinf(span):
        found = stats.open_interval(run.values, clusters, _step(board))
        return found and (max(found[0], low), min(found[1], high))
    shares = [(value - low) / span for value in run.values]
    if run.kind.pooled:
        found = stats.pooled_interval(shares, clusters, _step(board) / span)
    else:
        found = stats.mean_interval(shares, clusters)
    return found and (low + found[0] * span, low + found[1] * span)


def _scores(run: Run, board: Board) -> np.ndarray:
    """The run's score on each document, in the board's order."""
    scores = {sample.id: sample.metrics[run.metric] for sample in run.samples}
    return np.array([scores[sample.id] for sample in board.first.samples])


def _paired(gaps: Sequence[np.ndarray], board: Board, alpha: float = stats.ALPHA) -> list[stats.Difference]:
    if not gaps:
        return []
    clusters = [sample.cluster for sample in board.first.samples]
    return stats.paired_differences(
        [gap.tolist() for gap in gaps], clusters, alpha, _step(board), board.scale.span
    )


def _against_reference(board: Board) -> None:
    if (base := board.reference) is None:
        return
    base.verdict = "reference"
    rivals = [row for row in board.rows if row is not base]
    if not board.is_testable:
        for row in rivals:
            row.difference, row.verdict = stats.Difference(row.run.score - base.run.score), "not tested"
        return
    board.comparisons = len(rivals)
    gaps = [_scores(row.run, board) - _scores(base.run, board) for row in rivals]
    for row, difference in zip(rivals, _paired(gaps, board), strict=True):
        row.difference, row.verdict = difference, verdict(difference, base.run.higher_is_better)
        if GUESSED in base.run.notes and difference.sign:
            row.verdict = "higher" if difference.sign > 0 else "lower"


def _against_controls(board: Board) -> None:
    """Several draws of random heads count as one control, by their mean on each document."""
    random = [row for row in board.rows if is_random(row.run)]
    pairs = [(row, own) for row in board.rows if (own := [c for c in random if _controls(c.run, row.run)])]
    for row, own in pairs:
        row.controls = tuple(control.label for control in own)
    if board.is_testable:
        gaps = [
            _scores(row.run, board) - np.mean([_scores(control.run, board) for control in own], axis=0)
            for row, own in pairs
        ]
        for (row, _), difference in zip(pairs, _paired(gaps, board), strict=True):
            row.over_controls = difference


def is_random(run: Run) -> bool:
    """Whether the run's heads were drawn at random."""
    return run.settings.get("order") == "random"


def _controls(control: Run, run: Run) -> bool:
    """Whether `control` differs from `run` only in which heads it took."""
    if is_random(run) or (run.sources, run.model.args) != (control.sources, control.model.args):
        return False
    shared = (run.settings | control.settings).keys() - HEAD_SETTINGS
    if "noise_seed" not in run.settings:  # then it draws the control's heads, and no noise
        shared.discard("noise_seed")
    same = all(run.settings.get(name) == control.settings.get(name) for name in shared)
    return same and len(run.heads) == len(control.heads)


def _against_no_sinks(board: Board, runs: Sequence[Run]) -> None:
    """On a noisy board: the same method's score without the sink tokens, less its score here."""
    if (clean := board.first.kind.clean_twin(board.first.task)) is None:
        return
    originals = [run for run in runs if run.task == clean]
    twins = [(row, twin) for row in board.rows if (twin := _twin(row.run, originals))]
    if not board.is_testable:
        for row, twin in twins:
            row.drop = stats.Difference(twin.score - row.run.score)
        return
    gaps = []
    for row, twin in twins:
        scores = {_place(sample): sample.metrics[twin.metric] for sample in twin.samples}
        gaps.append(np.array([scores[_place(s)] for s in board.first.samples]) - _scores(row.run, board))
    for (row, _), drop in zip(twins, _paired(gaps, board), strict=True):
        row.drop = drop


def _place(sample: Sample) -> _Place:
    return sample.cluster, sample.depth, sample.length


def _twin(noisy: Run, originals: list[Run]) -> Run | None:
    """The run that differs from `noisy` only by having no sink tokens. It may have scored more documents."""

    def recipe(run: Run) -> Run:
        return replace(run, samples=(), options={k: v for k, v in run.options.items() if k != "sink_tokens"})

    def method(run: Run) -> tuple[object, ...]:
        """Labels may differ, as when one of the two was tuned."""
        return run.settings or run.model.backend, run.sources, run.model.args, compare.truncation(run)

    def needles(run: Run) -> set[tuple[_Place, str | None]]:
        return {(_place(sample), run.answer(sample)) for sample in run.samples}

    for run in sorted(originals, key=lambda run: run.label != noisy.label):
        if run.files and noisy.files and run.files != noisy.files:
            continue
        if compare.other_model(run.model, noisy.model) or compare.other_protocol(recipe(run), recipe(noisy)):
            continue
        covers = (
            needles(noisy) <= needles(run) if noisy.samples else (run.size, run.samples) == (noisy.size, ())
        )
        if covers and method(run) == method(noisy):
            return run
    return None
