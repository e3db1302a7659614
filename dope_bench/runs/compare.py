"""Whether two runs can be compared, and merging a run's copies and shards.

Each `other_*` function says how its first argument differs from its second, or gives None.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from dope_bench.kinds import kind_of
from dope_bench.prompts.options import FILE_OPTIONS
from dope_bench.runs.metrics import is_by_length, lengths
from dope_bench.runs.run import UNKNOWN_PROCESSOR, Model, Run

_WINDOW_SLACK = (
    64  # A backend that reserves a token or two of its window cuts nothing: prompts leave a buffer.
)
_ROUNDING = 0.02  # In half precision a smooth score moves a little with the batch that it was computed in.


def other_model(a: Model, b: Model) -> str | None:
    """Fingerprints decide where both have one; otherwise name, dtype and origin."""
    if a.dtype and b.dtype and a.dtype != b.dtype:
        return f"dtype {a.dtype}, not {b.dtype}"
    if a.id and b.id:
        return None if a.id == b.id else "other weights"
    if a.name != b.name:
        return f"model {a.name}, not {b.name}"
    if a.origin and b.origin and a.origin != b.origin:
        return "weights from another folder or revision"
    return None


def other_scorer(a: Run, b: Run) -> bool:
    """Whether the two versions of the task may score one reply differently."""
    return not {a.task_version, *a.scores_as} & {b.task_version, *b.scores_as}


def other_protocol(a: Run, b: Run) -> str | None:
    """Differences in how `a` was asked and scored, judged on the documents that both have."""
    if a.split == b.split and other_scorer(a, b):
        return f"task version {a.task_version}, not {b.task_version}"
    return other_requests(a, b)


def other_requests(a: Run, b: Run) -> str | None:
    """Like `other_protocol`, whatever the task's version: replies to equal requests can be scored again."""
    if a.split != b.split:
        return f"the {a.split} split, not {b.split}"
    if a.metric != b.metric and not (is_by_length(a) and is_by_length(b)):
        return f"the metric {a.metric}, not {b.metric}"
    if a.generation != b.generation:
        return f"other generation settings ({_differences(a.generation, b.generation)})"
    theirs = {sample.id: sample.prompt for sample in b.samples}
    same = [sample.prompt == theirs[sample.id] for sample in a.samples if sample.id in theirs]
    if same and all(same):
        return None
    cause = _other_recipe(a, b)
    return f"other prompts ({cause})" if cause else "other prompts" if same else None


def other_files(a: Run, b: Run) -> str | None:
    """Differences in what the user's files held. A run with no hashes is told by its documents."""
    own = [name for name in FILE_OPTIONS if name in a.options and name in b.options]
    if a.files and b.files:
        own = [name for name in own if a.files.get(name) != b.files.get(name)]
    elif a.ids <= b.ids or b.ids <= a.ids:
        return None
    return f"other content in its {' or '.join(own)} file" if own else None


def other_options(a: Run, b: Run) -> str | None:
    """Differences in the task's options. A file whose content is known may have any name."""
    hashed = a.files.keys() & b.files.keys()
    first, second = ({k: v for k, v in run.options.items() if k not in hashed} for run in (a, b))
    return _differences(first, second) or None


def other_documents(a: Run, b: Run) -> str | None:
    """Differences in which documents were scored."""
    if a.size != b.size:
        return f"{a.size} documents, not {b.size}"
    if a.samples and b.samples and {s.id for s in a.samples} != {s.id for s in b.samples}:
        return "other documents"
    return None


def unverified(a: Run, b: Run) -> str | None:
    """Prompts can be shown equal only from samples."""
    if bool(a.samples) == bool(b.samples):
        return None
    whose = "the other's" if a.samples else "its"
    return f"{whose} samples were not logged, so the prompts cannot be compared (use --log_samples)"


def truncation(run: Run) -> str | None:
    """A warning if the backend's window was shorter than the task: such backends cut prompts silently."""
    if (window := run.model.max_length) and window + _WINDOW_SLACK < (longest := run.length):
        return f"prompts were cut: the backend's window was {window:,} tokens and the task needs {longest:,}"
    return None


def has_sinks(run: Run) -> bool:
    """Whether the run's prompts hold sink tokens."""
    return bool(kind_of(run.task).clean_twin(run.task)) and run.options.get("sink_tokens") != 0


