"""A suite's work as a list of jobs, which shards divide."""

from dataclasses import dataclass

from dope_bench.errors import DopeError
from dope_bench.suites.rows import Contest, Row, expand
from dope_bench.suites.spec import Suite
from dope_bench.suites.tasks import Batch, Tasks


@dataclass(frozen=True)
class Score:
    """One row on one batch of tasks."""

    row: Row
    batch: Batch

    @property
    def calls(self) -> list["Score"]:
        return [self]


@dataclass(frozen=True)
class Tune:
    """A grid on the dev split, then its winner on test. One job, since the winner needs every score."""

    contest: Contest
    dev: tuple[Batch, ...]
    test: tuple[Batch, ...]

    @property
    def calls(self) -> list[Score]:
        """The work, were the first candidate to win."""
        candidates = self.contest.candidates
        finalists = self.contest.finalists(candidates[0])
        trials = [Score(row, batch) for batch in self.dev for row in candidates]
        return trials + [Score(row, batch) for batch in self.test for row in finalists]


Job = Score | Tune


def list_jobs(suite: Suite, tasks: Tasks) -> list[Job]:
    """Batch by batch, so that the first task's comparison is whole early; tuning comes last."""
    rows, contests = expand(suite, tasks.of)
    order = [task for row_tasks in rows.values() for task in row_tasks]
    scores: list[Job] = [
        Score(row, Batch(own))
        for batch in tasks.batches(dict.fromkeys(order))
        for row, row_tasks in rows.items()
        if (own := tuple(task for task in batch.tasks if task in row_tasks))
    ]
    return scores + [_tune(contest, tasks) for contest in contests]


def _tune(contest: Contest, tasks: Tasks) -> Tune:
    for name in contest.tasks:
        if not tasks.is_ours(name):
            raise DopeError(
                f"{contest.where}: cannot tune on {name}; only nih_* and micl_* tasks have a tuning split. "
                "Give this item its own `tasks:`."
            )
        if str(tasks.options(name).metadata.get("split", "test")).lower() != "test":
            raise DopeError(
                f"{contest.where}: tuning picks on split=dev, so {name} must be scored on split=test."
            )
    return Tune(contest, tuple(tasks.batches(contest.tasks, "dev")), tuple(tasks.batches(contest.tasks)))


def shard(jobs: list[Job], index: int, count: int) -> list[Job]:
    """Share `index` (from 1) of `count`. Each job goes, largest first, to the share with the fewest calls."""
    loads = [0] * min(count, len(jobs))
    owners = {}
    for position in sorted(range(len(jobs)), key=lambda position: -len(jobs[position].calls)):
        owners[position] = owner = loads.index(min(loads))
        loads[owner] += len(jobs[position].calls)
    return [job for position, job in enumerate(jobs) if owners[position] == index - 1]
