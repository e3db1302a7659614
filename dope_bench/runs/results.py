"""Turn an lm-eval result, from any backend and any suite, into runs."""

import hashlib
import json
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from dope_bench.errors import DopeError
from dope_bench.prompts.options import OPTION_NAMES, Options
from dope_bench.runs.labels import label_for, model_name, public, with_details
from dope_bench.runs.run import Model, Run, Sample
from dope_bench.settings import SETTING_NAMES, Settings

Json = Mapping[str, Any]

_DOPE_FORMAT = 1
_PRIMARY = {"nih_": "recall", "micl_": "acc"}
_SOURCES = ("pretrained", "model", "path", "engine")
_WEIGHTS = (*_SOURCES, "revision", "subfolder", "gguf_file", "peft", "delta", "lora_local_path")
# Arguments that decide where and how fast a model runs, or that a run records elsewhere.
_MACHINERY = re.compile(
    r"(max_)?batch_size|device(_map)?|parallelize|max_\w*memory\w*|offload_folder|cache_dir|trust_remote_code"
    r"|\w+_parallel_size|[td]p_size|gpu_memory_utilization|enforce_eager|swap_space|num_concurrent|max_retries"
    r"|timeout|(torch_)?dtype|tokenize\w+|max_length|max_model_len|context_length"
)


def runs_from_results(results: Json, label: str | None = None, chat_template: str | None = None) -> list[Run]:
    """One run for each task of a `simple_evaluate` result; groups are left out.

    `chat_template` is the template that was applied, which only lm-eval's command writes into a result.
    """
    config = results.get("config") or {}
    dope = config.get("dope") or {}
    if dope.get("format", _DOPE_FORMAT) > _DOPE_FORMAT:
        raise DopeError("These results were written by a newer dope-bench. Upgrade dope-bench to read them.")
    model, settings = _model(results), _settings(dope)
    template = chat_template or results.get("chat_template")
    runs = []
    for task, task_config in results["configs"].items():
        if not (reported := _reported(results["results"].get(task, {}))):
            continue
        run = Run(
            label=label or _label(model, settings, _model_args(config)),
            task=task,
            task_version=str(results.get("versions", {}).get(task, "")),
            model=model,
            settings=settings,
            heads=tuple(_for_task(dope.get("heads"), task)),
            targets=tuple(_for_task(dope.get("targets"), task)),
            chat_template=_digest(template) if template else None,
            generation=json.loads(json.dumps(task_config.get("generation_kwargs") or {}, default=str)),
            package_version=dope.get("version"),
            metric=_primary(task, reported),
        )
        runs.append(_scored(_described(run, results), reported, results))
    return runs


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]


def _for_task(by_task: Any, task: str) -> list[Any]:
    return list(by_task.get(task) or ()) if isinstance(by_task, Mapping) else []


def _model_args(config: Json) -> dict[str, Any]:
    given = config.get("model_args") or {}
    if isinstance(given, str):
        return {k.strip(): v.strip() for k, _, v in (a.partition("=") for a in given.split(",")) if v}
    return dict(given)


def _model(results: Json) -> Model:
    config = results.get("config") or {}
    dope, args = config.get("dope") or {}, _model_args(config)
    given = next((args[key] for key in _SOURCES if args.get(key)), None)
    name = model_name(str(dope.get("pretrained") or given or config.get("model") or "model"))
    name += "".join(f"+{model_name(str(args[key]))}" for key in ("peft", "delta") if args.get(key))
    dtype = str(dope.get("dtype") or config.get("model_dtype") or args.get("dtype") or "auto")
    skipped = {*_WEIGHTS, *OPTION_NAMES, *dope}
    further = {k: v for k, v in sorted(args.items()) if k not in skipped and not _MACHINERY.fullmatch(k)}
    model = Model(
        name=name,
        id=dope.get("model_id"),
        dtype=None if dtype == "auto" else dtype.removeprefix("torch."),
        args=public(further),
    )
    if dope:
        return model
    origin = [str(given or config.get("model")).rstrip("/\\")]
    origin += [f"{key}={args[key]}" for key in _WEIGHTS if key not in _SOURCES and args.get(key)]
    limit = results.get("max_length")
    return replace(
        model,
        origin=_digest(" ".join(origin)),
        backend=public(config.get("model") or "unknown"),
        max_length=limit if isinstance(limit, int) else None,
    )


