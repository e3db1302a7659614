"""Write a report: the page, Markdown, LaTeX, CSV, JSON and figures."""

import base64
import csv
import hashlib
import io
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from dope_bench.files import write_atomic
from dope_bench.kinds import our_kinds
from dope_bench.report import plots, tables
from dope_bench.report.averages import overviews
from dope_bench.report.boards import Board, Standing
from dope_bench.report.conclusions import Conclusion, conclude
from dope_bench.report.lengths import Chart, charts
from dope_bench.report.paper import reported_for
from dope_bench.report.stats import Difference
from dope_bench.runs import compare
from dope_bench.runs.labels import slug, unique
from dope_bench.runs.metrics import FAULTS, fault_shares
from dope_bench.runs.run import Run
from dope_bench.tables import Best, Table, as_latex, as_markdown, markdown, one_line, visible
from dope_bench.version import __version__

FORMAT = 1
_ENDINGS = {"budget": ", hit the token limit", "thinking": ", still thinking"}
_SAMPLE_FIELDS = "board task split model label id cluster depth length score reply question answer metric"


@dataclass(frozen=True)
class Section:
    """A part of the page and of the Markdown file, headed by its first table."""

    model: str
    tables: list[Table]
    pictures: Sequence[plots.Picture] = ()
    board: Board | None = None  # whose replies it shows
    conclusions: Sequence[Conclusion] = ()  # a summary has its model's, if there is one
    figures: dict[str, bytes] = field(default_factory=dict)  # each picture's PNG, by its path with no suffix


def write_report(boards: Sequence[Board], folder: Path) -> Path:
    """Write every file of the report into `folder`, and return the page's path."""
    curves, models = charts(boards), overviews(boards)
    groups = [group for own in models for group in own.groups]
    summaries = [Section(m.model, [tables.summary_table(m)], conclusions=conclude(m.boards)) for m in models]
    details = [
        Section(c.first.model.name, [tables.chart_table(c)], [c, *plots.length_maps(c)]) for c in curves
    ]
    for board in (*groups, *boards):
        pictures: Sequence[plots.Picture] = [board] if board.first.curve else plots.depth_maps(board)
        details.append(Section(board.first.model.name, tables.board_tables(board), pictures, board))
    details.sort(key=lambda section: section.model)
    _write_data([*boards, *groups], curves, folder)
    _write_figures(details, folder)
    write_atomic(folder / "summary.tex", _latex(summaries))
    write_atomic(folder / "leaderboard.tex", _latex(summaries + details))
    write_atomic(folder / "leaderboard.md", "\n\n".join(_markdown(summaries + details)) + "\n")
    write_atomic(page := folder / "index.html", _page(summaries, details))
    return page


def _write_figures(sections: list[Section], folder: Path) -> None:
    seen: Counter[str] = Counter()
    for section in sections:
        for picture in section.pictures:
            stem = unique(plots.path_of(picture), seen)
            for suffix, content in (drawn := plots.files_of(picture)).items():
                write_atomic(folder / f"{stem}.{suffix}", content)
            section.figures[stem] = drawn["png"]


def _latex(sections: list[Section]) -> str:
    seen: Counter[str] = Counter()
    floats = [as_latex(t, unique(f"tab:{slug(t.title)}", seen)) for own in sections for t in own.tables]
    floats[9:-1:10] = [f"{text}\n\\clearpage" for text in floats[9:-1:10]]  # LaTeX queues only so many.
    return "\n\n".join(["% Needs \\usepackage{array,booktabs}.", *floats]) + "\n"


def _markdown(sections: list[Section]) -> Iterator[str]:
    yield "# dope-bench leaderboard"
    for section in sections:
        for conclusion in section.conclusions:
            yield f"## {markdown(conclusion.model)}"
            yield markdown(" ".join(conclusion.sentences))
            if conclusion.apply_line:
                yield f"```python\n{one_line(conclusion.apply_line)}\n```"
        yield from (as_markdown(table, 3 if index else 2) for index, table in enumerate(section.tables))
        yield from (f"![{markdown(stem)}]({stem}.png)" for stem in section.figures)


