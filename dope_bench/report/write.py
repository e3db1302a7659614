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
from dope_bench.report.boards import Board, Standing
from dope_bench.report.conclusions import Conclusion, conclude
from dope_bench.report.lengths import Chart, charts
from dope_bench.report.paper import reported_for
from dope_bench.report.stats import Difference
from dope_bench.runs import compare
from dope_bench.runs.metrics import FAULTS, fault_shares
from dope_bench.runs.run import Run
from dope_bench.tables import Table, as_latex, as_markdown, markdown, one_line, visible
from dope_bench.version import __version__

FORMAT = 1
_ENDINGS = {"budget": ", hit the token limit", "thinking": ", still thinking"}
_SAMPLE_FIELDS = "board task split model label id cluster depth length score reply question answer metric"


@dataclass(frozen=True)
class Section:
    """A part of the page and of the Markdown file, headed by its first table."""

    tables: list[Table]
    maps: Sequence[plots.HeatMap] = ()
    board: Board | None = None
    chart: Chart | None = None
    pictures: dict[str, bytes] = field(default_factory=dict)  # each PNG that was written, by its path


def write_report(boards: Sequence[Board], folder: Path) -> Path:
    """Write every file of the report into `folder`, and return the page's path."""
    curves, conclusions = charts(boards), conclude(boards)
    sections = [Section([table]) for table in tables.overview_tables(boards)]
    sections += [Section([tables.chart_table(c)], plots.length_maps(c), chart=c) for c in curves]
    sections += [Section(tables.board_tables(b), plots.depth_maps(b), board=b) for b in boards]
    _write_data(boards, curves, folder)
    _write_figures(sections, folder)
    latex = ["% Needs \\usepackage{booktabs,adjustbox}.", *(as_latex(t) for s in sections for t in s.tables)]
    write_atomic(folder / "leaderboard.tex", "\n\n".join(latex) + "\n")
    write_atomic(folder / "leaderboard.md", "\n\n".join(_markdown(conclusions, sections)) + "\n")
    write_atomic(page := folder / "index.html", _page(conclusions, sections))
    return page


def _write_figures(sections: list[Section], folder: Path) -> None:
    seen: Counter[str] = Counter()
    for section in sections:
        for picture in filter(None, (section.chart, *section.maps)):
            seen[stem := f"{'lengths' if picture is section.chart else 'heatmaps'}/{picture.name}"] += 1
            stem += f".{seen[stem]}" if seen[stem] > 1 else ""
            for suffix, content in (drawn := plots.files_of(picture)).items():
                write_atomic(folder / f"{stem}.{suffix}", content)
            section.pictures[f"{stem}.png"] = drawn["png"]


def _markdown(conclusions: list[Conclusion], sections: list[Section]) -> Iterator[str]:
    yield "# dope-bench leaderboard"
    for conclusion in conclusions:
        yield f"## {markdown(conclusion.model)}"
        yield markdown(" ".join(conclusion.sentences))
        if conclusion.apply_line:
            yield f"```python\n{one_line(conclusion.apply_line)}\n```"
    for section in sections:
        yield from (as_markdown(table, 3 if index else 2) for index, table in enumerate(section.tables))
        yield from (f"![{markdown(path)}]({path})" for path in section.pictures)


def _page(conclusions: list[Conclusion], sections: list[Section]) -> str:
    """One HTML file. Its policy lets only its own script run and nothing load, should any escape fail."""

    def shown(value: Any) -> Any:
        return visible(value) if isinstance(value, str) and not isinstance(value, Markup) else value

    parts = (files("dope_bench.report") / f"page.{suffix}" for suffix in ("html", "css", "js"))
    html, style, script = (part.read_text(encoding="utf-8") for part in parts)
    boards = [own for s in sections if s.board for own in (s.board, *s.board.skills.values())]
    runs = [row.run for board in boards for row in board.rows]
    numbers = {id(run): number for number, run in enumerate(runs)}
    jinja = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, finalize=shown)
    return jinja.from_string(html).render(
        conclusions=conclusions,
        sections=sections,
        records=_records(runs),
        number=lambda run: numbers[id(run)],
        base64=lambda content: base64.b64encode(content).decode(),
        palette=", ".join(plots.PALETTE),
        version=__version__,
        style=Markup(style),
        script=Markup(script),
        script_hash=hashlib.sha256(script.encode()).digest(),
    )


def _records(runs: Sequence[Run]) -> dict[str, Any]:
    """The replies that the page's script shows. Methods often reply alike, so each text is stored once."""
    texts: dict[str, int] = {}

    def stored(text: str | None) -> int:
        return texts.setdefault(visible(text or ""), len(texts))

    records = []
    for run in runs:
        facts = {"backend": run.model.backend, **run.settings, **run.options}
        facts |= {f"sha256 of {name}": digest[:12] for name, digest in run.sources.items()}
        facts |= {"heads": "+".join(run.heads), "target": ", ".join(map(str, run.targets))}
        about = ", ".join(f"{name}={value}" for name, value in facts.items() if value not in (None, ""))
        samples = []
        for s in run.samples:
            outcome = ", ".join(f"{name} {value:.2f}" for name, value in s.metrics.items())
            outcome += _ENDINGS.get(s.ending or "", "")
            samples.append(list(map(stored, (s.id, outcome, s.reply, run.answer(s), run.question(s)))))
        records.append({"facts": stored(f"{run.task}: {about}"), "samples": samples})
    return {"runs": records, "texts": list(texts)}


def _write_data(boards: Sequence[Board], curves: list[Chart], folder: Path) -> None:
    kinds = (*our_kinds(), *(board.first.kind for board in boards))
    further = [kind.second for kind in kinds if kind.second] + [name for b in boards for name in b.skills]
    rows, details, samples = [], [], [_SAMPLE_FIELDS.split()]
    for number, board in enumerate(boards, 1):
        for row in board.rows:
            rows.append(_row(number, board, row, list(dict.fromkeys(further))))
            details.append(rows[-1] | _details(row.run))
            samples += _sample_lines(number, row)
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
    parts = {own.first.metric: own for own in (board.second, *board.skills.values()) if own}
    for name in further:
        own = parts[name].row(row.label) if name in parts else None
        fields |= _estimate(name, Difference(own.run.score, own.interval) if own else None)
        fields |= _comparisons(f"{name}_", parts.get(name, board), own)
    return fields | dict.fromkeys(FAULTS) | fault_shares(run)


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
    stored = ("scores", "task_version", "settings", "heads", "targets", "options", "sinks")
    found = {"paper": list(map(asdict, reported_for(run))), "plugins": run.sources}
    return found | {"model_details": asdict(run.model)} | {name: getattr(run, name) for name in stored}


def _lengths(chart: Chart) -> dict[str, Any]:
    curves = [
        {"name": name, "points": list(map(asdict, own)), "effective_length": chart.effective_length(own)}
        for name, own in chart.curves.items()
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
