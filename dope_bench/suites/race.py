"""Choose among settings within a budget. A trial is one setting on one haystack; no model is known here."""

import hashlib
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import count, islice, product, zip_longest
from statistics import fmean
from typing import Any, Protocol

from dope_bench.suites.rows import Row

LEADERS = 3
"""How many methods a search refines, whatever their first steps bring."""
SPARE_TRIALS = 4
"""What a search needs beyond the defaults' first haystack, or nothing could be compared."""
# Shares of a search's budget after that haystack. The final race gets what these leave.
_FOR_DEFAULTS, _FOR_REFINING, _FOR_DOPE = 0.125, 0.45, 0.1


@dataclass(frozen=True)
class Rules:
    """The budget of a race. The name of its record hashes this repr."""

    trials: int
    haystacks: int
    finalists: int = 0
    variants: int = 0  # of each finalist

    @property
    def join(self) -> int:
        """The variants join once this many haystacks have been run."""
        return min(2, self.haystacks)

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
        return next(trials for trials in count(entrants) if replace(self, trials=trials).places >= entrants)

    def width(self, haystack: int, alive: int, spent: int) -> int:
        """How many of those `alive` go on to this haystack (from 1); none if the race is over."""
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


@dataclass(eq=False)
class Entrant:
    """All the rows that compute the same. The first stands for them."""

    key: Hashable
    heads: tuple[tuple[str, ...], ...] = ((),)  # for each tuning task
    order: tuple[Any, ...] = ()  # sorts a haystack's trials, so that they reuse layers
    rows: list[Row] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)  # on each haystack that it ran; more is better

    @property
    def row(self) -> Row:
        return self.rows[0]


class Race:
    """Successive halving. `identify` gives a row's entrant, and `trial` its score on a haystack."""

    def __init__(self, identify: Callable[[Row], Entrant], trial: Callable[[Row, int], float]) -> None:
        self._identify, self._trial = identify, trial
        self.entrants: dict[Hashable, Entrant] = {}

    @property
    def trials(self) -> int:
        return sum(len(entrant.scores) for entrant in self.entrants.values())

    def enter(self, row: Row) -> Entrant:
        new = self._identify(row)
        entrant = self.entrants.setdefault(new.key, new)
        if row not in entrant.rows:
            entrant.rows.append(row)
        return entrant

    def score(self, entrant: Entrant, haystack: int) -> float:
        if len(entrant.scores) == haystack:
            entrant.scores.append(self._trial(entrant.row, haystack))
        return entrant.scores[haystack]

    def run(self, starters: list[Entrant], rules: Rules) -> Iterator[Entrant]:
        """The leader after each haystack. Of equals, the first listed leads."""
        everyone, alive, spent = list(starters), list(starters), 0
        for haystack in range(rules.haystacks):
            if haystack and not (alive := alive[: rules.width(haystack, len(alive), spent)]):
                return
            alive, spent = self._ranked(alive, haystack + 1, everyone), spent + len(alive)
            if haystack + 1 == rules.join:
                known = len(self.entrants)
                for row in (row for finalist in alive[: rules.finalists] for row in finalist.row.variants):
                    self.enter(row)
                everyone += (joining := list(self.entrants.values())[known:])
                alive = self._ranked(alive + joining, haystack + 1, everyone)
                spent += len(joining) * rules.join
            yield alive[0]

    def _ranked(self, entrants: list[Entrant], haystacks: int, listed: list[Entrant]) -> list[Entrant]:
        """Best first, by their means over the same haystacks."""
        for haystack, entrant in product(range(haystacks), sorted(entrants, key=lambda one: one.order)):
            self.score(entrant, haystack)
        means = {entrant: round(fmean(entrant.scores[:haystacks]), 12) for entrant in entrants}
        return sorted(entrants, key=lambda entrant: (-means[entrant], listed.index(entrant)))


