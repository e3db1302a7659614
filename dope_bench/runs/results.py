"""Turn an lm-eval result, from any backend and any suite, into runs."""

import json
import math
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import jsonlines
from pydantic import TypeAdapter

from dope_bench.errors import DopeError
from dope_bench.kinds import OTHER, Kind, kind_of, known_directions
from dope_bench.prompts import contents
from dope_bench.prompts.documents import is_ours
from dope_bench.prompts.options import OPTION_NAMES, Options
from dope_bench.runs.labels import public
from dope_bench.runs.metrics import guessed, length_of, without_placeholders
from dope_bench.runs.origin import Json, digest, label_of, model_of, plugins_of, settings_of, with_sinks
from dope_bench.runs.run import Run, Sample

# Turn an lm-eval result, from any backend and any suite, into runs.


_DOPE_FORMAT = 1
_BOOLEAN = TypeAdapter(bool)
# These say how much is scored, as --limit does, or where data lies. They change no prompt.
# The sink token does, and has a field of its own.
_UNRECORDED_OPTIONS = ("math_dir", "haystacks", "likelihood", "sink_token")
# File names hash the options, so a newer option is recorded only where it is not at its default.
_ALWAYS_RECORDED_OPTIONS = ("data_seed", "sink_tokens")


def runs_from_results(results: Json, label: str | None = None, chat_template: str | None = None) -> list[Run]:
    """One run for each task of a `simple_evaluate` result; groups are left out.

    `chat_template` is the template that was applied, which only lm-eval's command writes into a result.
    """
    config = results.get("config") or {}
    dope = config.get("dope") or {}
    if dope.get("format", _DOPE_FORMAT) > _DOPE_FORMAT:
        raise DopeError("These results were written by a newer dope-bench. Upgrade dope-bench to read them.")
    model, settings = model_of(results), settings_of(dope)
    template = chat_template or results.get("chat_template")
    runs = []
    for task, task_config in results["configs"].items():
        if not (reported := _reported(results["results"].get(task, {}))):
            continue
        kind, directions = kind_of(task, task_config), _directions(results, task)
        if kind is not kind_of(task):
            scales = {
                k: replace(v, higher_is_better=directions.get(k, True)) for k, v in kind.metrics.items()
            }
            kind = replace(kind, metrics=scales)
        run = Run(
            label=_named_for_export(label or label_of(model, settings, config), dope),
            task=task,
            task_version=str(results.get("versions", {}).get(task, "")),
            scores_as=tuple(map(str, (task_config.get("metadata") or {}).get("scores_as", ()))),
            model=replace(model, backend=_for_task(dope, "backend", task) or model.backend),
            settings=settings,
            files=(task_config.get("metadata") or {}).get(contents.KEY, {}),
            plugins=plugins_of(dope),
            heads=tuple(_for_task(dope, "heads", task) or ()),
            targets=tuple(_for_task(dope, "targets", task) or ()),
            chat_template=digest(template) if template else None,
            generation=json.loads(json.dumps(task_config.get("generation_kwargs") or {}, default=str)),
            package_version=dope.get("version"),
            processors=tuple(map(str, _for_task(dope, "processors", task) or ())),
            notes=_notes(dope, task),
            metric=kind.ranks if kind.ranks in reported else next(iter(reported)),
            stated_kind=None if kind is kind_of(task) else kind,
        )
        run = with_sinks(_described(_directed(run, directions), results), results)
        runs.append(without_placeholders(_scored(run, reported, results)))
    return runs


def _notes(dope: Json, task: str) -> dict[str, Any]:
    penalties = (_for_task(dope, "penalties", task) or {}).items()
    notes = {
        "backend": _for_task(dope, "backend_note", task),
        "shipped_penalties": ", ".join(f"{name}={value}" for name, value in penalties),
    }
    return {name: note for name, note in notes.items() if note}


def _named_for_export(label: str, dope: Json) -> str:
    """To a run, an export is `rope`: the checkpoint as it is. Its row bears the method that it holds."""
    if not (export := dope.get("export")):
        return label
    method = export["method"]
    return f"{method}, exported" if label.partition(" (")[0] in ("rope", method) else label


