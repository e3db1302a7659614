"""Runs on disk: write our own files, and find ours and lm-eval's below a folder."""

import hashlib
import json
import math
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from dope_bench.errors import DopeError
from dope_bench.files import write_atomic
from dope_bench.prompts.contents import FILE_OPTIONS
from dope_bench.runs.compare import documents, merge_runs, other_files, other_requests
from dope_bench.runs.labels import slug
from dope_bench.runs.metrics import lengths, without_placeholders
from dope_bench.runs.origin import with_sinks
from dope_bench.runs.replies import brought_up_to_date, require_score
from dope_bench.runs.results import STAMPED, is_results, read_results
from dope_bench.runs.run import Run

FORMAT = 1
SUFFIX = ".run.json"
_MEND = "Restore it, run it again, or move it out of the folder."
_RUN = TypeAdapter(Run)
_OPTIONAL = (
    *("plugins", "directions", "sinks", "scores_as", "stated_kind", "questions", "processors"),
    *("files", "unscored"),
)


def run_path(folder: str | Path, run: Run) -> Path:
    """`folder/task/label.hash.run.json`. A rerun, even with new weights, gets the same name."""
    backend = "dope" if run.settings else run.model.backend  # a method's row is one row, whatever served it
    identity = [run.label, run.model.name, backend, run.settings, run.split, run.options]
    if run.plugins:
        identity.append(run.sources)
    if "version_1" in run.sinks:  # with the token of version 1, a file keeps the name that it had then
        identity.append(run.sinks["token"])
    split = "" if run.split == "test" else f".{slug(run.split)}"
    return Path(folder) / slug(run.task) / f"{slug(run.label)}{split}.{_hash(identity)}{SUFFIX}"


def _hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:6]


def write_run(folder: str | Path, run: Run) -> Path:
    """Write `run` atomically, with a line for each field and each sample, so that a diff shows what moved."""
    fields: dict[str, Any] = {"format": FORMAT, **asdict(run)}
    fields["samples"] += fields.pop("unranked")
    if run.kind.scorer == "problem":  # A data set's text stays out of files that are made to be shared.
        fields["questions"] = {}
    for name in _OPTIONAL:
        if not fields[name]:
            del fields[name]
    for sample in fields["samples"]:
        if sample["ending"] is None:
            del sample["ending"]
    lines = [f' "{k}": {json.dumps(v)},' for k, v in fields.items() if k not in ("samples", "source", "date")]
    samples = ",\n".join(f"  {json.dumps(sample)}" for sample in fields["samples"])
    path = _beside_other_lengths(_beside_other_files(run_path(folder, run), run), run)
    write_atomic(path, "\n".join(["{", *lines, ' "samples": [', samples, " ]", "}", ""]))
    return path


def _beside_other_files(path: Path, run: Run) -> Path:
    """`path` tells only the names of the user's files, so a run on other content goes beside it."""
    if not run.options.keys() & FILE_OPTIONS:
        return path
    beside = path.with_name(
        f"{path.name.removesuffix(SUFFIX)}.{_hash(run.files or sorted(documents(run)))}{SUFFIX}"
    )
    if beside.exists():
        return beside
    if not path.exists():
        return path
    old = read_run(path)
    return beside if other_files(old, run) or not (old.files or documents(old) <= documents(run)) else path


def _beside_other_lengths(path: Path, run: Run) -> Path:
    """RULER's lengths are in no file name, so a run at other lengths would replace the one at `path`."""
    if not (lengths(run) and path.exists()) or lengths(old := read_run(path)) == lengths(run):
        return path
    if old.samples and run.samples and not other_requests(old, run):  # the same run, under another limit
        return path
    return path.with_name(f"{path.name.removesuffix(SUFFIX)}.{slug(' '.join(lengths(run)))}{SUFFIX}")