def admitted(entrants: list[Entrant], places: int) -> list[Entrant]:
    """Those who start, in their given order.

    If places are short, each method and number of heads takes one in turn, and gives it to the entrant that
    the most settings agree on. A hash breaks ties, so that no end of the grid is favoured.
    """
    kinds: dict[Hashable, list[Entrant]] = {}
    for one in sorted(entrants, key=lambda e: (-len(e.rows), hashlib.sha256(e.row.label.encode()).digest())):
        settings = one.row.settings
        kinds.setdefault((settings.method, settings.scaling, len(one.heads[0])), []).append(one)
    chosen = set([one for turn in zip_longest(*kinds.values()) for one in turn if one][:places])
    return [one for one in entrants if one in chosen]


class Proposer(Protocol):
    """The settings that a search may try."""

    calibration: int  # what choosing DoPE's heads costs, in trials

    def axes(self, row: Row) -> dict[str, tuple[list[Any], int]]:
        """For each argument of a default row, its values in rising order, and the index of the row's own."""

    def changed(self, row: Row, name: str, value: Any) -> Row | None:
        """`row` with another value for one argument; None if that is not valid."""

    def denoised(self, row: Row) -> Iterable[Row]:
        """DoPE's candidates on top of `row`."""


def search(race: Race, defaults: list[Row], proposer: Proposer, rules: Rules) -> tuple[Entrant, Entrant, int]:
    """The winner, the best of the `defaults`, and the trials spent. Of equals, the first tried wins.

    The defaults are raced. The best few are refined on the first haystack, and DoPE is tried on the leader.
    The rest of the budget races all that was tried: the best of many on one haystack is partly the luckiest.
    """

    def best_of(entrants: list[Entrant], trials: int) -> Entrant:
        return list(race.run(entrants, replace(rules, trials=len(entrants) + trials)))[-1]

    starters = list(dict.fromkeys(map(race.enter, defaults)))
    free, calibration = rules.trials - len(starters), 0
    default = best_of(starters, max(int(free * _FOR_DEFAULTS), 2))
    ranked = sorted(starters, key=lambda one: (one is not default, -len(one.scores), -fmean(one.scores)))
    _refine(race, proposer, ranked, int(free * _FOR_REFINING))
    leader = max(race.entrants.values(), key=lambda one: round(one.scores[0], 12))
    for row in islice(proposer.denoised(leader.row), int(free * _FOR_DOPE)):
        if race.trials + 1 + proposer.calibration > rules.trials:
            break
        calibration = proposer.calibration
        race.score(race.enter(row), 0)
    everyone = list(dict.fromkeys([default, *race.entrants.values()]))  # The best default wins a tie.
    winner = best_of(everyone, rules.trials - race.trials - calibration)
    return winner, default, race.trials + calibration


def _refine(race: Race, proposer: Proposer, ranked: list[Entrant], trials: int) -> None:
    """Each leader gets a part of the trials. The rest go to the method with the best score so far."""
    climbs = {entrant: _climb(race, proposer, entrant) for entrant in ranked}
    best = {entrant: entrant.scores[0] for entrant in ranked}
    leaders, until = iter(ranked[:LEADERS] * (trials // (LEADERS + 2))), race.trials + trials
    while best and race.trials < until:
        entrant = next((one for one in leaders if one in best), None) or max(best, key=best.__getitem__)
        if (reached := next(climbs[entrant], None)) is None:
            del best[entrant]
        else:
            best[entrant] = reached


def _climb(race: Race, proposer: Proposer, best: Entrant) -> Iterator[float]:
    """Walk along each axis in turn for as long as the score rises. Yields the best score at each try."""
    axes, moved = proposer.axes(best.row), True
    indices = {name: at for name, (_, at) in axes.items()}
    while moved:
        moved = False
        for name, (values, _) in axes.items():
            at, start = indices[name], best
            for onward in (range(at + 1, len(values)), range(at - 1, -1, -1)):
                for index in onward if best is start else ():
                    if (row := proposer.changed(start.row, name, values[index])) is None:
                        continue
                    entrant = race.enter(row)
                    if better := round(race.score(entrant, 0) - best.scores[0], 12) > 0:
                        best, indices[name], moved = entrant, index, True
                    yield best.scores[0]
                    if not better:
                        break
