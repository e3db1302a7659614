"""A search over methods and their settings, within a budget of trials. No model is known here.

A trial is one setting on one haystack. The defaults are raced first. The best few are then refined on the
first haystack, one argument at a time, and DoPE is tried on the leader. The rest of the budget races all that
was tried on further haystacks, since the best of many on one haystack is partly the luckiest.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol

from dope_bench._suites.planning.race import Entrant, Rules, run_race
from dope_bench._suites.planning.rows import Row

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
