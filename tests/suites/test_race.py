"""The rules of a race, with made-up scores."""

import random
from collections import Counter

import pytest

from dope_bench.methods.settings import Settings
from dope_bench.suites.race import Entrant, Race, Rules, admitted
from dope_bench.suites.rows import Row


def entrant(name, heads=1, votes=1):
    rows = [Row(f"{name}/{vote}", Settings(num_heads=heads)) for vote in range(votes)]
    return Entrant(name, (("L0H0",) * heads,), rows=rows)


def race(rules, count, score):
    """The winner's number, and each trial as (entrant, haystack). Variants are numbered from `count` on."""
    settings, trials = Settings(), []
    rows = [Row(str(number), settings) for number in range(count)]
    for number, row in enumerate(rows):
        row.variants.extend(
            Row(str(count + number * rules.variants + n), settings) for n in range(rules.variants)
        )

    def trial(row, haystack):
        trials.append((int(row.label), haystack))
        return score(*trials[-1])

    contest = Race(lambda row: Entrant(row.label), trial)
    *_, winner = contest.run(admitted(list(map(contest.enter, rows)), rules.places), rules)
    return int(winner.key), trials


def test_a_race_spends_what_it_foretold_and_never_more_than_its_budget():
    rng, raced = random.Random(0), 0
    for _ in range(400):
        rules = Rules(rng.randint(2, 160), rng.randint(1, 12), rng.randint(1, 4), rng.randint(0, 3))
        if rules.places < 2:
            continue
        count, raced = rng.choice([1, 2, 3, rng.randint(4, 200)]), raced + 1
        winner, trials = race(rules, count, lambda *_: rng.random())
        assert len(trials) == len(set(trials)) == rules.most_trials(count) <= rules.trials
        seen = Counter(number for number, _ in trials)
        assert seen[winner] == max(seen.values())
        assert (
            len(seen) == min(count, rules.places) + min(count, rules.places, rules.finalists) * rules.variants
        )
        assert (
            Rules(rules.trials_for(count), rules.haystacks, rules.finalists, rules.variants).places >= count
        )
    assert raced > 300


def test_more_haystacks_find_a_better_winner_than_the_first_alone():
    """Haystacks differ far more than the entrants do, so only comparisons on the same ones can tell."""
    rng, raced, glimpsed = random.Random(1), 0.0, 0.0
    for _ in range(100):
        worth, ease = [rng.gauss(0, 0.03) for _ in range(40)], [rng.gauss(0, 0.3) for _ in range(10)]
        scores = [[own + haystack + rng.gauss(0, 0.03) for haystack in ease] for own in worth]
        raced += worth[race(Rules(100, 10), 40, lambda n, haystack, s=scores: s[n][haystack])[0]]
        glimpsed += worth[max(range(40), key=lambda n, s=scores: s[n][0])]
    assert raced > 1.2 * glimpsed > 0


@pytest.mark.parametrize(("score", "winner"), [(lambda n, _: 0.5, 0), (lambda n, _: n == 7, 7)])
def test_a_variant_wins_only_if_it_is_better(score, winner):
    assert race(Rules(40, 5, finalists=1, variants=2), 6, score)[0] == winner


def test_short_places_go_to_each_head_count_in_turn_and_to_the_heads_most_chosen():
    field = [
        entrant(f"{heads}-{votes}", heads, heads * 10 + votes) for heads in (1, 3, 5) for votes in range(5)
    ]
    chosen = admitted(field, 6)
    assert [len(one.rows) for one in chosen] == [13, 14, 33, 34, 53, 54]
    assert admitted(field, 15) == field
