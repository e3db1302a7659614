"""Sort runs into boards, each holding only runs that may be ranked together, and test their differences.

Each kind of comparison (against the reference, random heads, or no sinks) has its own 5% chance of any false
verdict on a board.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import Any, TypeVar

import numpy as np

from dope_bench.arguments import short_length
from dope_bench.errors import DopeError, unknown
from dope_bench.report import stats
from dope_bench.runs import compare
from dope_bench.runs.labels import HEAD_SETTINGS, changed_settings, unique, with_details
from dope_bench.runs.metrics import GUESSED, by_metric, contest, known_metrics, on_metric, scale_of
from dope_bench.runs.migrate import with_problems
from dope_bench.runs.run import Run, Sample

_MOST_IN_PAIRS = 40  # rows, for which every pair is bootstrapped

T = TypeVar("T")


@dataclass(eq=False)
class Standing:
    """A row of a board: a run, and its comparisons."""

    run: Run
    label: str  # the run's, made unique within its board
    rank: int
    interval: tuple[float, float] | None = None
    difference: stats.Difference | None = None  # from the board's reference
    verdict: str = ""  # on that difference
    controls: tuple[str, ...] = ()  # labels of the rows with the same denoiser on random heads
    over_controls: stats.Difference | None = None
    drop: stats.Difference | None = None  # the score without sink tokens, less this one


class Board:
    """One task, model, set of prompts and metric: its runs by label, ranked and compared with `reference`."""

    def __init__(self, runs: dict[str, Run], reference: str | None, members: Sequence["Board"] = ()) -> None:
        merits = {k: round(run.score if run.higher_is_better else -run.score, 9) for k, run in runs.items()}
        rows = [Standing(runs[k], k, 1 + sum(m > merits[k] for m in merits.values())) for k in runs]
        self.rows = sorted(rows, key=lambda row: (row.rank, row.label != reference, row.label))
        self.reference = self.row(reference)
        self.first = self.rows[0].run  # stands for what the rows share
        self.length = contest(self.first)[1] or self.first.length
        self.members = members  # of an average: the boards that it is taken over
        self.scale = scale_of([row.run for row in self.rows])
        self.clusters = len({sample.cluster for sample in self.first.samples})
        self.is_testable = all(run.values for run in runs.values())  # every question has its own score
        self.apart: str | None = None  # why these rows are not on the task's first board
        self.second: Board | None = None  # the same runs by the task's second metric, such as likelihood
        self.skills: dict[str, Board] = {}  # the same runs by each skill alone
        self.uninformative = ""  # on a skill's board: why it gets no verdicts
        for row in self.rows:
            row.interval = self._interval(row.run)
        self._compare_with_reference()
        self._compare_with_controls()

    def row(self, label: str | None) -> Standing | None:
        return next((row for row in self.rows if row.label == label), None)

    @property
    def contenders(self) -> list[Standing]:
        """The rows that are methods, and not controls on random heads."""
        return [row for row in self.rows if not is_random(row.run)] or self.rows

    @property
    def unscaled(self) -> Standing | None:
        """The row with no method. Ours goes before another backend's."""
        rows = [row for row in self.rows if is_unscaled(row.run)]
        return min(rows, key=lambda row: not row.run.settings, default=None)

    @property
    def measures_ability(self) -> bool:
        """Whether a score is the share of the task that a model can do, unlike a loss."""
        return self.scale.higher_is_better and self.scale.bounds == (0, 1)

    @property
    def baseline(self) -> Standing | None:
        """The unscaled row, if these prompts are short or, where the task asks for that, fill the window."""
        if not (row := self.unscaled) or not self.measures_ability or not row.run.kind.name:
            return None
        at_window = row.run.kind.from_window and row.run.length == row.run.settings.get("train_length")
        return row if at_window or row.run.length == baseline_length(row.run) else None

    def clearly_worse(self, best: Standing) -> list[Standing]:
        """The contenders that are clearly worse than `best`.

        It was picked by its score, so the test is corrected for every pair of contenders. Verdicts against
        the reference count too, so that the two never contradict each other. To leave room for that, the
        pairs get half the usual chance of error where there are clusters enough.
        """
        rest = [row for row in self.contenders if row is not best]
        scores = [self._scores(row.run) for row in (best, *rest)]
        alpha = stats.ALPHA / 2 if self.clusters >= stats.clusters_needed(stats.ALPHA / 2) else stats.ALPHA
        if len(scores) <= _MOST_IN_PAIRS:
            gaps = self._paired([b - a for a, b in combinations(scores, 2)], alpha)
        else:  # Bonferroni's rule covers the pairs that are not computed.
            gaps = self._paired([other - scores[0] for other in scores[1:]], alpha * 2 / len(scores))
        return [
            row
            for row, gap in zip(rest, gaps, strict=False)
            if "worse" in (self.verdict(gap), row.verdict)
            or (best.verdict == "better" and row is self.reference)
        ]

    def against_bases(self) -> list[tuple[Standing, stats.Difference]]:
        """Each DoPE row less its base method. If that is the reference, the row's difference stands."""
        bases = {row: base for row in self.rows for base in self.rows if _is_base(base.run, row.run)}
        gaps = self._paired([self._scores(row.run) - self._scores(bases[row].run) for row in bases])
        return [
            (row, row.difference if row.difference and bases[row] is self.reference else gap)
            for row, gap in zip(bases, gaps, strict=True)
        ]

    def verdict(self, difference: stats.Difference) -> str:
        """A tested difference in words."""
        if difference.interval is None:
            return "too few samples"
        return {1: "better", 0: "no clear difference", -1: "worse"}[difference.sign * self.scale.direction]

    def compare_without_sinks(self, runs: Iterable[Run]) -> None:
        """On a noisy task, set each row's `drop` from its twin among `runs`, which has no sink tokens."""
        clean = [run for run in runs if run.task == self.first.kind.clean_twin(self.first.task)]
        twins = {row: twin for row in self.rows if (twin := _twin(row.run, clean))}
        if not self.is_testable:
            for row, twin in twins.items():
                row.drop = stats.Difference(twin.score - row.run.score)
            return
        gaps = [self._scores(twin, _place) - self._scores(row.run) for row, twin in twins.items()]
        for row, drop in zip(twins, self._paired(gaps), strict=True):
            row.drop = drop

    def _compare_with_reference(self) -> None:
        if (base := self.reference) is None:
            return
        base.verdict = "reference"
        rivals = [row for row in self.rows if row is not base]
        if not self.is_testable:
            for row in rivals:
                row.difference, row.verdict = stats.Difference(row.run.score - base.run.score), "not tested"
            return
        gaps = [self._scores(row.run) - self._scores(base.run) for row in rivals]
        for row, gap in zip(rivals, self._paired(gaps), strict=True):
            row.difference, row.verdict = gap, self.verdict(gap)
            if GUESSED in base.run.notes and gap.sign:
                row.verdict = "higher" if gap.sign > 0 else "lower"

    def _compare_with_controls(self) -> None:
        """Several draws of random heads count as one control, by their mean on each question."""
        gaps = {}
        for row in self.rows:
            controls = [other for other in self.rows if _is_control(other.run, row.run)]
            row.controls = tuple(control.label for control in controls)
            if controls and self.is_testable:
                gaps[row] = self._scores(row.run) - np.mean([self._scores(c.run) for c in controls], axis=0)
        for row, gap in zip(gaps, self._paired(list(gaps.values())), strict=True):
            row.over_controls = gap

    def _scores(self, run: Run, key: Callable[[Sample], object] = lambda sample: sample.id) -> np.ndarray:
        """The run's score on each question, in the board's order."""
        scores = {key(sample): sample.metrics[run.metric] for sample in run.samples}
        return np.array([scores[key(sample)] for sample in self.first.samples])

    def _step(self) -> float:
        """How far one question's score may well move by chance."""
        if math.isfinite(self.scale.span):
            return self.scale.span * (stats.SMOOTH_STEP if self.scale.smooth else 1.0)
        size = float(np.abs([value for row in self.rows for value in row.run.values]).mean())
        return stats.OPEN_STEP * size or 1.0

    def _paired(self, gaps: list[np.ndarray], alpha: float = stats.ALPHA) -> list[stats.Difference]:
        if not gaps:
            return []
        clusters, weights = [s.cluster for s in self.first.samples], [s.weight for s in self.first.samples]
        return stats.paired_differences(gaps, clusters, alpha, self._step(), self.scale.span, weights)

    def _interval(self, run: Run) -> tuple[float, float] | None:
        if not run.values:
            return None
        clusters, (low, high), span = [s.cluster for s in run.samples], self.scale.ends, self.scale.span
        weights = [sample.weight for sample in run.samples]
        if math.isinf(span):
            found = stats.open_interval(run.values, clusters, self._step(), weights)
            return found and (max(found[0], low), min(found[1], high))
        shares = [(value - low) / span for value in run.values]
        if run.kind.pooled:
            found = stats.pooled_interval(shares, clusters, self._step() / span, weights)
        else:
            found = stats.mean_interval(shares, clusters)
        return found and (low + found[0] * span, low + found[1] * span)


