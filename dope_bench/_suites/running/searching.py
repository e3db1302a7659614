"""Run a search on a loaded model: what each method's class offers, scored on the tuning split."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, product, zip_longest
from pathlib import Path
from typing import Any

from dope_bench._calibration.selection import check_selection
from dope_bench._errors import DopeError
from dope_bench._export import weights
from dope_bench._methods.method import Method
from dope_bench._methods.settings import Settings
from dope_bench._resolving import checkpoints
from dope_bench._suites.cost.workload import Amount
from dope_bench._suites.planning.jobs import Score, Search
from dope_bench._suites.planning.rows import Row, row_of
from dope_bench._suites.planning.search import search
from dope_bench._suites.running.progress import log
from dope_bench._suites.running.session import Session
from dope_bench._suites.running.tuning import described, record
from dope_bench._vllm.temporary import refusal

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
