"""Serve tokenised requests: check them all, group them by method, skip the cached, run the rest."""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from lm_eval.api.instance import Instance

from dope_bench.engine.engine import Engine, Generation
from dope_bench.engine.memory import GIB
from dope_bench.engine.plan import Shape
from dope_bench.engine.tally import Scoring
from dope_bench.engine.tree import Tokens
from dope_bench.errors import DopeError
from dope_bench.harness import reply_cache
from dope_bench.harness.resolver import Target
from dope_bench.methods.method import Method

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


Done = Callable[[int, Any], None]
Compute = Callable[[Method, list[int], Done], None]
"""Given a method and job numbers, calls back with each job's number and result as it finishes."""


def generating(
    engine: Engine, generations: list[Generation], text: Callable[[int, list[int]], str]
) -> Compute:
    def compute(method: Method, indices: list[int], done: Done) -> None:
        chosen = [generations[index] for index in indices]
        engine.generate(method, chosen, lambda at, tokens: done(indices[at], text(indices[at], tokens)))

    return compute


def scoring_windows(
    engine: Engine, windows: list[list[Scoring]], combine: Callable[[list[Any]], Any]
) -> Compute:
    """Each job has any number of windows, whose scores `combine` turns into its result."""

    def compute(method: Method, indices: list[int], done: Done) -> None:
        flat = [(index, number) for index in indices for number in range(len(windows[index]))]
        finished: dict[int, dict[int, Any]] = defaultdict(dict)

        def collect(at: int, result: tuple[float, bool]) -> None:
            index, number = flat[at]
            finished[index][number] = result
            if len(finished[index]) == len(windows[index]):
                done(index, combine([part for _, part in sorted(finished[index].items())]))

        for index in indices:
            if not windows[index]:
                done(index, combine([]))
        if flat:
            engine.score(method, [windows[index][number] for index, number in flat], collect)

    return compute


def require_room(request: Instance, prompt: int, budget: int, target: Target, max_length: int | None) -> None:
    """Refuse where `hf` would cut the prompt."""
    needs = f"A prompt of {request.task_name or 'this task'} has {prompt:,} tokens"
    if max_length and prompt + budget > max_length:
        raise DopeError(
            f"{needs} and {budget:,} to generate, over max_length={max_length}, and prompts are never "
            f"truncated. Leave max_length out, or give max_length={prompt + budget}."
        )
    if prompt > target.length:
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
    kind: str, jobs: list[Job], methods: dict[Target, Method], compute: Compute, hook: Any, model: str
) -> list[Any]:
    """The result of each job, in order. `model` identifies the model in the reply cache."""
    results: list[Any] = [None] * len(jobs)
    keys = {target: method.key() for target, method in methods.items()}

    def scope(job: Job) -> str:
        digest = hashlib.sha256(f"{model} {keys[job.target]} {job.details}".encode())
        for tokens in job.tokens:
            digest.update(b"|" + tokens.tobytes())
        return digest.hexdigest()[:32]

    def done(index: int, result: Any) -> None:
        job, results[index] = jobs[index], result
        if job.details is not None:
            reply_cache.remember(hook, scope(job), kind, job.request.args, result)

    groups: dict[str, list[int]] = defaultdict(list)
    for index, job in enumerate(jobs):
        if job.details is not None:
            results[index] = reply_cache.recall(hook, scope(job), kind, job.request.args)
        if results[index] is None:
            groups[keys[job.target]].append(index)
    if cached := sum(result is not None for result in results):
        log.info("The reply cache has %d of %d results for this model and method.", cached, len(jobs))
    for indices in groups.values():
        compute(methods[jobs[indices[0]].target], indices, done)
    return results