def build_boards(
    runs: Sequence[Run], reference: str | None = None, metrics: Sequence[str] = ()
) -> list[Board]:
    """Boards in reading order. `reference` is a label, or a method that one row has; by default Dynamic NTK.

    A task that has any of `metrics` gets a board for each of those, in place of the one for its own metric.
    """
    runs = by_metric(list(map(with_problems, runs)), chosen := known_metrics(metrics, runs))
    tasks: dict[tuple[str, int, int], list[Run]] = {}
    for run in sorted(runs, key=lambda run: (run.model.id is None, run.model.name, run.label, -run.size)):
        place = chosen.index(run.metric) if run.metric in chosen else len(chosen)
        tasks.setdefault((*contest(run), place), []).append(run)
    boards = []
    for key in sorted(tasks, key=lambda key: (_reading_order(tasks[key][0]), key)):
        groups = sorted(partition(tasks[key], lambda a, b: not _obstacle(a, b)), key=_soundest_first)
        boards.append(_board(groups[0], reference))
        for group in groups[1:]:
            reasons = filter(None, (_obstacle(run, other) for run in group for other in groups[0]))
            boards.append(_board(group, reference))
            boards[-1].apart = next(reasons)
    if reference is not None and not any(board.reference for board in boards):
        if several := sorted({run.label for run in runs if run.method == reference}):
            raise DopeError(f"Several rows are {reference}. Give --reference one of: {'; '.join(several)}.")
        raise unknown("reference", reference, sorted({run.label for run in runs}))
    by_second = list(filter(None, map(_by_second, runs)))
    for board in boards:
        board.compare_without_sinks(runs)
        if board.second:
            board.second.compare_without_sinks(by_second)
        if board.skills:
            _mark_uninformative(board, boards)
    return boards


