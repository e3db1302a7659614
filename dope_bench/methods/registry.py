"""The table of methods: the built-in ones, and plug-ins from files and installed packages."""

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
from dataclasses import MISSING, dataclass, fields, replace
from difflib import get_close_matches
from functools import cache
from importlib.metadata import entry_points
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, dataclass_transform, get_type_hints

from dope_bench.arguments import text_type
from dope_bench.errors import DopeError
from dope_bench.methods.base import Denoiser, Mask, Rewrite, Scaling

log = logging.getLogger(__name__)

GROUP = "dope_bench.methods"
"""The entry-point group of installed plug-ins, and the package of the built-in methods."""
T = TypeVar("T")


class Source(NamedTuple):
    file: str
    text: str

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.text.encode(errors="replace")).hexdigest()


class Argument(NamedTuple):
    name: str
    field: str
    default: Any
    kind: Any


@dataclass(frozen=True, eq=False)
class Entry:
    name: str
    method: type
    arguments: tuple[Argument, ...]
    source: Source | None
    """A plug-in's code. None for a built-in method."""

    @property
    def denoises(self) -> bool:
        return issubclass(self.method, Denoiser)

    @property
    def origin(self) -> str:
        return self.source.file if self.source else "dope-bench"

    @property
    def package(self) -> str:
        return self.method.__module__.partition(".")[0]


Catalogue = Mapping[str, Entry]
REGISTERED: dict[str, Entry] = {}
"""The methods of every imported module. Those of a `plugin=` file serve only where it is named."""
_running: ContextVar[tuple[dict[str, Entry], Source | None]] = ContextVar("plugin")
"""While a `plugin=` file runs: the table for its methods, and its code."""


@dataclass_transform(frozen_default=True)
def register_method(name: str) -> Callable[[type[T]], type[T]]:
    """Offer a `Scaling`, `Mask` or `Rewrite` as `method=name`. Its annotated fields become its arguments."""
    if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise DopeError(f'{name!r} cannot name a method. Write @register_method("lower_case_name").')

    def register(method: type[T]) -> type[T]:
        _check_class(method)
        if "__dataclass_fields__" not in vars(method):
            method = dataclass(frozen=True)(method)
        table, source = _running.get((REGISTERED, None))
        if source is None and not method.__module__.startswith(f"{GROUP}."):
            source = _source_of(method)
        entry, old = Entry(name, method, tuple(_arguments_of(method)), source), table.get(name)
        # A notebook's cell, or a module, may be run again. Its class then has the same qualified name.
        if old and (table is not REGISTERED or repr(old.method) != repr(method)):
            raise _name_taken(old, entry)
        table[name] = entry
        return method

    return register


def _check_class(method: type) -> None:
    if not (isinstance(method, type) and issubclass(method, Scaling | Mask | Rewrite)):
        raise DopeError(f"{getattr(method, '__name__', method)} must extend Scaling, Mask or Rewrite.")
    if missing := sorted(getattr(method, "__abstractmethods__", ())):
        raise DopeError(f"{method.__name__} must define {', '.join(missing)}.")
    hooks = ("frequencies", "embedding", "regions")
    if issubclass(method, Scaling) and all(getattr(method, hook) is getattr(Scaling, hook) for hook in hooks):
        for name in vars(method):  # With its one hook misspelt, a method would be scored as plain RoPE.
            if nearest := get_close_matches(name, hooks, 1, 0.7):
                raise DopeError(f"{method.__name__}.{name} is never called. Did you mean {nearest[0]}?")
    parent = getattr(method, "embedding", Scaling.embedding)
    if "frequencies" in vars(method) and "embedding" not in vars(method) and parent is not Scaling.embedding:
        raise DopeError(f"{method.__name__}.frequencies is never called by its base. Override embedding.")
    if issubclass(method, Denoiser) and any(hasattr(method, hook) for hook in hooks):
        raise DopeError(f"{method.__name__} is a denoiser, so its base= sets the positions. Split it in two.")


def _arguments_of(method: type) -> Iterator[Argument]:
    for field in fields(method):
        kind = text_type(get_type_hints(method, include_extras=True)[field.name])
        if kind is None or field.default is MISSING or not field.init:
            raise DopeError(
                f"The field {field.name} of {method.__name__} cannot be given in --model_args. It needs a "
                "plain default, and must be an int, float, bool, str or Literal, with or without None."
            )
        yield Argument(field.metadata.get("argument", field.name), field.name, field.default, kind)


