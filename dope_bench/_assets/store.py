"""Cache folders that are whole or absent, whatever happens while they are filled.

An asset lives in `<cache>/assets/<name>/`, and `<name>.json` beside it lists each file's SHA-256.
The list is written last, so a folder counts only once it is complete.
"""

import hashlib
import json
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

from filelock import FileLock, Timeout

from dope_bench._errors import DopeError
from dope_bench._files.paths import cache_dir
from dope_bench._files.storage import write_atomic

FORMAT = 1

Builder = Callable[[Path, Path], None]
"""Fills its first argument, an empty folder, and may use the second for temporary files."""


def announce(message: str) -> None:
    """Tell the user about slow work. lm-eval's logging set-up would hide a record from our logger."""
    print(f"dope-bench: {message}", file=sys.stderr, flush=True)


def cached_folder(name: str, build: Builder) -> Path:
    """The cache folder `name`, built first if it is absent or damaged."""
    folder = cache_dir().absolute() / "assets" / name
    if _is_intact(folder):  # Before any lock, so that a read-only cache serves.
        return folder
    try:
        with locked(folder):
            if not _is_intact(folder):
                _fill(folder, build)
    except OSError as error:
        raise DopeError(
            f"Could not store {name} in {folder.parent}: {error.strerror or error}. "
            "Free some space, or set DOPE_BENCH_CACHE to a writable folder."
        ) from error
    return folder


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Exclude other processes. The system drops the lock if its holder is killed."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder.with_name(f".{folder.name}.lock"))
    try:
        lock.acquire(blocking=False)
    except Timeout:
        announce(f"waiting for another process that is fetching {folder.name}")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _fill(folder: Path, build: Builder) -> None:
    if folder.exists():
        announce(f"{folder} is incomplete or damaged; fetching it again")
    work = folder.with_name(f".{folder.name}.partial")
    shutil.rmtree(work, ignore_errors=True)  # Left by a killed process.
    fresh, scratch = work / "fresh", work / "scratch"
    try:
        fresh.mkdir(parents=True)
        scratch.mkdir()
        build(fresh, scratch)
        manifest = {"format": FORMAT, "sha256": _digests(fresh)}
        if folder.exists():
            folder.rename(work / "damaged")
        fresh.rename(folder)
        write_atomic(_manifest_path(folder), json.dumps(manifest, indent=1))
    finally:
        shutil.rmtree(work, ignore_errors=True)
    announce(f"{folder.name} is ready in {folder}")


def _is_intact(folder: Path) -> bool:
    try:
        manifest = json.loads(_manifest_path(folder).read_bytes())
        newer = manifest["format"] > FORMAT
        if not newer:
            return manifest == {"format": FORMAT, "sha256": _digests(folder)}
    except (OSError, ValueError, LookupError, TypeError):
        return False
    raise DopeError(
        f"{folder} was cached by a newer dope-bench. Upgrade, or set DOPE_BENCH_CACHE to another folder."
    )


def _manifest_path(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.json")


def _digests(folder: Path) -> dict[str, str]:
    """Every visible file's hash: a stray file would change a haystack as surely as a damaged one."""
    files = {path: path.stat() for path in sorted(folder.iterdir()) if not path.name.startswith(".")}
    return {path.name: _digest(path, stat.st_size, stat.st_ctime_ns) for path, stat in files.items()}


@lru_cache(maxsize=256)
def _digest(path: Path, size: int, changed: int) -> str:
    """`size` and `changed` only key the memo, so that a process reads an unchanged file once."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
