"""Run a suite into its output folder: one writer at a time, and never two models or two sets of prompts.

There is no record of progress to go stale. Every job is always evaluated, and the folder's reply cache,
keyed by model, resolved method and prompt, answers whatever has been computed before. That one rule gives
resuming, a raised limit, and a single computation for rows that resolve to the same method.
"""

import logging
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dope_bench.engine.device import Meter
from dope_bench.engine.reuse import reuse_order
from dope_bench.errors import DopeError
from dope_bench.harness.evaluation import Blank, caching
from dope_bench.harness.loading import choose_device
from dope_bench.runs.compare import (
    merge_runs,
    other_files,
    other_model,
    other_options,
    other_requests,
    other_scorer,
)
from dope_bench.runs.metrics import FIX_SCORER, lengths, reply_faults, unscored
from dope_bench.runs.migrate import brought_up_to_date, has_stale_likelihoods, how_to_keep, rescored
from dope_bench.runs.records import SUFFIX, read_run, run_path, with_costs, write_run
from dope_bench.runs.run import Cost, Run
from dope_bench.suites.estimate import counted
from dope_bench.suites.session import Session, evaluate, load_model
from dope_bench.suites.suite import Call, Suite, Tune
from dope_bench.suites.tasks import Batch
from dope_bench.suites.tuning import Tuner

log = logging.getLogger(__name__)

_MOST_WRITES = 20  # roughly, of one run's file: each write is of all its samples so far
_START_ANEW = "Choose another --output, or delete this folder if you no longer need it."


def run_suite(
    suite: Suite, folder: Path, quiet: bool = False, interrupted: Callable[[list[Run]], None] | None = None
) -> list[Run]:
    """Check everything, load the model, and write a file for each row and task. Returns those runs.

    If `quiet`, one bar takes the place of the engine's. On Ctrl-C, `interrupted` is given the runs so far.
    """
    choose_device(suite.model_args.get("device"))
    suite.check_model()
    with locked(folder):
        stored = stored_runs(folder)
        prompts = {batch: counted(suite, batch, exact=False) for batch in suite.batches}
        lm = load_model(suite, folder)
        # A run with empty replies shows the model and the prompts that a true one would record.
        tested = [batch for batch in suite.batches if stored and not batch.first.dev]
        blanks = [run for batch in tested for run in evaluate(suite, Blank(lm), batch, "blank")]
        for blank in blanks:
            _check_belongs(blank, stored, folder)
        for blank in blanks:
            _renew_scores(blank, stored, folder)
        with _reply_cache(lm, folder / "replies.db") as cached:
            runner = _Runner(Session(suite, lm, cached, prompts, quiet), folder, blanks)
            try:
                with closing(runner.session.progress.bar):
                    runner.run()
            except KeyboardInterrupt:
                if interrupted and runner.runs:
                    interrupted(list(runner.runs.values()))
                raise
        if others := len(list(folder.glob(f"*/[!.]*{SUFFIX}"))) - len(runner.runs):
            log.warning("%s also holds %d earlier runs, which stay.", folder, others)
    for run in runner.runs.values():
        if cause := unscored(run):
            raise DopeError(f"{run.label} on {run.task}: {cause}. The runs are in {folder}. {FIX_SCORER}")
    return list(runner.runs.values())


