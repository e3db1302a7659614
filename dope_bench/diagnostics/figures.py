"""The figures of `dope-bench inspect`."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator, PercentFormatter
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from dope_bench.diagnostics.findings import Findings
from dope_bench.methods.base import Head
from dope_bench.methods.settings import head_names
from dope_bench.models.sinks import summary

_COLOURS = {"before": "#1f5fa8", "after": "#e06c00", "chosen": "#ff2d55"}
_SHADES = {"sink": "#8e6bbf", "needle": "#2e9e5b", "planted sinks": "#d63b3b", "recent": "#8a8f98"}
_FLOOR = 1e-9  # of attention per token, below which a curve leaves the picture
_MOST_BINS = 512


def draw(found: Findings) -> dict[str, bytes]:
    """Each figure as PNG, by its file name."""
    with rc_context({"text.parse_math": True, "text.usetex": False, "font.size": 9, "axes.titlesize": 10}):
        files = {"entropy.png": _png(_entropy_map(found)), "attention.png": _png(_attention_figure(found))}
        for head in found.similarity:
            files[f"head-{head_names([head])[0]}.png"] = _png(_head_figure(found, head))
    return files


def _png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=120, facecolor="white", metadata={"Software": None})
    return picture.getvalue()


def _figure(found: Findings, title: str, width: float, height: float) -> Figure:
    figure, record = Figure(figsize=(width, height), layout="constrained"), found.record
    context = f"{record['model']}, {found.label}, {record['task']}, α = {record['alpha']:.3g}"
    figure.suptitle(f"{title}\n{context}", fontsize=11, parse_math=False, wrap=True)
    return figure


def _entropy_map(found: Findings) -> Figure:
    scores, settings = found.scores.numpy(), found.record["settings"]
    layers, heads = scores.shape
    size = float(np.clip(0.28 * heads + 2.5, 7, 16)), float(np.clip(0.22 * layers + 1.8, 4.2, 16))
    figure = _figure(found, "Head scores; the chosen heads are boxed and numbered", *size)
    axes = figure.add_subplot(xlabel="head", ylabel="layer")
    spans_decades = np.nanmin(scores) > 0 and np.nanmax(scores) > 20 * np.nanmin(scores)
    image = axes.imshow(scores, aspect="auto", norm=LogNorm() if spans_decades else Normalize())
    figure.colorbar(
        image, label=", ".join(f"{n}={settings[n]}" for n in ("entropy", "criterion", "spectrum"))
    )
    for rank, (layer, head) in enumerate(found.chosen, 1):
        corner = head - 0.5, layer - 0.5
        axes.add_patch(Rectangle(corner, 1, 1, fill=False, ec=_COLOURS["chosen"], lw=2, clip_on=False))
        ink = "black" if np.asarray(image.norm(scores[layer, head])) > 0.6 else "white"
        axes.text(head, layer, str(rank), ha="center", va="center", color=ink, fontsize=8)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(16, integer=True))
    return figure


def _attention_figure(found: Findings) -> Figure:
    """The mean of the chosen heads, and of the others that rotate."""
    scored = [(layer, head) for layer, head in found.scores.isfinite().nonzero().tolist()]
    others = [head for head in scored if head not in found.chosen]
    groups = {name: heads for name, heads in (("chosen", found.chosen), ("other", others)) if heads}
    title = "The last query's attention, before and after denoising"
    if sinks := found.record["sinks"]:
        title += f"\n{summary(sinks)}"
    figure = _figure(found, title, 12, 3.1 * len(groups) + 1)
    rows = figure.subplots(len(groups), 2, width_ratios=(2.6, 1), squeeze=False)
    for row, (name, heads) in zip(rows, groups.items(), strict=True):
        _attention(row, found, heads, f"Mean of the {name} heads ({len(heads)})")
    figure.legend(*rows[0][0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    return figure


def _head_figure(found: Findings, head: Head) -> Figure:
    """One head's spectrum, token × eigenvector similarity and attention."""
    role = f"chosen, rank {found.chosen.index(head) + 1}" if head in found.chosen else "not chosen"
    figure = _figure(found, f"{head_names([head])[0]} ({role}): score {found.scores[head]:.4g}", 12, 8)
    top, bottom = figure.subfigures(2, 1, height_ratios=(1.25, 1), squeeze=False).flat
    spectrum, similarity = top.subplots(1, 2, width_ratios=(1, 1.4))
    _spectrum(spectrum, found, head)
    _similarity(similarity, found.similarity[head])
    _attention(bottom.subplots(1, 2, width_ratios=(2.6, 1)), found, [head], "The last query's attention")
    bottom.legend(loc="outside lower center", ncols=6, frameon=False)
    return figure


