"""A table's heading: the task, the model, and everything about the run that is not the default."""

import json
from collections.abc import Mapping
from typing import Any

from dope_bench.kinds import default_generation
from dope_bench.prompts.options import Options
from dope_bench.report.standings import Board
from dope_bench.runs.labels import tokens, with_details
from dope_bench.runs.metrics import contest, lengths
from dope_bench.runs.run import Run
from dope_bench.tables import counted


def title(board: Board) -> str:
    """The task, with its split and its options where they are not the default."""
    run = board.first
    split = [] if run.split == "test" else [f"{run.split} split"]
    task, length = contest(run)
    return with_details(task, [f"{length} tokens"] * bool(length) + split + task_options(run))


def subtitle(board: Board) -> str:
    """The model, how it was asked, and how much was scored."""
    run = board.first
    size = counted(run.size, "document")
    if run.total and run.total > run.size:
        size = f"{run.size} of {run.total} documents"
    if len(ran := lengths(run)) > 1:
        size += f" over {len(ran)} lengths"
    if board.clusters and board.unit != "document":
        size += f" from {counted(board.clusters, board.unit)}"
    return f"{setup([row.run for row in board.rows])}, {size}"


def task_options(run: Run) -> list[str]:
    """The task options that are not the default, and any sink token, as `name=value`."""
    defaults = vars(Options()) | {"length": run.kind.length(run.task), "num_fewshot": 0}
    return _changed(run.options | {"sink_token": run.sinks.get("token")}, defaults)


def setup(runs: list[Run]) -> str:
    """The model, and the settings of it and of its decoding that all of `runs` share."""
    run = runs[0]
    lengths = {other.settings.get("train_length") for other in runs}
    window = len(lengths) == 1 and (length := lengths.pop()) and f"train_length {tokens(length)}"
    shared = {k: v for k, v in run.model.args.items() if all(other.model.args.get(k) == v for other in runs)}
    parts = [run.model.name, run.model.dtype, window, *_changed(shared, {})]
    if (usual := default_generation(run.kind)) is not None:
        parts += _changed(run.generation, usual)
    return ", ".join(part for part in (*parts, run.chat_template and "chat template") if part)


def _changed(given: Mapping[str, Any], defaults: Mapping[str, Any]) -> list[str]:
    def spelled(name: str, value: Any) -> str:
        if name == "length":
            return tokens(value)
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

    return [f"{name}={spelled(name, value)}" for name, value in given.items() if value != defaults.get(name)]
