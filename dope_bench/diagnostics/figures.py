"""`dope-bench inspect`'s files."""

import io
import json
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator, PercentFormatter
from torch import Tensor

from dope_bench.diagnostics.inspection import Findings, investigate
from dope_bench.errors import DopeError
from dope_bench.files import write_atomic
from dope_bench.methods.base import Head
from dope_bench.methods.settings import Settings, head_names
from dope_bench.models.calibration import check_selection
from dope_bench.models.sinks import summary
from dope_bench.suites.document import Overrides, blamed_on
from dope_bench.suites.runner import locked
from dope_bench.suites.session import load_model
from dope_bench.suites.suite import Suite, one_method

log = logging.getLogger(__name__)


# Findings as PNG files.


_BEFORE, _AFTER, _MARK = "#1f5fa8", "#e06c00", "#ff2d55"
_SHADES = {"sink": "#8e6bbf", "needle": "#2e9e5b", "planted sinks": "#d63b3b", "recent": "#8a8f98"}
_FLOOR = 1e-9  # of attention per token, below which a curve leaves the picture


def draw(found: Findings) -> Iterator[tuple[str, bytes]]:
    """Each figure's file name and content."""
    with rc_context({"text.parse_math": True, "text.usetex": False, "font.size": 9, "axes.titlesize": 10}):
        yield "entropy.png", _png(entropy_map(found))
        yield "attention.png", _png(attention_figure(found))
        for head in found.similarity:
            yield f"head-{head_names([head])[0]}.png", _png(head_figure(found, head))


def _png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=120, facecolor="white", metadata={"Software": None})
    return picture.getvalue()


def _figure(found: Findings, title: str, width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    context = f"{found.model}, {found.label}, {found.task}, α = {found.method.alpha:.3g}"
    figure.suptitle(f"{title}\n{context}", fontsize=11, parse_math=False, wrap=True)
    return figure


def _score_name(found: Findings) -> str:
    settings = found.settings
    named: dict[object, str] = {"full": "matrix entropy", "bands": "mean entropy of bands"}
    kind = named.get(settings.entropy, f"truncated matrix entropy, r = {settings.entropy}")
    return f"{kind} ({settings.criterion}, {settings.spectrum})"


def entropy_map(found: Findings) -> Figure:
    """Layer × head scores, with the chosen heads boxed and numbered by rank."""
    scores = found.scores.numpy()
    layers, heads = scores.shape
    size = float(np.clip(0.28 * heads + 2.5, 7, 16)), float(np.clip(0.22 * layers + 1.8, 4.2, 16))
    blanks = "; blank rows do not rotate" if np.isnan(scores).all(1).any() else ""
    figure = _figure(found, f"Head scores; the chosen heads are boxed and numbered{blanks}", *size)
    axes = figure.add_subplot(xlabel="head", ylabel="layer")
    spans_decades = np.nanmin(scores) > 0 and np.nanmax(scores) > 20 * np.nanmin(scores)
    image = axes.imshow(scores, aspect="auto", norm=LogNorm() if spans_decades else Normalize())
    figure.colorbar(image, label=_score_name(found))
    for rank, (layer, head) in enumerate(found.method.heads, 1):
        axes.add_patch(Rectangle((head - 0.5, layer - 0.5), 1, 1, fill=False, ec=_MARK, lw=2, clip_on=False))
        ink = "black" if np.asarray(image.norm(scores[layer, head])) > 0.6 else "white"
        axes.text(head, layer, str(rank), ha="center", va="center", color=ink, fontsize=8)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(16, integer=True))
    return figure


