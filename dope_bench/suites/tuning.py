"""Choose a winner on the dev split, and record its rivals' scores apart from the runs that get ranked."""

import hashlib
import json
import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, product, zip_longest
from pathlib import Path
from statistics import fmean
from typing import Any

from dope_bench.engine.reuse import reuse_order
from dope_bench.errors import DopeError
from dope_bench.export import checkpoint, rope
from dope_bench.files import write_atomic
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings, head_names
from dope_bench.models.calibration import check_selection
from dope_bench.runs.labels import public_settings
from dope_bench.runs.run import Run
from dope_bench.suites.document import Search
from dope_bench.suites.race import Entrant, Race, admitted, search
from dope_bench.suites.rows import Row, tidy
from dope_bench.suites.session import Session
from dope_bench.suites.suite import Call, Tune
from dope_bench.vllm.backend import plain_config

log = logging.getLogger(__name__)

FORMAT = 1
LOGIT_SCALES = (0.9, "none", 1.143, 1.3, 1.5)
"""A search tries these on every method. The third is that of STRING and LaMPE, and YaRN's at α = 2."""


class Tuner:
    """Runs one job's race. Cached trials count against its budget, so it resumes on the same course."""

    def __init__(self, job: Tune, session: Session, folder: Path) -> None:
        self._job, self._session, self._folder = job, session, folder
        self._tasks = [task.name for batch in job.dev for task in batch.tasks]
        self._race, self._runs = Race(self._identify, self._trial), dict[Row, list[Run]]()
        self._rules, kind = job.rules, job.dev[0].first.kind
        self._metric, self._sign = kind.racing, kind.metric(kind.racing).direction
        if job.tuning.prefills:  # A file of needles may fill fewer haystacks than was foreseen.
            self._rules = replace(job.rules, haystacks=min(len(batch.first.haystacks) for batch in job.dev))

    def run(self) -> dict[Row, dict[str, str]]:
        """The rows to score on test, the winner first, each with the notes for its run file."""
        job = self._job
        if isinstance(job.tuning, Search):
            return self._search(job.tuning)
        best, note = self._budgeted() if job.tuning.prefills else self._in_full()
        log.info("Tuned: %s, the %s.", best.label, note)
        winner = best
        if job.tuning.keep_heads and best.settings.calibrates:
            winner, note = self._with_heads(best), f"{note}; the heads of {best.label} on {job.dev[0]}"
        tuned = replace(winner, label=f"{winner.label}, tuned")
        return {tuned: {"tuned": note}} | {control: {} for control in best.controls}

    def _identify(self, row: Row) -> Entrant:
        if not self._job.tuning.prefills:  # With no budget, rows that compute the same need not be found.
            return Entrant(row)
        methods = [self._session.resolve(Call(row, batch)) for batch in self._job.dev]
        heads = tuple(tuple(head_names(method.heads)) for method in methods)
        return Entrant(tuple(method.key() for method in methods), heads, reuse_order(methods[0]))

    def _trial(self, row: Row, haystack: int) -> float:
        calls = [Call(row, batch) for batch in self._job.dev]
        if self._job.tuning.prefills:
            runs = [run for call in calls for run in self._session.score(call, haystack, replies=False)]
            return self._sign * fmean(run.scores[self._metric] for run in runs)
        runs = self._runs[row] = [run for call in calls for run in self._session.score(call)]
        if len({run.higher_is_better for run in runs}) > 1:
            raise DopeError(f"{self._job.item.where}: a score and a loss have no mean. Tune on one of them.")
        return fmean(run.score for run in runs) * (1 if runs[0].higher_is_better else -1)

    def _with_heads(self, row: Row) -> Row:
        heads = self._session.resolve(Call(row, self._job.dev[0])).heads
        return Row.of(replace(row.settings, heads=heads), self._job.item.label, ["method", "heads"])

    def _in_full(self) -> tuple[Row, str]:
        """Every row on every document, by the metric that ranks."""
        entrants = [self._race.enter(row) for row in self._job.rows]
        [best] = self._race.run(entrants, self._rules)
        candidates = [
            _described(row)
            | {"mean": fmean(run.score for run in runs)}
            | {"tasks": {run.task: {"score": run.score, "samples": run.size} for run in runs}}
            for row, runs in self._runs.items()
        ]
        self._record("grid", {"winner": f"{best.row.label}, tuned", "candidates": candidates})
        samples = sum(run.size for run in self._runs[best.row])
        note = f"best of {len(entrants)} settings on {samples} dev samples"
        ties = sum(abs(one.scores[0] - best.scores[0]) < 1e-12 for one in entrants) - 1
        return best.row, note + (f", tied with {ties}" if ties else "")

    def _budgeted(self) -> tuple[Row, str]:
        job, race = self._job, self._race
        entrants = list(dict.fromkeys(map(race.enter, job.rows)))
        if len(starters := admitted(entrants, self._rules.places)) < len(entrants):
            needed = job.prefills(self._rules.trials_for(len(entrants)))
            fact = f"only {len(starters)} of the {len(entrants)} distinct methods can start"
            log.warning("%s: %s; `prefills: %d` would try them all.", job.item.where, fact, needed)
        with self._session.reusing_layers():
            for leader in race.run(starters, self._rules):
                log.info("Race, haystack %d: %s leads.", len(leader.scores), leader.row.label)
                self._record_race(None)
        untried = self._record_race(leader.row.label)
        note = (
            f"best by {self._metric} of {len(race.entrants) - untried} distinct settings, raced on "
            f"{len(leader.scores)} dev haystacks in {job.prefills(race.trials)} prefills"
        )
        return leader.row, note + (f" ({untried} more were not tried)" if untried else "")

    def _record_race(self, winner: str | None) -> int:
        """Returns how many entrants have had no trial."""
        job, entrants = self._job, list(self._race.entrants.values())
        spent, untried = job.prefills(self._race.trials), sum(not one.scores for one in entrants)
        content = self._standings(entrants, winner, calibration=job.calibration, spent=spent)
        variants = [variant.label for row in job.rows for variant in row.variants]
        self._record("race", content | {"untried": untried}, repr(self._rules), variants)
        return untried

    def _search(self, tuning: Search) -> dict[Row, dict[str, str]]:
        checkpoint.require_writable(self._session.lm.model)  # before any time is spent on the search
        proposer = ModelProposer(tuning, self._session, self._job.dev[0].first.length)
        if not (defaults := [row for row in self._job.rows if not proposer.refusal(row)]):
            raise DopeError(f"No plain checkpoint holds these methods. {proposer.refusal(self._job.rows[0])}")
        with self._session.reusing_layers():
            best, default, spent = search(self._race, defaults, proposer, self._rules)
        entrants = list(dict.fromkeys([default, *self._race.entrants.values()]))
        content = self._standings(entrants, best.row.label, spent=spent) | {"best_default": default.row.label}
        self._record("search", content, tuning.prefills, tuning.servable, self._rules.haystacks)
        note = f"best by {self._metric} of {len(entrants)} settings, in {spent} prefills of the tuning split"
        log.info("Found: %s, the %s.", best.row.label, note)
        winner = self._with_heads(best.row) if best.row.settings.calibrates else best.row
        chosen = {winner: {"tuned": note}}
        chosen.setdefault(default.row, {"default": "the best on the tuning split"})
        return chosen

    def _standings(self, entrants: list[Entrant], winner: str | None, **prefills: int) -> dict[str, Any]:
        candidates = [
            _described(one.row)
            | {
                "heads": dict(zip(self._tasks, one.heads, strict=True)),
                "same": [row.label for row in one.rows[1:]],
                f"{self._metric}s": [self._sign * score for score in one.scores],
                "mean": self._sign * fmean(one.scores) if one.scores else None,
            }
            for one in sorted(entrants, key=lambda one: (-len(one.scores), -sum(one.scores)))
        ]
        content = {"tasks": self._tasks, "metric": self._metric, "winner": winner, "candidates": candidates}
        return {"prefills": {"budget": self._job.tuning.prefills, **prefills}} | content

    def _record(self, kind: str, content: dict[str, Any], *identity: object) -> None:
        names = json.dumps([[row.label for row in self._job.rows], self._tasks, *identity])
        path = self._folder / "tuning" / f"{kind}-{hashlib.sha256(names.encode()).hexdigest()[:6]}.json"
        write_atomic(path, json.dumps({"format": FORMAT, "split": "dev", **content}, indent=1) + "\n")


