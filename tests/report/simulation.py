"""Simulated scores with known means. `python -m tests.report.simulation` prints the full table."""

from dataclasses import dataclass

import numpy as np

from dope_bench.report.stats import mean_interval, paired_differences


@dataclass(frozen=True)
class World:
    """Each cluster has a difficulty, drawn from a Beta law; each document then succeeds or fails."""

    name: str
    clusters: int
    documents: int
    mean: float
    correlation: float  # between two documents of one cluster
    shared: float = 0.5  # the chance that a method meets the cluster's common difficulty, not one of its own

    @property
    def ids(self):
        return [str(cluster) for cluster in range(self.clusters) for _ in range(self.documents)]

    def scores(self, rng, methods):
        size = 1 / self.correlation - 1
        chance = rng.beta(self.mean * size, (1 - self.mean) * size, (methods + 1, self.clusters))
        chance = np.where(rng.random((methods, self.clusters)) < self.shared, chance[0], chance[1:])
        return (rng.random((methods, len(self.ids))) < chance.repeat(self.documents, axis=1)).astype(float)


WORLDS = [
    World("10 needles, mean 0.6, needles differ", 10, 10, 0.6, 0.4),
    World("10 needles, mean 0.9, needles differ", 10, 10, 0.9, 0.4),
    World("10 needles, mean 0.8, all or nothing", 10, 10, 0.8, 0.95),
    World("10 needles, mean 0.5, all or nothing", 10, 10, 0.5, 0.95, shared=0),
    World("10 needles, mean 0.6, needles alike", 10, 10, 0.6, 0.02),
    World("100 problems, mean 0.4", 100, 1, 0.4, 0.5),
    World("100 problems at 4 depths, mean 0.25", 100, 4, 0.25, 0.6),
]


def coverage(world, trials, seed=0):
    """How often a score's interval holds the true mean."""
    rng = np.random.default_rng(seed)
    found = (mean_interval(world.scores(rng, 1)[0], world.ids) for _ in range(trials))
    return np.mean([low <= world.mean <= high for low, high in found])


def false_alarms(world, trials, rivals=7, seed=1):
    """How often any of several equal methods is called different from the reference."""
    rng = np.random.default_rng(seed)
    drawn = (world.scores(rng, rivals + 1) for _ in range(trials))
    return np.mean([any(d.sign for d in paired_differences(s[1:] - s[0], world.ids)) for s in drawn])


def detection(world, trials, loss=0.5, seed=2):
    """For one rival that loses this share of its successes: how often it is found, and is in its interval."""
    rng = np.random.default_rng(seed)
    found = []
    for _ in range(trials):
        reference, rival = world.scores(rng, 2)
        found += paired_differences([rival * (rng.random(len(rival)) >= loss) - reference], world.ids)
    covered = [d.interval[0] <= -loss * world.mean <= d.interval[1] for d in found]
    return np.mean([d.sign < 0 for d in found]), np.mean(covered)


if __name__ == "__main__":
    print("| scores | score covered | difference covered | false alarm, 7 rivals | halved score found |")
    print("|---|---|---|---|---|")
    for world in WORLDS:
        power, covered = detection(world, 2000)
        figures = [coverage(world, 2000), covered, false_alarms(world, 2000), power]
        print(f"| {world.name} | " + " | ".join(f"{figure:.1%}" for figure in figures) + " |")
