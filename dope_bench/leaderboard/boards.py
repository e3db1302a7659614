"""Sort runs into boards, each holding only runs that may be ranked together, and score them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from dope_bench.errors import unknown
from dope_bench.leaderboard import stats
from dope_bench.leaderboard.paper import Reported, reported_for
from dope_bench.runs import compare
from dope_bench.runs.labels import with_details
from dope_bench.runs.run import Run

REFERENCE_METHOD = "dynamic_ntk"


@dataclass
class Row:
    """A run and what can be said about it."""

    run: Run
    label: str  # the run's, made unique within its board
    rank: int
    interval: tuple[float, float] | None = None
    difference: stats.Difference | None = None  # from the board's reference
    drop: stats.Difference | None = None  # from the original task to this noisy one
    paper: tuple[Reported, ...] = ()
    verdict: str = ""


@dataclass
class Board:
    """One task, one model, one set of prompts."""

    rows: list[Row]
    apart: str | None = None  # why these rows are not ranked with the task's first board
    reference: Row | None = None
    clusters_needed: int = stats.MIN_CLUSTERS
    comparisons: int = 0  # how many its verdicts are corrected for
    first: Run = field(init=False)  # stands for what the rows share

    def __post_init__(self) -> None:
        self.first = self.rows[0].run

    @property
    def clusters(self) -> int:
        """How many needles or problems were scored; 0 without samples."""
        return len({sample.cluster for sample in self.first.samples})

    @property
    def unit(self) -> str:
        """What a cluster is."""
        return {"nih": "needle", "micl": "problem"}.get(self.first.task.partition("_")[0], "document")


def build_boards(runs: Sequence[Run], reference: str | None = None) -> list[Board]:
    """Boards in reading order. `reference` is the label to compare with, by default Dynamic NTK's."""
    if reference is not None and reference not in (labels := sorted({run.label for run in runs})):
        raise unknown("reference", reference, labels)
    boards = []
    for task in sorted({run.task for run in runs}, key=_natural):
        main, *others = _groups([run for run in runs if run.task == task])
        boards.append(_board(main, None, reference))
        boards += [_board(group, _reason_apart(group, main), reference) for group in others]
    for split in {board.first.split for board in boards}:
        _compare([board for board in boards if board.first.split == split])
    for board in boards:
        _add_drops(board, runs)
    return boards


def has_statistics(run: Run) -> bool:
    """Whether `run` has a score from 0 to 1 for each document."""
    values = run.values
    return bool(values) and all(0 <= value <= 1 for value in values)


def _natural(name: str) -> list[int | str]:
    """By suite, then length, with the original before the noisy task."""
    parts = re.split(r"(\d+)", re.sub("^nih_(original|noisy)_", "nih_", name))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)] + ["noisy" in name]


def _obstacle(a: Run, b: Run) -> str | None:
    if compare.truncation(a) != compare.truncation(b):
        return compare.truncation(a) or "the other's prompts were cut"
    return (
        compare.other_model(a.model, b.model)
        or compare.other_protocol(a, b)
        or compare.unverified(a, b)
        or compare.other_documents(a, b)
    )


def _groups(runs: list[Run]) -> list[list[Run]]:
    """Sets of runs that are all comparable with each other; the soundest and largest comes first."""
    groups: list[list[Run]] = []
    for run in sorted(runs, key=lambda run: (run.model.id is None, run.model.name, run.label, -run.size)):
        home = next((group for group in groups if not any(_obstacle(run, other) for other in group)), None)
        if home is None:
            groups.append(home := [])
        home.append(run)

    def standing(group: list[Run]) -> tuple[bool | int, ...]:
        run = group[0]
        return run.split != "test", bool(compare.truncation(run)), not run.samples, -len(group), -run.size

    return sorted(groups, key=standing)


def _reason_apart(group: list[Run], main: list[Run]) -> str:
    return next(reason for run in group for other in main if (reason := _obstacle(run, other)))


def _distinct_labels(runs: list[Run]) -> list[str]:
    """Runs that share a label are told apart by the settings they differ in, or else by a number."""
    seen: Counter[str] = Counter()
    labels = []
    for run in runs:
        namesakes = [other.settings | other.model.args for other in runs if other.label == run.label]
        own = (run.settings | run.model.args).items()
        label = with_details(run.label, [f"{k}={v}" for k, v in own if any(o.get(k) != v for o in namesakes)])
        seen[label] += 1
        labels.append(label if seen[label] == 1 else f"{label} #{seen[label]}")
    return labels


