"""Run a plan on one loaded model.

There is no record of progress to go stale. Every job is always evaluated, and the folder's reply cache,
keyed by model, resolved method and prompt, answers whatever has been computed before. That one rule gives
resuming, a raised limit, and a single computation for rows that resolve to the same method.
"""

import hashlib
import json
import logging
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

from lm_eval.evaluator import evaluate

from dope_bench.errors import DopeError
from dope_bench.harness import arguments
from dope_bench.harness.model import DopeLM
from dope_bench.runs.labels import public
from dope_bench.runs.records import Run, run_path, runs_from_results, write_run
from dope_bench.storage import write_atomic
from dope_bench.suites.folder import check_belongs, locked, replies_cached, stored_runs
from dope_bench.suites.jobs import Score, Tune
from dope_bench.suites.plan import Plan
from dope_bench.suites.rows import Row
from dope_bench.suites.tasks import Batch

log = logging.getLogger(__name__)

TUNING_FORMAT = 1


def run_plan(plan: Plan, folder: Path) -> list[Run]:
    """Check everything, load the model, and write a file for each row and task. Returns those runs."""
    arguments.choose_device(plan.model_args.get("device"))
    plan.check_model(plan.read_config())
    with locked(folder):
        stored = stored_runs(folder)
        if not plan.jobs:
            return []
        for batch in plan.batches:
            plan.check_batch(batch)
        session = _Session(plan, folder, stored)
        runs = session.run()
    if others := len({run.source for run in stored} - {str(run_path(folder, run)) for run in runs}):
        log.warning("%s also holds %d earlier runs that are no part of this one. They stay.", folder, others)
    return runs


class _Blank:
    """Stands in for the model and answers at once, to show what a run's prompts would be."""

    def __init__(self, lm: DopeLM) -> None:
        self._lm = lm

    def __getattr__(self, name: str) -> Any:
        blanks = {"generate_until": "", "loglikelihood": (0.0, False), "loglikelihood_rolling": 0.0}
        return (
            (lambda requests: [blanks[name]] * len(requests)) if name in blanks else getattr(self._lm, name)
        )


class _Session:
    def __init__(self, plan: Plan, folder: Path, stored: list[Run]) -> None:
        self.plan, self.folder, self.stored = plan, folder, stored
        self.lm = load_model(plan)
        self._started, self._total = 0, len(plan.calls)

    def run(self) -> list[Run]:
        self._check_folder()
        runs: dict[Path, Run] = {}
        with replies_cached(self.lm, self.folder) as self._cached:
            for job in self.plan.jobs:
                calls = self._tune(job) if isinstance(job, Tune) else [(job, {})]
                for call, notes in calls:
                    for run in self._score(call):
                        run = replace(run, notes=run.notes | notes)
                        runs[self._write(run)] = run
        return list(runs.values())

    def _check_folder(self) -> None:
        for batch in self.plan.batches if self.stored else ():
            for run in self._evaluate(_Blank(self.lm), batch, "blank"):
                check_belongs(run, self.stored, self.folder)

    def _write(self, run: Run) -> Path:
        path = run_path(self.folder, run)
        for old in self.stored:
            if old.source == str(path) and old.size > run.size:
                log.warning(
                    "%s now holds %d samples, not %d. The other replies stay cached for a higher limit.",
                    *(path, run.size, old.size),
                )
        return write_run(self.folder, run)

    def _score(self, call: Score) -> list[Run]:
        self._started += 1
        log.info("[%d/%d] %s on %s", self._started, self._total, call.row.label, call.batch)
        self.lm.configure(**self.plan.settings(call).relevant())
        runs = self._evaluate(self._cached, call.batch, call.row.label)
        for run in runs:
            log.info("%s on %s: %s %.3f over %d", run.label, run.task, run.metric, run.score, run.size)
        return runs

    def _evaluate(self, model: Any, batch: Batch, label: str) -> list[Run]:
        tasks, chat = self.plan.tasks, self.plan.suite.apply_chat_template
        results = evaluate(
            lm=model,
            task_dict={"tasks": {name: tasks.build(name, batch.split) for name in batch.tasks}},
            **tasks.selection(batch),
            bootstrap_iters=0,
            apply_chat_template=chat,
            fewshot_as_multiturn=True,
        )
        config = {"model": "dope", "model_args": self.plan.model_args} | self.lm.get_model_info()
        template = self.lm.chat_template(True) if chat else None
        return runs_from_results({**results, "config": config}, label, template)

    def _tune(self, job: Tune) -> list[tuple[Score, dict[str, Any]]]:
        """Try every candidate on dev. Returns what to score on test, each with a note for its record."""
        trials: dict[Row, list[Run]] = {row: [] for row in job.contest.candidates}
        for batch in job.dev:
            for row, runs in trials.items():
                runs += self._score(Score(row, batch))
        means = {row: fmean(run.score for run in runs) for row, runs in trials.items()}
        best = max(means, key=lambda row: round(means[row], 12))  # of equals, the first
        winner, *controls = job.contest.finalists(best)
        note = f"best of {len(trials)} settings on {sum(run.size for run in trials[best])} dev samples"
        if ties := sum(abs(mean - means[best]) < 1e-12 for mean in means.values()) - 1:
            note += f", tied with {ties}"
        log.info("%s: %s, with a mean of %.3f.", best.label, note, means[best])
        self._write_trials(winner, trials, means)
        notes = {winner: {"tuned": note}}
        return [(Score(row, batch), notes.get(row, {})) for batch in job.test for row in (winner, *controls)]

    def _write_trials(self, winner: Row, trials: dict[Row, list[Run]], means: dict[Row, float]) -> None:
        """Dev scores are kept apart from the runs, so that no report can rank them."""
        candidates = [
            {
                "label": row.label,
                "settings": public(row.settings.relevant()),
                "mean": means[row],
                "tasks": {run.task: {"score": run.score, "samples": run.size} for run in runs},
            }
            for row, runs in trials.items()
        ]
        content = {"format": TUNING_FORMAT, "split": "dev", "winner": winner.label, "candidates": candidates}
        names = json.dumps([[row.label for row in trials], list(candidates[0]["tasks"])])
        name = f"grid-{hashlib.sha256(names.encode()).hexdigest()[:6]}.json"
        write_atomic(self.folder / "tuning" / name, json.dumps(content, indent=1) + "\n")


def load_model(plan: Plan) -> DopeLM:
    """The plan's model, set to its first row."""
    try:
        return DopeLM(**plan.model_args, **plan.settings(plan.calls[0]).relevant())
    except OSError as error:
        raise DopeError(f"Could not load {plan.model_args['pretrained']}: {error}") from error