def _settings(dope: Json) -> dict[str, Any]:
    """The settings that the method reads. In `config.dope`, `heads` holds the heads that were used."""
    if not dope:
        return {}
    given = {name: dope[name] for name in SETTING_NAMES if name != "heads" and dope.get(name) is not None}
    if dope.get("named_heads"):
        given["heads"] = dope["named_heads"]
    if length := given.get("train_length"):
        derived = {"chunk_size": 3 * length // 4, "local_window": length // 8}
        given = {name: value for name, value in given.items() if derived.get(name) != value}
    calibration = given.pop("calibration", Settings.calibration)  # a file need not exist on this machine
    return public(replace(Settings.parse(given), calibration=calibration).relevant())


def _label(model: Model, settings: Json, given: Json) -> str:
    if settings:
        # A result always states the training length; it is worth a mention only if the user set it.
        return label_for({**settings, "train_length": given.get("train_length") and settings["train_length"]})
    return with_details(model.backend, [f"{key}={value}" for key, value in model.args.items()])


def _number(value: Any) -> float | None:
    if hasattr(value, "item") and getattr(value, "shape", None) == ():
        value = value.item()
    return float(value) if isinstance(value, Real) and math.isfinite(value) else None


def _metric_name(metric: str, filter_name: str) -> str:
    return metric if filter_name == "none" else f"{metric},{filter_name}"


def _reported(entry: Json) -> dict[str, float]:
    """lm-eval's own figures for a task, from keys such as `acc,none`."""
    found = {}
    for key, value in entry.items():
        metric, comma, filter_name = key.partition(",")
        if comma and metric != "bypass" and not metric.endswith("_stderr") and _number(value) is not None:
            found[_metric_name(metric, filter_name)] = float(value)
    return found


def _primary(task: str, reported: Mapping[str, float]) -> str:
    ours = (metric for prefix, metric in _PRIMARY.items() if task.startswith(prefix) and metric in reported)
    return next(ours, next(iter(reported)))


def _is_ours(doc: Any) -> bool:
    return isinstance(doc, Mapping) and {"id", "cluster", "kind", "options"} <= doc.keys()


def _described(run: Run, results: Json) -> Run:
    """`run` with what shaped its prompts: options, split and tokenizer."""
    config = results["configs"][run.task]
    docs = [row["doc"] for row in (results.get("samples") or {}).get(run.task, ()) if _is_ours(row["doc"])]
    if docs:
        options = json.loads(docs[0]["options"])
        answers = {str(doc["cluster"]): doc["answer"] for doc in docs if doc["kind"] == "nih"}
        run = replace(run, tokenizer=docs[0].get("tokenizer"), answers=answers)
    elif run.task.startswith(tuple(_PRIMARY)):
        given = {key: value for key, value in (config.get("metadata") or {}).items() if key in OPTION_NAMES}
        options = json.loads(Options.parse(given).to_json())
    else:
        options = {"num_fewshot": config.get("num_fewshot") or 0}
    if system := results.get("system_instruction"):
        options["system_instruction"] = _digest(system)
    options.pop("math_dir", None)
    split = options.pop("split", None) or "test"
    return replace(
        run, split=split, options=public({k: v for k, v in sorted(options.items()) if v is not None})
    )


def _scored(run: Run, reported: Mapping[str, float], results: Json) -> Run:
    """`run` with its samples. A metric that is not their mean (perplexity, BLEU) stays a single figure."""
    samples = _samples((results.get("samples") or {}).get(run.task, ()))
    counts = results.get("n-samples", {}).get(run.task, {})
    if samples and len(samples) != counts.get("effective", len(samples)):
        raise DopeError(
            f"{run.task} was scored on {counts['effective']} documents, but its samples hold {len(samples)}. "
            "Restore the samples or run the task again."
        )
    summary = {name: value for name, value in reported.items() if not _is_mean(name, value, samples)}
    if samples and run.metric in summary and run.task.startswith(tuple(_PRIMARY)):
        raise DopeError(
            f"The samples of {run.task} do not average to its reported {run.metric}. "
            "Restore the files or run the task again."
        )
    kept = [name for name in reported if name not in summary]
    directions = results.get("higher_is_better", {}).get(run.task) or {}
    return replace(
        run,
        higher_is_better=directions.get(run.metric.partition(",")[0]) is not False,
        total=counts.get("original"),
        summary=summary,
        count=counts.get("effective") if summary else None,
        samples=tuple(replace(s, metrics={name: s.metrics[name] for name in kept}) for s in samples),
    )


def _is_mean(name: str, value: float, samples: list[Sample]) -> bool:
    if not samples or any(name not in sample.metrics for sample in samples):
        return False
    return math.isclose(math.fsum(s.metrics[name] for s in samples) / len(samples), value, abs_tol=1e-6)


def _samples(rows: Any) -> list[Sample]:
    """A sample for each document, in the task's order. lm-eval logs a document once for each filter."""
    by_document: dict[int, Sample] = {}
    for row in rows:
        sample = by_document.setdefault(row["doc_id"], _sample(row))
        for metric in row.get("metrics") or row:
            if (value := _number(row.get(metric))) is not None:
                sample.metrics[_metric_name(metric, row.get("filter", "none"))] = value
    return [by_document[index] for index in sorted(by_document)]


def _sample(row: Json) -> Sample:
    reply = row.get("resps")
    while isinstance(reply, list | tuple) and len(reply) == 1:
        reply = reply[0]
    text, prompt = reply if isinstance(reply, str) else "", row["prompt_hash"][:12]
    if not _is_ours(doc := row["doc"]):
        # For a choice task lm-eval hashes only the context, so the document's hash is mixed in.
        name, prompt = str(row["doc_id"]), _digest(row["prompt_hash"] + row.get("doc_hash", ""))
        return Sample(id=name, cluster=name, prompt=prompt, metrics={}, reply=text)
    return Sample(
        id=str(doc["id"]),
        cluster=str(doc["cluster"]),
        depth=doc.get("depth"),
        length=doc.get("length"),
        prompt=prompt,
        metrics={},
        reply=text,
    )