def attention_figure(found: Findings) -> Figure:
    """The last query's attention in the chosen heads and in the others that rotate."""
    chosen, scored = set(found.method.heads), found.scores.isfinite().nonzero().tolist()
    others = [(layer, head) for layer, head in scored if (layer, head) not in chosen]
    groups = {name: group for name, group in (("chosen", list(chosen)), ("other", others)) if group}
    title = "The last query's attention, before and after denoising"
    note = f"\n{summary(found.sinks)}" if found.sinks else ""
    figure = _figure(found, title + note, 12, 3.1 * len(groups) + 1)
    rows = figure.subplots(len(groups), 2, width_ratios=(2.6, 1), squeeze=False)
    for (by_position, by_region), (name, group) in zip(rows, groups.items(), strict=True):
        _by_position(by_position, found, group, f"Mean of the {name} heads ({len(group)})")
        _by_region(by_region, found, group)
    figure.legend(*rows[0][0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    return figure


def head_figure(found: Findings, head: Head) -> Figure:
    """One head's spectrum, token × eigenvector similarity and attention."""
    chosen = found.method.heads
    role = f"chosen, rank {chosen.index(head) + 1}" if head in chosen else "not chosen"
    figure = _figure(found, f"{head_names([head])[0]} ({role}): score {found.scores[head]:.4g}", 12, 8)
    grid = figure.add_gridspec(2, 1, height_ratios=(1.25, 1))
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    spectrum, similarity = top.subplots(1, 2, width_ratios=(1, 1.4))
    _spectrum(spectrum, found, head)
    _similarity(similarity, found, head)
    by_position, by_region = bottom.subplots(1, 2, width_ratios=(2.6, 1))
    _by_position(by_position, found, [head], "The last query's attention")
    _by_region(by_region, found, [head])
    bottom.legend(
        *by_position.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    return figure


def _spectrum(axes: Axes, found: Findings, head: Head) -> None:
    values = found.spectrum(head).numpy()
    ranks, median = np.arange(1, len(values) + 1), found.eigenvalues.flatten(0, 1).nanmedian(0).values
    axes.plot(ranks, median[: len(values)].numpy(), color=_SHADES["recent"], label="median of all heads")
    axes.plot(ranks, values, ".-", color=_BEFORE, label="this head")
    if isinstance(rank := found.settings.entropy, int):
        axes.axvspan(0.5, rank + 0.5, color=_AFTER, alpha=0.2, lw=0, label=f"scored (r = {rank})")
    if values.max() > 0:
        axes.set_yscale("log", nonpositive="mask")
    axes.set(title="Spectrum on the calibration text", xlabel="eigenvalue, largest first", ylabel="λ")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()


def _similarity(axes: Axes, found: Findings, head: Head) -> None:
    values = found.similarity[head].numpy().T
    extent = (0.5, values.shape[1] + 0.5, int(found.edges[-1]), 0)
    image = axes.imshow(
        values, aspect="auto", extent=extent, cmap="magma", norm=PowerNorm(0.5, 0, 1), interpolation="nearest"
    )
    axes.figure.colorbar(image, ax=axes, label="|cosine|")
    title = f"The prompt's {found.side} vectors against their eigenvectors"
    axes.set(title=title, xlabel="eigenvector, largest first", ylabel="token position")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _mean(values: Tensor, heads: Sequence[Head]) -> np.ndarray:
    layers, numbers = zip(*heads, strict=True)
    return values[list(layers), list(numbers)].mean(0).numpy()


def _by_position(axes: Axes, found: Findings, heads: Sequence[Head], title: str) -> None:
    edges = found.edges.numpy()
    curves = [_mean(attention.by_position, heads) for attention in (found.before, found.after)]
    for curve, colour, label in zip(curves, (_BEFORE, _AFTER), ("before", "after"), strict=True):
        axes.plot((edges[:-1] + edges[1:]) / 2, curve, color=colour, lw=1, alpha=0.85, label=label)
    for name, (start, stop) in found.regions.items():
        # The edge keeps a region of a few tokens visible in a long prompt.
        axes.axvspan(start, stop, color=_SHADES[name], alpha=0.3, lw=1.5, label=name, zorder=0)
    axes.set_yscale("log", nonpositive="mask")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], _FLOOR))
    axes.margins(x=0.01)
    axes.set(title=title, xlabel="key position", ylabel="attention per token")


def _by_region(axes: Axes, found: Findings, heads: Sequence[Head]) -> None:
    places = np.arange(len(found.region_names))
    for attention, colour, shift in ((found.before, _BEFORE, -0.2), (found.after, _AFTER, 0.2)):
        shares = _mean(attention.by_region, heads)
        bars = axes.barh(places + shift, shares, 0.38, color=colour)
        axes.bar_label(bars, [f"{share:.1%}" for share in shares], padding=2, fontsize=8)
    axes.set_yticks(places, found.region_names)
    axes.set(title="Share by region", xlim=(0, 1.2), xticks=(0, 0.5, 1))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.invert_yaxis()


# `dope-bench inspect` from end to end: check the request, pick the prompt, write the files.


def inspect_model(overrides: Overrides, depth: float, heads: str | None, folder: Path) -> list[Path]:
    """Write the scores and the figures for the one task of `overrides`. Returns their paths."""
    plan = one_method("the inspection", overrides)
    task, settings = _only_task(plan), plan.calls[0].row.settings
    if not settings.is_dope:
        raise DopeError(
            f"inspect shows a model before and after denoising, so it needs a DoPE method. "
            f"For this baseline give base={settings.method} in place of method={settings.method}."
        )
    shape = plan.check_model()
    with blamed_on("--heads"):
        drawn = Settings.parse({"heads": heads and heads.replace(",", "+")}).heads or ()
        check_selection(replace(settings, heads=drawn), shape)
    request = _nearest(plan.check_batch(plan.batches[0]), depth)
    with locked(folder):
        found = investigate(load_model(plan), task, request.doc, request.args[0], drawn)
        log.info(
            "Inspected %s; the chosen heads are %s.", found.document, " ".join(head_names(found.method.heads))
        )
        files = {"inspect.json": (json.dumps(found.as_json()) + "\n").encode(), **dict(draw(found))}
        for name, content in files.items():
            write_atomic(folder / name, content)
    if older := sorted(path.name for path in folder.glob("head-*.png") if path.name not in files):
        log.warning("From an earlier inspection, %s also holds %s.", folder, ", ".join(older))
    return [folder / name for name in files]


def _only_task(plan: Suite) -> str:
    tasks = [task.name for batch in plan.batches for task in batch.tasks]
    if len(tasks) > 1:
        raise DopeError(f"inspect takes one task, not a group. Name one of {', '.join(tasks)}.")
    if not plan.batches[0].first.ours:
        raise DopeError(
            f"inspect takes a nih_* or micl_* task, where it can find the needle; not {tasks[0]}."
        )
    return tasks[0]


def _nearest(requests: list[Any], depth: float) -> Any:
    """Of the task's longest prompts, the first whose needle lies nearest to `depth`."""
    asking = [request for request in requests if request.doc["question"]] or requests
    return min(asking, key=lambda request: (-request.doc["length"], abs((request.doc["depth"] or 0) - depth)))
