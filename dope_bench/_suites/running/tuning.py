"""Choose a grid's winner on the tuning split, and keep the scores apart from the runs that get ranked."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

from dope_bench._engine.reuse import reuse_order
from dope_bench._errors import DopeError
from dope_bench._files.storage import write_atomic
from dope_bench._methods.settings import head_names
from dope_bench._runs.labels import public_settings
from dope_bench._runs.run import Run
from dope_bench._suites.planning.jobs import Score, Tune
from dope_bench._suites.planning.race import Entrant, admitted, run_race
from dope_bench._suites.planning.rows import Row
from dope_bench._suites.running.progress import log
from dope_bench._suites.running.session import Session

TUNING_FORMAT = 1


def tune(job: Tune, session: Session, folder: Path) -> tuple[list[Row], str]:
    """The winner and its controls, and a note on how it was chosen."""
    best, note = _Race(job, session, folder).run() if job.rules else _in_full(job, session, folder)
    log.info("Tuned: %s, the %s.", best.label, note)
    if not (job.contest.tuning.keep_heads and best.settings.calibrates):
        return job.contest.finalists(best), note
    heads = session.resolve(Score(best, job.dev[0])).heads
    return job.contest.finalists(best, heads), f"{note}; the heads of {best.label} on {job.dev[0]}"


def _in_full(job: Tune, session: Session, folder: Path) -> tuple[Row, str]:
    """Every candidate on every tuning document, by the metric that ranks."""
    trials: dict[Row, list[Run]] = {row: [] for row in job.contest.candidates}
    for batch in job.dev:
        for row, runs in trials.items():
            runs += session.score(Score(row, batch))
            session.progress.milestone(f"{batch}: tried {row.label}")
    means = {row: fmean(run.score for run in runs) for row, runs in trials.items()}
    signs = {run.higher_is_better for runs in trials.values() for run in runs}
    if len(signs) > 1:
        raise DopeError(f"{job.contest.where}: a score and a loss have no mean. Name one in `tune: tasks:`.")
    best = (max if signs.pop() else min)(means, key=lambda row: round(means[row], 12))  # of equals, the first
    note = f"best of {len(trials)} settings on {sum(run.size for run in trials[best])} dev samples"
    if ties := sum(abs(mean - means[best]) < 1e-12 for mean in means.values()) - 1:
        note += f", tied with {ties}"
    candidates = [
        described(row)
        | {"mean": means[row], "tasks": {run.task: {"score": run.score, "samples": run.size} for run in runs}}
        for row, runs in trials.items()
    ]
    winner = job.contest.finalists(best)[0].label
    record(folder, "grid", job, {"winner": winner, "candidates": candidates})
    return best, note


class _Race:
    """Runs and records a race. Cached trials count against its budget, so it resumes on the same course."""

    def __init__(self, job: Tune, session: Session, folder: Path) -> None:
        assert job.rules is not None
        self.job, self.session, self.folder = job, session, folder
        self.rules = replace(job.rules, haystacks=min(len(session.plan.tasks.haystacks(b)) for b in job.dev))
        self.metric = session.plan.tasks.kind_of(job.dev[0].tasks[0]).racing
        self.entrants: dict[tuple[str, ...], Entrant] = {}

    def run(self) -> tuple[Row, str]:
        job, first = self.job, Score(self.job.contest.candidates[0], self.job.dev[0])
        calibrating = self.session.calibration_work(first) * job.calibration
        with self.session.progress.step(f"{job.dev[0]}: choosing heads for each setting", calibrating):
            field = self._enter(job.contest.candidates)
        starters = admitted(field, self.rules.places)
        log.info(
            "Race: %d settings come to %d distinct methods; %d prefills, of which %d calibrate.",
            *(len(job.contest.candidates), len(field), job.contest.tuning.prefills, job.calibration),
        )
        if len(starters) < len(field):
            log.warning(
                "%s: only %d of the %d distinct methods can start. Each number of heads takes a place in "
                "turn, for the heads that the most settings choose. The tuning record lists the others; "
                "`prefills: %d` would try them all.",
                *(job.contest.where, len(starters), len(field)),
                job.prefills(self.rules.trials_for(len(field))),
            )
        with self.session.lm.engine.reusing_layers(self.session.progress.spare):
            winner = run_race(starters, self.rules, self._trial, self._variants, self._after_haystack)
        self._write(winner)
        tried = [entrant for entrant in self.entrants.values() if entrant.scores]
        note = (
            f"best by {self.metric} of {len(tried)} distinct settings, raced on {len(winner.scores)} dev "
            f"haystacks in {self._spent()} prefills"
        )
        untried = len(self.entrants) - len(tried)
        return winner.rows[0], note + (f" ({untried} more were not tried)" if untried else "")

    def _enter(self, rows: Iterable[Row]) -> list[Entrant]:
        """Group rows by what they compute. Returns the entrants that are new."""
        known = len(self.entrants)
        for row in rows:
            methods = [self.session.resolve(Score(row, batch)) for batch in self.job.dev]
            heads = tuple(tuple(head_names(method.heads)) for method in methods)
            new = Entrant([], heads, turn=reuse_order(methods[0]))
            entrant = self.entrants.setdefault(tuple(method.key() for method in methods), new)
            if row not in entrant.rows:
                entrant.rows.append(row)
        return list(self.entrants.values())[known:]

    def _variants(self, finalist: Entrant) -> list[Entrant]:
        return self._enter(self.job.contest.variants.get(finalist.rows[0], ()))

    def _trial(self, entrant: Entrant, haystack: int) -> float:
        row = entrant.rows[0]
        score = fmean(self.session.trial(Score(row, batch), haystack) for batch in self.job.dev)
        self.session.progress.milestone(f"Race, haystack {haystack + 1}: {row.label} has {score:.3f}")
        return score

    def _spent(self) -> int:
        return self.job.prefills(sum(len(entrant.scores) for entrant in self.entrants.values()))

    def _after_haystack(self, alive: list[Entrant]) -> None:
        leader = alive[0]
        log.info(
            "Race, haystack %d: of %d, %s leads with a %s of %.3f.",
            *(len(leader.scores), len(alive), leader.rows[0].label, self.metric, leader.mean),
        )
        self._write(None)

    def _write(self, winner: Entrant | None) -> None:
        job = self.job
        ranked = sorted(
            self.entrants.values(), key=lambda e: (-len(e.scores), -self.rules.direction * sum(e.scores))
        )
        candidates = [
            described(entrant.rows[0])
            | {
                "heads": dict(zip(_task_names(job), entrant.heads, strict=True)),
                "same": [row.label for row in entrant.rows[1:]],
                f"{self.metric}s": entrant.scores,
                "mean": entrant.mean if entrant.scores else None,
            }
            for entrant in ranked
        ]
        content = {
            "tasks": _task_names(job),
            "metric": self.metric,
            "prefills": {
                "budget": job.contest.tuning.prefills,
                "calibration": job.calibration,
                "spent": self._spent(),
            },
            "untried": sum(not entrant.scores for entrant in ranked),
            "winner": winner and winner.rows[0].label,
            "candidates": candidates,
        }
        rivals = [row.label for rows in job.contest.variants.values() for row in rows]
        record(self.folder, "race", job, content, repr(self.rules), rivals)


def described(row: Row) -> dict[str, Any]:
    return {"label": row.label, "settings": public_settings(row.settings.relevant())}


def _task_names(job: Tune) -> list[str]:
    return [name for batch in job.dev for name in batch.tasks]


def record(folder: Path, kind: str, job: Tune, content: dict[str, Any], *identity: object) -> None:
    names = json.dumps([[row.label for row in job.contest.candidates], _task_names(job), *identity])
    path = folder / "tuning" / f"{kind}-{hashlib.sha256(names.encode()).hexdigest()[:6]}.json"
    write_atomic(path, json.dumps({"format": TUNING_FORMAT, "split": "dev", **content}, indent=1) + "\n")
