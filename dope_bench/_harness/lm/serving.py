"""Serve tokenised requests: check them all, group them by method, skip the cached, run the rest."""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from lm_eval.api.instance import Instance

from dope_bench._engine.engine import Engine, Generation
from dope_bench._engine.memory import GIB
from dope_bench._engine.model.shape import Shape
from dope_bench._engine.passes.tally import Scoring
from dope_bench._engine.tree import Tokens
from dope_bench._errors import DopeError
from dope_bench._harness.lm import reply_cache
from dope_bench._harness.text.endings import Reply
from dope_bench._methods.method import Method
from dope_bench._resolving.resolver import Target

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    request: Instance
    target: Target
    tokens: Sequence[Tokens]
    """One sequence, or the windows of a rolling log-likelihood."""
    details: str | None = ""
    """Whatever else decides the result. None: it is a random sample, so never cached."""
    overruns: bool = False
    """Whether the reply may run past the target length."""
    kind: str | None = None
    """The kind of request, where that is not the call's."""
    restore: Callable[[Any], Any] = lambda stored: stored
    """The result from its plain form in the reply cache."""


Done = Callable[[int, Any], None]
Compute = Callable[[Method, list[int], Done], None]
"""Given a method and job numbers, calls back with each job's number and result as it finishes."""


def computing(
    engine: Engine, parts: Sequence[Sequence[Generation | Scoring]], combine: Callable[[int, list[Any]], Any]
) -> Compute:
    """Each job has any number of parts, whose results `combine` turns into its own. All share one tree."""

    def compute(method: Method, indices: list[int], done: Done) -> None:
        places = [(index, number) for index in indices for number in range(len(parts[index]))]
        finished: dict[int, dict[int, Any]] = defaultdict(dict)

        def collect(at: int, result: Any) -> None:
            index, number = places[at]
            finished[index][number] = result
            if len(finished[index]) == len(parts[index]):
                done(index, combine(index, [part for _, part in sorted(finished[index].items())]))

        for index in indices:
            if not parts[index]:
                done(index, combine(index, []))
        chosen = [parts[index][number] for index, number in places]
        generations = [part for part in chosen if isinstance(part, Generation)]
        scorings = [part for part in chosen if isinstance(part, Scoring)]
        if generations and scorings:
            engine.serve(method, chosen, collect)
        elif generations:
            engine.generate(method, generations, collect)
        elif scorings:
            engine.score(method, scorings, collect)

    return compute


def generating(
    engine: Engine, generations: list[Generation], text: Callable[[int, list[int]], str]
) -> Compute:
    return computing(engine, [[one] for one in generations], lambda index, parts: text(index, parts[0]))


def scoring_windows(
    engine: Engine, windows: list[list[Scoring]], combine: Callable[[list[Any]], Any]
) -> Compute:
    return computing(engine, windows, lambda _, parts: combine(parts))


def require_room(request: Instance, prompt: int, budget: int, target: Target, max_length: int | None) -> None:
    """Refuse where `hf` would cut the prompt."""
    needs = f"A prompt of {request.task_name or 'this task'} has {prompt:,} tokens"
    if max_length and prompt + budget > max_length:
        raise DopeError(
            f"{needs} and {budget:,} to generate, over max_length={max_length}, and prompts are never "
            f"truncated. Leave max_length out, or give max_length={prompt + budget}."
        )
    if prompt > target.length and target.binding:
        raise DopeError(
            f"{needs}, over its target length of {target.length:,}, and prompts are never truncated. "
            f"Give target_length={prompt + budget} or more."
        )


def log_plan(jobs: list[Job], train_length: int, shape: Shape) -> None:
    tasks: dict[tuple[str, int], list[Job]] = defaultdict(list)
    for job in jobs:
        tasks[job.request.task_name or "requests", job.target.length].append(job)
    for (task, length), group in tasks.items():
        sizes = [len(tokens) for job in group for tokens in job.tokens]
        log.info(
            f"Plan for {task}: {len(group):,} prompts, {sum(sizes):,} tokens, target length {length:,}, "
            f"α = {max(1, length / train_length):g}, "
            f"{shape.cache_bytes(max(sizes, default=0)) / GIB:.2f} GiB of cache for the longest"
        )
        if any(job.overruns for job in group):
            log.warning("Replies to %s may run past its target length; α stays fixed.", task)


def serve(
    kind: str,
    jobs: list[Job],
    methods: dict[Target, Method],
    compute: Compute,
    hook: Any,
    model: str | Callable[[Method], str],
) -> list[Any]:
    """The result of each job, in order. `model` identifies computation and model in the reply cache."""
    results: list[Any] = [None] * len(jobs)
    keys = {target: method.key() for target, method in methods.items()}

    def scope(job: Job) -> str:
        if not reply_cache.is_on(hook):
            return ""
        name = model(methods[job.target]) if callable(model) else model
        digest = hashlib.sha256(f"{name} {keys[job.target]} {job.details}".encode())
        for tokens in job.tokens:
            digest.update(b"|" + tokens.tobytes())
        return digest.hexdigest()[:32]

    def done(index: int, result: Any) -> None:
        job, results[index] = jobs[index], result
        if job.details is not None:
            _remember(hook, scope(job), job.kind or kind, job, result)

    groups: dict[str, list[int]] = defaultdict(list)
    for index, job in enumerate(jobs):
        if job.details is not None:
            results[index] = _recall(hook, scope(job), job.kind or kind, job)
        if results[index] is None:
            groups[keys[job.target]].append(index)
    if cached := sum(result is not None for result in results):
        log.info("The reply cache has %d of %d results for this model and method.", cached, len(jobs))
    for indices in groups.values():
        compute(methods[jobs[indices[0]].target], indices, done)
    return results


def _recall(hook: Any, scope: str, kind: str, job: Job) -> Any:
    if (stored := reply_cache.recall(hook, scope, kind, job.request.args)) is None:
        return None
    ending = reply_cache.recall(hook, scope, "ending", (), missing="") if isinstance(stored, str) else ""
    if ending is None:  # It was stored because the text does not show it.
        return None
    return Reply(stored, ending) if ending else job.restore(stored)


def _remember(hook: Any, scope: str, kind: str, job: Job, result: Any) -> None:
    """A reply is stored as plain text, after its ending if the text does not show that."""
    if isinstance(result, Reply):
        if reply_cache.is_on(hook) and getattr(job.restore(str(result)), "ending", None) != result.ending:
            reply_cache.remember(hook, scope, "ending", (), result.ending)
        result = str(result)
    reply_cache.remember(hook, scope, kind, job.request.args, result)
