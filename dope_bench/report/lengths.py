"""Score against length: each method's curve over the tasks of one family, and its effective length."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from dope_bench.kinds import Metric
from dope_bench.report import headings, stats
from dope_bench.report.boards import (
    ANCHOR_LENGTH,
    akin,
    anchor_row,
    family_name,
    is_stretched,
    measures_ability,
    window_row,
)
from dope_bench.report.standings import Board, Standing
from dope_bench.runs import compare
from dope_bench.runs.labels import slug, tokens, with_details
from dope_bench.runs.metrics import scale_of
from dope_bench.tables import Cell, Column, Table, counted

KEPT_SHARE = 0.85


@dataclass(frozen=True)
class Point:
    """One row at one length."""

    length: int
    score: float
    interval: tuple[float, float] | None
    caveat: str  # as in `1 haystack`, where there are too few for an interval


@dataclass(frozen=True)
class Curve:
    """One method, from its shortest length to its longest."""

    name: str
    points: list[Point]


@dataclass(frozen=True)
class Chart:
    """The curves of one model on one family of tasks."""

    name: str  # unique, and safe as a file name
    family: str
    title: str
    subtitle: str
    metric: str
    curves: list[Curve]
    anchor: Point | None  # the unscaled model, on short prompts or at its window
    train_length: int | None
    scale: Metric = Metric()
    wanted: int = 0  # the length at which a run of the unscaled model would give it the right anchor

    @property
    def lengths(self) -> list[int]:
        """Every length that has a point."""
        return sorted({point.length for curve in self.curves for point in curve.points})

    @property
    def threshold(self) -> float | None:
        """The score that an effective length keeps; None if the unscaled model cannot do the task."""
        able = self.anchor and self.anchor.score >= self.scale.able_from
        return KEPT_SHARE * self.anchor.score if self.anchor and able else None

    @property
    def base(self) -> str:
        """The anchor's length."""
        return tokens(self.anchor.length if self.anchor else ANCHOR_LENGTH)

    def effective(self, curve: Curve) -> Point | None:
        """The longest point that reaches the threshold."""
        least = self.threshold
        return next((p for p in curve.points[::-1] if least is not None and p.score >= least - 1e-9), None)

    def effective_text(self, curve: Curve) -> str:
        """The effective length, claiming no more than was measured."""
        if (least := self.threshold) is None:
            return ""
        if (point := self.effective(curve)) is None:
            return with_details(f"under {tokens(curve.points[0].length)}", _caveats(curve.points[0]))
        dips = [tokens(p.length) for p in curve.points if p.length < point.length and p.score < least - 1e-9]
        longer = [tokens(p.length) for p in curve.points if p.length > point.length]
        text = tokens(point.length) + (f" to under {longer[0]}" if longer else " or more")
        return with_details(text, _caveats(point) + [f"not at {length}" for length in dips])


def families(boards: Sequence[Board]) -> list[list[Board]]:
    """Sets of boards that differ in length, as the ends of their tasks' names do, and in nothing else."""
    found: list[list[Board]] = []
    for board in boards:
        run = board.first
        if (
            not run.kind.length(run.task)
            or run.kind.is_sweep(run.task)
            or run.split != "test"
            or compare.truncation(run)
        ):
            continue
        home = next((group for group in found if all(akin(run, other.first) for other in group)), None)
        if home is None:
            found.append(home := [])
        home.append(board)
    return [group for group in found if len({board.first.length for board in group}) > 1]


def charts(boards: Sequence[Board]) -> list[Chart]:
    """A chart for each family that ran at several lengths, and one for each of its skills that is a loss."""
    seen: Counter[str] = Counter()
    found = []
    for group in families(boards):
        seen[family := family_name(group[0].first)] += 1
        found.append(_chart(name := slug(family) + (f".{seen[family]}" if seen[family] > 1 else ""), group))
        skills = [own for board in group for own in board.skills.values() if not measures_ability(own)]
        found += [_chart(f"{name}.{slug(losses[0].first.metric)}", losses) for losses in families(skills)]
    return found


