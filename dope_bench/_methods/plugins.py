"""Finding other people's methods, in files and in installed packages. Both are run as Python code."""

import logging
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType

from dope_bench._errors import DopeError
from dope_bench._methods.api.registry import (
    REGISTERED,
    Catalogue,
    Entry,
    Source,
    clash,
    collecting,
    register_method,
)

log = logging.getLogger(__name__)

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
