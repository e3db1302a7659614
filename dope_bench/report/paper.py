"""The figures that the paper reports, for the runs that repeat one of its experiments."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import yaml

from dope_bench.files import data_dir
from dope_bench.kinds import calibration_source, default_generation, our_config
from dope_bench.prompts.options import Options
from dope_bench.runs.labels import DEFAULTS
from dope_bench.runs.run import Run

TITLE = "DoPE: Denoising Rotary Position Embedding"


@dataclass(frozen=True)
class Reported:
    """A score from the paper, from 0 to 1, and the tables that print it."""

    score: float
    tables: tuple[int, ...]

    def __str__(self) -> str:
        return f"{self.score:.3f} (Table {', '.join(map(str, self.tables))})"


def reported_for(run: Run) -> tuple[Reported, ...]:
    """The paper's scores for this model, task and settings: several where its tables disagree."""
    if not (run.settings and run.split == "test" and run.metric == run.kind.ranks and _is_standard(run)):
        return ()
    task = run.task.replace(run.kind.sweep, "")
    found: dict[float, list[int]] = {}
    for table in _tables():
        if _bare(table["model"]) != _bare(run.model.name):
            continue
        for row in table["rows"]:
            score = dict(zip(row.get("tasks", table["tasks"]), row["scores"], strict=True)).get(task)
            if score is not None and _matches(run, row["settings"], table):
                found.setdefault(round(score / table["scale"], 5), []).append(table["table"])
    return tuple(Reported(score, tuple(tables)) for score, tables in found.items())


@cache
def _tables() -> list[dict[str, Any]]:
    return yaml.safe_load((data_dir() / "paper.yaml").read_bytes())["tables"]


def _bare(model: str) -> str:
    return re.sub("^meta-", "", model.rpartition("/")[2].lower())


def _is_standard(run: Run) -> bool:
    """Whether the task ran at its own length, with its default options and its full reply budget."""
    defaults = vars(Options()) | {"length": run.kind.length(run.task)}
    budget = (default_generation(run.kind) or {}).get("max_gen_toks")
    return (
        all(defaults.get(name) == value for name, value in run.options.items())
        and run.generation.get("max_gen_toks", budget) == budget
    )


def _matches(run: Run, settings: Mapping[str, Any], table: Mapping[str, Any]) -> bool:
    """The paper's text allows two targets for an 8k many-shot task: its own length, or the table's."""
    window = run.settings.get("train_length")
    if run.method != settings["method"] or window not in (None, table["train_length"]):
        return False
    readings = [settings]
    if target := table.get("target_length"):
        scaled = {**settings, "target_length": target}
        readings += [scaled, {"calibration_length": run.kind.length(run.task) or None, **scaled}]
    ours = _spelled_out(run.settings, run)
    return any(_spelled_out(reading, run) == ours for reading in readings)


def _spelled_out(settings: Mapping[str, Any], run: Run) -> dict[str, Any]:
    """`settings` with every default filled in, those that follow from the task too."""
    full = DEFAULTS.as_dict() | {name: value for name, value in settings.items() if value is not None}
    full["train_length"] = None
    full["target_length"] = full["target_length"] or run.kind.length(run.task)
    if not full["method"].startswith("dope_"):
        return full | {"calibration_length": None}
    full["calibration_length"] = full["calibration_length"] or full["target_length"]
    if full["calibration"] == "auto":
        full["calibration"] = calibration_source(our_config(run.task))
    return full