def tokens_of(a: Run, b: Run) -> tuple[str, str] | None:
    """Two runs' sink tokens, if known to differ. If one recorded none, the other's `version_1` tells."""
    if not (has_sinks(a) and has_sinks(b)) or (a.tokenizer and b.tokenizer and a.tokenizer != b.tokenizer):
        return None
    first, second = (
        own.sinks.get("token") or other.sinks.get("version_1", other.sinks.get("token"))
        for own, other in ((a, b), (b, a))
    )
    return (first, second) if first and second and first != second else None


def _other_recipe(a: Run, b: Run) -> str | None:
    """What, among the things that shape prompts, differs."""
    if differing := tokens_of(a, b):
        return "the sink token {}, not {}".format(*differing)
    if options := other_options(a, b):
        return options
    if a.tokenizer and b.tokenizer and a.tokenizer != b.tokenizer:
        return "another tokenizer"
    return "another chat template, or none" if a.chat_template != b.chat_template else None


def _differences(a: Mapping[str, Any], b: Mapping[str, Any]) -> str:
    keys = [key for key in {**a, **b} if a.get(key) != b.get(key)]
    return "; ".join(f"{key}={a.get(key, 'default')!r}, not {b.get(key, 'default')!r}" for key in keys)


def merge_runs(runs: Iterable[Run], *, keep_all: bool = False) -> list[Run]:
    """Runs of one method, model and protocol as one. Where two disagree, the later one stands, with a note.

    Later means by lm-eval's date; our own files have none and count as latest, in the order given.
    With `keep_all`, runs that disagree both stay.
    """
    merged: dict[str, list[Run]] = {}
    for run in sorted(runs, key=lambda run: (run.date is None, run.date or 0)):
        model = run.model
        key = [run.task, run.label, run.settings, run.sources, model.backend, model.args, model.max_length]
        alike = merged.setdefault(json.dumps(key, sort_keys=True), [])
        for index, earlier in enumerate(alike):
            if _same_experiment(run, earlier) and not (keep_all and _disagree(earlier, run)):
                alike[index] = _join(earlier, run)
                break
        else:
            alike.append(run)
    return [run for alike in merged.values() for run in alike]


def _same_experiment(a: Run, b: Run) -> bool:
    # `depths=3` and `depths=10` share some prompts, yet are not parts of one run.
    if (a.samples and b.samples and other_options(a, b)) or other_files(a, b):
        return False
    if lengths(a) != lengths(b) or (not (a.by_document and b.by_document) and a.size != b.size):
        return False
    return not (other_model(a.model, b.model) or other_protocol(a, b))


def _join(earlier: Run, later: Run) -> Run:
    if _disagree(earlier, later):
        note = f"replaces an earlier run that scored {earlier.score:.3f} on {earlier.size} documents"
        return replace(later, notes=later.notes | {"rerun": note})
    if not (earlier.by_document and later.by_document):
        return earlier if earlier.samples and not later.samples else later
    samples = {sample.id: sample for sample in earlier.samples}
    for sample in later.samples:
        before = samples.get(sample.id, sample)
        cost = sample.cost if any(sample.cost) else before.cost
        samples[sample.id] = replace(sample, metrics=before.metrics | sample.metrics, cost=cost)
    grew, processors = len(samples) > len(later.samples), later.processors
    if grew and (earlier.processors or later.processors):
        named = {name for run in (earlier, later) for name in run.processors or (UNKNOWN_PROCESSOR,)}
        processors = tuple(sorted(named))
    scored = later.ids
    return replace(
        later,
        samples=tuple(samples.values()),
        total=max(earlier.total or 0, later.total or 0) or None,
        summary={} if grew else later.summary,
        targets=tuple(dict.fromkeys(earlier.targets + later.targets)),
        processors=processors,
        files=later.files or earlier.files,
        unscored={k: v for k, v in earlier.unscored.items() if k not in scored} | later.unscored,
        answers=earlier.answers | later.answers,
        questions=earlier.questions | later.questions,
        notes=earlier.notes | later.notes,
    )


def _disagree(earlier: Run, later: Run) -> bool:
    if earlier.heads != later.heads:
        return True
    before = {sample.id: sample.metrics for sample in earlier.samples}
    pairs = [(before.get(sample.id, {}), sample.metrics) for sample in later.samples]
    if not (earlier.by_document and later.by_document and other_documents(earlier, later)):
        pairs += [(earlier.summary, later.scores), (earlier.scores, later.summary)]
    kind = later.kind
    return any(
        abs(old.get(name, value) - value) > (_ROUNDING if kind.metric(name).smooth else 1e-9)
        for old, new in pairs
        for name, value in new.items()
    )
