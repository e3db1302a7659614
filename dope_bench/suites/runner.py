"""Run a plan on one loaded model.

There is no record of progress to go stale. Every job is always evaluated, and the folder's reply cache,
keyed by model, resolved method and prompt, answers whatever has been computed before. That one rule gives
resuming, a raised limit, and a single computation for rows that resolve to the same method.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from dope_bench.errors import DopeError
from dope_bench.harness import loading as arguments
from dope_bench.harness.evaluation import Blank
from dope_bench.methods.settings import CALIBRATION_SOURCES
from dope_bench.models.resolver import train_length
from dope_bench.runs.compare import merge_runs, other_files
from dope_bench.runs.metrics import lengths
from dope_bench.runs.origin import settings_of
from dope_bench.runs.records import run_path, write_run
from dope_bench.runs.replies import MEND_SCORER, reply_faults, unscored
from dope_bench.runs.run import Run
from dope_bench.suites.estimate import Amount, Workload, counted
from dope_bench.suites.folder import (
    check_belongs,
    locked,
    outdates,
    renew_scores,
    replies_cached,
    set_aside,
    stored_runs,
)
from dope_bench.suites.plan import Job, Plan, Score, Search, Tune
from dope_bench.suites.session import Progress, Session, evaluate_batch, load_model, log
from dope_bench.suites.tasks import Batch
from dope_bench.suites.tuning import run_search, tune

_MOST_WRITES = 20  # roughly, of one run's file: each write is of all its samples so far


def run_plan(
    plan: Plan, folder: Path, quiet: bool = False, interrupted: Callable[[list[Run]], None] | None = None
) -> list[Run]:
    """Check everything, load the model, and write a file for each row and task. Returns those runs.

    If `quiet`, one bar for the whole plan takes the place of the engine's. On Ctrl-C, `interrupted` is given
    the plan's runs so far. It is not called before the folder is known to hold this model and these prompts.
    """
    arguments.choose_device(plan.model_args.get("device"))
    shape = plan.check_model(config := plan.read_config())
    with locked(folder):
        stored = stored_runs(folder)
        if not plan.jobs:
            return []
        prompts = {
            batch: counted(plan.check_batch(batch), plan.tokens, exact=False) for batch in plan.batches
        }
        work = {batch: Workload.of(own, plan.thinking).amount(shape) for batch, own in prompts.items()}
        lm = load_model(plan, folder)
        checked = [batch for batch in plan.batches if stored and not batch.split]
        blanks = [run for batch in checked for run in evaluate_batch(plan, Blank(lm), batch, "blank")]
        for run in blanks:
            check_belongs(run, stored, folder)
        for run in blanks:
            renew_scores(run, stored, folder)
        runner, before = None, len(stored)
        stored = [
            old
            for old in stored_runs(folder)
            if not any(new.task == old.task and other_files(old, new) for new in blanks)
        ]
        try:
            with (
                replies_cached(lm, folder) as cached,
                closing(Progress(_flops(plan.calls, work), bar=quiet)) as progress,
            ):
                lm.engine.quiet, lm.engine.on_progress = lm.engine.quiet or quiet, progress.advance
                runner = _Runner(Session(plan, lm, cached, progress, work), folder, stored)
                runs = runner.run()
        except KeyboardInterrupt:
            if runner and interrupted:
                interrupted(runner.so_far(config))
            raise
    if others := before - len(stored) + len(runner.stored.keys() - runner.runs.keys()):
        log.warning("%s also holds %d earlier runs that are no part of this one. They stay.", folder, others)
    for run in runs:
        if cause := unscored(run):
            raise DopeError(f"{run.label} on {run.task}: {cause}. The runs are in {folder}. {MEND_SCORER}")
    return runs


def _flops(calls: Sequence[Score], work: dict[Batch, Amount]) -> float:
    return sum(work[call.batch].flops * call.portion for call in calls)


class _Runner:
    def __init__(self, session: Session, folder: Path, stored: list[Run]) -> None:
        self.session, self.plan, self.folder = session, session.plan, folder
        self.stored = {run_path(folder, run): run for run in stored}
        self.runs: dict[Path, Run] = {}  # as far as this process has taken each, written or not
        settings = {call.row.settings for call in self.plan.calls}
        self.sources = {record["sha256"] for own in settings for record in own.plugin_record().values()}

    def run(self) -> list[Run]:
        """Tuning comes last, unless its winner must take turns with the other rows."""
        last = [
            job for job in self.plan.jobs if isinstance(job, Tune) and not any(map(self._turns, job.test))
        ]
        self._do([job for job in self.plan.jobs if not any(job is other for other in last)])
        for job in last:
            self._do([job])
        return list(self.runs.values())

    def so_far(self, config: Any) -> list[Run]:
        """The runs that this process has reached, and the stored ones that it would only have repeated."""
        kept = [
            run
            for path, run in self.stored.items()
            if path in self.runs
            or any(self._would_repeat(job, run, config) for job in self.plan.jobs if isinstance(job, Score))
        ]
        return merge_runs([*kept, *self.runs.values()])

    def _would_repeat(self, call: Score, run: Run, config: Any) -> bool:
        """Whether `call` would give the stored `run` again. Never if it may read a file, which may change."""
        settings = self.plan.settings(call)
        read = {"read": settings.relevant(), "train_length": train_length(settings, config)}
        return (
            run.task in call.batch.tasks
            and (run.label, run.settings) == (call.row.label, settings_of(read))
            and not (run.plugins or settings.plugin_record())
            and (not settings.calibrates or settings.calibration in CALIBRATION_SOURCES)
        )

    def _turns(self, batch: Batch) -> bool:
        """Whether rows take turns on this batch. Never under vLLM, which restarts for each method."""
        return self.plan.suite.backend == "dope" and self.plan.tasks.takes_turns(batch.tasks[0], batch.split)

    def _do(self, jobs: list[Job]) -> None:
        batches: dict[Batch, dict[Score, dict[str, str]]] = {}
        for job in jobs:
            for call, notes in self._tune(job) if isinstance(job, Tune) else [(job, {})]:
                batches.setdefault(call.batch, {}).setdefault(call, notes)
        expected = [call for job in jobs for call in job.calls if not call.batch.split]
        with self.session.progress.part(_flops(expected, self.session.work)):
            for batch, calls in batches.items():
                if self._turns(batch):
                    self._in_turns(batch, calls)
                    continue
                for call, notes in calls.items():
                    self._finish([_noted(run, notes) for run in self.session.score(call)])

    def _tune(self, job: Tune) -> list[tuple[Score, dict[str, str]]]:
        """What to score on test, each with the notes for its record."""
        lm: Any = self.session.lm
        lm.engine_only = True  # tells a model that vLLM serves to leave these many short trials to our engine
        with self.session.progress.part(_flops(job.trials, self.session.work)):
            choose: Any = run_search if isinstance(job, Search) else tune
            (winner, *controls), note = choose(job, self.session, self.folder)
        lm.engine_only = False
        beside = {"default": "the best on the tuning split"} if isinstance(job, Search) else {}
        return [
            (call, {"tuned": note} if row is winner else beside)
            for row in (winner, *controls)
            for call in job.tests([row])
        ]

    def _in_turns(self, batch: Batch, calls: dict[Score, dict[str, str]]) -> None:
        """Every row on one haystack, then on the next. Files change only when all have had their turn."""
        count = len(self.plan.tasks.haystacks(batch))
        so_far: dict[Score, list[Run]] = {call: [] for call in calls}
        groups = self.session.groups(calls)
        for haystack in range(count):
            for group in groups:
                for call, run in zip(group, self.session.score_group(group, haystack), strict=True):
                    so_far[call] = merge_runs([*so_far[call], _noted(run, calls[call])])
            runs = [run for [run] in so_far.values()]
            self.runs |= {run_path(self.folder, run): run for run in runs}
            if haystack + 1 == count:
                self._finish(runs)
            elif (haystack + 1) % max(1, count // _MOST_WRITES):
                continue
            # While a resumed suite goes over old ground, its files already hold more.
            elif grown := [run for run in runs if run.size > self._stored_size(run)]:
                self._write(grown)
                self.session.progress.milestone(
                    f"{batch}: {runs[0].kind.cluster} {haystack + 1} of {count} done"
                )

    def _stored_size(self, run: Run) -> int:
        return stored.size if (stored := self.stored.get(run_path(self.folder, run))) else 0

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
            if Path(old.source).exists() and any(outdates(run, old, self.sources) for run in runs):
                set_aside(self.stored.pop(path), self.folder)

    def _finish(self, runs: list[Run]) -> None:
        self._write(runs)
        for run in runs:
            log.info("%s", _outcome(run))
            if (before := self._stored_size(run)) > run.size:
                log.warning(
                    "%s now holds %d samples, not %d. The other replies stay cached for a higher limit.",
                    *(self.stored[run_path(self.folder, run)].source, run.size, before),
                )


def _noted(run: Run, notes: dict[str, str]) -> Run:
    return replace(run, notes=run.notes | notes)


def _outcome(run: Run) -> str:
    shown = [
        name for name in dict.fromkeys([run.metric, *lengths(run), run.kind.second]) if name in run.scores
    ]
    scores = ", ".join(f"{name} {run.scores[name]:.3f}" for name in shown)
    faults = unscored(run) or reply_faults(run)
    return f"{run.label} on {run.task}: {scores} over {run.size}" + (f" ({faults})" if faults else "")