def chart_table(chart: Chart) -> Table:
    """The chart's figures, and each curve's effective length."""
    columns = [Column("Method", "label", [Cell(curve.name) for curve in chart.curves])]
    for length in chart.lengths:
        points = [next((p for p in curve.points if p.length == length), None) for curve in chart.curves]
        cells = [Cell(with_details(f"{p.score:.3f}", _caveats(p)), p.score) if p else Cell() for p in points]
        columns.append(Column(tokens(length), "point", cells))
    remarks = []
    if chart.anchor and chart.threshold is not None:
        reached = [point.length if (point := chart.effective(curve)) else 0 for curve in chart.curves]
        cells = [
            Cell(chart.effective_text(c), length) for c, length in zip(chart.curves, reached, strict=True)
        ]
        columns.append(Column("Effective length", "length", cells))
        remarks.append(
            f"Effective length: the longest measured where {chart.metric} reaches {chart.threshold:.3f}, "
            f"{KEPT_SHARE:.0%} of the unscaled model's {chart.anchor.score:.3f} at {chart.base}. "
            "It has no interval."
        )
    elif chart.anchor:
        remarks.append(
            f"No effective lengths: the unscaled model scores only {chart.anchor.score:.3f} at {chart.base}."
        )
    if chart.wanted and chart.wanted != (chart.anchor and chart.anchor.length):
        subject = "effective lengths" + " that rest on the model's own window" * bool(chart.anchor)
        remarks.append(f"For {subject}, add a run of method=rope on {chart.family}_{tokens(chart.wanted)}.")
    remarks += ["Lower is better."] * (not chart.scale.higher_is_better)
    return Table(chart.title, chart.subtitle, columns, remarks=remarks)


def _caveats(point: Point) -> list[str]:
    return [point.caveat] if point.caveat else []


def _point(row: Standing, board: Board) -> Point:
    few = 0 < board.clusters < stats.MIN_CLUSTERS
    return Point(
        row.run.length, row.run.score, row.interval, counted(board.clusters, board.unit) if few else ""
    )


def _tuned(board: Board) -> dict[str, str]:
    """The label of each tuned row, and its method."""
    rows = [row for row in board.contenders if "tuned" in row.run.notes or row.run.label.endswith(", tuned")]
    return {row.label: row.run.label.removesuffix(", tuned").partition(" (")[0] for row in rows}


def _curve_names(board: Board, boards: list[Board]) -> list[tuple[str, Standing]]:
    """A tuned row's settings differ by length, and its very method may.

    Controls get no curve. Nor does a row that only shows what a method costs on short prompts.
    """
    elsewhere = {row.label for other in boards if other is not board for row in other.rows}
    rows = [row for row in board.contenders if row.label in elsewhere or not is_stretched(row.run)]
    methods, everywhere = _tuned(board), [_tuned(other) for other in boards]
    if all(len(tuned) <= 1 for tuned in everywhere):
        winners = sorted({method for tuned in everywhere for method in tuned.values()})
        methods = dict.fromkeys(methods, " or ".join(winners))
    uses = Counter(methods.values())
    names = {label: f"{method}, tuned" for label, method in methods.items() if uses[method] == 1}
    return [(names.get(row.label, row.label), row) for row in rows]


def _chart(name: str, boards: list[Board]) -> Chart:
    found: dict[tuple[str, str], dict[int, Point]] = {}
    # Where a method ran twice at one length, the run with more documents stands.
    for board in sorted(boards, key=lambda board: -board.first.size):
        for label, row in _curve_names(board, boards):
            source = "+".join(digest[:8] for digest in row.run.sources.values())
            found.setdefault((label, source), {}).setdefault(row.run.length, _point(row, board))
    uses = Counter(label for label, _ in found)
    curves = [
        Curve(with_details(label, [f"source={source}"] * (uses[label] > 1)), [at[n] for n in sorted(at)])
        for (label, source), at in found.items()
    ]
    runs = [row.run for board in boards for row in board.rows]
    scale = scale_of(runs)
    curves.sort(key=lambda c: (-c.points[-1].length, -c.points[-1].score * scale.direction, c.name))
    windows = {run.settings.get("train_length") for run in runs if run.settings}
    window = windows.pop() if len(windows) == 1 else None
    family, kind = family_name(runs[0]), runs[0].kind
    anchors = [_point(own, b) for find in (window_row, anchor_row) for b in boards if (own := find(b))]
    stretches = kind.from_window and window and kind.anchor < window <= max(run.length for run in runs)
    able = measures_ability(boards[0])
    options = [option for option in headings.task_options(runs[0]) if not option.startswith("length=")]
    return Chart(
        name=name,
        family=family,
        title=f"{with_details(family, options)}, {runs[0].metric} against length",
        subtitle=headings.setup(runs),
        metric=runs[0].metric,
        curves=curves,
        anchor=anchors[0] if anchors and able else None,
        train_length=window,
        scale=scale,
        wanted=(window if window and stretches else kind.anchor) * able,
    )