def _page(summaries: list[Section], details: list[Section]) -> str:
    """One HTML file. Its policy lets only its own script run and nothing load, should any escape fail."""

    def shown(value: Any) -> Any:
        return visible(value) if isinstance(value, str) and not isinstance(value, Markup) else value

    parts = (files("dope_bench.report") / f"page.{suffix}" for suffix in ("html", "css", "js"))
    html, style, script = (part.read_text(encoding="utf-8") for part in parts)
    boards = [s.board for s in details if s.board and not s.board.members]
    rows = {row: own for board in boards for own in (board, *board.skills.values()) for row in own.rows}
    numbers = {id(row.run): number for number, row in enumerate(rows)}
    jinja = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, finalize=shown)
    return jinja.from_string(html).render(
        summaries=summaries,
        details=details,
        tables=tables,
        plot_range=_plot_range,
        is_best=lambda text: isinstance(text, Best),
        records=_records([(row.run, board) for row, board in rows.items()]),
        number=lambda run: numbers[id(run)],
        base64=lambda content: base64.b64encode(content).decode(),
        palette=", ".join(plots.PALETTE),
        version=__version__,
        style=Markup(style),
        script=Markup(script),
        script_hash=hashlib.sha256(script.encode()).digest(),
    )


def _plot_range(board: Board) -> tuple[float, float]:
    """The ends of the ranked plot: the score's own bounds, or else those of the intervals."""
    ends = [end for row in board.contenders for end in row.interval or (row.run.score,)]
    return board.scale.ends if board.measures_ability else (min(ends), max(ends) + 1e-9)


def _records(runs: Sequence[tuple[Run, Board]]) -> dict[str, Any]:
    """The replies that the page's script shows. Methods often reply alike, so each text is stored once."""
    texts: dict[str, int] = {}

    def stored(text: str | None) -> int:
        return texts.setdefault(visible(text or ""), len(texts))

    records = []
    for run, board in runs:
        facts = {"backend": run.model.backend, **run.settings, **run.options}
        facts |= {f"sha256 of {name}": digest[:12] for name, digest in run.sources.items()}
        facts |= {"heads": "+".join(run.heads), "target": ", ".join(map(str, run.targets))}
        about = ", ".join(f"{name}={value}" for name, value in facts.items() if value not in (None, ""))
        samples = []
        for s in run.samples:
            outcome = ", ".join(f"{name} {value:.2f}" for name, value in s.metrics.items())
            outcome += _ENDINGS.get(s.ending or "", "")
            samples.append(list(map(stored, (s.id, outcome, s.reply, run.answer(s), run.question(s)))))
        graded = board.measures_ability and board.is_testable and not board.scale.smooth
        wrong = [index for index, value in enumerate(run.values) if value < 1] if graded else None
        facts_text = f"{run.task}: {about}. {tables.missing_problems(run)}"
        records.append({"facts": stored(facts_text), "samples": samples, "wrong": wrong})
    return {"runs": records, "texts": list(texts)}


def _write_data(boards: Sequence[Board], curves: list[Chart], folder: Path) -> None:
    kinds = (*our_kinds(), *(board.first.kind for board in boards))
    further = [kind.second for kind in kinds if kind.second] + [name for b in boards for name in b.skills]
    rows, details, samples = [], [], [_SAMPLE_FIELDS.split()]
    for number, board in enumerate(boards, 1):
        for row in board.rows:
            rows.append(_row(number, board, row, list(dict.fromkeys(further))))
            details.append(rows[-1] | _details(row.run))
            samples += () if board.members else _sample_lines(number, row)
    content = {"format": FORMAT, "package_version": __version__, "rows": details}
    content["lengths"] = list(map(_lengths, curves))
    write_atomic(folder / "leaderboard.json", json.dumps(content, indent=1) + "\n")
    write_atomic(folder / "leaderboard.csv", _csv([list(rows[0]), *(list(row.values()) for row in rows)]))
    write_atomic(folder / "samples.csv", _csv(samples))


