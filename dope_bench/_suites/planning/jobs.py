"""A suite's work as a list of jobs, which shards divide."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from dope_bench._errors import DopeError
from dope_bench._kinds import our_kinds
from dope_bench._prompts.mixed.builder import SKILLS
from dope_bench._prompts.options import Options
from dope_bench._suites.planning.race import Rules
from dope_bench._suites.planning.rows import Contest, Row, expand, stretched
from dope_bench._suites.planning.search import least_trials
from dope_bench._suites.planning.tasks import Batch, Tasks
from dope_bench._suites.reading.suite import Suite


@dataclass(frozen=True)
class Score:
    """One row on one batch of tasks."""

    row: Row
    batch: Batch
    portion: float = 1.0
    """The share of the batch that the row is expected to see. Only in a race is it less than all."""

    @property
    def calls(self) -> list["Score"]:
        return [self]


@dataclass(frozen=True)
class Tune:
    """A grid on the dev split, then its winner on test. One job, since the winner needs every score."""

    contest: Contest
    dev: tuple[Batch, ...]
    test: tuple[Batch, ...]
    rules: Rules | None = None  # of a race; without them, every candidate is scored in full
    calibration: int = 0  # the passes that count against a race's budget
    short: tuple[str, int] | None = None  # as in `Suite`

    @cached_property
    def trials(self) -> list[Score]:
        """The calls on the dev split, at most: candidates that choose the same heads will share theirs."""
        candidates, portion = self.contest.candidates, 1.0
        if self.rules:
            portion = self.rules.most_trials(len(candidates)) / len(candidates) / self.rules.haystacks
        return [Score(row, batch, portion) for batch in self.dev for row in candidates]

    @cached_property
    def calls(self) -> list[Score]:
        """All its calls, for an estimate. The first candidate stands in for the winner."""
        return self.trials + self.tests(self.contest.finalists(self.contest.candidates[0]))

    def tests(self, finalists: list[Row]) -> list[Score]:
        """The calls on the test split for a winner and its controls."""
        return [Score(row, batch) for batch in self.test for row in finalists] + _on_short(
            finalists, self.short
        )

    @property
    def summary(self) -> str:
        how = f", by a race of at most {self.contest.tuning.prefills} prefills" if self.rules else ""
        return f"the best on dev of {len(self.contest.candidates)} settings{how} ({self.contest.where})"

    def prefills(self, trials: int) -> int:
        """What so many trials of a race cost, with its calibration."""
        return self.calibration + trials * len(self.dev)


@dataclass(frozen=True)
class Search(Tune):
    """A search that starts from the candidates. Its winner is tested beside the best of those."""

    @cached_property
    def trials(self) -> list[Score]:
        """The defaults stand in for all that will be tried."""
        assert self.rules is not None
        candidates, budget = self.contest.candidates, self.contest.tuning.prefills or 0
        return [
            Score(row, self.dev[0], budget / len(candidates) / self.rules.haystacks) for row in candidates
        ]

    @cached_property
    def calls(self) -> list[Score]:
        return self.trials + self.tests(self.contest.candidates[-2:])

    @property
    def summary(self) -> str:
        names = ", ".join(row.label for row in self.contest.candidates)
        return f"a search of at most {self.contest.tuning.prefills} prefills, from {names}"


Job = Score | Tune


def list_jobs(suite: Suite, tasks: Tasks) -> list[Job]:
    """A suite's jobs: every row on the first batch, then on the next, and last the grids to tune."""
    rows, contests = expand(suite, tasks.of)
    order = [task for row_tasks in rows.values() for task in row_tasks]
    scores: list[Job] = [
        Score(row, Batch(own))
        for batch in tasks.batches(dict.fromkeys(order))
        for row, row_tasks in rows.items()
        if (own := tuple(task for task in batch.tasks if task in row_tasks))
    ]
    scores += [call for call in _on_short(rows, suite.short) if call not in scores]
    return scores + [replace(_tune(contest, tasks), short=suite.short) for contest in contests]


def _on_short(rows: Iterable[Row], short: tuple[str, int] | None) -> list[Score]:
    """What shows each method's cost on short prompts. Controls are left out: nobody would ship one."""
    if short is None:
        return []
    held = (stretched(row, short[1]) for row in rows if row.settings.order != "random")
    return [Score(row, Batch(short[:1])) for row in held if row]


