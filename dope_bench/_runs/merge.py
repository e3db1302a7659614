"""Join the copies and the shards of a run."""

import json
from collections.abc import Iterable
from dataclasses import replace

from dope_bench._runs.compare import (
    documents,
    other_documents,
    other_files,
    other_model,
    other_options,
    other_protocol,
)
from dope_bench._runs.metrics import lengths
from dope_bench._runs.run import UNKNOWN_PROCESSOR, Run

# In half precision a smooth score moves a little with the batch that it was computed in.
_ROUNDING = 0.02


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
        samples[sample.id] = replace(sample, metrics=before.metrics | sample.metrics)
    grew = len(samples) > len(later.samples)
    return replace(
        later,
        samples=tuple(samples.values()),
        total=max(earlier.total or 0, later.total or 0) or None,
        summary={} if grew else later.summary,
        targets=tuple(dict.fromkeys(earlier.targets + later.targets)),
        processors=_processors(earlier, later) if grew else later.processors,
        files=later.files or earlier.files,
        unscored={k: v for k, v in earlier.unscored.items() if k not in documents(later)} | later.unscored,
        answers=earlier.answers | later.answers,
        questions=earlier.questions | later.questions,
        notes=earlier.notes | later.notes,
    )


def _processors(*runs: Run) -> tuple[str, ...]:
    if not any(run.processors for run in runs):
        return ()
    return tuple(sorted({name for run in runs for name in run.processors or (UNKNOWN_PROCESSOR,)}))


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
