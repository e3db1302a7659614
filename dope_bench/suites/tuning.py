"""Choose a grid's or a search's winner on the tuning split, apart from the runs that get ranked."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, product, zip_longest
from pathlib import Path
from statistics import fmean
from typing import Any

from dope_bench.engine.reuse import reuse_order
from dope_bench.errors import DopeError
from dope_bench.export import checkpoint as weights
from dope_bench.files import write_atomic
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings, head_names
from dope_bench.models import checkpoints
from dope_bench.models.calibration import check_selection
from dope_bench.runs.labels import public_settings
from dope_bench.runs.run import Run
from dope_bench.suites.estimate import Amount
from dope_bench.suites.plan import Score, Search, Tune
from dope_bench.suites.rows import Row, row_of
from dope_bench.suites.session import Session, log
from dope_bench.suites.tuners import Entrant, admitted, run_race, search
from dope_bench.vllm.backend import refusal

# Choose a grid's winner on the tuning split, and keep the scores apart from the runs that get ranked.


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


# Run a search on a loaded model: what each method's class offers, scored on the tuning split.


LOGIT_SCALES = (0.9, "none", 1.143, 1.3, 1.5)
"""Tried on every method. The third is what the authors of STRING and LaMPE ship, and YaRN's at α = 2."""


def run_search(job: Search, session: Session, folder: Path) -> tuple[list[Row], str]:
    """The winner and then the best default, if that is another; and a note on how the winner was chosen."""
    space, tuning = _Space(job, session), job.contest.tuning
    weights.require_writable(session.lm.model)  # before any time is spent on a model that cannot be written
    if not (defaults := [row for row in job.contest.candidates if space.allows(row)]):
        raise DopeError(
            f"No plain checkpoint holds any of these methods. {space.refusal(job.contest.candidates[0])}"
        )
    haystacks = len(session.plan.tasks.haystacks(space.batch))
    with session.lm.engine.reusing_layers(session.progress.spare):
        found = search(defaults, space, tuning.prefills or 0, haystacks)
    ranked = sorted(found.entrants, key=lambda entrant: (-len(entrant.scores), -entrant.mean))
    content = {
        "tasks": list(space.batch.tasks),
        "metric": space.metric,
        "prefills": {"budget": tuning.prefills, "spent": found.spent},
        "winner": found.winner.label,
        "best_default": found.default.label,
        "candidates": [described(e.rows[0]) | {f"{space.metric}s": e.scores, "mean": e.mean} for e in ranked],
    }
    record(folder, "search", job, content, tuning.prefills, tuning.servable, haystacks)
    note = f"best by {space.metric} of {len(ranked)} settings, in {found.spent} prefills of the tuning split"
    log.info("Found: %s, the %s.", found.winner.label, note)
    winner = found.winner
    if winner.settings.calibrates:  # What is tested and shipped is the very heads that won.
        winner = row_of(replace(winner.settings, heads=space.method(winner).heads))
    return list(dict.fromkeys((winner, found.default))), note


class _Space:
    """A setting that the user gave is never varied."""

    def __init__(self, job: Search, session: Session) -> None:
        self.job, self.session, [self.batch] = job, session, job.dev
        self.metric = session.plan.tasks.kind_of(self.batch.tasks[0]).racing
        self._fixed = session.plan.suite.defaults

    def axes(self, row: Row) -> dict[str, tuple[list[Any], int]]:
        base, entry = self._base(row.settings), row.settings.entries[0]
        rule = base.resolved if isinstance(base.resolved, entry.method) else base.rule
        assert rule is not None
        own = {argument.name: getattr(rule, argument.field) for argument in entry.arguments}
        offered = base._scaling_hooks.candidates(rule)
        if strange := min(offered.keys() - own.keys(), default=None):
            raise DopeError(
                f"candidates() of method={entry.name} names {strange}, which is none of its fields."
            )
        axes = {"logit_scale": (list(LOGIT_SCALES), LOGIT_SCALES.index("none"))}
        axes |= {name: _around(own[name], values) for name, values in offered.items()}
        return {name: axis for name, axis in axes.items() if name not in self._fixed}

    def changed(self, row: Row, name: str, value: Any) -> Row | None:
        return self._row(row.settings.relevant() | {name: value})

    def denoised(self, row: Row) -> Iterator[Row]:
        """Each denoiser's first candidate, then each one's second, and so on."""
        base, each = self._base(row.settings), []
        for name in self.job.contest.tuning.denoisers:
            start = self._fixed | row.settings.relevant() | {"method": name, "base": row.settings.method}
            method = base.denoising(Settings.parse(start), ())
            assert method.denoiser is not None
            offered = method._denoiser_hooks.candidates(method.denoiser)
            offered = {key: values for key, values in offered.items() if key not in self._fixed}
            each.append(
                [start | dict(zip(offered, values, strict=True)) for values in product(*offered.values())]
            )
        return filter(None, map(self._row, filter(None, chain.from_iterable(zip_longest(*each)))))

    def calibration(self) -> int:
        settings = self.session.plan.suite.parse_shared(self._fixed)
        return settings.calibration_samples * (1 + (settings.spectrum == "uncomp"))

    def key(self, row: Row) -> str:
        return self.method(row).key()

    def method(self, row: Row) -> Method:
        with self.session.progress.step("choosing heads", Amount(0, 0)):
            return self.session.resolve(Score(row, self.batch))

    def trial(self, row: Row, haystack: int) -> float:
        score = self.session.trial(Score(row, self.batch), haystack)
        self.session.progress.milestone(f"Search, haystack {haystack + 1}: {row.label} has {score:.3f}")
        return score

    def allows(self, row: Row) -> bool:
        return not (self.job.contest.tuning.servable and self.refusal(row))

    def refusal(self, row: Row) -> str | None:
        return refusal(self.session.lm, row.settings, self._base(row.settings))

    def _base(self, settings: Settings) -> Method:
        length = settings.target_length or self.session.plan.tasks.length(self.batch.tasks[0])
        lm = self.session.lm
        base = lm._resolver.base(checkpoints.with_shipped_sizes(settings, lm.config), length)
        checkpoints.require_effect(settings, base, lm.engine.architecture)
        return base

    def _row(self, arguments: dict[str, Any]) -> Row | None:
        """None for values that do not go together, or do not fit this model."""
        try:
            row = row_of(Settings.parse(arguments))
            self._base(row.settings)
            check_selection(row.settings, self.session.lm.engine.architecture.shape)
        except DopeError as error:
            log.info("Passed over: %s", error)
            return None
        return row if self.allows(row) else None


def _around(own: Any, values: list[Any]) -> tuple[list[Any], int]:
    """`values` with a row's `own` among them, in its place if they are numbers, and that place."""
    if own not in values:
        numbers = all(isinstance(value, int | float) for value in (own, *values))
        values = sorted([own, *values]) if numbers else [own, *values]
    return values, values.index(own)
