"""How often a loss in the mixed task's `score` is called, with the spread of real runs.

`python -m tests.report.mixed_simulation FOLDER` takes that spread from the longest mixed runs there.
"""

import sys
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dope_bench.report.stats import paired_differences
from dope_bench.runs.records import load_runs

QUESTIONS = 20  # of a haystack, that count in `score`


@dataclass(frozen=True)
class World:
    """Two methods disagree on a share of the questions, and a haystack's own effect tilts which is right."""

    disagreement: float
    haystack_deviation: float

    @classmethod
    def like(cls, first, second):
        scores = [{s.id: s for s in run.samples if "score" in s.metrics} for run in (first, second)]
        gaps = {}
        for name, sample in scores[0].items():
            gaps.setdefault(sample.cluster, []).append(
                sample.metrics["score"] - scores[1][name].metrics["score"]
            )
        gaps = np.array(list(gaps.values()))
        beyond_chance = gaps.mean(1).var(ddof=1) - gaps.var(1, ddof=1).mean() / gaps.shape[1]
        return cls(float(np.abs(gaps).mean()), float(np.sqrt(max(beyond_chance, 0))))

    def gaps(self, rng, losses, haystacks):
        """[rival, question], each −1, 0 or 1, with a mean of minus that rival's loss."""
        means = -np.array(losses)[:, None] + self.haystack_deviation * rng.normal(
            size=(len(losses), haystacks)
        )
        means = means.repeat(QUESTIONS, 1)
        moved, draws = np.maximum(self.disagreement, np.abs(means)), rng.random(means.shape)
        return np.where(draws < (moved + means) / 2, 1, np.where(draws < moved, -1, 0))


def called_worse(world, trials, loss, haystacks=10, rivals=1, seed=0):
    rng, clusters = np.random.default_rng(seed), [str(n) for n in range(haystacks) for _ in range(QUESTIONS)]
    drawn = (world.gaps(rng, [loss] + [0] * (rivals - 1), haystacks) for _ in range(trials))
    return np.mean([paired_differences(gaps, clusters)[0].sign < 0 for gaps in drawn])


def main(folder, trials=2000):
    """For the pair of methods that disagrees most, which is the hardest to tell apart."""
    runs = [run for run in load_runs(folder) if run.kind.skills]
    longest = [run for run in runs if run.length == max(other.length for other in runs)]
    worlds = {(a.label, b.label): World.like(a, b) for a, b in combinations(longest, 2)}
    labels, world = max(worlds.items(), key=lambda item: item[1].disagreement)
    print(f"{longest[0].task}, {' and '.join(labels)}: {world}")
    for haystacks in (6, 10, 15):
        cells = (
            " / ".join(f"{called_worse(world, trials, loss, haystacks, n):.0%}" for n in (1, 7))
            for loss in (0, 0.05, 0.1)
        )
        print(f"| {haystacks} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
