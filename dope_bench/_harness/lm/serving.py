"""Serve tokenised requests: check them all, group them by method, skip the cached, run the rest."""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from lm_eval.api.instance import Instance

from dope_bench._engine.decoding.requests import Generation
from dope_bench._engine.engine import Engine
from dope_bench._engine.memory import GIB
from dope_bench._engine.model.shape import Shape
from dope_bench._engine.passes.switching import Done
from dope_bench._engine.passes.tally import Scoring
from dope_bench._engine.processor import UNKNOWN
from dope_bench._errors import DopeError
from dope_bench._harness.lm import reply_cache
from dope_bench._harness.lm.work import Work
from dope_bench._harness.text.endings import Reply
from dope_bench._methods.method import Method
from dope_bench._resolving.resolver import Target

log = logging.getLogger(__name__)

Compute = Callable[[Method, list[int], Done], None]
"""Given a method and request numbers, calls back with each one's number and result as it finishes."""


def computing(
    engine: Engine, parts: Sequence[Sequence[Generation | Scoring]], combine: Callable[[int, list[Any]], Any]
) -> Compute:
    """A `Compute` that runs each request's `parts` on the engine, and joins their results by `combine`."""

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


def log_plan(works: list[Work], train_length: int, shape: Shape) -> None:
    tasks: dict[tuple[str, int], list[Work]] = defaultdict(list)
    for work in works:
        tasks[work.request.task_name or "requests", work.target.length].append(work)
    for (task, length), group in tasks.items():
        sizes = [len(tokens) for work in group for tokens in work.tokens]
        log.info(
            f"Plan for {task}: {len(group):,} prompts, {sum(sizes):,} tokens, target length {length:,}, "
            f"α = {max(1, length / train_length):g}, "
            f"{shape.cache_bytes(max(sizes, default=0)) / GIB:.2f} GiB of cache for the longest"
        )
        if any(work.overruns for work in group):
            log.warning("Replies to %s may run past its target length; α stays fixed.", task)


def serve(
    works: list[Work],
    methods: dict[Target, Method],
    compute: Compute,
    hook: Any,
    model: str | Callable[[Method], str],
    processor: Callable[[Method], str] = lambda _: UNKNOWN,
    ran_on: Callable[[str | None, str], None] = lambda *_: None,
) -> list[Any]:
    """The result of each request, in order. `model` identifies computation and model in the reply cache.

    `ran_on(task, processor)` is told what computed each result, which for a cached one may be another.
    """
    results: list[Any] = [None] * len(works)
    keys = {target: method.key() for target, method in methods.items()}

    def scope(work: Work) -> str:
        if not reply_cache.is_on(hook):
            return ""
        name = model(methods[work.target]) if callable(model) else model
        digest = hashlib.sha256(f"{name} {keys[work.target]} {work.details}".encode())
        for tokens in work.tokens:
            digest.update(b"|" + tokens.tobytes())
        return digest.hexdigest()[:32]

    def done(index: int, result: Any) -> None:
        work, results[index] = works[index], result
        ran_on(work.request.task_name, here := processor(methods[work.target]))
        if work.details is not None:
            _remember(hook, scope(work), work, result, here)

    groups: dict[str, list[int]] = defaultdict(list)
    for index, work in enumerate(works):
        if work.details is not None:
            stored = _recall(hook, own := scope(work), work)
            if stored is not None and (there := reply_cache.recall(hook, own, "processor", (), UNKNOWN)):
                results[index] = stored
                ran_on(work.request.task_name, there)
        if results[index] is None:
            groups[keys[work.target]].append(index)
    if cached := sum(result is not None for result in results):
        log.info("The reply cache has %d of %d results for this model and method.", cached, len(works))
    for indices in groups.values():
        compute(methods[works[indices[0]].target], indices, done)
    return results


def _recall(hook: Any, scope: str, work: Work) -> Any:
    if (stored := reply_cache.recall(hook, scope, work.kind, work.request.args)) is None:
        return None
    ending = reply_cache.recall(hook, scope, "ending", (), missing="") if isinstance(stored, str) else ""
    if ending is None:  # It was stored because the text does not show it.
        return None
    return Reply(stored, ending) if ending else work.restore(stored)


def _remember(hook: Any, scope: str, work: Work, result: Any, processor: str = UNKNOWN) -> None:
    """The result goes last, so that a kill never leaves it without what is known of it.

    A reply is stored as plain text, with its ending if the text does not show that.
    """
    if reply_cache.is_on(hook):
        reply_cache.remember(hook, scope, "processor", (), processor)
    if isinstance(result, Reply):
        if reply_cache.is_on(hook) and getattr(work.restore(str(result)), "ending", None) != result.ending:
            reply_cache.remember(hook, scope, "ending", (), result.ending)
        result = str(result)
    reply_cache.remember(hook, scope, work.kind, work.request.args, result)