def partition(items: Iterable[T], fit: Callable[[T, T], bool]) -> list[list[T]]:
    """Put each item in the first group with all of whose members it fits."""
    groups: list[list[T]] = []
    for item in items:
        home = next((group for group in groups if all(fit(item, other) for other in group)), None)
        if home is None:
            groups.append(home := [])
        home.append(item)
    return groups


def family_name(run: Run) -> str:
    """The task's name without its length."""
    return re.sub(r"_\d+k?$", "", run.task)


def same_family(a: Run, b: Run) -> bool:
    """Whether two runs differ in length or method, and in nothing else."""

    def recipe(run: Run) -> tuple[object, ...]:
        options = {name: value for name, value in run.options.items() if name != "length"}
        return family_name(run), run.split, run.metric, options, run.generation, run.chat_template

    if recipe(a) != recipe(b) or (a.files and b.files and a.files != b.files):
        return False
    if compare.other_scorer(a, b) or compare.tokens_of(a, b) or compare.other_model(a.model, b.model):
        return False
    return a.length != b.length or not compare.other_protocol(a, b)


def baseline_length(run: Run) -> int:
    """The length at which the unscaled model shows that it can do the task at all."""
    return run.kind.anchor or 1024


def is_unscaled(run: Run) -> bool:
    if not run.settings:
        return not run.model.args
    return run.method == "rope" and changed_settings(run.settings).keys() <= {"train_length", "target_length"}


