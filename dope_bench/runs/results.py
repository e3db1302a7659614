"""Turn an lm-eval result, from any backend and any task, into runs. No plug-in is ever loaded here."""

import hashlib
import json
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from numbers import Real
from statistics import fmean
from typing import Any

from dope_bench.arguments import parse
from dope_bench.errors import DopeError
from dope_bench.kinds import OTHER, kind_of, known_directions
from dope_bench.prompts.documents import is_ours
from dope_bench.prompts.options import OPTION_NAMES, Options
from dope_bench.runs import migrate
from dope_bench.runs.compare import has_sinks
from dope_bench.runs.labels import label_for, model_name, public, public_settings, with_details
from dope_bench.runs.metrics import length_of, with_direction, without_placeholders
from dope_bench.runs.run import Model, Run, Sample

Json = Mapping[str, Any]

_DOPE_FORMAT = 1
_SOURCES = ("pretrained", "model", "path", "engine")
_VARIANTS = ("revision", "subfolder", "gguf_file", "peft", "delta", "lora_local_path")
# Arguments that decide where and how fast a model runs, or that a run records elsewhere.
_MACHINERY = re.compile(
    r"(max_)?batch_size|device(_map)?|parallelize|max_\w*memory\w*|offload_folder|cache_dir|trust_remote_code"
    r"|\w+_parallel_size|[td]p_size|gpu_memory_utilization|enforce_eager|swap_space|num_concurrent|max_retries"
    r"|timeout|draft_tokens|(torch_)?dtype|tokenize\w+|max_length|max_model_len|context_length"
)
# These say how much is scored or where data lies, and change no prompt. The sink token has its own field.
_UNRECORDED_OPTIONS = ("math_dir", "haystacks", "likelihood", "sink_token")
# File names hash the options, so any newer option is recorded only where it is not at its default.
_ALWAYS_RECORDED_OPTIONS = ("data_seed", "sink_tokens")


def runs_from_results(results: Json, label: str | None = None, chat_template: str | None = None) -> list[Run]:
    """One run for each task of a `simple_evaluate` result; groups are left out.

    `chat_template` is the template that was applied, which only lm-eval's command writes into a result.
    """
    config = results.get("config") or {}
    dope, args = config.get("dope") or {}, _model_args(config)
    if dope.get("format", _DOPE_FORMAT) > _DOPE_FORMAT:
        raise DopeError("These results were written by a newer dope-bench. Upgrade dope-bench to read them.")
    model, settings = _model(config, args, results.get("max_length")), settings_of(dope)
    label = label or _label(model, settings, args)
    # An export runs as `rope`, but its row is named for the method that it holds.
    if (export := dope.get("export")) and label.partition(" (")[0] in ("rope", export["method"]):
        label = f"{export['method']}, exported"
    plugins = {
        name: {key: public(str(record[key])) for key in ("file", "sha256") if record.get(key)}
        for name, record in (dope.get("plugins") or {}).items()
    }
    template = chat_template or results.get("chat_template")
    runs = []
    for task, task_config in results["configs"].items():
        if not (reported := _reported(results["results"].get(task, {}))):
            continue
        metadata, rows = task_config.get("metadata") or {}, (results.get("samples") or {}).get(task, ())
        own = {key: by_task.get(task) for key, by_task in dope.items() if isinstance(by_task, Mapping)}
        penalties = ", ".join(f"{name}={value}" for name, value in (own.get("penalties") or {}).items())
        kind = kind_of(task, task_config)
        run = Run(
            label=label,
            task=task,
            task_version=str(results.get("versions", {}).get(task, "")),
            scores_as=tuple(map(str, metadata.get("scores_as", ()))),
            model=model,
            settings=settings,
            plugins=plugins,
            heads=tuple(own.get("heads") or ()),
            targets=tuple(own.get("targets") or ()),
            files=metadata.get("file_hashes", {}),
            chat_template=_digest(template) if template else None,
            generation=json.loads(json.dumps(task_config.get("generation_kwargs") or {}, default=str)),
            package_version=dope.get("version"),
            processors=tuple(map(str, own.get("processors") or ())),
            notes={"shipped_penalties": penalties} if penalties else {},
            metric=kind.ranks if kind.ranks in reported else next(iter(reported)),
            stated_kind=None if kind == kind_of(task) else kind,
        )
        run = _with_options(_with_directions(run, results), rows, task_config, results)
        if has_sinks(run) and (token := metadata.get("sink_token")):
            earlier = metadata.get("version_1_sink_token", token)
            sinks = {"token": token} | (own.get("sinks") or {})
            run = replace(run, sinks=sinks if earlier == token else sinks | {"version_1": earlier})
        run = migrate.with_unrecorded_sinks(run, (results.get("tokenizer_bos_token") or [None])[0])
        counts = results.get("n-samples", {}).get(task, {})
        runs.append(without_placeholders(_with_scores(run, rows, task_config, reported, counts)))
    return runs


