"""Simulated losses with known means. `python -m tests.report.loss_simulation` prints the full table."""

from dataclasses import dataclass

import numpy as np

from dope_bench.report.boards import build_boards
from dope_bench.runs.run import Model, Run, Sample


@dataclass(frozen=True)
class World:
    """A loss is a product of lognormal factors of mean 1: the cluster's, the method's in it, and noise."""

    name: str
    clusters: int
    documents: int
    spread: float  # of the logarithm, between clusters
    mean: float = 2.5

    def losses(self, rng, methods):
        def factor(sigma, *shape):
            return rng.lognormal(-(sigma**2) / 2, sigma, shape)

        cluster = factor(self.spread, self.clusters, 1) * factor(self.spread / 3, methods, self.clusters, 1)
        return self.mean * cluster * factor(0.1, methods, self.clusters, self.documents)


WORLDS = [
    World("6 clusters of 10, mild skew", 6, 10, 0.2),
    World("10 clusters of 10, mild skew", 10, 10, 0.2),
    World("10 clusters of 10, strong skew", 10, 10, 0.7),
    World("30 documents, mild skew", 30, 1, 0.2),
    World("30 documents, strong skew", 30, 1, 0.7),
    World("100 documents, very strong skew", 100, 1, 1.2),
]


def loss_run(label, losses, task="text_loss", **fields):
    """Another suite's run, from [cluster][document] losses."""
    samples = tuple(
        Sample(id=f"{cluster}/{number}", cluster=str(cluster), metrics={"loss": float(loss)})
        for cluster, own in enumerate(losses)
        for number, loss in enumerate(np.atleast_1d(own))
    )
    given = {"metric": "loss", "higher_is_better": False, "model": Model(name="tiny"), "samples": samples}
    return Run(label=label, task=task, **given | fields)


def board_of(losses):
    """The first method is the reference."""
    [board] = build_boards([loss_run(f"m{number}", own) for number, own in enumerate(losses)], "m0")
    return board


def one_rival(world, trials, rise=0.2, seed=0):
    """How often a score and a difference are covered, and a loss this much higher is called worse."""
    rng, found = np.random.default_rng(seed), []
    for _ in range(trials):
        board = board_of(world.losses(rng, 2) * np.array([1, 1 + rise])[:, None, None])
        score, rival = board.row("m0").interval, board.row("m1")
        low, high = rival.difference.interval
        found.append(
            [score[0] <= world.mean <= score[1], low <= rise * world.mean <= high, rival.verdict == "worse"]
        )
    return np.mean(found, axis=0)


def false_alarms(world, trials, rivals=7, seed=1):
    """How often any of several equal methods is called different from the reference."""
    rng = np.random.default_rng(seed)
    boards = (board_of(world.losses(rng, rivals + 1)) for _ in range(trials))
    return np.mean([any(row.verdict in ("better", "worse") for row in board.rows) for board in boards])


if __name__ == "__main__":
    print("| losses | score covered | difference covered | false alarm, 7 rivals | 20% rise found |")
    print("|---|---|---|---|---|")
    for world in WORLDS:
        score, difference, power = one_rival(world, 1000)
        figures = [score, difference, false_alarms(world, 1000), power]
        print(f"| {world.name} | " + " | ".join(f"{figure:.1%}" for figure in figures) + " |")