def is_stretched(run: Run) -> bool:
    """Whether a method met short prompts while it was configured for longer ones."""
    target = run.settings.get("target_length") or 0
    return run.length == baseline_length(run) < target and not is_unscaled(run)


def shows_short_costs(runs: Sequence[Run]) -> bool:
    """Whether these are the unscaled model and stretched methods, and nothing else."""
    methods = [run for run in runs if not is_unscaled(run)]
    return 0 < len(methods) < len(runs) and all(map(is_stretched, methods))


def is_random(run: Run) -> bool:
    """Whether the run's heads were drawn at random."""
    return run.settings.get("order") == "random"


def source_of(run: Run) -> str:
    """A short hash of its plug-ins' code; empty for a built-in method."""
    return "+".join(digest[:8] for digest in run.sources.values())


def _board(group: list[Run], wanted: str | None) -> Board:
    """A board with those of its second metric and its skills."""
    runs = _by_label(group)
    board = Board(runs, reference := _reference(runs, wanted))
    if smooth := {label: own for label, run in runs.items() if (own := _by_second(run))}:
        board.second = Board(smooth, reference)
    for skill in board.first.kind.skills if board.first.metric == board.first.kind.ranks else ():
        own_runs = {label: own for label, run in runs.items() if (own := on_metric(run, skill))}
        # A run that was cut short, or asked for other skills, may lack some of this skill's questions.
        unequal = any(compare.other_documents(a, b) for a, b in pairwise(own_runs.values()))
        if len(own_runs) == len(runs) and not unequal:
            board.skills[skill] = Board(own_runs, reference)
    return board


def _reference(runs: dict[str, Run], wanted: str | None) -> str | None:
    """The plainest row that fits, never the best: picking by score would bias every difference."""
    rope = [label for label, run in runs.items() if run.method == "rope"]
    if wanted is not None:
        fitting = [label for label, run in runs.items() if run.label == wanted]
        if not fitting and len(same := [label for label, run in runs.items() if run.method == wanted]) == 1:
            fitting = same
    elif shows_short_costs(list(runs.values())):
        unscaled = [label for label, run in runs.items() if is_unscaled(run)]
        fitting = [label for label in unscaled if label in rope] or unscaled
    else:
        fitting = [label for label, run in runs.items() if run.method == "dynamic_ntk"]
        if not fitting and len(runs) > 1:
            fitting = rope or list(runs)
    return min(fitting, key=lambda label: (bool(runs[label].heads), len(label), label), default=None)


def _by_label(runs: list[Run]) -> dict[str, Run]:
    """Runs that share a label are told apart by what they differ in, or else by a number.

    A method's label says nothing of model arguments, so those that not all runs share are added to it.
    """

    def traits(run: Run) -> dict[str, Any]:
        source = {"source": source_of(run)} if run.plugins else {}
        return run.settings | run.model.args | source | {"backend": run.model.backend}

    seen: Counter[str] = Counter()
    labelled = {}
    for run in runs:
        namesakes = [traits(other) for other in runs if other.label == run.label]
        details = {k: v for k, v in traits(run).items() if any(other.get(k) != v for other in namesakes)}
        args = run.model.args if run.settings else {}
        details |= {k: v for k, v in args.items() if any(other.model.args.get(k) != v for other in runs)}
        label = with_details(run.label, [f"{k}={v}" for k, v in details.items()])
        labelled[unique(label, seen, " #")] = run
    return labelled


def _obstacle(a: Run, b: Run) -> str | None:
    """Why two runs of one task cannot share a board."""
    if compare.truncation(a) != compare.truncation(b):
        return compare.truncation(a) or "the other's prompts were cut"
    return (
        compare.other_model(a.model, b.model)
        or compare.other_protocol(a, b)
        or compare.other_files(a, b)
        or compare.unverified(a, b)
        or compare.other_documents(a, b)
    )


