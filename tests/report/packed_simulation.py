"""Simulated packed scores with known means. `python -m tests.report.packed_simulation` has tables."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from dope_bench.report.boards import build_boards
from dope_bench.report.stats import SMOOTH_STEP, paired_differences, pooled_interval
from tests.report.runs import packed_run

NEEDLES = 10
WORDS = 12
RIVALS = 7
LOSSES = (0.05, 0.15, 0.33)


@dataclass(frozen=True)
class World:
    """A needle's ease is normal, and its score the normal law's integral up to that ease.

    Part of the ease is its haystack's. Of both parts, some is common to all methods and the rest a method's
    own, so a haystack can favour one method. Recall then counts which of the answer's words came out.
    """

    metric: str
    mean: float
    spread: float
    common: float
    haystack_share: float = 0.1
    haystacks: int = 6

    @property
    def ids(self):
        return [str(haystack) for haystack in range(self.haystacks) for _ in range(NEEDLES)]

    @property
    def step(self):
        return SMOOTH_STEP if self.metric == "likelihood" else 1.0

    def scores(self, rng, losses):
        """[method, document]; each method's true mean is the world's less its loss."""
        size = len(losses) + 1, self.haystacks
        ease = np.sqrt(self.haystack_share) * rng.normal(size=(*size, 1))
        ease = ease + np.sqrt(1 - self.haystack_share) * rng.normal(size=(*size, NEEDLES))
        ease = (np.sqrt(self.common) * ease[0] + np.sqrt(1 - self.common) * ease[1:]).reshape(len(losses), -1)
        centres = ndtri(self.mean - np.array(losses)) * np.hypot(1, self.spread)
        smooth = ndtr(centres[:, None] + self.spread * ease)
        return smooth if self.metric == "likelihood" else rng.binomial(WORDS, smooth) / WORDS

    def differences(self, scores):
        return paired_differences(scores[1:] - scores[0], self.ids, step=self.step)


# As in a trial of a 4-bit 135M model at 12k, where paired differences had these standard deviations.
RECALL = World("recall", 0.54, spread=2.0, common=0.71)
LIKELIHOOD = World("likelihood", 0.59, spread=0.6, common=0.9)
TRIAL_DEVIATIONS = {RECALL: 0.34, LIKELIHOOD: 0.09}


def coverage(world, trials, seed=0):
    """How often a score's interval holds the true mean, and a difference's the true loss."""
    rng, loss = np.random.default_rng(seed), LOSSES[1]
    found = []
    for _ in range(trials):
        scores = world.scores(rng, [0, loss])
        low, high = pooled_interval(scores[0], world.ids, world.step)
        least, most = world.differences(scores)[0].interval
        found.append((low <= world.mean <= high, least <= -loss <= most))
    return np.mean(found, axis=0)


def false_verdicts(world, trials, seed=1):
    """How often any of several equal methods is called different from the reference."""
    rng = np.random.default_rng(seed)
    drawn = (world.differences(world.scores(rng, [0] * (RIVALS + 1))) for _ in range(trials))
    return np.mean([any(difference.sign for difference in found) for found in drawn])


def power(world, trials, loss, rivals=1, seed=2):
    """How often a method with this loss is called worse, beside other rivals that have none."""
    rng = np.random.default_rng(seed)
    drawn = (world.scores(rng, [0, loss] + [0] * (rivals - 1)) for _ in range(trials))
    return np.mean([world.differences(scores)[0].sign < 0 for scores in drawn])


def false_losers(world, trials, seed=3):
    """How often the conclusion takes any of several equal methods for clearly worse."""
    rng, found = np.random.default_rng(seed), []
    blank = packed_run(likelihood=None, haystacks=world.haystacks)
    for _ in range(trials):
        runs = [
            replace(
                blank,
                label=str(number),
                samples=tuple(
                    type(s)(id=s.id, cluster=s.cluster, metrics={"recall": score})
                    for s, score in zip(blank.samples, scores.tolist(), strict=True)
                ),
            )
            for number, scores in enumerate(world.scores(rng, [0] * (RIVALS + 1)))
        ]
        [board] = build_boards(runs)
        found.append(bool(board.clearly_worse(board.rows[0])))
    return np.mean(found)


def main(trials=2000):
    def line(*cells):
        print(f"| {' | '.join(f'{c:.1%}' if isinstance(c, float) else str(c) for c in cells)} |", flush=True)

    usual = [replace(world, haystacks=count) for world in (RECALL, LIKELIHOOD) for count in (6, 10, 30)]
    harder = [replace(world, haystack_share=0.4) for world in (RECALL, LIKELIHOOD)] + [
        replace(RECALL, mean=0.9)
    ]
    line("metric", "haystacks", "score covered", "difference covered", "false verdict", "false loser")
    for world in usual + harder:
        name = f"{world.metric} {world.mean}, haystack's share {world.haystack_share:.0%}"
        losers = false_losers(world, trials) if world.metric == "recall" else ""
        line(name, world.haystacks, *coverage(world, trials), false_verdicts(world, trials), losers)
    print()
    line("metric", "haystacks", *(f"loss {loss} found, 1 rival / {RIVALS} rivals" for loss in LOSSES))
    for world in usual:
        found = [" / ".join(f"{power(world, trials, loss, n):.0%}" for n in (1, RIVALS)) for loss in LOSSES]
        line(world.metric, world.haystacks, *found)


if __name__ == "__main__":
    main()
