"""Read what `lm_eval --output_path` wrote: a results file and the samples files beside it."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import jsonlines

from dope_bench._errors import DopeError
from dope_bench._runs.results import runs_from_results
from dope_bench._runs.run import Run

# results_2026-01-31T09-30-00.123456.json; `--output_path name.json` gives name_<time>.json.
STAMPED = re.compile(r".*_(\d{4}-\d\d-\d\dT\d\d-\d\d-\d\d(?:\.\d+)?)\.json")
_KEPT = ("id", "cluster", "kind", "options", "depth", "length", "tokenizer", "question", "answer", "ending")


def is_results(content: Any) -> bool:
    """Whether parsed JSON is an lm-eval result."""
    return isinstance(content, dict) and {"results", "configs"} <= content.keys()


def read_results(path: Path, results: dict[str, Any]) -> list[Run]:
    """The runs of one results file, with their samples if those were logged."""
    try:
        samples = {task: _read_samples(file) for task, file in _sample_files(path, results).items()}
        runs = runs_from_results({"samples": samples} | results)
        date = float(results["date"]) if results.get("date") else None
    except DopeError as error:
        raise DopeError(f"{path}: {error}") from error
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise DopeError(
            f"{path} or its samples are not as lm-eval writes them ({type(error).__name__}: {error}). "
            "Restore the files, run again, or move them out of the folder."
        ) from error
    return [replace(run, source=str(path), date=date) for run in runs]


def _sample_files(path: Path, results: dict[str, Any]) -> dict[str, Path]:
    if not (stamp := STAMPED.fullmatch(path.name)):
        return {}
    files = {task: path.parent / f"samples_{task}_{stamp[1]}.jsonl" for task in results["configs"]}
    return {task: file for task, file in files.items() if file.is_file()}


def _read_samples(path: Path) -> list[dict[str, Any]]:
    """Line by line, dropping each prompt at once: at 64k such a file is hundreds of megabytes."""
    rows = []
    try:
        # The faster parsers that jsonlines would pick refuse NaN, which lm-eval writes.
        with path.open("rb") as file, jsonlines.Reader(file, loads=json.loads) as reader:
            for row in reader.iter(type=dict, skip_empty=True):
                rows.append(_without_prompt(row))
    except (ValueError, OSError) as error:
        raise DopeError(
            f"{path.name} is damaged at record {len(rows) + 1} ({error}). Restore it or run the task again."
        ) from error
    if not rows:
        raise DopeError(f"{path.name} is empty. Restore it or run the task again.")
    return rows


def _without_prompt(row: dict[str, Any]) -> dict[str, Any]:
    row.pop("arguments", None)
    if isinstance(doc := row["doc"], dict):
        row["doc"] = {key: doc[key] for key in _KEPT if key in doc}
    return row