def _reading_order(run: Run) -> tuple[list[int | str], bool]:
    """By family, then length, with a clean task before its noisy twin."""
    twin = run.kind.clean_twin(run.task)
    parts = re.split(r"(\d+)", re.sub(r"(?<=_)\d+k$", lambda k: str(int(k[0][:-1]) * 1024), twin or run.task))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], bool(twin)


def _soundest_first(group: list[Run]) -> tuple[int, ...]:
    run = group[0]
    return run.split != "test", bool(compare.truncation(run)), not run.samples, -len(group), -run.size


def _by_second(run: Run) -> Run | None:
    """`run` scored by its task's second metric, if every question has one and the usual metric ranks."""
    kind = run.kind
    if run.metric != kind.ranks or not run.samples or any(kind.second not in s.metrics for s in run.samples):
        return None
    return on_metric(run, kind.second)


def _mark_uninformative(board: Board, boards: list[Board]) -> None:
    """Note each skill that the model lacks even on short prompts, or that every method masters."""
    length = baseline_length(board.first)
    rows = (b.unscaled for b in boards if b.first.length == length and same_family(b.first, board.first))
    short = max((row.run for row in rows if row), key=lambda run: run.size, default=None)
    for name, skill in board.skills.items():
        if not skill.measures_ability:
            continue
        if short and (score := short.scores.get(name, 1)) < skill.scale.able_from:
            skill.uninformative = f"the unscaled model has only {score:.2f} even at {short_length(length)}"
        elif skill.rows[1:] and all(row.run.score >= stats.CEILING for row in skill.contenders):
            skill.uninformative = f"all methods reach {stats.CEILING}"


def _is_control(control: Run, run: Run) -> bool:
    """Whether `control` differs from `run` only in that its heads were drawn at random."""
    if not is_random(control) or is_random(run) or len(run.heads) != len(control.heads):
        return False
    shared = (run.settings | control.settings).keys() - HEAD_SETTINGS
    if "noise_seed" not in run.settings:  # then it draws the control's heads, and no noise
        shared.discard("noise_seed")
    same = all(run.settings.get(name) == control.settings.get(name) for name in shared)
    return same and (run.sources, run.model.args) == (control.sources, control.model.args)


def _is_base(base: Run, run: Run) -> bool:
    """Whether `base` is `run` without its denoiser. A run on random heads has no base."""
    if not base.method or base.method != run.settings.get("base") or is_random(run):
        return False
    shared = {*base.settings, "logit_scale"} - {"method", "target_length"}
    same = all(run.settings.get(name) == base.settings.get(name) for name in shared)
    same_code = base.sources.items() <= run.sources.items()
    return same and same_code and (run.targets, run.model.args) == (base.targets, base.model.args)


def _place(sample: Sample) -> tuple[object, ...]:
    return sample.cluster, sample.depth, sample.length


def _twin(noisy: Run, clean: list[Run]) -> Run | None:
    """The run that differs from `noisy` only by having no sink tokens. It may have scored more questions."""

    def recipe(run: Run) -> Run:
        return replace(run, samples=(), options={k: v for k, v in run.options.items() if k != "sink_tokens"})

    def method(run: Run) -> tuple[object, ...]:  # labels may differ, as when one of the two was tuned
        return run.settings or run.model.backend, run.sources, run.model.args, compare.truncation(run)

    def needles(run: Run) -> set[object]:
        return {(_place(sample), run.answer(sample)) for sample in run.samples}

    for run in sorted(clean, key=lambda run: run.label != noisy.label):
        if method(run) != method(noisy) or (run.files and noisy.files and run.files != noisy.files):
            continue
        if compare.other_model(run.model, noisy.model) or compare.other_protocol(recipe(run), recipe(noisy)):
            continue
        if needles(noisy) <= needles(run) if noisy.samples else (run.size, run.samples) == (noisy.size, ()):
            return run
    return None