def _board(runs: list[Run], apart: str | None, reference: str | None) -> Board:
    merits = [round(run.score if run.higher_is_better else -run.score, 9) for run in runs]
    rows = []
    for run, label, merit in zip(runs, _distinct_labels(runs), merits, strict=True):
        row = Row(run, label, rank=1 + sum(other > merit for other in merits), paper=reported_for(run))
        if has_statistics(run):
            row.interval = stats.mean_interval(run.values, [sample.cluster for sample in run.samples])
        rows.append(row)
    if reference is None:
        wanted = [row for row in rows if row.run.method == REFERENCE_METHOD]
    else:
        wanted = [row for row in rows if row.run.label == reference]
    # The plainest row, never the best: picking by score would bias every difference.
    plainest = min(wanted, key=lambda row: (len(row.label), row.label), default=None)
    return Board(sorted(rows, key=lambda row: (row.rank, row is not plainest, row.label)), apart, plainest)


def _compare(boards: list[Board]) -> None:
    """Set each row against its board's reference. The boards share one 5% chance of a false verdict."""
    families = []
    for board in boards:
        if board.reference is None:
            continue
        board.reference.verdict = "reference"
        rivals = [row for row in board.rows if row is not board.reference]
        if rivals and all(has_statistics(row.run) for row in board.rows):
            families.append((board, board.reference.run, rivals))
            continue
        for row in rivals:
            row.difference = stats.Difference(row.run.score - board.reference.run.score)
            row.verdict = "not tested"
    testable = [rivals for board, _, rivals in families if board.clusters >= stats.MIN_CLUSTERS]
    alpha = stats.ALPHA / max(1, len(testable))
    for board, base, rivals in families:
        board.clusters_needed, board.comparisons = stats.clusters_needed(alpha), sum(map(len, testable))
        gaps = [_gaps(row.run, base) for row in rivals]
        found = stats.paired_differences(gaps, [sample.cluster for sample in base.samples], alpha)
        for row, difference in zip(rivals, found, strict=True):
            row.difference, row.verdict = difference, _verdict(difference, base.higher_is_better)


def _gaps(run: Run, base: Run) -> list[float]:
    """`run` less `base`, document by document, in the order of `base`."""
    scores = {sample.id: sample.metrics[run.metric] for sample in run.samples}
    return [scores[sample.id] - sample.metrics[base.metric] for sample in base.samples]


def _verdict(difference: stats.Difference, higher_is_better: bool) -> str:
    if difference.interval is None:
        return "too few samples"
    if not difference.sign:
        return "no clear difference"
    return "better" if (difference.sign > 0) == higher_is_better else "worse"


def _add_drops(board: Board, runs: Sequence[Run]) -> None:
    """On a noisy board: the same method's score on the original task, less its score here."""
    if not board.first.task.startswith("nih_noisy_"):
        return
    originals = [run for run in runs if run.task == board.first.task.replace("_noisy_", "_original_")]
    twins = [(row, twin) for row in board.rows if (twin := _twin(row.run, originals))]
    if not board.first.samples:
        for row, twin in twins:
            row.drop = stats.Difference(twin.score - row.run.score)
    elif twins:
        places = list(_by_place(board.first))
        pairs = [(_by_place(twin), _by_place(row.run)) for row, twin in twins]
        gaps = [[original[place] - noisy[place] for place in places] for original, noisy in pairs]
        found = stats.paired_differences(gaps, [cluster for cluster, _, _ in places])
        for (row, _), drop in zip(twins, found, strict=True):
            row.drop = drop


def _by_place(run: Run) -> dict[tuple[str, float | None, int | None], float]:
    return {(s.cluster, s.depth, s.length): s.metrics[run.metric] for s in run.samples}


def _twin(noisy: Run, originals: list[Run]) -> Run | None:
    """The run that differs from `noisy` only by having no sink tokens."""

    def recipe(run: Run) -> Run:
        return replace(run, samples=(), options={k: v for k, v in run.options.items() if k != "sink_tokens"})

    def method(run: Run) -> tuple[object, ...]:
        return (
            run.label,
            run.settings,
            run.model.backend,
            compare.truncation(run),
            run.size,
            set(_by_place(run)),
        )

    for run in originals:
        apart = compare.other_model(run.model, noisy.model) or compare.other_protocol(
            recipe(run), recipe(noisy)
        )
        if not apart and method(run) == method(noisy):
            return run
    return None
