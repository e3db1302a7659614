"""Tuning by elimination: who is tried on which haystack, within a budget. No model is known here.

A trial is one entrant on one haystack. Everyone admitted runs the first haystack, and each later one goes to
the better half at most, ranked by their means so far. This is successive halving.
"""

import hashlib
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from itertools import count, product, zip_longest
from statistics import fmean
from typing import Any

from dope_bench._suites.planning.rows import Row

JOIN_AFTER = 2
"""The finalists' variants join once this many haystacks have been run, and catch up on them."""


@dataclass(eq=False)
class Entrant:
    """A contestant in a race: all the rows that resolve to the same method. The first stands for all."""

    rows: list[Row]
    heads: tuple[tuple[str, ...], ...]  # for each tuning task
    scores: list[float] = field(default_factory=list)  # for each haystack that it ran
    turn: tuple[Any, ...] = ()  # sorts a haystack's trials, and has no say in the result

    @property
    def mean(self) -> float:
        return fmean(self.scores)


@dataclass(frozen=True)
class Rules:
    trials: int
    haystacks: int
    finalists: int = 0
    variants: int = 0  # of each finalist
    direction: int = field(default=1, repr=False)  # -1 where less is better; a record's name hashes the repr

    @property
    def join(self) -> int:
        return min(JOIN_AFTER, self.haystacks)

    @property
    def catching_up(self) -> int:
        """The trials that the variants need in order to join."""
        return self.finalists * self.variants * self.join

    @property
    def places(self) -> int:
        """How many may start. A third of the trials is kept back, since one haystack decides little."""
        if self.haystacks == 1:
            return self.trials - self.catching_up
        return self.trials - max(self.trials // 3, self.catching_up + self.finalists * bool(self.variants))

    def trials_for(self, entrants: int) -> int:
        """The least budget that lets this many start."""
        larger = (Rules(n, self.haystacks, self.finalists, self.variants) for n in count(entrants))
        return next(rules.trials for rules in larger if rules.places >= entrants)

    def width(self, haystack: int, alive: int, spent: int) -> int:
        """How many of those `alive` go on to this haystack (from 0); none if the race is over."""
        waiting = bool(self.variants) and haystack < self.join
        spare = self.trials - spent - self.catching_up * waiting
        width = min(max(2, min(math.ceil(alive / 2), spare // 2), self.finalists * waiting), alive, spare)
        return width if width > 1 or waiting else 0

    def most_trials(self, entrants: int) -> int:
        """What a race of this many distinct entrants spends."""
        alive, spent = min(entrants, self.places), 0
        for haystack in range(self.haystacks):
            alive = self.width(haystack, alive, spent) if haystack else alive
            spent += alive
            if haystack + 1 == self.join:
                joining = min(self.finalists, alive) * self.variants
                alive, spent = alive + joining, spent + joining * self.join
        return spent


def admitted(entrants: Sequence[Entrant], places: int) -> list[Entrant]:
    """Those who start, in their given order. No score is looked at.

    If places are short, each method and number of heads takes one in turn, and gives it to the entrant that
    the most settings agree on. A hash breaks ties, so that no end of the grid is favoured.
    """
    kinds: dict[Hashable, list[Entrant]] = {}
    for entrant in sorted(entrants, key=lambda entrant: (-len(entrant.rows), _lot(entrant))):
        settings = entrant.rows[0].settings
        kinds.setdefault((settings.method, settings.scaling, len(entrant.heads[0])), []).append(entrant)
    in_turn = [entrant for turn in zip_longest(*kinds.values()) for entrant in turn if entrant]
    chosen = set(in_turn[:places])
    return [entrant for entrant in entrants if entrant in chosen]


def _lot(entrant: Entrant) -> bytes:
    return hashlib.sha256(entrant.rows[0].label.encode()).digest()


def run_race(
    starters: Sequence[Entrant],
    rules: Rules,
    trial: Callable[[Entrant, int], float],
    variants: Callable[[Entrant], list[Entrant]],
    after_haystack: Callable[[list[Entrant]], None],
) -> Entrant:
    """The winner. Entrants are compared on the same haystacks; of equals, the first listed leads."""
    everyone, alive = list(starters), list(starters)

    def level(entrants: list[Entrant], haystacks: int) -> list[Entrant]:
        for number, entrant in product(range(haystacks), sorted(entrants, key=lambda entrant: entrant.turn)):
            if len(entrant.scores) == number:
                entrant.scores.append(trial(entrant, number))
        return sorted(entrants, key=lambda one: (-rules.direction * round(one.mean, 12), everyone.index(one)))

    for haystack in range(rules.haystacks):
        spent = sum(len(entrant.scores) for entrant in everyone)
        if not (width := rules.width(haystack, len(alive), spent) if haystack else len(alive)):
            break
        alive = level(alive[:width], haystack + 1)
        if haystack + 1 == rules.join:
            joining = [variant for finalist in alive[: rules.finalists] for variant in variants(finalist)]
            everyone += joining
            alive = level(alive + joining, haystack + 1)
        after_haystack(alive)
    return alive[0]
