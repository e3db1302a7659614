"""The report as one HTML file that needs nothing else."""

import base64
import hashlib
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from dope_bench.report import plots as heatmaps
from dope_bench.report import stats, tables
from dope_bench.report.conclusions import findings
from dope_bench.report.lengths import Chart, chart_table
from dope_bench.report.standings import Board
from dope_bench.runs.metrics import is_share
from dope_bench.runs.run import Run, Sample
from dope_bench.tables import visible
from dope_bench.version import __version__


def render_page(
    boards: Sequence[Board], maps: Sequence[heatmaps.HeatMap], plots: Sequence[tuple[Chart, bytes]] = ()
) -> str:
    """The page. Its policy lets only its own script run and nothing load, should any escape fail."""
    script = _part("page.js")
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True, finalize=_shown
    )
    runs = [row.run for board in boards for own in (board, *board.skills.values()) for row in own.rows]
    numbers = {id(run): number for number, run in enumerate(runs)}
    return environment.from_string(_part("page.html")).render(
        findings=findings(boards),
        overviews=tables.overview_tables(boards),
        sections=[(b, tables.board_table(b), [m for m in maps if m.board is b]) for b in boards],
        further=tables.further_tables,
        plots=[(chart_table(chart), base64.b64encode(png).decode()) for chart, png in plots],
        spanning=[heat for heat in maps if heat.board is None],
        records=_records(runs),
        number=lambda run: numbers[id(run)],
        notes=tables.notes,
        bounded=is_share,
        colour=heatmaps.colour,
        ink=heatmaps.ink,
        palette=", ".join(heatmaps.PALETTE),
        min_clusters=stats.MIN_CLUSTERS,
        version=__version__,
        style=Markup(_part("page.css")),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _part(name: str) -> str:
    return files(__name__).joinpath(name).read_text(encoding="utf-8")


def _shown(value: Any) -> Any:
    return visible(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _facts(run: Run) -> str:
    """How a run was made, for the top of its replies."""
    facts = {"backend": run.model.backend, **run.settings, **run.options}
    facts |= {f"sha256 of {name}": digest[:12] for name, digest in run.sources.items()}
    facts |= {"heads": "+".join(run.heads), "target": ", ".join(map(str, run.targets))}
    return ", ".join(f"{name}={value}" for name, value in facts.items() if value not in (None, ""))


def _outcome(sample: Sample) -> str:
    ending = {"budget": ["hit the budget"], "thinking": ["still thinking"]}.get(sample.ending or "", [])
    return ", ".join([f"{name} {value:.2f}" for name, value in sample.metrics.items()] + ending)


def _records(runs: Sequence[Run]) -> dict[str, Any]:
    """What the script shows. Methods often reply alike, so each text is stored once."""
    texts: dict[str, int] = {}

    def stored(text: str) -> int:
        return texts.setdefault(visible(text), len(texts))

    packed = [
        {
            "facts": stored(f"{run.task}: {_facts(run)}"),
            "samples": [
                [
                    stored(sample.id),
                    stored(_outcome(sample)),
                    stored(sample.reply),
                    stored((run.answer(sample) or "").replace("\n", "  |  ")),
                    stored(run.question(sample) or ""),
                ]
                for sample in run.samples
            ],
        }
        for run in runs
    ]
    return {"runs": packed, "texts": list(texts)}
