"""Serve tokenised requests: check them all, group them by method, skip the cached, and run the rest.

lm-eval keys a reply by its prompt alone, and looks it up before the model sees the request. Another
model, method or target length would get it too. So the database is made to answer only inside a scope
that names all of those: lm-eval's own look-ups miss, and the model does them instead.
"""

import hashlib
import logging
import math
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from lm_eval.api.instance import Instance
from lm_eval.api.model import hash_args
from sqlitedict import SqliteDict

from dope_bench.engine.decoding import Scoring
from dope_bench.engine.device import GIB, UNKNOWN
from dope_bench.engine.forward import Done
from dope_bench.engine.requests import Generation
from dope_bench.engine.shape import Shape
from dope_bench.errors import DopeError
from dope_bench.harness.generation import BUDGET, STOP, THINKING, Reply
from dope_bench.harness.requests import Work
from dope_bench.methods.method import Method
from dope_bench.models.resolver import Target

log = logging.getLogger(__name__)


# `--use_cache`, made safe.


FORMAT = 1
_IS_SOUND: dict[str, Callable[[Any], bool]] = {
    "generate_until": lambda value: isinstance(value, str),
    "processor": lambda value: isinstance(value, str),
    "ending": lambda value: value in (STOP, BUDGET, THINKING),
    "loglikelihood": lambda value: len(value) == 2 and _is_score(value[0]) and isinstance(value[1], bool),
    "loglikelihood_rolling": lambda value: _is_score(value),
}


class _ScopedDict(SqliteDict):
    scope: str | None = None

    def __contains__(self, key: str) -> bool:
        return self.scope is not None and super().__contains__(self.scope + key)

    def __getitem__(self, key: str) -> Any:
        return super().__getitem__((self.scope or "") + key)

    def __setitem__(self, key: str, value: Any) -> None:
        if self.scope is not None:
            super().__setitem__(self.scope + key, value)
            self.commit()


def guard(hook: Any) -> None:
    """Take over the database behind a cache hook. `CachingLM` holds the same object."""
    if isinstance(database := getattr(hook, "dbdict", None), SqliteDict):
        database.__class__ = _ScopedDict


def is_on(hook: Any) -> bool:
    return getattr(hook, "dbdict", None) is not None


def recall(hook: Any, scope: str, kind: str, arguments: tuple[Any, ...], missing: Any = None) -> Any:
    """The stored result, `missing` if there is none, or None if it is damaged."""
    with _scoped(hook, scope) as database:
        if database is None or (key := hash_args(kind, arguments)) not in database:
            return missing
        try:
            value = database[key]
            if kind not in _IS_SOUND or _IS_SOUND[kind](value):
                return value
        except sqlite3.Error:
            raise
        except Exception:  # Unpickling damaged bytes may raise anything.
            pass
        log.warning("A result in the reply cache %s is damaged. Computing it again.", database.filename)
        return None


def _is_score(value: Any) -> bool:
    return isinstance(value, float) and not math.isnan(value)


def remember(hook: Any, scope: str, kind: str, arguments: tuple[Any, ...], result: Any) -> None:
    """Pass a result to lm-eval's hook. It is on disk when this returns."""
    with _scoped(hook, scope):
        hook.add_partial(kind, arguments, result)


@contextmanager
def _scoped(hook: Any, scope: str) -> Iterator[_ScopedDict | None]:
    if not isinstance(database := getattr(hook, "dbdict", None), _ScopedDict):
        yield None
        return
    database.scope = f"dope/{FORMAT}/{scope}/"
    try:
        yield database
    except sqlite3.Error as error:
        raise DopeError(
            f"The reply cache {database.filename} failed: {error}. If the disk is full, free some space and "
            "run again: finished replies are kept. If the file is damaged, delete it."
        ) from error
    finally:
        database.scope = None


# Serve tokenised requests: check them all, group them by method, skip the cached, run the rest.


Compute = Callable[[Method, list[int], Done], None]
"""Given a method and request numbers, calls back with each one's number and result as it finishes."""


def computing(
    backend: Any, parts: Sequence[Sequence[Generation | Scoring]], combine: Callable[[int, list[Any]], Any]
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
        if chosen:
            backend(method).serve(method, chosen, collect)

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
        if not is_on(hook):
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
            if stored is not None and (there := recall(hook, own, "processor", (), UNKNOWN)):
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
    if (stored := recall(hook, scope, work.kind, work.request.args)) is None:
        return None
    ending = recall(hook, scope, "ending", (), missing="") if isinstance(stored, str) else ""
    if ending is None:  # It was stored because the text does not show it.
        return None
    return Reply(stored, ending) if ending else work.restore(stored)


def _remember(hook: Any, scope: str, work: Work, result: Any, processor: str = UNKNOWN) -> None:
    """The result goes last, so that a kill never leaves it without what is known of it.

    A reply is stored as plain text, with its ending if the text does not show that.
    """
    if is_on(hook):
        remember(hook, scope, "processor", (), processor)
    if isinstance(result, Reply):
        if is_on(hook) and getattr(work.restore(str(result)), "ending", None) != result.ending:
            remember(hook, scope, "ending", (), result.ending)
        result = str(result)
    remember(hook, scope, work.kind, work.request.args, result)
