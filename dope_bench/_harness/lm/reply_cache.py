"""`--use_cache`, made safe.

lm-eval keys a reply by its prompt alone, and looks it up before the model sees the request. Another
model, method or target length would get it too. So the database is made to answer only inside a scope
that names all of those: lm-eval's own look-ups miss, and the model does them instead.
"""

import logging
import math
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from lm_eval.api.model import hash_args
from sqlitedict import SqliteDict

from dope_bench._errors import DopeError
from dope_bench._harness.text.endings import BUDGET, STOP, THINKING

log = logging.getLogger(__name__)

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
