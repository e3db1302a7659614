"""Which of a run's metrics rank and gate it, and what is amiss with its scores and replies.

lm-eval's RULER tasks name a metric after each context length, and write -1 wherever a document or a whole run
was not at that length. Such a run has a score for each length that it ran, and -1 is none of them.
"""

import logging
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import fmean

from dope_bench.errors import DopeError, unknown
from dope_bench.kinds import Metric, known_directions
from dope_bench.runs.run import Run
from dope_bench.scoring.words import words

log = logging.getLogger(__name__)

GUESSED = "direction"  # the key of the note on a run whose file does not say which way its metric is better
FAULTS = {
    "no_words": "were empty",
    "hit_budget": "hit the token limit",
    "still_thinking": "were still thinking",
}
FIX_SCORER = "Fix the task's scorer, and run it again."


def length_of(metric: str) -> int:
    """The length that a metric such as `8192` or `8192,filter` is named after, else 0."""
    return int(found[1]) if (found := re.fullmatch(r"([1-9][0-9]{2,8})(,.+)?", metric)) else 0


def _real(metrics: dict[str, float]) -> dict[str, float]:
    return {name: value for name, value in metrics.items() if value != -1 or not length_of(name)}


def is_by_length(run: Run) -> bool:
    """Whether `run` is scored as RULER is: from 0 to 1, under a length's name, and each document at one."""
    if not length_of(run.metric):
        return False
    whole, *documents = (
        {length_of(name): value for name, value in _real(metrics).items() if length_of(name)}
        for metrics in (run.summary, *(sample.metrics for sample in run.samples))
    )
    bounded = all(0 <= value <= 1 for scores in (whole, *documents) for value in scores.values())
    return bounded and all(len(scores) <= 1 for scores in documents)


def lengths(run: Run) -> list[str]:
    """The metrics that are lengths, shortest first. None, unless the run is scored by length."""
    return sorted(filter(length_of, run.scores), key=length_of) if is_by_length(run) else []


def contest(run: Run) -> tuple[str, int]:
    """The task, and the length if it is scored by length. Runs that differ in this are never compared."""
    return run.task, length_of(run.metric) if is_by_length(run) else 0


def without_placeholders(run: Run) -> Run:
    """`run` with no -1 for a length, and its shortest length as its metric. Every reader applies this."""
    if not is_by_length(run):
        return run
    samples = tuple(replace(sample, metrics=_real(sample.metrics)) for sample in run.samples)
    real = replace(run, samples=samples, summary=_real(run.summary))
    if not (ran := lengths(real)):
        raise DopeError(f"{run.task} has no score: each of its lengths is marked -1, as not run.")
    partial = {name: real.scores[name] for name in ran if any(name not in s.metrics for s in samples)}
    summary = real.summary | partial
    return replace(real, metric=ran[0], summary=summary, count=run.count or (run.size if summary else None))


def with_direction(run: Run, directions: Mapping[str, bool]) -> Run:
    """`run` with the direction of its metric. If `directions` lacks it, a note says that it is a guess."""
    name = run.metric.partition(",")[0]
    notes = {key: note for key, note in run.notes.items() if key != GUESSED}
    if name not in directions:
        notes[GUESSED] = (
            f"its file does not say whether more {run.metric} is better, so the highest stands first"
        )
    return replace(run, higher_is_better=directions.get(name, True), notes=notes)


def known_metrics(names: Sequence[str], runs: Sequence[Run]) -> list[str]:
    """`names` as runs spell them. Refuses one that no run has, and warns of the tasks that have none."""
    chosen = list(dict.fromkeys(name.removesuffix(",none") for name in names))
    offered = [(run.task, name) for run in runs if chosen for name in run.scores]
    for name in chosen:
        if name not in (choices := dict.fromkeys(metric for _, metric in offered)):
            raise unknown("metric", name, choices)
    if others := sorted({task for task, _ in offered} - {task for task, name in offered if name in chosen}):
        log.warning(
            "These tasks have no %s, and keep their own metric: %s.", " or ".join(chosen), ", ".join(others)
        )
    return chosen


