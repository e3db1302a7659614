"""A suite's output folder: one writer at a time, and never two models or two sets of prompts."""

import logging
import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dope_bench.errors import DopeError
from dope_bench.runs.compare import other_model, other_options, other_requests, other_scorer
from dope_bench.runs.origin import how_to_keep
from dope_bench.runs.records import SUFFIX, read_run, write_run
from dope_bench.runs.replies import brought_up_to_date, has_stale_likelihoods, rescored
from dope_bench.runs.run import Run

log = logging.getLogger(__name__)

REPLIES = "replies.db"
_OUTDATED = ".outdated"  # hidden, so that no search for runs enters it unless it is named
_MEND = "Choose another --output, or delete this folder if you no longer need it."


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder. The system drops the lock when a process dies, so a kill leaves none behind."""
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout as error:
        raise DopeError(
            f"Another dope-bench run is writing to {folder}. Wait for it, or give each run or shard its "
            f"own --output, such as {folder / 'shard-2'}: the report merges folders."
        ) from error
    except OSError as error:
        raise DopeError(f"Cannot use {folder} as the output folder: {error.strerror}.") from error
    try:
        yield
    finally:
        lock.release()


def stored_runs(folder: Path) -> list[Run]:
    """The runs that suites have written into this very folder."""
    return [read_run(path) for path in sorted(folder.glob(f"*/[!.]*{SUFFIX}"))]


def check_belongs(new: Run, stored: list[Run], folder: Path) -> None:
    """Refuse a folder that holds another model, or this task with other prompts."""
    for old in stored:
        if how := other_model(old.model, new.model) or _differing(old.model.args, new.model.args):
            raise DopeError(f"{folder} holds runs of another model, {old.model.name} ({how}). {_MEND}")
        if (old.task, old.split) != (new.task, new.split):
            continue
        old = brought_up_to_date(old)
        if cause := other_requests(old, new) or other_options(old, new):
            keep = how_to_keep(old, new)
            mend = f"To go on with them, {keep}. To renew them, choose another --output." if keep else _MEND
            raise DopeError(f"{folder} holds runs of {old.task} made another way: {cause}. {mend}")


def renew_scores(new: Run, stored: list[Run], folder: Path) -> None:
    """Score again the replies that another version of this task has scored, so that one table holds all."""
    for old in stored:
        if (old.task, old.split) != (new.task, new.split) or not other_scorer(old, new):
            continue
        try:
            if has_stale_likelihoods(old):
                raise DopeError(f"the {old.kind.second}s of your own needles cannot be had from its replies")
            write_run(folder, replace(rescored(old, new.task_version), scores_as=new.scores_as))
        except DopeError as error:
            log.warning(
                "%s was scored by version %s of its task, and stays so unless this suite runs that row: %s.",
                *(old.source, old.task_version, error),
            )
        else:
            log.warning("%s has a new scorer, so its stored replies were scored again.", old.task)


def outdates(new: Run, old: Run, current: Collection[str]) -> bool:
    """Whether `old` ran a plug-in of `new` on the same task, at a hash that is none of the `current` ones."""
    return (old.task, old.split) == (new.task, new.split) and any(
        name in new.plugins
        and record.get("file") == new.plugins[name].get("file")
        and record.get("sha256") not in current
        for name, record in old.plugins.items()
    )


def set_aside(run: Run, folder: Path) -> None:
    """Move a stored run to a hidden subfolder, where reports do not look. Nothing there is replaced."""
    path = Path(run.source)
    places = (folder / _OUTDATED / str(number) / path.parent.name / path.name for number in count(1))
    place = next(place for place in places if not place.exists())
    try:
        place.parent.mkdir(parents=True, exist_ok=True)
        path.rename(place)
    except OSError as error:
        raise DopeError(f"Could not move {path} to {place}: {error.strerror}. Move it yourself.") from error
    log.warning("%s ran an earlier version of its plug-in, and is set aside as %s.", run.label, place)


def _differing(old: dict[str, Any], new: dict[str, Any]) -> str:
    keys = [key for key in old | new if old.get(key) != new.get(key)]
    return "; ".join(f"{key}={old.get(key, 'default')}, not {new.get(key, 'default')}" for key in keys)


@contextmanager
def replies_cached(lm: Any, folder: Path) -> Iterator[Any]:
    """`lm`, storing each reply in the folder as soon as it is finished."""
    from dope_bench.harness.evaluation import caching  # slow to import, and reading a suite needs only runs

    path = folder / REPLIES
    _set_aside_if_damaged(path)
    try:
        with caching(lm, path) as cached:
            yield cached
    except sqlite3.Error as error:
        raise DopeError(
            f"Could not store replies in {path}: {error}. Free some space and run again to resume."
        ) from error


def _set_aside_if_damaged(path: Path) -> None:
    if not path.exists():
        return
    try:
        with closing(sqlite3.connect(path)) as database:
            sound = database.execute("PRAGMA quick_check").fetchone() == ("ok",)
    except sqlite3.OperationalError as error:
        raise DopeError(f"Could not open {path}: {error}. Check its permissions.") from error
    except sqlite3.DatabaseError:
        sound = False
    if not sound:
        aside = path.replace(path.with_name(f"{path.name}.damaged"))
        log.warning("%s was damaged and is now %s. Its replies will be computed again.", path, aside.name)
