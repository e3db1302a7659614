"""Runs on disk: write our run files, and read ours and lm-eval's from below a folder."""

import hashlib
import json
import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jsonlines
from pydantic import TypeAdapter, ValidationError

from dope_bench.errors import DopeError
from dope_bench.files import write_atomic
from dope_bench.prompts.options import FILE_OPTIONS
from dope_bench.runs.compare import merge_runs, other_files, other_requests
from dope_bench.runs.labels import slug
from dope_bench.runs.metrics import FIX_SCORER, lengths, unscored, without_placeholders
from dope_bench.runs.migrate import brought_up_to_date, with_unrecorded_sinks
from dope_bench.runs.results import runs_from_results
from dope_bench.runs.run import Cost, Run

FORMAT = 1
SUFFIX = ".run.json"
_RUN, _COSTS = TypeAdapter(Run), TypeAdapter(dict[str, Cost])
# Written only if they hold something. A new field joins these, so that earlier files keep their bytes.
_OPTIONAL = {"scores_as", "plugins", "files", "sinks", "processors", "directions", "stated_kind"}
_OPTIONAL |= {"unscored", "questions", "groups"}
# lm-eval's results_2026-01-31T09-30-00.123456.json; `--output_path name.json` gives name_<time>.json.
_STAMPED = re.compile(r".*_(\d{4}-\d\d-\d\dT\d\d-\d\d-\d\d(?:\.\d+)?)\.json")
_MAY_HOLD_RUNS = re.compile(rf"(?!\.)(.*\.run\.json|results.*\.json|{_STAMPED.pattern})")
_KEPT = {"id", "cluster", "kind", "options", "depth", "length", "tokenizer", "question", "answer", "ending"}
_KEPT |= {"positions"}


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
    fields: dict[str, Any] = {"format": FORMAT} | asdict(run)
    if run.kind.scorer == "problem":  # A data set's text stays out of files that are made to be shared.
        fields["questions"] = {}
    del fields["source"], fields["date"]
    samples = (
        {k: v for k, v in own.items() if k not in ("cost", "weight") and (v or k not in ("ending", "curve"))}
        for own in fields.pop("samples") + fields.pop("unranked")
    )
    head = "".join(f' "{k}": {json.dumps(v)},\n' for k, v in fields.items() if v or k not in _OPTIONAL)
    body = ",\n".join(f"  {json.dumps(sample)}" for sample in samples)
    path = _free_path(run_path(folder, run), run)
    write_atomic(path, f'{{\n{head} "samples": [\n{body}\n ]\n}}\n')
    return path


def _free_path(path: Path, run: Run) -> Path:
    """`path`, or a longer name if it is taken by a run on other file contents or at other RULER lengths."""

    def tagged(tag: str) -> Path:
        return path.with_name(f"{path.name.removesuffix(SUFFIX)}.{tag}{SUFFIX}")

    if run.options.keys() & FILE_OPTIONS:
        beside, old = tagged(_hash(run.files or sorted(run.ids))), read_run(path) if path.exists() else run
        if beside.exists() or other_files(old, run) or not (old.files or old.ids <= run.ids):
            path = beside
    if lengths(run) and path.exists() and lengths(old := read_run(path)) != lengths(run):
        only_another_limit = old.samples and run.samples and not other_requests(old, run)
        return path if only_another_limit else tagged(slug(" ".join(lengths(run))))
    return path


def with_costs(run: Run, folder: Path, new: Cost | None = None) -> Run:
    """`run` with the costs stored in its task's `folder`. A `new` one is first stored for all its samples.

    They have a file of their own, so that a run's file is the same however long the run took.
    """
    path = folder / run_path("", run).with_suffix(".costs").name
    samples, costs = {f"{sample.id} {sample.prompt}": sample for sample in run.samples}, {}
    with suppress(OSError, ValidationError):
        costs = _COSTS.validate_json(path.read_bytes())
    if new:
        write_atomic(path, json.dumps(costs := costs | dict.fromkeys(samples, new)))
    return replace(run, samples=tuple(replace(s, cost=costs.get(key, Cost())) for key, s in samples.items()))


def load_runs(folders: Iterable[str | Path] | str | Path) -> list[Run]:
    """Every run in or below `folders`, ours and lm-eval's, with duplicates and shards merged."""
    roots = [folders] if isinstance(folders, str | Path) else folders
    return merge_runs(run for root in roots for run in _runs_below(Path(root)))


def require_runs(folders: Iterable[Path], skip: Path | None = None, *, keep_all: bool = False) -> list[Run]:
    """Like `load_runs`, but a folder with no runs is an error, and the subfolder `skip` is not searched."""
    runs = []
    for folder in folders:
        if not (found := list(_runs_below(folder, skip))):
            raise DopeError(
                f"No runs in or below {folder}. Name the --output folder of dope-bench run, "
                "or the --output_path folder of lm_eval."
            )
        runs += found
    return merge_runs(runs, keep_all=keep_all)


