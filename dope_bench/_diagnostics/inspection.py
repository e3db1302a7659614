"""`dope-bench inspect` from end to end: check the request, pick the prompt, write the files."""

import json
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from dope_bench._calibration.selection import check_selection
from dope_bench._diagnostics.figures import draw
from dope_bench._diagnostics.findings import investigate
from dope_bench._errors import DopeError
from dope_bench._files.storage import write_atomic
from dope_bench._methods.settings import Settings, head_names
from dope_bench._suites.folder import locked
from dope_bench._suites.planning.plan import Plan
from dope_bench._suites.reading.document import blamed_on
from dope_bench._suites.reading.spec import one_method
from dope_bench._suites.reading.suite import Overrides
from dope_bench._suites.running.loading import load_model

log = logging.getLogger(__name__)


def inspect_model(overrides: Overrides, depth: float, heads: str | None, folder: Path) -> list[Path]:
    """Write the scores and the figures for the one task of `overrides`. Returns their paths."""
    plan = Plan(one_method("the inspection", overrides))
    task, settings = _only_task(plan), plan.calls[0].row.settings
    if not settings.is_dope:
        raise DopeError(
            f"inspect shows a model before and after denoising, so it needs a DoPE method. "
            f"For this baseline give base={settings.method} in place of method={settings.method}."
        )
    shape = plan.check_model(plan.read_config())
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


def _only_task(plan: Plan) -> str:
    tasks = [task for batch in plan.batches for task in batch.tasks]
    if len(tasks) > 1:
        raise DopeError(f"inspect takes one task, not a group. Name one of {', '.join(tasks)}.")
    if not plan.tasks.is_ours(tasks[0]):
        raise DopeError(
            f"inspect takes a nih_* or micl_* task, where it can find the needle; not {tasks[0]}."
        )
    return tasks[0]


def _nearest(requests: list[Any], depth: float) -> Any:
    """Of the task's longest prompts, the first whose needle lies nearest to `depth`."""
    asking = [request for request in requests if request.doc["question"]] or requests
    return min(asking, key=lambda request: (-request.doc["length"], abs((request.doc["depth"] or 0) - depth)))