def _spectrum(axes: Axes, found: Findings, head: Head) -> None:
    values, median = found.eigenvalues[head].numpy(), found.eigenvalues.flatten(0, 1).nanmedian(0).values
    ranks = np.arange(1, len(values) + 1)
    axes.plot(ranks, median.numpy(), color=_SHADES["recent"], label="median of all heads")
    axes.plot(ranks, values, ".-", color=_COLOURS["before"], label="this head")
    if isinstance(rank := found.record["settings"]["entropy"], int):
        axes.axvspan(0.5, rank + 0.5, color=_COLOURS["after"], alpha=0.2, lw=0, label=f"scored (r = {rank})")
    if np.nanmax(values) > 0:
        axes.set_yscale("log", nonpositive="mask")
    axes.set(title="Spectrum on the calibration text", xlabel="eigenvalue, largest first", ylabel="λ")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()


def _similarity(axes: Axes, cosines: Tensor) -> None:
    length, width = cosines.shape
    image = axes.imshow(_binned(cosines.T).T, "magma", PowerNorm(0.5, 0, 1), interpolation="nearest")
    image.set_extent((0.5, width + 0.5, length, 0))
    axes.figure.colorbar(image, ax=axes, label="|cosine|")
    title = "The prompt's vectors against their eigenvectors"
    axes.set(title=title, xlabel="eigenvector, largest first", ylabel="token position", aspect="auto")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _attention(row: Sequence[Axes], found: Findings, heads: Sequence[Head], title: str) -> None:
    """The mean attention of `heads`: by position on the left, and by region on the right."""
    left, right = row
    for when, shift in (("before", -0.2), ("after", 0.2)):
        [curve] = _binned(found.attention[when][tuple(zip(*heads, strict=True))].mean(0, keepdim=True))
        positions = (np.arange(len(curve)) + 0.5) * found.record["tokens"] / len(curve)
        left.plot(positions, curve, color=_COLOURS[when], lw=1, alpha=0.85, label=when)
        tables = found.record["attention"][when]
        shares = [np.mean([table[layer][head] for layer, head in heads]) for table in tables.values()]
        bars = right.barh(np.arange(len(shares)) + shift, shares, 0.38, color=_COLOURS[when])
        right.bar_label(bars, fmt="{:.1%}", padding=2, fontsize=8)
    for name, (start, stop) in found.record["regions"].items():
        # The edge keeps a region of a few tokens visible in a long prompt.
        left.axvspan(start, stop, color=_SHADES[name], alpha=0.3, lw=1.5, label=name, zorder=0)
    left.set_yscale("log", nonpositive="mask")
    left.set_ylim(bottom=max(left.get_ylim()[0], _FLOOR))
    left.set(title=title, xlabel="key position", ylabel="attention per token", xmargin=0.01)
    right.set_yticks(range(len(tables)), list(tables))
    right.set(title="Share by region", xlim=(0, 1.2), xticks=(0, 0.5, 1))
    right.xaxis.set_major_formatter(PercentFormatter(1))
    right.invert_yaxis()


def _binned(values: Tensor) -> np.ndarray:
    """[rows, N] → the means over runs of positions."""
    return adaptive_avg_pool1d(values, min(values.shape[-1], _MOST_BINS)).numpy()
