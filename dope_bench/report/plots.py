"""Heat maps and curves, as PNG, SVG and PDF files. The page draws its own heat maps from the same cells."""

import io
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from dope_bench.arguments import short_length
from dope_bench.report import tables
from dope_bench.report.boards import Board, Standing, family_name
from dope_bench.report.lengths import KEPT_SHARE, Chart
from dope_bench.runs.labels import slug
from dope_bench.runs.run import Run
from dope_bench.tables import counted, one_line

# From 0 to 1. Lightness alone carries the order, so it survives colour blindness and a grey printer.
PALETTE = ("#7f1d3a", "#c8473f", "#ee9a5a", "#f0d48e", "#d5efdf")
_COLOURS = LinearSegmentedColormap.from_list("score", PALETTE).with_extremes(bad="#e4e7eb")
_GUIDE: dict[str, Any] = {"color": "#566070", "linestyle": "--", "linewidth": 0.8}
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


@dataclass(frozen=True)
class Cell:
    """Some samples of one run, and their mean."""

    run: Run
    indices: list[int]
    name: str
    score: float

    @property
    def colour(self) -> str:
        return to_hex(_COLOURS(self.score))

    @property
    def ink(self) -> str:
        return "#ffffff" if self.score < 0.36 else "#1c2430"


@dataclass(frozen=True)
class HeatMap:
    """At one length, a panel of methods by depths; at several, one of depths by lengths for each method."""

    name: str
    title: tuple[str, str]
    metric: str
    rows: list[str]
    columns: list[str]
    panels: dict[str, list[list[Cell | None]]]  # by method, or one with no name

    @property
    def dense(self) -> bool:
        """Whether its cells are too small to show their numbers."""
        return len(self.columns) > 14

    @property
    def cell_size(self) -> str:
        """As in `8 questions in each cell`."""
        sizes = {len(cell.indices) for grid in self.panels.values() for row in grid for cell in row if cell}
        least = f"{min(sizes)} to " if len(sizes) > 1 else ""
        return f"{least}{counted(max(sizes), 'question')} in each cell"


Picture = Chart | HeatMap | Board  # A board's is its perplexity by position.


def path_of(picture: Picture) -> str:
    """Where its files go in a report, with no suffix."""
    if isinstance(picture, Board):
        return f"positions/{slug(picture.first.task)}"
    return f"{'lengths' if isinstance(picture, Chart) else 'heatmaps'}/{picture.name}"


def depth_maps(board: Board) -> list[HeatMap]:
    """A map of a board, or of each of its skills: their mean would only show which skill lies where."""
    maps = []
    for own in filter(_has_depths, board.skills.values() or [board]):
        run = own.first
        name = run.task if run.split == "test" else f"{run.task} {run.split} split"
        title = tables.title(own), tables.subtitle(own)
        maps.append(_heat_map(name if own is board else f"{name} {run.metric}", title, own.rows))
    return maps


def length_maps(chart: Chart) -> list[HeatMap]:
    """One map over all the lengths of a chart, if its tasks have depths."""
    boards = {b.first.length: b for b in reversed(chart.boards) if _has_depths(b) and not b.skills}
    if len(boards) < 2:
        return []
    name = f"{family_name(chart.first)} by length"
    rows = [row for length in sorted(boards) for row in boards[length].rows]
    return [_heat_map(name, (name, chart.first.model.name), rows)]


def files_of(picture: Picture) -> dict[str, bytes]:
    """`picture` in each format, by its suffix."""
    files = {}
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        if isinstance(picture, Board):
            figure = _draw_positions(picture)
        else:
            figure = _draw_chart(picture) if isinstance(picture, Chart) else _draw_heat_map(picture)
        for suffix, metadata in _FORMATS.items():
            figure.savefig(file := io.BytesIO(), format=suffix, dpi=130, facecolor="white", metadata=metadata)
            figure.set_layout_engine("none")  # Laying out takes longer than drawing, and once is enough.
            files[suffix] = file.getvalue()
    return files


def _has_depths(board: Board) -> bool:
    known = all(sample.depth is not None for sample in board.first.samples)
    return known and board.measures_ability and board.is_testable


def _heat_map(name: str, title: tuple[str, str], rows: list[Standing]) -> HeatMap:
    cells = {}
    for row in rows:
        places: dict[tuple[float, int], list[int]] = {}
        for index, sample in enumerate(row.run.samples):
            places.setdefault((sample.depth or 0, sample.length or 0), []).append(index)
        for (depth, length), indices in places.items():
            score = fmean(row.run.samples[index].metrics[row.run.metric] for index in indices)
            about = f"{row.label}, depth {depth:.3g}%, {short_length(length)} tokens"
            cells[row.label, depth, length] = Cell(row.run, indices, about, score)
    labels = list(dict.fromkeys(row.label for row in rows))
    depths, lengths = sorted({key[1] for key in cells}), sorted({key[2] for key in cells})
    percents, metric = [f"{depth:.3g}%" for depth in depths], rows[0].run.metric
    if len(lengths) == 1:
        grid = [[cells.get((label, depth, lengths[0])) for depth in depths] for label in labels]
        return HeatMap(slug(name), title, metric, labels, percents, {"": grid})
    grids = {label: [[cells.get((label, depth, n)) for n in lengths] for depth in depths] for label in labels}
    return HeatMap(slug(name), title, metric, percents, [f"{round(n / 1024, 1):g}k" for n in lengths], grids)


