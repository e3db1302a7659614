"""Score against length: each method's curve over the tasks of one family, and its effective length."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from dope_bench.arguments import short_length
from dope_bench.report import stats
from dope_bench.report.boards import Board, family_name, is_stretched, partition, same_family, source_of
from dope_bench.runs import compare
from dope_bench.runs.labels import slug, unique, with_details
from dope_bench.runs.metrics import scale_of
from dope_bench.tables import counted

KEPT_SHARE = 0.85


@dataclass(frozen=True)
class Point:
    """One method at one length."""

    length: int
    score: float
    interval: tuple[float, float] | None
    caveat: str  # as in `1 haystack`, where there are too few for an interval

    def qualified(self, text: str) -> str:
        return f"{text} ({self.caveat})" if self.caveat else text


class Chart:
    """The curves of one model on boards that differ only in length."""

    def __init__(self, name: str, boards: list[Board]) -> None:
        self.name, self.boards, self.first = name, boards, boards[0].first
        self.runs = [row.run for board in boards for row in board.rows]
        self.scale = scale_of(self.runs)
        self.curves, self.controls = (_curves(boards, controls) for controls in (False, True))
        self.lengths = sorted({point.length for points in self.curves.values() for point in points})
        # The unscaled model at its window if that counts and was run, else on short prompts.
        baselines = [board.baseline.run for board in boards if board.baseline]
        self.baseline = max(baselines, key=lambda run: run.length, default=None)
        self.threshold: float | None = None  # the score that an effective length keeps
        if self.baseline and self.baseline.score >= self.scale.able_from:
            self.threshold = KEPT_SHARE * self.baseline.score

    def effective_length(self, points: list[Point]) -> int | None:
        """The longest length at which a curve reaches the threshold."""
        return max((point.length for point in points if self._holds(point)), default=None)

    def effective_text(self, points: list[Point]) -> str:
        """The effective length, claiming no more than was measured."""
        if self.threshold is None:
            return ""
        if (last := next(filter(self._holds, points[::-1]), None)) is None:
            return points[0].qualified(f"under {short_length(points[0].length)}")
        longer = [short_length(point.length) for point in points if point.length > last.length]
        dips = [
            f"not at {short_length(p.length)}"
            for p in points
            if p.length < last.length and not self._holds(p)
        ]
        text = short_length(last.length) + (f" to under {longer[0]}" if longer else " or more")
        return with_details(last.qualified(text), dips)

    def _holds(self, point: Point) -> bool:
        return self.threshold is not None and point.score >= self.threshold - 1e-9


def charts(boards: Sequence[Board]) -> list[Chart]:
    """A chart for each family that ran at several lengths, and one for each of its skills that is a loss."""
    seen: Counter[str] = Counter()
    found = []
    for group in _families(boards):
        found.append(Chart(name := unique(slug(family_name(group[0].first)), seen), group))
        losses = [skill for board in group for skill in board.skills.values() if not skill.measures_ability]
        found += [Chart(f"{name}.{slug(own[0].first.metric)}", own) for own in _families(losses)]
    return found


def _families(boards: Sequence[Board]) -> list[list[Board]]:
    def is_point(board: Board) -> bool:
        run = board.first
        has_one_length = run.kind.length(run.task) and not run.kind.is_sweep(run.task)
        return bool(has_one_length) and run.split == "test" and not compare.truncation(run)

    groups = partition(filter(is_point, boards), lambda a, b: same_family(a.first, b.first))
    return [group for group in groups if len({board.first.length for board in group}) > 1]


def _curves(boards: list[Board], controls: bool) -> dict[str, list[Point]]:
    """The points of each method, or of each control, best first. None that only show short-prompt costs."""
    uses = Counter(row.label for board in boards for row in board.rows)
    found: dict[tuple[str, str], dict[int, Point]] = {}
    # Where a method ran twice at one length, the run with more questions stands.
    for board in sorted(boards, key=lambda board: -board.first.size):
        names, few = _tuned_names(board, boards), 0 < board.clusters < stats.MIN_CLUSTERS
        caveat = counted(board.clusters, board.first.kind.cluster) if few else ""
        for row in set(board.rows) - set(board.contenders) if controls else board.contenders:
            if uses[row.label] > 1 or not is_stretched(row.run):
                curve = found.setdefault((names.get(row.label, row.label), source_of(row.run)), {})
                curve.setdefault(row.run.length, Point(row.run.length, row.run.score, row.interval, caveat))
    sources, direction = Counter(name for name, _ in found), boards[0].scale.direction
    curves = [
        (name if sources[name] == 1 else f"{name} (source={source})", [at[length] for length in sorted(at)])
        for (name, source), at in found.items()
    ]
    return dict(sorted(curves, key=lambda c: (-c[1][-1].length, -c[1][-1].score * direction, c[0])))


def _tuned_names(board: Board, boards: list[Board]) -> dict[str, str]:
    """The curve for each tuned row of `board`. What wins a tuning differs by length, even in its method."""

    def tuned(own: Board) -> dict[str, str]:
        runs = {row.label: row.run for row in own.contenders}
        labels = [label for label, run in runs.items() if "tuned" in run.notes or ", tuned" in run.label]
        return {label: runs[label].label.removesuffix(", tuned").partition(" (")[0] for label in labels}

    methods, everywhere = tuned(board), list(map(tuned, boards))
    if all(len(own) <= 1 for own in everywhere):
        methods = dict.fromkeys(methods, " or ".join(sorted({m for own in everywhere for m in own.values()})))
    uses = Counter(methods.values())
    return {label: f"{method}, tuned" for label, method in methods.items() if uses[method] == 1}