def _described(row: Row) -> dict[str, Any]:
    return {"label": row.label, "settings": public_settings(row.settings.relevant())}


class ModelProposer:
    """The values that each method's class offers, as far as they fit the model. The user's stay fixed."""

    def __init__(self, tuning: Search, session: Session, length: int) -> None:
        self._tuning, self._lm, self._length = tuning, session.lm, length
        self._fixed = session.suite.arguments.defaults
        given = Settings.parse(tidy(self._fixed))
        self.calibration = given.calibration_samples * (1 + (given.spectrum == "uncomp"))

    def axes(self, row: Row) -> dict[str, tuple[list[Any], int]]:
        base, entry = self._base(row.settings), row.settings.entries[0]
        rule = base.resolved if isinstance(base.resolved, entry.method) else base.rule
        assert rule is not None
        own = {argument.name: getattr(rule, argument.field) for argument in entry.arguments}
        axes = {"logit_scale": (list[Any](LOGIT_SCALES), LOGIT_SCALES.index("none"))}
        for name, values in base.candidates(rule).items():
            if name not in own:
                raise DopeError(f"candidates() of method={entry.name} names {name}, which is not a field.")
            if own[name] not in values:
                values = [own[name], *values]
                values = sorted(values) if all(isinstance(value, int | float) for value in values) else values
            axes[name] = values, values.index(own[name])
        return {name: axis for name, axis in axes.items() if name not in self._fixed}

    def changed(self, row: Row, name: str, value: Any) -> Row | None:
        return self._row(row.settings.relevant() | {name: value})

    def denoised(self, row: Row) -> Iterator[Row]:
        """Each denoiser's first candidate, then each one's second, and so on."""
        base, each = self._base(row.settings), []
        for name in self._tuning.denoisers:
            start = self._fixed | row.settings.relevant() | {"method": name, "base": row.settings.method}
            method = base.denoising(Settings.parse(start), ())
            assert method.denoiser is not None
            offered = method.candidates(method.denoiser)
            free = {key: values for key, values in offered.items() if key not in self._fixed}
            each.append([start | dict(zip(free, values, strict=True)) for values in product(*free.values())])
        yield from filter(None, map(self._row, filter(None, chain.from_iterable(zip_longest(*each)))))

    def refusal(self, row: Row) -> str | None:
        """Why a search for what a plain checkpoint holds may not try this row."""
        arguments = self._lm, row.settings, self._base(row.settings)
        return rope.refusal(plain_config, *arguments) if self._tuning.servable else None

    def _base(self, settings: Settings) -> Method:
        return self._lm.resolver.base(settings, settings.target_length or self._length)

    def _row(self, arguments: dict[str, Any]) -> Row | None:
        """None for values that do not go together, or do not fit this model."""
        try:
            row = Row.of(Settings.parse(arguments))
            self._base(row.settings)
            check_selection(row.settings, self._lm.engine.architecture.shape)
        except DopeError as error:
            log.info("Skipped: %s", error)
            return None
        return None if self.refusal(row) else row
