"""Choosing among settings within a budget. No model is known here.

A trial is one entrant on one haystack. Everyone admitted runs the first haystack, and each later one goes to
the better half at most, ranked by their means so far. This is successive halving.

A trial is one setting on one haystack. The defaults are raced first. The best few are then refined on the
first haystack, one argument at a time, and DoPE is tried on the leader. The rest of the budget races all that
was tried on further haystacks, since the best of many on one haystack is partly the luckiest.
"""

import hashlib
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count, islice, product, zip_longest
from statistics import fmean
from typing import Any, Protocol

from dope_bench.suites.rows import Row

# Tuning by elimination: who is tried on which haystack, within a budget. No model is known here.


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


# A search over methods and their settings, within a budget of trials. No model is known here.


LEADERS = 3
_SPARE = 4  # trials beyond the defaults' first haystack, without which nothing could be compared
# Shares of the budget that is left after that haystack. The final race gets what the others leave.
_FOR_DEFAULTS, _FOR_REFINING, _FOR_DOPE = 0.125, 0.45, 0.1


class Space(Protocol):
    """The settings that may be searched, and their scores."""

    def axes(self, row: Row) -> Mapping[str, tuple[Sequence[Any], int]]:
        """For each argument of a default row, its values in rising order, and the place of the row's own."""

    def changed(self, row: Row, name: str, value: Any) -> Row | None:
        """`row` with another value for one argument; None if that is not valid."""

    def denoised(self, row: Row) -> Iterable[Row]:
        """DoPE's candidates on top of `row`."""

    def calibration(self) -> int:
        """What choosing their heads costs in all, in trials."""

    def key(self, row: Row) -> Hashable:
        """Equal for rows that compute the same."""

    def trial(self, row: Row, haystack: int) -> float:
        """More is better."""


@dataclass(frozen=True)
class Found:
    winner: Row
    default: Row  # the best of the rows that the search began with
    entrants: list[Entrant]  # all that was tried, each with its score on the haystacks that it ran
    spent: int


def least_trials(defaults: int) -> int:
    return defaults + _SPARE


def search(defaults: Sequence[Row], space: Space, budget: int, haystacks: int) -> Found:
    """Spends at most `budget`, which is `least_trials` or more. Of equal settings, the first tried wins."""
    return _Search(space, budget, haystacks).run(defaults)


class _Search:
    def __init__(self, space: Space, budget: int, haystacks: int) -> None:
        self.space, self.budget, self.haystacks = space, budget, haystacks
        self.entrants: dict[Hashable, Entrant] = {}
        self.calibration = 0

    @property
    def spent(self) -> int:
        return self.calibration + sum(len(entrant.scores) for entrant in self.entrants.values())

    def run(self, defaults: Sequence[Row]) -> Found:
        starters = list(dict.fromkeys(map(self._entrant, defaults)))
        free = self.budget - self.spent
        default = self._race(starters, max(int(free * _FOR_DEFAULTS), 2))
        ranked = sorted(starters, key=lambda one: (one is not default, -len(one.scores), -one.mean))
        self._refine(ranked, self.spent + int(free * _FOR_REFINING))
        if tries := int(free * _FOR_DOPE):
            self._try_dope(max(self.entrants.values(), key=lambda one: round(one.scores[0], 12)), tries)
        # The best default comes first, so that it wins a tie.
        everyone = list(dict.fromkeys([default, *self.entrants.values()]))
        winner = self._race(everyone, self.budget - self.spent)
        return Found(winner.rows[0], default.rows[0], everyone, self.spent)

    def _entrant(self, row: Row) -> Entrant:
        """The entrant that `row` comes to, once it has run the first haystack."""
        entrant = self.entrants.setdefault(self.space.key(row), Entrant([row], ()))
        self._score(entrant, 0)
        return entrant

    def _score(self, entrant: Entrant, haystack: int) -> float:
        if len(entrant.scores) == haystack:
            entrant.scores.append(self.space.trial(entrant.rows[0], haystack))
        return entrant.scores[haystack]

    def _race(self, entrants: list[Entrant], trials: int) -> Entrant:
        """Successive halving, for `trials` more at most. Stand-ins run, so that all start level."""
        real = {Entrant(entrant.rows, ()): entrant for entrant in entrants}
        rules = Rules(len(entrants) + trials, self.haystacks)
        winner = run_race(
            list(real), rules, lambda one, at: self._score(real[one], at), lambda _: [], lambda _: None
        )
        return real[winner]

    def _refine(self, ranked: list[Entrant], until: int) -> None:
        """Each leader gets a part of the trials. The rest go to the method with the best score so far."""
        climbs = {entrant: self._climb(entrant) for entrant in ranked}
        best = {entrant: entrant.scores[0] for entrant in ranked}

        def step(entrant: Entrant) -> None:
            if (reached := next(climbs[entrant], None)) is None:
                del best[entrant]
            else:
                best[entrant] = reached

        share = (until - self.spent) // (LEADERS + 2)
        for entrant in ranked[:LEADERS] * share:
            if entrant in best and self.spent < until:
                step(entrant)
        while best and self.spent < until:
            step(max(best, key=best.__getitem__))

    def _climb(self, best: Entrant) -> Iterator[float]:
        """Walk along each axis in turn for as long as the score rises. Yields the best score at each try."""
        axes, moved = self.space.axes(best.rows[0]), True
        places = {name: at for name, (_, at) in axes.items()}
        while moved:
            moved = False
            for name, (values, _) in axes.items():
                at, start = places[name], best
                for onward in (range(at + 1, len(values)), range(at - 1, -1, -1)):
                    for place in onward if best is start else ():
                        if (row := self.space.changed(start.rows[0], name, values[place])) is None:
                            continue
                        entrant = self._entrant(row)
                        if better := round(entrant.scores[0] - best.scores[0], 12) > 0:
                            best, places[name], moved = entrant, place, True
                        yield best.scores[0]
                        if not better:
                            break

    def _try_dope(self, leader: Entrant, tries: int) -> None:
        for row in islice(self.space.denoised(leader.rows[0]), tries):
            if self.spent + 1 + self.space.calibration() - self.calibration > self.budget:
                return
            self.calibration = self.space.calibration()
            self._entrant(row)
