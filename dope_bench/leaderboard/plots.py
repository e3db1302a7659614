"""Heat maps as PNG files."""

import io
import math
import warnings

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from dope_bench.leaderboard.heatmaps import PALETTE, HeatMap, Panel, ink
from dope_bench.leaderboard.text import one_line

_COLOURS = LinearSegmentedColormap.from_list("score", PALETTE).with_extremes(bad="#e4e7eb")
_MOST_NUMBERED_COLUMNS = 14
_MOST_LABEL_CHARACTERS = 70
_INCHES_PER_CHARACTER = 0.072


def heat_map_png(heat: HeatMap) -> bytes:
    """`heat` as a picture."""
    # A label is text: matplotlib must not read `$…$` in it as a formula.
    with (
        rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        picture = io.BytesIO()
        _figure(heat).savefig(picture, format="png", dpi=130, facecolor="white", metadata={"Software": None})
    return picture.getvalue()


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
    size = max(across * width + 1, 7), down * height + 1
    figure = Figure(figsize=size, layout="constrained")
    figure.set_layout_engine("constrained", rect=(0.005, 0, 0.99, 1 - 0.62 / size[1]))
    figure.text(0.012, 1 - 0.26 / size[1], _short(heat.title), fontsize=12, fontweight="bold")
    figure.text(0.012, 1 - 0.48 / size[1], one_line(heat.subtitle), color="#566070")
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