def _tune(contest: Contest, tasks: Tasks) -> Tune:
    names = tasks.for_tuning(contest.tuning) or contest.tasks
    for name in names:
        if not tasks.is_ours(name):
            raise DopeError(
                f"{contest.where}: cannot tune on {name}; only dope-bench's own tasks have a tuning split. "
                "Give this item, or its `tune:`, `tasks:` of its own."
            )
        kind, skills = tasks.kind_of(name), Options.parse(tasks.options(name).metadata).skills
        counted = [skill.name for skill in SKILLS.values() if skill.counts]
        if contest.tuning.prefills and kind.skills and skills and not set(skills) & set(counted):
            raise DopeError(
                f"A race ranks by the {kind.racing} of answers, so it needs a skill that asks questions and "
                f"counts in {kind.ranks}: {' or '.join(counted)}."
            )
    for name in filter(tasks.is_ours, contest.tasks):
        if str(tasks.options(name).metadata.get("split", "test")).lower() != "test":
            raise DopeError(
                f"{contest.where}: tuning picks on split=dev, so {name} must be scored on split=test."
            )
    if contest.tuning.keep_heads and len(names) > 1:
        raise DopeError(f"{contest.where}: keep_heads needs a single tuning task. Name it in `tune: tasks:`.")
    job = Tune(contest, tuple(tasks.batches(names, "dev")), tuple(tasks.batches(contest.tasks)))
    if contest.tuning.search:
        return _searched(job, names[0], tasks)
    return _raced(job, names, tasks) if contest.tuning.prefills else job


def _searched(job: Tune, name: str, tasks: Tasks) -> Search:
    contest, budget = job.contest, job.contest.tuning.prefills or 0
    if budget < (least := least_trials(len(contest.candidates))):
        raise DopeError(
            f"{budget} prefills are too few to search {len(contest.candidates)} methods. Give --prefills "
            f"{least} or more, or name fewer with --methods."
        )
    return Search(contest, job.dev, job.test, Rules(budget, tasks.haystack_count(name, "dev")))


def _raced(job: Tune, names: tuple[str, ...], tasks: Tasks) -> Tune:
    contest, tuning = job.contest, job.contest.tuning
    kinds = {name: tasks.kind_of(name) for name in names}
    if plain := [name for name, kind in kinds.items() if not (kind.takes_turns and kind.racing)]:
        raced = [kind for kind in our_kinds() if kind.any_length and kind.takes_turns and kind.racing]
        needs = f"the {raced[0].racing}s of a {' or '.join(f'{kind.name}_*' for kind in raced)} task"
        raise DopeError(
            f"{contest.where}: a race needs {needs}, and {plain[0]} has none. "
            "Name one in `tune: tasks:`, or leave `prefills` out to score every setting in full."
        )
    if len({kind.racing for kind in kinds.values()}) > 1:
        raise DopeError(
            f"{contest.where}: a race ranks by one metric. Name tasks of one kind in `tune: tasks:`."
        )
    texts = {(tasks.length(name), repr(tasks.options(name).metadata)) for name in names}
    passes = _calibration_passes(contest) * len(texts)
    rules = Rules(
        trials=((tuning.prefills or 0) - passes) // len(names),
        haystacks=min(tasks.haystack_count(name, "dev") for name in names),
        finalists=tuning.finalists,
        variants=len(tuning.also_try),
        direction=(kind := kinds[names[0]]).metric(kind.racing).direction,
    )
    job = replace(job, rules=rules, calibration=passes)
    if rules.places < 2:
        raise DopeError(
            f"{contest.where}: {tuning.prefills} prefills are too few for a race, since {passes} go to "
            f"calibration. Give at least {job.prefills(rules.trials_for(2))}."
        )
    return job


def _calibration_passes(contest: Contest) -> int:
    """The prefills that calibration takes: one for each base method and text, and two more for `uncomp`."""
    passes = {}
    for settings in (row.settings for row in contest.candidates if row.settings.calibrates):
        base, centred = replace(settings, method=settings.base).relevant(), settings.spectrum == "uncomp"
        text = (settings.calibration, settings.calibration_length, settings.calibration_samples)
        passes[repr(base), text, centred] = settings.calibration_samples * (1 + centred)
    return sum(passes.values())


def shard(jobs: list[Job], index: int, count: int) -> list[Job]:
    """Share `index` (from 1) of `count`. Each job goes, largest first, to the share with the fewest calls."""
    loads = [0] * min(count, len(jobs))
    sizes = [math.ceil(round(sum(call.portion for call in job.calls), 6)) for job in jobs]
    owners = {}
    for position in sorted(range(len(jobs)), key=lambda position: -sizes[position]):
        owners[position] = owner = loads.index(min(loads))
        loads[owner] += sizes[position]
    return [job for position, job in enumerate(jobs) if owners[position] == index - 1]
