"""Write a report: the page, Markdown, LaTeX, CSV, JSON and figures."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dope_bench.files import write_atomic
from dope_bench.kinds import our_kinds
from dope_bench.report import tables
from dope_bench.report.conclusions import findings
from dope_bench.report.lengths import Chart, chart_table, charts
from dope_bench.report.page import render_page
from dope_bench.report.plots import HeatMap, heat_maps
from dope_bench.report.standings import Board, Standing
from dope_bench.report.stats import Difference
from dope_bench.report.tables import report_text  # noqa: F401
from dope_bench.runs import compare
from dope_bench.runs.replies import FAULTS, fault_shares
from dope_bench.tables import as_latex, as_markdown, csv_field, markdown
from dope_bench.version import __version__

FORMAT = 1
_SAMPLE_FIELDS = (
    "board",
    "task",
    "split",
    "model",
    "label",
    "id",
    "cluster",
    "depth",
    "length",
    "score",
    "reply",
    "question",
    "answer",
    "metric",
)


def write_report(boards: Sequence[Board], folder: Path) -> Path:
    """Write every file of the report into `folder`, and return the page's path."""
    maps, curves = heat_maps(boards), charts(boards)
    numbered = [(number, board, row) for number, board in enumerate(boards, 1) for row in board.rows]
    seconds = dict.fromkeys(kind.second for kind in (*our_kinds(), *(board.first.kind for board in boards)))
    further = [*filter(None, seconds), *dict.fromkeys(name for board in boards for name in board.skills)]
    flat = [_flat(*entry, further) for entry in numbered]
    rows = [fields | _details(row) for fields, (_, _, row) in zip(flat, numbered, strict=True)]
    content = {
        "format": FORMAT,
        "package_version": __version__,
        "rows": rows,
        "lengths": list(map(_lengths, curves)),
    }
    write_atomic(folder / "leaderboard.json", json.dumps(content, indent=1) + "\n")
    write_atomic(folder / "leaderboard.csv", _csv(flat[0], (fields.values() for fields in flat)))
    samples = (line for number, _, row in numbered for line in _sample_lines(number, row))
    write_atomic(folder / "samples.csv", _csv(_SAMPLE_FIELDS, samples))
    write_atomic(folder / "leaderboard.md", _markdown(boards, maps, curves))
    write_atomic(
        folder / "leaderboard.tex", as_latex([*tables.overview_tables(boards), *tables.all_tables(boards)])
    )
    plotted = []
    if maps or curves:
        from dope_bench.report import plots  # matplotlib is slow to import

        drawn = {_picture(heat): plots.heat_map_files(heat) for heat in maps}
        drawn |= {_plot(chart): plots.chart_files(chart) for chart in curves}
        for name, files in drawn.items():
            for suffix, picture in files.items():
                write_atomic((folder / name).with_suffix(f".{suffix}"), picture)
        plotted = [(chart, plots.chart_png(chart, titled=False)) for chart in curves]
    write_atomic(page := folder / "index.html", render_page(boards, maps, plotted))
    return page


def _plot(chart: Chart) -> str:
    return f"lengths/{chart.name}.png"


def _picture(heat: HeatMap) -> str:
    return f"heatmaps/{heat.name}.png"


def _markdown(boards: Sequence[Board], maps: Sequence[HeatMap], curves: Sequence[Chart]) -> str:
    def pictures(board: Board | None) -> list[str]:
        return [
            f"![Heat map of {markdown(m.metric)} on {markdown(m.title)}]({_picture(m)})"
            for m in maps
            if m.board is board
        ]

    parts = ["# dope-bench leaderboard", *map(markdown, findings(boards))]
    parts += map(as_markdown, tables.overview_tables(boards))
    for chart in curves:
        parts += [as_markdown(chart_table(chart)), f"![{markdown(chart.title)}]({_plot(chart)})"]
    parts += pictures(None)
    for board in boards:
        parts += [as_markdown(tables.board_table(board)), *pictures(board)]
        parts += [as_markdown(table, level=3) for table in tables.further_tables(board)]
    return "\n\n".join(parts) + "\n"


