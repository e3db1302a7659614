"""`--use_cache`, made safe.

lm-eval keys a reply by its prompt alone, and looks it up before the model sees the request. Another
model, method or target length would get it too. So the database is made to answer only inside a scope
that names all of those: lm-eval's own look-ups miss, and the model does them instead.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lm_eval.api.model import hash_args
from sqlitedict import SqliteDict

from dope_bench.errors import DopeError

FORMAT = 1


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


def recall(hook: Any, scope: str, kind: str, arguments: tuple[Any, ...]) -> Any:
    """The stored result, or None."""
    with _scoped(hook, scope) as database:
        if database is None:
            return None
        key = hash_args(kind, arguments)
        return database[key] if key in database else None  # noqa: SIM401 (`get` would bypass the scope)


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