def _draw_chart(chart: Chart) -> Figure:
    table, names = tables.chart_table(chart), list(chart.curves)
    axes = _curve_axes(names, table.title, table.subtitle)
    # Curves stand a little to either side of their length, so that their intervals do not hide each other.
    reach = 0.02 * math.log2(chart.lengths[-1] / chart.lengths[0]) * (1 - 1 / len(names))
    shifts = np.linspace(-reach, reach, len(names))
    for points, shift in zip(chart.curves.values(), shifts, strict=True):
        [line] = axes.plot(places := [math.log2(p.length) + shift for p in points], [p.score for p in points])
        for place, point in zip(places, points, strict=True):
            if point.interval:
                axes.vlines(place, *point.interval, color=line.get_color(), alpha=0.5, linewidth=1.2)
    if chart.threshold is not None:
        axes.axhline(chart.threshold, **_GUIDE)
        names.append(f"{KEPT_SHARE:.0%} of the unscaled model")
    if math.isfinite(span := chart.scale.span):
        axes.set_ylim(chart.scale.ends[0] - 0.03 * span, chart.scale.ends[1] + 0.03 * span)
    axes.set_xticks(np.log2(chart.lengths), list(map(short_length, chart.lengths)))
    axes.set(xlabel="Length in tokens", ylabel=f"{_short(chart.first.metric)}, with 95% interval")
    return _with_legend(axes, names)


def _draw_positions(board: Board) -> Figure:
    names = [row.label for row in board.contenders]
    axes = _curve_axes(names, f"{tables.title(board)} by position", tables.subtitle(board))
    for curve in (row.run.curve for row in board.contenders):
        axes.semilogy([end for end, _ in curve], [math.exp(loss) for _, loss in curve])
    if window := max(row.run.settings.get("train_length") or 0 for row in board.rows):
        axes.axvline(window, **_GUIDE)
    axes.set(xlabel="Position in tokens", ylabel="Perplexity of the tokens since the last point")
    axes.yaxis.set_major_formatter(LogFormatter())  # The usual ones write mathtext, which is off.
    axes.yaxis.set_minor_formatter(LogFormatter())
    return _with_legend(axes, [*names, "train_length"] if window else names)


def _curve_axes(names: list[str], *title: str) -> Axes:
    axes = _figure(7 + _inches(names), max(4.6, 1.2 + 0.21 * len(names)), *title).add_subplot()
    axes.set_prop_cycle(color=_CURVE_COLOURS * 7, marker=list("osD^vPX") * 20, markersize=[5] * 140)
    axes.grid(axis="y", color="#e4e7eb")
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _with_legend(axes: Axes, names: list[str]) -> Any:
    axes.legend(axes.get_lines(), map(_short, names), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return axes.figure


def _draw_heat_map(heat: HeatMap) -> Figure:
    by_length = "" not in heat.panels
    width = max(min(0.56 * len(heat.columns), 5.8), _inches(list(heat.panels)), 2) + _inches(heat.rows) + 0.3
    height = 0.2 * min(len(heat.rows), 20) + 0.6 if by_length else max(0.36 * len(heat.rows), 0.8) + 0.3
    across = max(1, min(len(heat.panels), int(13 // width)))
    down = math.ceil(len(heat.panels) / across)
    figure = _figure(max(across * width + 1, 8), down * height + 1.2, *heat.title, heat.cell_size)
    for index, (method, grid) in enumerate(heat.panels.items(), 1):
        axes = figure.add_subplot(down, across, index)
        axes.set_title(_short(method), loc="left", fontsize=9.5)
        _draw_panel(axes, heat, grid, row_step=math.ceil(len(heat.rows) / 20) if by_length else 1)
    figure.supxlabel("Length in tokens" if by_length else "Depth in the prompt", size=9)
    shrink = min(1, 3 / (down * height))
    figure.colorbar(axes.collections[0], ax=figure.axes, label=_short(heat.metric), shrink=shrink, pad=0.015)
    return figure


def _draw_panel(axes: Axes, heat: HeatMap, grid: list[list[Cell | None]], row_step: int) -> None:
    scores = [[cell.score if cell else np.nan for cell in row] for row in grid]
    axes.pcolormesh(scores, cmap=_COLOURS, vmin=0, vmax=1, edgecolors="white", linewidth=0.4)
    step = math.ceil(len(heat.columns) / 10) if heat.dense else 1
    axes.set_xticks(np.arange(0.5, len(heat.columns), step), heat.columns[::step])
    axes.set_yticks(np.arange(0.5, len(heat.rows), row_step), list(map(_short, heat.rows[::row_step])))
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.set_frame_on(False)
    style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 8, "in_layout": False}
    for y, row in enumerate(grid if row_step == 1 and not heat.dense else []):
        for x, cell in enumerate(row):
            if cell:
                axes.text(x + 0.5, y + 0.52, f"{cell.score:.2f}", color=cell.ink, **style)


def _figure(width: float, height: float, *title: str) -> Figure:
    figure = Figure((width, height), layout="constrained")
    figure.suptitle("\n".join(map(one_line, title)), x=0.01, ha="left", fontsize=9.5)
    return figure


def _short(text: str, most: int = 70) -> str:
    text = one_line(text)
    return text if len(text) <= most else f"{text[: most - 1]}…"


def _inches(labels: Sequence[str]) -> float:
    return 0.072 * max(len(_short(label)) for label in labels)