def _spread(name: str, difference: Difference | None) -> dict[str, float | None]:
    low, high = (difference and difference.interval) or (None, None)
    return {name: difference.mean if difference else None, f"{name}_low": low, f"{name}_high": high}


def _flat(number: int, board: Board, row: Standing, seconds: Iterable[str]) -> dict[str, Any]:
    """A row of the CSV file. Ranks count within one `board`."""
    run = row.run
    low, high = row.interval or (None, None)
    return {
        "board": number,
        "task": run.task,
        "split": run.split,
        "model": run.model.name,
        "rank": row.rank,
        "label": row.label,
        "metric": run.metric,
        "score": run.score,
        "score_low": low,
        "score_high": high,
        "documents": run.size,
        "clusters": board.clusters or None,
        "reference": board.reference.label if board.reference else None,
        **_spread("difference", row.difference),
        "verdict": row.verdict or None,
        **_spread("drop", row.drop),
        "paper_reported": row.paper[0].score if row.paper else None,
        "apart": board.apart or compare.truncation(run),
        "notes": tables.notes(row),
        "could_miss": row.difference.missed if row.difference else None,
        "control": "; ".join(row.controls) or None,
        **_spread("control_difference", row.over_controls),
        "control_verdict": tables.control_verdict(row) or None,
        **{key: value for name in seconds for key, value in _second(name, board, row).items()},
        **dict.fromkeys(FAULTS) | fault_shares(run),
    }


def _second(name: str, board: Board, row: Standing) -> dict[str, Any]:
    """The columns of the second metric or skill `name`. They are empty where the board lacks it."""
    part = board.second if board.second and board.second.first.metric == name else board.skills.get(name)
    own = part.row(row.label) if part else None
    low, high = (own and own.interval) or (None, None)
    return {
        name: own and own.run.score,
        f"{name}_low": low,
        f"{name}_high": high,
        **_spread(f"{name}_difference", own.difference if own else None),
        f"{name}_verdict": "set aside" if part and part.aside else (own and own.verdict) or None,
        **_spread(f"{name}_control_difference", own.over_controls if own else None),
        f"{name}_control_verdict": (own and tables.control_verdict(own)) or None,
        **_spread(f"{name}_drop", own.drop if own else None),
    }


def _lengths(chart: Chart) -> dict[str, Any]:
    curves = [
        asdict(curve) | {"effective_length": point.length if (point := chart.effective(curve)) else None}
        for curve in chart.curves
    ]
    return {"name": chart.name, "metric": chart.metric, "threshold": chart.threshold, "curves": curves}


def _details(row: Standing) -> dict[str, Any]:
    """What the JSON file adds."""
    run = row.run
    return {
        "scores": run.scores,
        "paper": [asdict(found) for found in row.paper],
        "plugins": run.sources,
        "model_details": asdict(run.model),
        **{name: getattr(run, name) for name in ("task_version", "settings", "heads", "targets", "options")},
        "sinks": run.sinks,
    }


def _sample_lines(number: int, row: Standing) -> list[list[Any]]:
    run = row.run
    shared = [number, run.task, run.split, run.model.name, row.label]
    skills = run.kind.skills if run.metric == run.kind.ranks else ()
    lines = []
    for s in run.samples + (run.unranked if skills else ()):
        metric = next((name for name in skills if name in s.metrics), run.metric)
        place, texts = [s.id, s.cluster, s.depth, s.length], [s.reply, run.question(s), run.answer(s)]
        lines.append([*shared, *place, s.metrics.get(metric), *texts, metric])
    return lines


def _csv(header: Iterable[str], lines: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(header)
    writer.writerows(map(csv_field, line) for line in lines)
    return text.getvalue()
