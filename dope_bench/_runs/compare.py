"""Whether two runs may be set against each other. Each function gives the reason why not, or None."""

from collections.abc import Mapping
from typing import Any

from dope_bench._prompts.contents import FILE_OPTIONS
from dope_bench._runs.metrics import is_by_length
from dope_bench._runs.run import Model, Run
from dope_bench._runs.sinks import tokens_of

# A backend that reserves a token or two of its window has not cut anything: prompts leave a buffer.
_WINDOW_SLACK = 64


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
    elif documents(a) <= documents(b) or documents(b) <= documents(a):
        return None
    return f"other content in its {' or '.join(own)} file" if own else None


def other_options(a: Run, b: Run) -> str | None:
    """Differences in the task's options. A file whose content is known may have any name."""
    hashed = a.files.keys() & b.files.keys()
    first, second = ({k: v for k, v in run.options.items() if k not in hashed} for run in (a, b))
    return _differences(first, second) or None


def documents(run: Run) -> set[str]:
    return {sample.id for sample in run.samples + run.unranked}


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
    if not (window := run.model.max_length):
        return None
    if window + _WINDOW_SLACK < (longest := run.length):
        return f"prompts were cut: the backend's window was {window:,} tokens and the task needs {longest:,}"
    return None


def _other_recipe(a: Run, b: Run) -> str | None:
    """What, among the things that shape prompts, differs."""
    if differing := tokens_of(a, b):
        return "the sink token {}, not {}".format(*differing)
    if options := other_options(a, b):
        return options
    if a.tokenizer and b.tokenizer and a.tokenizer != b.tokenizer:
        return "another tokenizer"
    if a.chat_template != b.chat_template:
        return (
            "another chat template" if a.chat_template and b.chat_template else "only one has a chat template"
        )
    return None


def _differences(a: Mapping[str, Any], b: Mapping[str, Any]) -> str:
    keys = [key for key in {**a, **b} if a.get(key) != b.get(key)]
    return "; ".join(f"{key}={a.get(key, 'default')!r}, not {b.get(key, 'default')!r}" for key in keys)