def _source_of(method: type) -> Source:
    """Its module's file. A class that was typed at a prompt has none, so its compiled code stands in."""
    file = Path(getattr(sys.modules.get(method.__module__), "__file__", None) or method.__module__)
    with suppress(OSError):
        return Source(file.name, file.read_text(encoding="utf-8", errors="replace"))
    members = [member for owner in method.__mro__ for member in vars(owner).values()]
    codes = [member.__code__ for member in members if inspect.isfunction(member)]
    return Source(file.name, f"# compiled code {hashlib.sha256(marshal.dumps(codes, 2)).hexdigest()}")


def _name_taken(old: Entry, new: Entry) -> DopeError:
    owner = f"{old.method.__name__} in {old.origin}"
    return DopeError(f"The method name {new.name!r} is taken by {owner}. Choose another in {new.origin}.")


def catalogue(plugin: Any = None) -> Catalogue:
    """Every method on offer, with those of the file `plugin` as it is now. Runs the plug-ins' code."""
    _load_installed(tuple(sys.path))
    if not plugin:
        return dict(REGISTERED)
    path = Path(str(plugin)).expanduser()
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DopeError(f"Cannot read plugin={plugin}: {error.strerror}. Give a Python file.") from error
    found = _run_file(path.resolve(), content)
    for name in found.keys() & REGISTERED.keys():
        if REGISTERED[name].source != found[name].source:  # The same file may also have been imported.
            raise _name_taken(REGISTERED[name], found[name])
    return REGISTERED | found


@cache
def _run_file(path: Path, content: bytes) -> dict[str, Entry]:
    """Compiled from the very bytes that are hashed: a stale .pyc file could hold other code."""
    found: dict[str, Entry] = {}
    with blaming(f"The plug-in {path.name}", path.name):
        source = Source(path.name, decode_source(content))
        module = ModuleType(f"dope_bench_plugin_{source.sha256[:12]}")
        module.__file__ = str(path)
        sys.modules[module.__name__] = module  # dataclasses look their module up
        token = _running.set((found, source))
        try:
            exec(compile(source.text, str(path), "exec"), vars(module))
        finally:
            _running.reset(token)
    if not found:
        raise DopeError(f'The plug-in {path.name} has no method. Put @register_method("name") on its class.')
    return found


@contextmanager
def blaming(what: str, file: str) -> Iterator[None]:
    """Make whatever a plug-in's code raises a one-line error, with its line number in `file`."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if Path(frame.filename).name == file]
        line = lines[-1] if lines else getattr(error, "lineno", None)
        cause = str(error) if isinstance(error, DopeError) else f"{type(error).__name__}: {error}"
        raise DopeError(f"{what}{f', line {line}' if line else ''}: {' '.join(cause.split())}") from error


@cache
def _load_installed(search_path: tuple[str, ...]) -> None:
    """An entry point names a module that registers methods, or one class. A failed import stops no run."""
    for point in entry_points(group=GROUP):
        try:
            loaded = point.load()
        except DopeError:
            raise
        except Exception as error:
            log.warning("The methods in %s are left out: %s: %s", point.value, type(error).__name__, error)
            continue
        if isinstance(loaded, type) and all(entry.method is not loaded for entry in REGISTERED.values()):
            register_method(point.name)(loaded)
        package = point.module.partition(".")[0]
        texts = [  # A method may call any module of its package, so all count as its source.
            f"# {file.relative_to(folder.parent).as_posix()}\n{file.read_text('utf-8', 'replace')}"
            for folder in map(Path, getattr(sys.modules[package], "__path__", ()))
            for file in sorted(folder.rglob("*.py"))
        ]
        for name, entry in REGISTERED.items():
            if texts and entry.source and entry.package == package:
                REGISTERED[name] = replace(entry, source=Source(entry.origin, "\n".join(texts)))


def is_installed(entry: Entry) -> bool:
    """Whether an installed package offers this method, so that any program finds it."""
    return any(point.module.partition(".")[0] == entry.package for point in entry_points(group=GROUP))