def _for_task(dope: Json, key: str, task: str) -> Any:
    return dope[key].get(task) if isinstance(dope.get(key), Mapping) else None


def _directions(results: Json, task: str) -> dict[str, bool]:
    """Whether more is better, for each metric that says. lm-eval passes a "false" in quotes on as text."""
    listed = {str(own["metric"]): own.get("higher_is_better") for own in _metric_list(results, task)}
    found = {}
    for name, stated in (listed | (results.get("higher_is_better", {}).get(task) or {})).items():
        with suppress(ValueError):
            found[name] = _BOOLEAN.validate_python(stated)
    return found


def _metric_list(results: Json, task: str) -> list[Json]:
    return results["configs"][task].get("metric_list") or []


def _directed(run: Run, directions: dict[str, bool]) -> Run:
    own = run.metric.partition(",")[0]
    more = (known_directions() | directions).get(own, True if length_of(own) else None)
    others = {name: value for name, value in directions.items() if name != own and not length_of(name)}
    return replace(
        run,
        higher_is_better=more is not False,
        directions={} if run.kind.name else others,
        notes=run.notes | (guessed(run.metric) if more is None else {}),
    )


def _is_broken(value: Any) -> bool:
    """Whether a score, or a part of one, is NaN or infinite."""
    if isinstance(value, list | tuple):
        return any(map(_is_broken, value))
    value = value.item() if getattr(value, "shape", None) == () else value
    return isinstance(value, Real) and not math.isfinite(value)


def _number(value: Any) -> float | None:
    if hasattr(value, "item") and getattr(value, "shape", None) == ():
        value = value.item()
    return float(value) if isinstance(value, Real) and math.isfinite(value) else None


def _metric_name(metric: str, filter_name: str) -> str:
    return metric if filter_name == "none" else f"{metric},{filter_name}"


def _reported(entry: Json) -> dict[str, float]:
    """lm-eval's own figures for a task, from keys such as `acc,none`. One may be NaN or infinite."""
    found = {}
    for key, value in entry.items():
        metric, comma, filter_name = key.partition(",")
        is_number = _number(value) is not None or (_is_broken(value) and not isinstance(value, list | tuple))
        if comma and metric != "bypass" and not metric.endswith("_stderr") and is_number:
            found[_metric_name(metric, filter_name)] = float(value)
    return found


def _described(run: Run, results: Json) -> Run:
    """`run` with what shaped its prompts: options, split and tokenizer."""
    config = results["configs"][run.task]
    docs = [row["doc"] for row in (results.get("samples") or {}).get(run.task, ()) if is_ours(row["doc"])]
    if docs:
        options = json.loads(docs[0]["options"])
        owner = "id" if run.kind.pooled else "cluster"
        answers, questions = (
            {str(doc[owner]): doc[name] for doc in docs if doc.get(name)} for name in ("answer", "question")
        )
        run = replace(run, tokenizer=docs[0].get("tokenizer"), answers=answers, questions=questions)
    elif kind_of(run.task).name:
        given = {key: value for key, value in (config.get("metadata") or {}).items() if key in OPTION_NAMES}
        options = json.loads(Options.parse(given).to_json())
    else:
        options = {"num_fewshot": config.get("num_fewshot") or 0}
    if system := results.get("system_instruction"):
        options["system_instruction"] = digest(system)
    split = options.pop("split", None) or "test"
    defaults = {k: v for k, v in vars(Options()).items() if k not in _ALWAYS_RECORDED_OPTIONS}
    kept = {k: v for k, v in options.items() if k not in _UNRECORDED_OPTIONS and v != defaults.get(k)}
    return replace(run, split=split, options=public(dict(sorted(kept.items()))))