def settings_of(dope: Json) -> dict[str, Any]:
    """The settings that the method reads, from a result's `config.dope`."""
    if not dope:
        return {}
    settings = dict(dope.get("read") or migrate.settings_read_by_0_1(dope))
    if length := dope.get("train_length"):
        settings["train_length"] = length
        derived = {"chunk_size": 3 * length // 4, "local_window": length // 8}
        if "dca" in (settings["method"], settings.get("base")):
            settings |= {name: None for name, value in derived.items() if settings.get(name) == value}
    return public_settings(settings)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]


def _model_args(config: Json) -> Json:
    given = config.get("model_args") or {}
    if isinstance(given, str):
        return {k.strip(): v.strip() for k, _, v in (a.partition("=") for a in given.split(",")) if v}
    return given


def _model(config: Json, args: Json, max_length: object) -> Model:
    dope = config.get("dope") or {}
    source = next((args[key] for key in _SOURCES if args.get(key)), config.get("model"))
    names = [dope.get("pretrained") or source or "model", args.get("peft"), args.get("delta")]
    dtype = str(dope.get("dtype") or config.get("model_dtype") or args.get("dtype") or "auto")
    known = {*_SOURCES, *_VARIANTS, *OPTION_NAMES, *dope, *dope.get("read", ())}
    model = Model(
        name="+".join(model_name(str(name)) for name in names if name),
        id=dope.get("model_id"),
        backend=dope.get("backend", "dope"),
        dtype=None if dtype == "auto" else dtype.removeprefix("torch."),
        args=public({k: v for k, v in sorted(args.items()) if not (k in known or _MACHINERY.fullmatch(k))}),
    )
    if dope:
        return model
    origin = [str(source).rstrip("/\\"), *(f"{key}={args[key]}" for key in _VARIANTS if args.get(key))]
    return replace(
        model,
        origin=_digest(" ".join(origin)),
        backend=public(config.get("model") or "unknown"),
        max_length=max_length if isinstance(max_length, int) else None,
    )


def _label(model: Model, settings: Json, args: Json) -> str:
    if not settings:
        return with_details(model.backend, [f"{key}={value}" for key, value in model.args.items()])
    # A result always states the training length; it is worth a mention only if the user set it.
    return label_for({**settings, "train_length": args.get("train_length") and settings["train_length"]})


def _with_directions(run: Run, results: Json) -> Run:
    """`run` with whether more is better, for each metric whose task says so."""
    listed = results["configs"][run.task].get("metric_list") or ()
    stated = {str(own["metric"]): own.get("higher_is_better") for own in listed}
    directions = {}
    for name, value in (stated | (results.get("higher_is_better", {}).get(run.task) or {})).items():
        with suppress(DopeError):
            directions[name] = parse(bool, value)  # lm-eval passes on a "false" in quotes as text.
    if kind := run.stated_kind:
        scales = {k: replace(v, higher_is_better=directions.get(k, True)) for k, v in kind.metrics.items()}
        run = replace(run, stated_kind=replace(kind, metrics=scales))
    elif not run.kind.name:
        others = {
            k: v for k, v in directions.items() if k != run.metric.partition(",")[0] and not length_of(k)
        }
        run = replace(run, directions=others)
    own = run.metric.partition(",")[0]
    by_length = {own: True} if length_of(own) else {}  # RULER states a direction for 4096 alone.
    return with_direction(run, known_directions() | by_length | directions)


def _with_options(run: Run, rows: Sequence[Json], config: Json, results: Json) -> Run:
    """`run` with what shaped its prompts: options, split and tokenizer, and its questions and answers."""
    if docs := [row["doc"] for row in rows if is_ours(row["doc"])]:
        options, owner = json.loads(docs[0]["options"]), "id" if run.kind.pooled else "cluster"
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
        options["system_instruction"] = _digest(system)
    split = options.pop("split", None) or "test"
    defaults = {k: v for k, v in vars(Options()).items() if k not in _ALWAYS_RECORDED_OPTIONS}
    kept = {k: v for k, v in options.items() if k not in _UNRECORDED_OPTIONS and v != defaults.get(k)}
    return replace(run, split=split, options=public(dict(sorted(kept.items()))))


def _number(value: Any) -> float | None:
    """A Python, NumPy or torch scalar as a float, which may be NaN or infinite; anything else as None."""
    value = value.item() if getattr(value, "shape", None) == () else value
    return float(value) if isinstance(value, Real) else None


def _is_finite(value: Any) -> bool:
    """False if a score, or a part of one, is NaN or infinite."""
    return (
        all(map(_is_finite, value)) if isinstance(value, list | tuple) else math.isfinite(_number(value) or 0)
    )