def _runs_below(root: Path, skip: Path | None = None) -> Iterator[Run]:
    if not root.exists():
        raise DopeError(f"{root} does not exist. Name a folder that dope-bench run or lm_eval wrote.")
    for path in [root] if root.is_file() else _files_below(root, skip):
        for run in [read_run(path)] if path.name.endswith(SUFFIX) else _read_results(path):
            if run.metric not in run.scores:
                raise DopeError(f"{path}: {run.task} has no score, since {unscored(run)}. {FIX_SCORER}")
            yield brought_up_to_date(run)


def _files_below(root: Path, skip: Path | None) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise DopeError(f"Could not read {error.filename}: {error.strerror}. Check its permissions.")

    seen = {skip.resolve()} - {root.resolve()} if skip else set()
    for parent, children, names in os.walk(root, onerror=refuse, followlinks=True):
        if (real := Path(parent).resolve()) in seen:
            children.clear()
            continue
        seen.add(real)
        # Hidden folders are skipped, but lm-eval files the model ./tuned under `.__tuned`.
        children[:] = sorted(child for child in children if not child.startswith(".") or "__" in child)
        paths = (Path(parent, name) for name in sorted(names) if _MAY_HOLD_RUNS.fullmatch(name))
        yield from (path for path in paths if path.resolve() not in seen)


def read_run(path: Path) -> Run:
    """One file that `write_run` wrote."""
    content = _read_json(path)
    version = content.get("format") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise _damaged(path, "it states no format")
    if version > FORMAT:
        raise DopeError(f"{path} has format {version}; this dope-bench reads {FORMAT}. Upgrade dope-bench.")
    try:
        run = _RUN.validate_python(content | {"source": str(path), "date": None})
        _require_scores(run)
        return with_costs(without_placeholders(with_unrecorded_sinks(run)), path.parent)
    except ValidationError as error:
        first = error.errors()[0]
        raise _damaged(path, f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from error
    except DopeError as error:
        raise _damaged(path, error) from error


def _require_scores(run: Run) -> None:
    excused = {run.metric, *run.kind.skills}  # a skill's document need have no part in the ranking
    complete = run.values and all(excused & sample.metrics.keys() for sample in run.samples)
    if not (complete or run.unscored or run.metric in run.summary):
        raise DopeError(f"a score for {run.metric} is missing")
    records = (run.summary, *(sample.metrics for sample in run.samples))
    if not all(math.isfinite(value) for scores in records for value in scores.values()):
        raise DopeError("a score is not a finite number")
    if len(run.ids) < len(run.samples):
        raise DopeError("a sample stands twice")


def _read_results(path: Path) -> list[Run]:
    """The runs of what `lm_eval --output_path` wrote, with their samples if those were logged."""
    results, stamp = _read_json(path), _STAMPED.fullmatch(path.name)
    if not (isinstance(results, dict) and {"results", "configs"} <= results.keys()):
        if stamp and path.name.startswith("results_"):
            raise _damaged(path, "it is named like an lm-eval result, but holds none")
        return []
    try:
        logs = {t: path.parent / f"samples_{t}_{stamp[1]}.jsonl" for t in results["configs"]} if stamp else {}
        samples = {task: _read_samples(log) for task, log in logs.items() if log.is_file()}
        date = float(results["date"]) if results.get("date") else None
        runs = runs_from_results({"samples": samples} | results)
    except DopeError as error:
        raise DopeError(f"{path}: {error}") from error
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise _damaged(path, f"it or its samples are not as lm-eval writes them: {error!r}") from error
    return [replace(run, source=str(path), date=date) for run in runs]


def _read_samples(path: Path) -> list[dict[str, Any]]:
    """Line by line, dropping each prompt at once: at 64k such a file is hundreds of megabytes."""
    rows = []
    try:
        # The faster parsers that jsonlines would pick refuse NaN, which lm-eval writes.
        with jsonlines.open(path, loads=json.loads) as reader:
            for row in reader.iter(type=dict, skip_empty=True):
                if isinstance(doc := row["doc"], dict):
                    doc = {key: doc[key] for key in _KEPT & doc.keys()}
                rows.append(row | {"doc": doc, "arguments": None})
    except (ValueError, OSError) as error:
        raise _damaged(path.name, error) from error
    if not rows:
        raise _damaged(path.name, "it is empty")
    return rows


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())  # json itself recognises a byte-order mark and UTF-16
    except OSError as error:
        raise DopeError(f"Could not read {path}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise _damaged(path, f"not valid JSON: {error}") from error


def _damaged(path: Path | str, cause: object) -> DopeError:
    return DopeError(f"{path} is damaged ({cause}). Restore it, run it again, or move it out of the folder.")
