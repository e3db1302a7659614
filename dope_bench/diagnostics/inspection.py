"""`dope-bench inspect` from end to end: check the request, pick the prompt, write the files."""

import json
import logging
from dataclasses import replace
from pathlib import Path

from dope_bench.diagnostics.figures import draw
from dope_bench.diagnostics.findings import investigate
from dope_bench.errors import DopeError
from dope_bench.files import write_atomic
from dope_bench.methods.settings import Settings
from dope_bench.models.calibration import check_selection
from dope_bench.suites.document import Overrides, blamed_on
from dope_bench.suites.runner import locked
from dope_bench.suites.session import load_model
from dope_bench.suites.suite import one_method

log = logging.getLogger(__name__)


def inspect_model(overrides: Overrides, depth: float, heads: str | None, folder: Path) -> list[Path]:
    """Write the scores and the figures for the one task of `overrides`. Returns their paths."""
    suite = one_method("the inspection", overrides)
    tasks = [task.name for batch in suite.batches for task in batch.tasks]
    settings = suite.calls[0].row.settings
    if len(tasks) > 1 or not suite.batches[0].first.ours:
        raise DopeError(f"inspect takes one task, of nih_* or micl_*. This is {', '.join(tasks)}.")
    if not settings.is_dope:
        raise DopeError(f"inspect needs a DoPE method. To denoise this one, give base={settings.method}.")
    shape = suite.check_model()
    with blamed_on("--heads"):
        drawn = Settings.parse({"heads": heads and heads.replace(",", "+")}).heads or ()
        check_selection(replace(settings, heads=drawn), shape)
    requests = suite.check_batch(suite.batches[0])
    asking = [request for request in requests if request.doc["question"]] or requests
    # Of the task's longest prompts, the first whose needle lies nearest to `depth`.
    request = min(asking, key=lambda own: (-own.doc["length"], abs((own.doc["depth"] or 0) - depth)))
    with locked(folder):
        found = investigate(load_model(suite), tasks[0], request.doc, request.args[0], drawn)
        files = {"inspect.json": (json.dumps(found.record) + "\n").encode(), **draw(found)}
        for name, content in files.items():
            write_atomic(folder / name, content)
    log.info("Inspected %s; the chosen heads are %s.", request.doc["id"], " ".join(found.record["heads"]))
    if older := sorted(path.name for path in folder.glob("head-*.png") if path.name not in files):
        log.warning("From an earlier inspection, %s also holds %s.", folder, ", ".join(older))
    return [folder / name for name in files]
