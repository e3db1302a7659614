"""The one table of methods: ours, and those that other code registers."""

import hashlib
import inspect
import marshal
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import TypeVar

from dope_bench._errors import DopeError
from dope_bench._methods.api.arguments import Argument, arguments_of
from dope_bench._methods.api.base import Denoiser, Mask, Rewrite, Scaling

Class = TypeVar("Class", bound=type)


@dataclass(frozen=True)
class Source:
    """The code of a plug-in."""

    file: str
    text: str

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.text.encode(errors="replace")).hexdigest()


@dataclass(frozen=True)
class Entry:
    name: str
    method: type
    arguments: tuple[Argument, ...]
    source: Source | None
    """None for a built-in method."""

    @property
    def denoises(self) -> bool:
        return issubclass(self.method, Denoiser)

    @property
    def origin(self) -> str:
        return self.source.file if self.source else "dope-bench"


Catalogue = Mapping[str, Entry]

REGISTERED: dict[str, Entry] = {}
"""The methods of every module that was imported. Those of a `plugin=` file serve only where it is named."""

_collecting: ContextVar[tuple[dict[str, Entry], Source] | None] = ContextVar("collecting", default=None)


def register_method(name: str) -> Callable[[Class], Class]:
    """Offer a frozen dataclass that extends `Scaling`, `Mask` or `Rewrite` as `method=name`."""
    if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise DopeError(
            f'{name!r} cannot name a method. Write @register_method("my_method"), '
            "in lower-case letters, digits and underscores."
        )

    def register(method: Class) -> Class:
        _check_class(method)
        table, source = _collecting.get() or (REGISTERED, None)
        if source is None and not method.__module__.startswith("dope_bench._methods.builtin."):
            source = _source_of(method)
        entry, old = Entry(name, method, arguments_of(method), source), table.get(name)
        # A notebook's cell, or a module, may be run again.
        if old and (table is not REGISTERED or _path(old.method) != _path(method)):
            raise clash(old, entry)
        table[name] = entry
        return method

    return register


@contextmanager
def collecting(source: Source) -> Iterator[dict[str, Entry]]:
    """The methods that are registered inside the block, kept apart from the rest."""
    found: dict[str, Entry] = {}
    token = _collecting.set((found, source))
    try:
        yield found
    finally:
        _collecting.reset(token)


def clash(old: Entry, new: Entry) -> DopeError:
    return DopeError(
        f"The method name {new.name!r} is taken by {old.method.__name__} in {old.origin}. "
        f"Give {new.method.__name__} in {new.origin} another."
    )


def scalings(catalogue: Catalogue = REGISTERED) -> tuple[str, ...]:
    """The methods that can be a `base=`."""
    return tuple(name for name, entry in catalogue.items() if not entry.denoises)


def denoisers(catalogue: Catalogue = REGISTERED) -> tuple[str, ...]:
    return tuple(name for name, entry in catalogue.items() if entry.denoises)


def _check_class(method: type) -> None:
    if not (isinstance(method, type) and issubclass(method, Scaling | Mask | Rewrite)):
        raise DopeError(f"{getattr(method, '__name__', method)} must extend Scaling, Mask or Rewrite.")
    if inspect.get_annotations(method) and "__dataclass_fields__" not in vars(method):
        raise DopeError(f"Put @dataclass(frozen=True) between @register_method and {method.__name__}.")
    if missing := sorted(getattr(method, "__abstractmethods__", ())):
        raise DopeError(f"{method.__name__} must define {', '.join(missing)}.")
    hooks = ("frequencies", "embedding", "regions")
    if issubclass(method, Scaling) and all(getattr(method, hook) is getattr(Scaling, hook) for hook in hooks):
        for name in vars(method):  # With its one hook misspelt, a method would be scored as plain RoPE.
            if nearest := get_close_matches(name, hooks, 1, 0.7):
                raise DopeError(
                    f"{method.__name__} defines {name}, which is never called. Did you mean {nearest[0]}?"
                )
    if issubclass(method, Denoiser) and any(hasattr(method, hook) for hook in hooks):
        raise DopeError(f"{method.__name__} is a denoiser, so its base= places the tokens. Split it in two.")


def _path(method: type) -> str:
    return f"{method.__module__}.{method.__qualname__}"


def _source_of(method: type) -> Source:
    """Its module's file. A class that was typed at a prompt has none, so its compiled code stands in."""
    file = Path(getattr(sys.modules.get(method.__module__), "__file__", None) or method.__module__)
    with suppress(OSError):
        return Source(file.name, file.read_text(encoding="utf-8", errors="replace"))
    members = [member for owner in method.__mro__ for member in vars(owner).values()]
    codes = [member.__code__ for member in members if inspect.isfunction(member)]
    return Source(file.name, f"# compiled code {hashlib.sha256(marshal.dumps(codes, 2)).hexdigest()}")