def by_metric(runs: Sequence[Run], chosen: Sequence[str] = (), rivals: Sequence[Run] = ()) -> list[Run]:
    """A copy of each run for each metric that counts: the `chosen` ones that it has, else its own.

    `rivals` are further runs that these will be compared with.
    """
    found = []
    for run in runs:
        own = lengths(run) or [run.metric]
        if is_by_length(run) and any(r.task == run.task and r.scores.keys() & chosen for r in runs):
            own = []  # another run of this task has the length that was asked for
        peers = [other for other in (*runs, *rivals) if other.task == run.task]
        metrics = [name for name in chosen if name in run.scores] or own
        found += [_on_its_documents(_ranked_by(run, metric, peers), peers) for metric in metrics]
    return found


def _ranked_by(run: Run, metric: str, peers: list[Run]) -> Run:
    if metric == run.metric or metric in lengths(run):
        return replace(run, metric=metric)
    directions = known_directions()
    for other in (*peers, run):
        directions |= {name: own.higher_is_better for name, own in other.kind.metrics.items()}
        directions |= other.directions
        if GUESSED not in other.notes:
            directions[other.metric.partition(",")[0]] = other.higher_is_better
    return with_direction(replace(run, metric=metric), directions)


def _on_its_documents(run: Run, peers: list[Run]) -> Run:
    """`run` without the documents that have no score under its metric, such as those of other lengths."""
    if run.kind.skills:
        return on_metric(run, run.metric) or run
    metric, own = run.metric, tuple(sample for sample in run.samples if run.metric in sample.metrics)
    if len(own) in (0, len(run.samples)):
        return run
    is_mean = math.isclose(fmean(sample.metrics[metric] for sample in own), run.score, abs_tol=1e-6)
    # A file of 0.2 does not say which documents a length had, so a run that will meet one stays whole too.
    alike = (other for other in peers if len(other.samples) == run.size and metric in other.summary)
    meets_old = any(all(metric not in sample.metrics for sample in other.samples) for other in alike)
    if metric in run.summary and (meets_old or not is_mean):
        return run
    return replace(run, samples=own, summary={}, count=None, total=None)


def on_metric(run: Run, metric: str) -> Run | None:
    """`run` ranked by one of its kind's metrics, on the documents that have it. None if none has."""
    whole = run.samples + run.unranked
    if not (own := tuple(sample for sample in whole if metric in sample.metrics)):
        return None
    rest = tuple(sample for sample in whole if metric not in sample.metrics)
    more = run.kind.metric(metric).higher_is_better
    total = None if rest else run.total
    return replace(run, metric=metric, higher_is_better=more, samples=own, unranked=rest, total=total)


def scale_of(runs: Sequence[Run]) -> Metric:
    """The scale of the metric that ranks all of `runs`. It has no bounds if any score lies outside them."""
    first = runs[0]
    metric = replace(first.kind.metric(first.metric), higher_is_better=first.higher_is_better)
    low, high = metric.ends
    within = all(low <= value <= high for run in runs for value in run.values or [run.score])
    return metric if within else replace(metric, bounds=(None, None))


def fault_shares(run: Run) -> dict[str, float]:
    """The share of replies with each of `FAULTS`, for those that the run can tell."""
    shares = {}
    # Another suite's task may ask several times for a document, and then no reply is kept.
    kept = run.kind.scorer or any(sample.reply for sample in run.samples)
    if kept and (asked := [s for s in run.samples if not run.kind.skills or run.answer(s)]):
        shares["no_words"] = fmean(s.ending != "thinking" and not words(s.reply) for s in asked)
    if endings := [sample.ending for sample in run.samples if sample.ending]:
        shares["hit_budget"] = endings.count("budget") / len(endings)
        shares["still_thinking"] = endings.count("thinking") / len(endings)
    return shares


def percent(share: float) -> str:
    """A share in whole percents, of which only none is 0% and only all is 100%."""
    return "<1%" if 0 < share < 0.01 else ">99%" if 0.99 < share < 1 else f"{share:.0%}"


def reply_faults(run: Run) -> str | None:
    """As in `12% of replies were empty; 30% hit the token limit`. None if nothing was amiss."""
    found = [f"{percent(share)} {FAULTS[name]}" for name, share in fault_shares(run).items() if share]
    return "; ".join(found).replace("% ", "% of replies ", 1) or None


def unscored(run: Run) -> str | None:
    """As in `loss is not a finite number for document 5`. None if every document has its scores."""
    if not run.unscored:
        return None
    metrics, (first, *rest) = " or ".join(dict.fromkeys(run.unscored.values())), run.unscored
    place = f"document {first}" if first else "the task as a whole"
    return f"{metrics} is not a finite number for {place}" + (f" and {len(rest)} more" if rest else "")