def read_run(path: str | Path) -> Run:
    """One file that `write_run` wrote."""
    content = _read_json(Path(path))
    version = content.get("format") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise DopeError(f"{path} is not a dope-bench run: it states no format. {_MEND}")
    if version > FORMAT:
        raise DopeError(f"{path} has format {version}; this dope-bench reads {FORMAT}. Upgrade dope-bench.")
    try:
        run = _RUN.validate_python(content)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        raise DopeError(f"{path} is damaged ({where}: {first['msg']}). {_MEND}") from error
    if fault := _fault(run):
        raise DopeError(f"{path} is damaged ({fault}). {_MEND}")
    try:
        return without_placeholders(replace(with_sinks(run), source=str(path), date=None))
    except DopeError as error:
        raise DopeError(f"{path}: {error} {_MEND}") from error


def load_runs(folders: Iterable[str | Path] | str | Path) -> list[Run]:
    """Every run in or below `folders`, ours and lm-eval's, with duplicates and shards merged."""
    roots = [folders] if isinstance(folders, str | Path) else folders
    return merge_runs(run for root in roots for run in _runs_below(Path(root)))


def require_runs(folders: Iterable[Path], skip: Path | None = None, *, keep_all: bool = False) -> list[Run]:
    """Like `load_runs`, but a folder with no runs is an error, and the subfolder `skip` is not searched.

    With `keep_all`, a run does not give way to a later copy that disagrees with it.
    """
    runs = []
    for folder in folders:
        if not (found := _runs_below(folder, skip)):
            raise DopeError(
                f"No runs in or below {folder}. Name the --output folder of dope-bench run, "
                "or the --output_path folder of lm_eval."
            )
        runs += found
    return merge_runs(runs, keep_all=keep_all)


def _runs_below(root: Path, skip: Path | None = None) -> list[Run]:
    files = list(_json_files(root))
    if skip is not None and root.resolve() in skip.resolve().parents:
        files = [file for file in files if not file.resolve().is_relative_to(skip.resolve())]
    return [brought_up_to_date(require_score(run)) for file in files for run in _read(file)]


def _fault(run: Run) -> str | None:
    excused = {run.metric, *run.kind.skills}  # a skill's document need have no part in the ranking
    if run.metric not in run.summary and not (
        run.unscored or (run.values and all(excused & {*s.metrics} for s in run.samples))
    ):
        return f"a score for {run.metric} is missing"
    if not all(
        math.isfinite(v) for found in (run.summary, *(s.metrics for s in run.samples)) for v in found.values()
    ):
        return "a score is not a finite number"
    if len({sample.id for sample in run.samples}) < len(run.samples):
        return "a sample stands twice"
    return None


def _json_files(root: Path) -> Iterator[Path]:
    if root.is_file():
        yield root
        return
    if not root.is_dir():
        raise DopeError(f"{root} does not exist. Name a folder that dope-bench run or lm_eval wrote.")
    seen = set()
    for parent, children, names in os.walk(root, onerror=_unreadable, followlinks=True):
        if (real := Path(parent).resolve()) in seen:
            children.clear()
            continue
        seen.add(real)
        # Hidden folders are skipped, but lm-eval files the model ./tuned under `.__tuned`.
        children[:] = sorted(child for child in children if not child.startswith(".") or "__" in child)
        yield from (Path(parent, name) for name in sorted(names) if _may_hold_runs(name))


def _unreadable(error: OSError) -> None:
    raise DopeError(f"Could not read {error.filename}: {error.strerror}. Check its permissions.")


def _may_hold_runs(name: str) -> bool:
    ours_or_stock = name.endswith(SUFFIX) or STAMPED.fullmatch(name) or re.fullmatch(r"results.*\.json", name)
    return bool(ours_or_stock) and not name.startswith(".")


def _read(path: Path) -> list[Run]:
    if path.name.endswith(SUFFIX):
        return [read_run(path)]
    if is_results(content := _read_json(path)):
        return read_results(path, content)
    if path.name.startswith("results_") and STAMPED.fullmatch(path.name):
        raise DopeError(f"{path} is named like an lm-eval result but holds none. {_MEND}")
    return []


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())  # json itself recognises a byte-order mark and UTF-16
    except OSError as error:
        raise DopeError(f"Could not read {path}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise DopeError(f"{path} is not valid JSON ({error}). {_MEND}") from error