def _row(number: int, board: Board, row: Standing, further: list[str]) -> dict[str, Any]:
    """A row of the CSV file. The columns of a `further` metric are empty where the board lacks it."""
    run, paper = row.run, reported_for(row.run)
    fields = {
        "board": number,
        "task": run.task,
        "split": run.split,
        "model": run.model.name,
        "rank": row.rank,
        "label": row.label,
        "metric": run.metric,
        **_estimate("score", Difference(run.score, row.interval)),
        "documents": run.size,
        "clusters": board.clusters or None,
        "reference": board.reference.label if board.reference else None,
        **_comparisons("", board, row),
        "paper_reported": paper[0].score if paper else None,
        "apart": board.apart or compare.truncation(run),
        "notes": tables.notes(run),
        "could_miss": row.difference.missed if row.difference else None,
        "control": "; ".join(row.controls) or None,
    }
    last = dict.fromkeys(FAULTS) | fault_shares(run) | {"seconds": run.seconds, "peak_bytes": run.peak_bytes}
    parts = {own.first.metric: own for own in (board.second, *board.skills.values()) if own}
    taken = {*fields, *last, *_details(run)}
    for name in further:
        own = parts[name].row(row.label) if name in parts else None
        key = f"skill_{name}" if name in taken else name  # A user's skill may have any name.
        fields |= _estimate(key, Difference(own.run.score, own.interval) if own else None)
        fields |= _comparisons(f"{key}_", parts.get(name, board), own)
    return fields | last


def _comparisons(prefix: str, board: Board, row: Standing | None) -> dict[str, Any]:
    control = row.over_controls if row else None
    return {
        **_estimate(f"{prefix}difference", row.difference if row else None),
        f"{prefix}verdict": "uninformative" if board.uninformative else (row and row.verdict) or None,
        **_estimate(f"{prefix}drop", row.drop if row else None),
        **_estimate(f"{prefix}control_difference", control),
        f"{prefix}control_verdict": board.verdict(control) if control else None,
    }


def _estimate(name: str, estimate: Difference | None) -> dict[str, float | None]:
    low, high = (estimate and estimate.interval) or (None, None)
    return {name: estimate.mean if estimate else None, f"{name}_low": low, f"{name}_high": high}


def _details(run: Run) -> dict[str, Any]:
    """What the JSON file adds to a row."""
    stored = ("scores", "task_version", "settings", "heads", "targets", "options", "sinks", "curve")
    found = {"paper": list(map(asdict, reported_for(run))), "plugins": run.sources}
    return found | {"model_details": asdict(run.model)} | {name: getattr(run, name) for name in stored}


def _lengths(chart: Chart) -> dict[str, Any]:
    curves = [
        {"name": name, "points": list(map(asdict, own)), "effective_length": chart.effective_length(own)}
        | {"control": name in chart.controls}
        for name, own in (chart.curves | chart.controls).items()
    ]
    return {"name": chart.name, "metric": chart.first.metric, "threshold": chart.threshold, "curves": curves}


def _sample_lines(number: int, row: Standing) -> Iterator[list[Any]]:
    run = row.run
    skills = run.kind.skills if run.metric == run.kind.ranks else ()
    for s in run.samples + (run.unranked if skills else ()):
        metric = next((name for name in skills if name in s.metrics), run.metric)
        place = [number, run.task, run.split, run.model.name, row.label, s.id, s.cluster, s.depth, s.length]
        yield [*place, s.metrics.get(metric), s.reply, run.question(s), run.answer(s), metric]


def _csv(lines: list[list[Any]]) -> str:
    def inert(value: object) -> object:
        """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        if not isinstance(value, str):
            return round(value, 6) if isinstance(value, float) else value
        text = visible(value)
        is_formula = text.startswith("\t") or text.lstrip().startswith(tuple("=+-@＝＋－＠"))
        return f"'{text}" if is_formula else text

    csv.writer(text := io.StringIO()).writerows(map(inert, line) for line in lines)
    return text.getvalue()