def _reported(entry: Json) -> dict[str, float]:
    """lm-eval's own figures for a task, from keys such as `acc,none` and `acc,some_filter`."""
    found = {}
    for key, value in entry.items():
        metric, comma, _ = key.partition(",")
        if comma and metric != "bypass" and not metric.endswith("_stderr") and _number(value) is not None:
            found[key.removesuffix(",none")] = float(value)
    return found


def _with_scores(run: Run, rows: Sequence[Json], config: Json, reported: Json, counts: Json) -> Run:
    """`run` with its samples. A metric that is not their mean (perplexity, BLEU) goes into `summary`."""
    finite = {name: value for name, value in reported.items() if math.isfinite(value)}
    by_document: dict[int, Sample] = {}
    unscored = {}
    for row in rows:  # lm-eval logs a document once for each filter.
        sample = by_document.setdefault(row["doc_id"], _sample(run, row, config))
        for metric in row.get("metrics") or row:
            name, value = f"{metric},{row.get('filter', 'none')}".removesuffix(",none"), row.get(metric)
            if _is_finite(value) and (number := _number(value)) is not None:
                sample.metrics[name] = number
            elif not _is_finite(value) and name in reported and name not in finite:
                unscored[sample.id] = name
    samples = [by_document[index] for index in sorted(by_document)]
    summary = {name: value for name, value in finite.items() if not _is_mean(run, samples, name, value)}

    # lm-eval counts the documents of the metric that has the most.
    held = max(Counter(name for s in samples for name in s.metrics).values(), default=len(samples))
    fix = "Restore the files, or run the task again."
    if samples and (count := counts.get("effective", held)) not in (held, len(samples)):
        raise DopeError(
            f"{run.task} was scored on {count} documents, but its samples hold {len(samples)}. {fix}"
        )
    if samples and run.metric in summary and kind_of(run.task).name:
        raise DopeError(f"The samples of {run.task} do not average to its reported {run.metric}. {fix}")

    # Where a document's score is no number, the others still give a mean, but no other kind of figure.
    not_means = {own["metric"] for own in config.get("metric_list") or () if own.get("aggregation") != "mean"}
    means = {name for name in unscored.values() if name.partition(",")[0] not in not_means}
    means |= {name for name in finite if name not in summary or length_of(name)}
    kept = [name for name in reported if name in means]
    return replace(
        run,
        unscored=unscored or ({} if run.metric in finite else {"": run.metric}),
        total=counts.get("original"),
        summary=summary,
        count=counts.get("effective") if summary else None,
        samples=tuple(replace(s, metrics={k: s.metrics[k] for k in kept if k in s.metrics}) for s in samples),
    )


def _is_mean(run: Run, samples: list[Sample], name: str, reported: float) -> bool:
    values = [sample.metrics[name] for sample in samples if name in sample.metrics]
    complete = values and (run.kind.skills or len(values) == len(samples))  # A skill has its own documents.
    return bool(complete) and math.isclose(fmean(values), reported, abs_tol=1e-6)


def _sample(run: Run, row: Json, config: Json) -> Sample:
    """A logged document, with no metrics yet."""
    ours, reply = is_ours(doc := row["doc"]), row.get("resps")
    # A reply to one of our documents may be followed by its log-likelihood.
    while isinstance(reply, list | tuple) and reply and (ours or len(reply) == 1):
        reply = reply[0]
    # Where no reply was asked for, lm-eval logs a log-likelihood as text.
    asked = config.get("output_type", "generate_until") == "generate_until"
    text = reply if isinstance(reply, str) and asked and not (ours and doc.get("answer") == "") else ""
    if run.stated_kind and run.kind.cluster != OTHER.cluster and "cluster" not in doc:
        raise DopeError(f"Each document of {run.task} must name its {run.kind.cluster} in a field `cluster`.")
    if ours:
        name, prompt = str(doc.get("id", row["doc_id"])), row["prompt_hash"][:12]
        place = {key: doc.get(key) for key in ("depth", "length", "ending")}
    else:  # For a choice task lm-eval hashes only the context, so the document's hash is mixed in.
        name, prompt, place = str(row["doc_id"]), _digest(row["prompt_hash"] + row.get("doc_hash", "")), {}
    if ours and "positions" in doc:  # Each request scored the tokens from one position to the next.
        stretches = zip(pairwise(doc["positions"]), row["resps"], strict=True)
        place["curve"] = tuple((end, -float(own[0][0]) / (end - start)) for (start, end), own in stretches)
    cluster = str(doc.get("cluster", name)) if ours or run.kind.name else name
    return Sample(id=name, cluster=cluster, prompt=prompt, metrics={}, reply=text, **place)
