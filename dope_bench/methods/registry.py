"""The table of methods: ours, and plug-ins from files and installed packages, which run as Python code."""

import hashlib
import inspect
import logging
import marshal
import re
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from dope_bench.errors import DopeError
from dope_bench.methods.arguments import Argument, arguments_of
from dope_bench.methods.base import Denoiser, Mask, Rewrite, Scaling

log = logging.getLogger(__name__)


# The one table of methods: ours, and those that other code registers.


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
        if source is None and not method.__module__.startswith("dope_bench.methods."):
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


# Finding other people's methods, in files and in installed packages. Both are run as Python code.


GROUP = "dope_bench.methods"


def catalogue(plugin: str | None = None) -> Catalogue:
    """Every method on offer, with those of the file `plugin` as it is now."""
    _load_installed(tuple(sys.path))
    found = dict(REGISTERED)
    for entry in _read(plugin).values() if plugin else ():
        old = found.get(entry.name)
        if old and old.source != entry.source:  # The same file may also have been imported.
            raise clash(old, entry)
        found[entry.name] = entry
    return found


def is_installed(entry: Entry) -> bool:
    """Whether an installed package offers this method, so that any program finds it."""
    packages = {point.module.partition(".")[0] for point in entry_points(group=GROUP)}
    return entry.method.__module__.partition(".")[0] in packages


@contextmanager
def blaming(what: str, file: str) -> Iterator[None]:
    """Turn whatever a plug-in's code raises into one line, with the place in `file`."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if Path(frame.filename).name == file]
        line = lines[-1] if lines else getattr(error, "lineno", None)
        cause = str(error) if isinstance(error, DopeError) else f"{type(error).__name__}: {error}"
        raise DopeError(f"{what}{f', line {line}' if line else ''}: {' '.join(cause.split())}") from error


def _read(plugin: str) -> Catalogue:
    path = Path(plugin).expanduser()
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DopeError(
            f"Cannot read plugin={plugin}: {error.strerror}. Give the path of a Python file. "
            "The methods of an installed package need no plugin=."
        ) from error
    return _run(path.resolve(), content)


@cache
def _run(path: Path, content: bytes) -> Catalogue:
    """Compiled from the very bytes that are hashed: a stale .pyc file could hold other code."""
    with blaming(f"The plug-in {path.name}", path.name):
        source = Source(path.name, decode_source(content))
        module = ModuleType(f"dope_bench_plugin_{source.sha256[:12]}")
        module.__file__ = str(path)
        sys.modules[module.__name__] = module  # dataclasses look their module up
        with collecting(source) as found:
            exec(compile(source.text, str(path), "exec"), vars(module))
    if not found:
        raise DopeError(f'The plug-in {path.name} has no method. Put @register_method("name") on its class.')
    return found


@cache
def _load_installed(search_path: tuple[str, ...]) -> None:
    """A package that fails to import stops no run. One that breaks the registry's rules does."""
    for point in entry_points(group=GROUP):
        try:
            _offer(point)
        except DopeError:
            raise
        except Exception as error:
            log.warning("The methods in %s are left out: %s: %s", point.value, type(error).__name__, error)


def _offer(point: EntryPoint) -> None:
    """An entry point names a module that registers methods, or one class."""
    loaded = point.load()
    if isinstance(loaded, type) and all(entry.method is not loaded for entry in REGISTERED.values()):
        register_method(point.name)(loaded)
    package = point.module.partition(".")[0]
    for name, entry in REGISTERED.items():
        if entry.source and entry.method.__module__.partition(".")[0] == package:
            REGISTERED[name] = _with_package(entry, sys.modules[package])


def _with_package(entry: Entry, package: ModuleType) -> Entry:
    """A method may call any module of its package, so all count as its source."""
    folders = [Path(folder) for folder in getattr(package, "__path__", ())]
    texts = [
        f"# {file.relative_to(folder.parent).as_posix()}\n{file.read_text('utf-8', 'replace')}"
        for folder in folders
        for file in sorted(folder.rglob("*.py"))
    ]
    return replace(entry, source=Source(entry.origin, "\n".join(texts))) if texts else entry
