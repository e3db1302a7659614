"""Heat maps and curves, laid out once for the page and for PNG, SVG and PDF files."""

import io
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import fmean
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from dope_bench.report import headings
from dope_bench.report.boards import family_name
from dope_bench.report.lengths import KEPT_SHARE, Chart, families
from dope_bench.report.standings import Board, Standing
from dope_bench.runs.labels import slug, tokens
from dope_bench.runs.metrics import is_share
from dope_bench.runs.run import Run
from dope_bench.tables import one_line

# Scores by depth and length, laid out once for both the page and the pictures.


@dataclass(frozen=True)
class Spot:
    """One cell: some samples of one run."""

    run: Run
    indices: tuple[int, ...]
    name: str

    @property
    def score(self) -> float:
        """Their mean."""
        return fmean(self.run.samples[index].metrics[self.run.metric] for index in self.indices)


@dataclass(frozen=True)
class Panel:
    """A grid of cells; None where nothing was scored."""

    title: str
    rows: list[str]
    columns: list[str]
    spots: list[list[Spot | None]]


@dataclass(frozen=True)
class HeatMap:
    """At one length, a panel of methods by depths; at several, one of depths by lengths for each method."""

    name: str  # unique, and safe as a file name
    title: str
    subtitle: str
    metric: str
    by_length: bool
    panels: list[Panel]
    board: Board | None = None  # None if it spans several


def heat_maps(boards: Sequence[Board]) -> list[HeatMap]:
    """A map for each board whose documents have depths, and one for each task that ran at several lengths."""
    # Skills do not lie at the same depths, so a map of their mean would show which skill lies where.
    maps = [
        replace(_map(_name(own, board), headings.title(own), headings.subtitle(own), own.rows), board=board)
        for board in boards
        for own in board.skills.values() or [board]
        if _has_depths(own)
    ]
    for members in families([board for board in boards if _has_depths(board) and not board.skills]):
        by_length = {board.first.length: board for board in reversed(members)}  # of two, the first
        rows = [row for length in sorted(by_length) for row in by_length[length].rows]
        title = f"{family_name(members[0].first)} by length"
        maps.append(
            _map(title, title, f"{members[0].first.model.name}; each length is a task of its own", rows)
        )
    names: list[str] = []
    for found in maps:
        repeats = sum(name.partition(".")[0] == found.name for name in names)
        names.append(f"{found.name}.{repeats + 1}" if repeats else found.name)
    return [replace(found, name=name) for found, name in zip(maps, names, strict=True)]


def _has_depths(board: Board) -> bool:
    shares = board.scale.higher_is_better and all(is_share(row.run) for row in board.rows)
    return shares and all(sample.depth is not None for sample in board.first.samples)


def _name(own: Board, board: Board) -> str:
    run = own.first
    name = run.task if run.split == "test" else f"{run.task} {run.split} split"
    return name if own is board else f"{name} {run.metric}"


def _map(name: str, title: str, subtitle: str, rows: list[Standing]) -> HeatMap:
    spots = {key: spot for row in rows for key, spot in _spots(row).items()}
    labels = list(dict.fromkeys(row.label for row in rows))
    depths = sorted({depth for _, depth, _ in spots})
    lengths = sorted({length for _, _, length in spots})
    depth_names = [f"{depth:.3g}%" for depth in depths]
    if len(lengths) == 1:
        grid = [[spots.get((label, depth, lengths[0])) for depth in depths] for label in labels]
        panels = [Panel("", labels, depth_names, grid)]
    else:
        names = [f"{round(length / 1024, 1):g}k" for length in lengths]
        grids = {label: [[spots.get((label, d, n)) for n in lengths] for d in depths] for label in labels}
        panels = [Panel(label, depth_names, names, grid) for label, grid in grids.items()]
    return HeatMap(slug(name), title, subtitle, rows[0].run.metric, len(lengths) > 1, panels)


def _spots(row: Standing) -> dict[tuple[str, float, int], Spot]:
    places: dict[tuple[float, int], list[int]] = {}
    for index, sample in enumerate(row.run.samples):
        places.setdefault((sample.depth or 0, sample.length or 0), []).append(index)
    return {
        (row.label, depth, length): Spot(
            row.run, tuple(indices), f"{row.label}, depth {depth:.3g}%, {tokens(length)} tokens"
        )
        for (depth, length), indices in places.items()
    }


# From 0 to 1. Lightness alone carries the order, so it survives colour blindness and a grey printer.
PALETTE = ("#7f1d3a", "#c8473f", "#ee9a5a", "#f0d48e", "#d5efdf")


def colour(score: float) -> str:
    """The colour of a score, as `#rrggbb`."""
    place = score * (len(PALETTE) - 1)
    step = min(int(place), len(PALETTE) - 2)
    low, high = (bytes.fromhex(PALETTE[index][1:]) for index in (step, step + 1))
    return "#" + bytes(round(a + (b - a) * (place - step)) for a, b in zip(low, high, strict=True)).hex()