class _Runner:
    def __init__(self, session: Session, folder: Path, blanks: list[Run]) -> None:
        self.session, self.suite, self.folder = session, session.suite, folder
        self.stored = {
            run_path(folder, old): old
            for old in stored_runs(folder)
            if not any(new.task == old.task and other_files(old, new) for new in blanks)
        }
        self.runs: dict[Path, Run] = {}  # as far as this process has taken each, written or not
        records = (call.row.settings.plugin_record().values() for call in self.suite.calls)
        self._sources = {record["sha256"] for own in records for record in own}

    def run(self) -> None:
        """Tuning comes last, unless its winner must go haystack by haystack with the other rows."""
        stages: list[list[Call | Tune]] = [[]]
        for job in self.suite.jobs:
            if isinstance(job, Tune) and not any(map(self._by_haystack, job.test)):
                stages.append([job])
            else:
                stages[0].append(job)
        for stage in stages:
            batches: dict[Batch, dict[Call, dict[str, str]]] = defaultdict(dict)
            for job in stage:
                for call, notes in self._tune(job) if isinstance(job, Tune) else [(job, {})]:
                    batches[call.batch].setdefault(call, notes)
            for batch, calls in batches.items():
                if self._by_haystack(batch):
                    self._interleave(batch, calls)
                else:
                    for call, notes in calls.items():
                        self._finish(self._score(call, notes, None, timed=True))

    def _score(self, call: Call, notes: dict[str, str], haystack: int | None, timed: bool) -> list[Run]:
        """Costs are stored at once, since the cache will answer the same call without them."""
        lm = self.session.lm  # vLLM takes its memory as it starts, whatever the row.
        lm.meter = meter = Meter(lm.engine.architecture.devices if self.suite.backend == "dope" else ())
        runs = [replace(run, notes=run.notes | notes) for run in self.session.score(call, haystack)]
        cost = Cost(meter.seconds / sum(run.size for run in runs), meter.peak_bytes or None)
        new = cost if timed and meter.whole else None
        return [with_costs(run, run_path(self.folder, run).parent, new) for run in runs]

    def _by_haystack(self, batch: Batch) -> bool:
        return self.suite.backend == "dope" and batch.first.by_haystack  # vLLM restarts for each method.

    def _tune(self, job: Tune) -> list[tuple[Call, dict[str, str]]]:
        lm: Any = self.session.lm
        lm.engine_only = True  # Under vLLM, these many short trials stay on our engine.
        chosen = Tuner(job, self.session, self.folder).run()
        lm.engine_only = False
        return [(call, notes) for row, notes in chosen.items() for call in self.suite.tests(job, [row])]

    def _interleave(self, batch: Batch, calls: dict[Call, dict[str, str]]) -> None:
        """Every row on one haystack, then on the next. Files change only when all rows are level."""
        orders, groups = {call: reuse_order(self.session.resolve(call)) for call in calls}, defaultdict(list)
        for call, (base, *_) in orders.items():
            groups[base].append(call)
        total, so_far = len(batch.first.haystacks), {call: list[Run]() for call in calls}
        for done in range(1, total + 1):
            for group in groups.values():
                alone = not group[1:] or done == total  # The last haystack shows what each row costs.
                with nullcontext() if alone else self.session.reusing_layers():
                    for call in sorted(group, key=orders.__getitem__):
                        new = self._score(call, calls[call], done - 1, timed=alone)
                        so_far[call] = merge_runs(so_far[call] + new)
            runs = [run for [run] in so_far.values()]
            self.runs |= {run_path(self.folder, run): run for run in runs}
            # While a resumed suite goes over old ground, its files already hold more.
            grown = [run for run in runs if run.size > self._stored_size(run)]
            if done == total:
                self._finish(runs)
            elif grown and done % max(1, total // _MOST_WRITES) == 0:
                self._write(grown)
                if not self.session.progress.on_screen:
                    log.info("%s: %s %d of %d done", batch, batch.first.kind.cluster, done, total)

    def _stored_size(self, run: Run) -> int:
        return stored.size if (stored := self.stored.get(run_path(self.folder, run))) else 0

    def _finish(self, runs: list[Run]) -> None:
        self._write(runs)
        for run in runs:
            names = dict.fromkeys([run.metric, *lengths(run), run.kind.second])
            scores = ", ".join(f"{name} {run.scores[name]:.3f}" for name in names if name in run.scores)
            faults = unscored(run) or reply_faults(run)
            remark = f" ({faults})" if faults else ""
            log.info("%s on %s: %s over %d%s", run.label, run.task, scores, run.size, remark)
            if (before := self._stored_size(run)) > run.size:
                log.warning("%s had %d samples. The other replies stay cached.", run.label, before)

    def _write(self, runs: list[Run]) -> None:
        """Write all of these runs, even if Ctrl-C comes between two of them."""
        try:
            self._store(runs)
        except KeyboardInterrupt:
            self._store(runs)
            raise

    def _store(self, runs: list[Run]) -> None:
        for run in runs:
            write_run(self.folder, run)
            self.runs[run_path(self.folder, run)] = run
        for path, old in list(self.stored.items()):
            if any(self._outdates(run, old) for run in runs) and Path(old.source).exists():
                _archive(self.stored.pop(path), self.folder)

    def _outdates(self, new: Run, old: Run) -> bool:
        """Whether `old` ran a plug-in of `new` on the same task, from a source that is no longer used."""
        return (old.task, old.split) == (new.task, new.split) and any(
            name in new.plugins
            and record.get("file") == new.plugins[name].get("file")
            and record.get("sha256") not in self._sources
            for name, record in old.plugins.items()
        )


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder. The system drops the lock when a process dies, so a kill leaves none behind."""
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        held = lock.acquire()
    except Timeout as error:
        raise DopeError(
            f"Another dope-bench run is writing to {folder}. Wait for it, or give each run or shard its "
            "own --output: the report merges folders."
        ) from error
    except OSError as error:
        raise DopeError(f"Cannot use {folder} as the output folder: {error.strerror}.") from error
    with held:
        yield


def stored_runs(folder: Path) -> list[Run]:
    """The runs that suites have written into this very folder."""
    return [read_run(path) for path in sorted(folder.glob(f"*/[!.]*{SUFFIX}"))]


def _check_belongs(new: Run, stored: list[Run], folder: Path) -> None:
    """Refuse a folder that holds another model, or this task with other prompts."""
    for old in stored:
        before, now = old.model.args, new.model.args
        keys = [key for key in before | now if before.get(key) != now.get(key)]
        changed = [f"{key}={before.get(key, 'default')}, not {now.get(key, 'default')}" for key in keys]
        if how := other_model(old.model, new.model) or "; ".join(changed):
            raise DopeError(f"{folder} holds runs of another model, {old.model.name} ({how}). {_START_ANEW}")
        if (old.task, old.split) != (new.task, new.split):
            continue
        old = brought_up_to_date(old)
        if cause := other_requests(old, new) or other_options(old, new):
            advice = f"To go on with them, {keep}." if (keep := how_to_keep(old, new)) else _START_ANEW
            raise DopeError(f"{folder} holds runs of {old.task} made another way: {cause}. {advice}")


def _renew_scores(new: Run, stored: list[Run], folder: Path) -> None:
    """Score again the replies that another version of this task has scored, so that one table holds all."""
    for old in stored:
        if (old.task, old.split) != (new.task, new.split) or not other_scorer(old, new):
            continue
        try:
            if has_stale_likelihoods(old):
                raise DopeError(f"the {old.kind.second}s of your own needles cannot be had from its replies")
            write_run(folder, replace(rescored(old, new.task_version), scores_as=new.scores_as))
            log.warning("%s has a new scorer, so its stored replies were scored again.", old.task)
        except DopeError as error:
            log.warning("%s keeps its older scores, unless this suite runs that row: %s.", old.source, error)


def _archive(run: Run, folder: Path) -> None:
    """Move a stored run to a hidden subfolder, where reports do not look. Nothing there is replaced."""
    path = Path(run.source)
    places = (folder / ".outdated" / str(number) / path.parent.name / path.name for number in count(1))
    place = next(place for place in places if not place.exists())
    try:
        place.parent.mkdir(parents=True, exist_ok=True)
        path.rename(place)
    except OSError as error:
        raise DopeError(f"Could not move {path} to {place}: {error.strerror}. Move it yourself.") from error
    log.warning("%s ran an earlier version of its plug-in, and was moved to %s.", run.label, place)


@contextmanager
def _reply_cache(lm: Any, path: Path) -> Iterator[Any]:
    """`lm`, storing each reply as soon as it is finished. A damaged database is renamed and begun anew."""
    try:
        if path.exists() and not _is_sound(path):
            renamed = path.replace(path.with_name(f"{path.name}.damaged"))
            log.warning("%s was damaged and is now %s. Replies are computed again.", path, renamed.name)
        with caching(lm, path) as cached:
            yield cached
    except sqlite3.Error as error:
        raise DopeError(f"Could not use {path}: {error}. Check space and permissions.") from error


def _is_sound(path: Path) -> bool:
    try:
        with closing(sqlite3.connect(path)) as database:
            return bool(database.execute("PRAGMA quick_check").fetchone() == ("ok",))
    except sqlite3.OperationalError:  # It is locked or unreadable, which says nothing of its content.
        raise
    except sqlite3.DatabaseError:
        return False