def _scored(run: Run, reported: Mapping[str, float], results: Json) -> Run:
    """`run` with its samples. A metric that is not their mean (perplexity, BLEU) stays a single figure."""
    rows, kind = (results.get("samples") or {}).get(run.task, ()), run.kind
    if run.stated_kind and kind.cluster != OTHER.cluster and any("cluster" not in row["doc"] for row in rows):
        raise DopeError(f"Each document of {run.task} must name its {kind.cluster} in a field `cluster`.")
    samples = _samples(rows, kind)
    if results["configs"][run.task].get("output_type", "generate_until") != "generate_until":
        samples = [replace(sample, reply="") for sample in samples]  # a log-likelihood is logged as text
    broken = {name for name, value in reported.items() if _is_broken(value)}
    unscored = {
        _sample(row, kind).id: name
        for row in rows
        for metric, value in row.items()
        if (name := _metric_name(metric, row.get("filter", "none"))) in broken and _is_broken(value)
    }
    counts = results.get("n-samples", {}).get(run.task, {})
    # lm-eval counts the documents of the metric that has the most.
    held = max(Counter(name for s in samples for name in s.metrics).values(), default=len(samples))
    if samples and counts.get("effective", held) not in (held, len(samples)):
        raise DopeError(
            f"{run.task} was scored on {counts['effective']} documents, but its samples hold {len(samples)}. "
            "Restore the samples or run the task again."
        )
    summary = {k: v for k, v in reported.items() if k not in broken and not _is_mean(k, v, samples, kind)}
    if samples and run.metric in summary and kind_of(run.task).name:
        raise DopeError(
            f"The samples of {run.task} do not average to its reported {run.metric}. "
            "Restore the files or run the task again."
        )
    kept = [name for name in reported if name not in summary or length_of(name)]
    # The other documents still give a mean, but not another kind of figure.
    unusual = {own["metric"] for own in _metric_list(results, run.task) if own.get("aggregation") != "mean"}
    means = {name for name in unscored.values() if name.partition(",")[0] not in unusual}
    kept = [name for name in kept if name not in broken or name in means]
    return replace(
        run,
        unscored=unscored or ({"": run.metric} if run.metric in broken else {}),
        total=counts.get("original"),
        summary=summary,
        count=counts.get("effective") if summary else None,
        samples=tuple(replace(s, metrics={k: s.metrics[k] for k in kept if k in s.metrics}) for s in samples),
    )


def _is_mean(name: str, value: float, samples: list[Sample], kind: Kind) -> bool:
    if kind.skills:
        samples = [sample for sample in samples if name in sample.metrics]
    if not samples or any(name not in sample.metrics for sample in samples):
        return False
    return math.isclose(math.fsum(s.metrics[name] for s in samples) / len(samples), value, abs_tol=1e-6)


def _samples(rows: Any, kind: Kind) -> list[Sample]:
    """A sample for each document, in the task's order. lm-eval logs a document once for each filter."""
    by_document: dict[int, Sample] = {}
    for row in rows:
        sample = by_document.setdefault(row["doc_id"], _sample(row, kind))
        for metric in row.get("metrics") or row:
            if (value := _number(row.get(metric))) is not None:
                sample.metrics[_metric_name(metric, row.get("filter", "none"))] = value
    return [by_document[index] for index in sorted(by_document)]


def _sample(row: Json, kind: Kind) -> Sample:
    reply = row.get("resps")
    ours = is_ours(doc := row["doc"])
    # A packed document's reply is followed by its log-likelihood.
    while isinstance(reply, list | tuple) and reply and (ours or len(reply) == 1):
        reply = reply[0]
    text, prompt = reply if isinstance(reply, str) else "", row["prompt_hash"][:12]
    if ours and doc.get("answer") == "":  # Nothing was asked, and lm-eval logs a log-likelihood as text.
        text = ""
    if not ours:
        # For a choice task lm-eval hashes only the context, so the document's hash is mixed in.
        name, prompt = str(row["doc_id"]), digest(row["prompt_hash"] + row.get("doc_hash", ""))
        cluster = str(doc.get("cluster", name)) if kind.name else name
        return Sample(id=name, cluster=cluster, prompt=prompt, metrics={}, reply=text)
    return Sample(
        id=str(doc.get("id", row["doc_id"])),
        cluster=str(doc["cluster"]),
        depth=doc.get("depth"),
        length=doc.get("length"),
        prompt=prompt,
        metrics={},
        reply=text,
        ending=doc.get("ending"),
    )


# Read what `lm_eval --output_path` wrote: a results file and the samples files beside it.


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