def ink(score: float) -> str:
    """A colour for text on `colour(score)`."""
    return "#ffffff" if score < 0.36 else "#1c2430"


# Heat maps and curves as PNG, SVG and PDF files.


_COLOURS = LinearSegmentedColormap.from_list("score", PALETTE).with_extremes(bad="#e4e7eb")
_CURVE_COLOURS = [colormaps["tab20"](n) for n in (*range(0, 20, 2), *range(1, 20, 2))]  # dark ones first
# No date or random name goes into a file, so that the same runs give the same bytes.
_FORMATS: dict[str, Any] = {"png": {"Software": None}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # A label is text, even with `$…$` in it.
    "text.usetex": False,
    "font.size": 9,
    "svg.hashsalt": "dope-bench",
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
}
_SOFT = "#566070"
_WIDE_GAP = 2.1  # doublings of length; a line over more is dotted, since nothing was measured between
_MOST_NUMBERED_COLUMNS = 14
_MOST_LABEL_CHARACTERS = 70
_INCHES_PER_CHARACTER = 0.072


def heat_map_files(heat: HeatMap) -> dict[str, bytes]:
    """`heat` in each format, by its suffix."""
    return _saved(lambda: _figure(heat), _FORMATS)


def chart_files(chart: Chart) -> dict[str, bytes]:
    """Each method's score against length in each format, by its suffix."""
    return _saved(lambda: _chart_figure(chart, titled=True), _FORMATS)


def heat_map_png(heat: HeatMap) -> bytes:
    return _saved(lambda: _figure(heat), ["png"])["png"]


def chart_png(chart: Chart, titled: bool = True) -> bytes:
    return _saved(lambda: _chart_figure(chart, titled), ["png"])["png"]


def _saved(draw: Callable[[], Figure], suffixes: Iterable[str]) -> dict[str, bytes]:
    files = {}
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = draw()
        for suffix in suffixes:
            figure.savefig(
                file := io.BytesIO(), format=suffix, dpi=130, facecolor="white", metadata=_FORMATS[suffix]
            )
            figure.set_layout_engine("none")  # Laying out takes longer than drawing, and once is enough.
            files[suffix] = file.getvalue()
    return files


def _titled(size: tuple[float, float], title: str, subtitle: str) -> Figure:
    figure = Figure(figsize=size, layout="constrained")
    figure.set_layout_engine("constrained", rect=(0.005, 0, 0.99, 1 - 0.62 / size[1]))
    figure.text(0.012, 1 - 0.26 / size[1], _short(title), fontsize=12, fontweight="bold")
    figure.text(0.012, 1 - 0.48 / size[1], one_line(subtitle), color=_SOFT)
    return figure


def _chart_figure(chart: Chart, titled: bool) -> Figure:
    names = [_short(curve.name) for curve in chart.curves]
    if chart.threshold is not None:
        names = [
            f"{name}: {chart.effective_text(curve)}" for name, curve in zip(names, chart.curves, strict=True)
        ]
    size = 7 + max(map(len, names)) * _INCHES_PER_CHARACTER, max(4.6, 1.2 + 0.21 * len(names))
    figure = _titled(size, chart.title, chart.subtitle) if titled else Figure(size, layout="constrained")
    axes = figure.add_subplot()
    lines = []
    # Curves stand a little to either side of their length, so that their intervals do not hide each other.
    reach = 0.02 * math.log2(chart.lengths[-1] / chart.lengths[0]) * (1 - 1 / len(names))
    for index, (curve, shift) in enumerate(
        zip(chart.curves, np.linspace(-reach, reach, len(names)), strict=True)
    ):
        colour, marker = _CURVE_COLOURS[index % len(_CURVE_COLOURS)], "osD^vPX"[index % 7]
        places = [math.log2(point.length) + shift for point in curve.points]
        scores = [point.score for point in curve.points]
        lines += axes.plot(places, scores, color=colour, marker=marker, ms=5, linestyle="none")
        for ends, heights in zip(pairwise(places), pairwise(scores), strict=True):
            axes.plot(ends, heights, color=colour, linestyle=":" if ends[1] - ends[0] > _WIDE_GAP else "-")
        for place, point in zip(places, curve.points, strict=True):
            if point.interval:
                axes.vlines(place, *point.interval, color=colour, alpha=0.5, linewidth=1.2)
            if point.caveat:
                axes.plot(place, point.score, color=colour, marker=marker, ms=6, markerfacecolor="white")
    _frame_chart(axes, chart)
    heading = "Method" if chart.threshold is None else "Method: effective length"
    axes.legend(
        lines, names, title=heading, alignment="left", loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    return figure


def _frame_chart(axes: Axes, chart: Chart) -> None:
    """Axes, the lines for the threshold and the training length, and a word under each hollow point."""
    points = [point for curve in chart.curves for point in curve.points]
    ticks = [
        "\n".join(
            [tokens(length), *sorted({f"○ {p.caveat}" for p in points if p.length == length and p.caveat})]
        )
        for length in chart.lengths
    ]
    axes.set_xticks([math.log2(length) for length in chart.lengths], ticks)
    lower = "" if chart.scale.higher_is_better else " (lower is better)"
    axes.set(xlabel="Length in tokens", ylabel=f"{_short(chart.metric)}{lower}, with 95% interval")
    if math.isfinite(span := chart.scale.span):
        axes.set_ylim(chart.scale.ends[0] - 0.03 * span, chart.scale.ends[1] + 0.05 * span)
    axes.grid(axis="y", color="#e4e7eb")
    axes.spines[["top", "right"]].set_visible(False)
    note: dict[str, Any] = {"color": _SOFT, "fontsize": 8, "va": "bottom"}
    if chart.threshold is not None:
        axes.axhline(chart.threshold, color=_SOFT, linestyle="--", linewidth=0.8)
        text = f"{KEPT_SHARE:.0%} of the unscaled model at {chart.base}"
        axes.text(0.01, chart.threshold + 0.005, text, transform=axes.get_yaxis_transform(), **note)
    if chart.train_length and chart.lengths[0] < chart.train_length < chart.lengths[-1]:
        axes.axvline(place := math.log2(chart.train_length), color=_SOFT, linestyle=":", linewidth=0.8)
        text = f"training length, {tokens(chart.train_length)} "
        axes.text(place, 0.954, text, ha="right", transform=axes.get_xaxis_transform(), **note)


def _short(text: str) -> str:
    text = one_line(text)
    return text if len(text) <= _MOST_LABEL_CHARACTERS else f"{text[: _MOST_LABEL_CHARACTERS - 1]}…"


def _panel_inches(heat: HeatMap) -> tuple[float, float]:
    panel = heat.panels[0]
    cells = min(0.56 * len(panel.columns), 5.8)
    if heat.by_length:
        title = max(len(_short(other.title)) for other in heat.panels) * _INCHES_PER_CHARACTER
        return max(cells, title, 2) + 0.5, 0.2 * min(len(panel.rows), 20) + 0.6
    labels = max(len(_short(label)) for label in panel.rows) * _INCHES_PER_CHARACTER
    return cells + labels + 0.3, max(0.36 * len(panel.rows), 0.8) + 0.3


def _figure(heat: HeatMap) -> Figure:
    width, height = _panel_inches(heat)
    across = max(1, min(len(heat.panels), int(13 // width)))
    down = math.ceil(len(heat.panels) / across)
    figure = _titled((max(across * width + 1, 7), down * height + 1), heat.title, heat.subtitle)
    places = [figure.add_subplot(down, across, index + 1) for index in range(len(heat.panels))]
    for index, (axes, panel) in enumerate(zip(places, heat.panels, strict=True)):
        mesh = _draw(axes, panel)
        if index >= len(places) - across:
            axes.set_xlabel("Length in tokens" if heat.by_length else "Depth in the prompt")
        if heat.by_length and index % across == 0:
            axes.set_ylabel("Depth")
    bar = figure.colorbar(
        mesh,
        ax=places,
        ticks=[0, 0.5, 1],
        shrink=min(1, 3 / (down * height)),
        pad=0.015,
        aspect=6 * min(height, 3),
    )
    bar.set_label(_short(heat.metric))
    bar.ax.set_frame_on(False)
    return figure


def _draw(axes: Axes, panel: Panel) -> QuadMesh:
    scores = np.array([[spot.score if spot else np.nan for spot in row] for row in panel.spots])
    numbered = len(panel.columns) <= _MOST_NUMBERED_COLUMNS
    mesh = axes.pcolormesh(
        scores, cmap=_COLOURS, vmin=0, vmax=1, edgecolors="white", linewidth=1 if numbered else 0.2
    )
    step = 1 if numbered else math.ceil(len(panel.columns) / 10)
    shown = range((len(panel.columns) - 1) % step, len(panel.columns), step)
    axes.set_xticks([index + 0.5 for index in shown], [panel.columns[index] for index in shown])
    rows = range(0, len(panel.rows), math.ceil(len(panel.rows) / 20) if panel.title else 1)
    axes.set_yticks([index + 0.5 for index in rows], [_short(panel.rows[index]) for index in rows])
    axes.invert_yaxis()
    axes.tick_params(length=0, labelsize=8 if panel.title else 9)
    axes.set_frame_on(False)
    axes.set_title(_short(panel.title), loc="left", fontsize=9.5)
    if numbered and len(rows) == len(panel.rows):
        for (row, column), score in np.ndenumerate(scores):
            if not np.isnan(score):
                axes.text(
                    column + 0.5, row + 0.52, f"{score:.2f}",
                    ha="center", va="center", fontsize=8, color=ink(score), in_layout=False,
                )  # fmt: skip
    return mesh
