"""The search on made-up scores with a known best, and what is claimed of its result."""

import math
from dataclasses import replace

import numpy as np
import pytest

from dope_bench.methods.settings import Settings
from dope_bench.prompts.tokens import digest
from dope_bench.report.conclusions import model_card, weigh
from dope_bench.suites.rows import row_of
from dope_bench.suites.tuners import least_trials, search
from tests.leaderboard.runs import mixed_run

NAMES = ("rope", "dynamic_ntk", "pi", "ntk_by_parts", "yarn", "mrrope")
NAMES += ("dca", "self_extend", "jet_long", "rerope", "string", "lampe")
DEFAULTS = [row_of(Settings.parse({"method": name})) for name in NAMES]
SCALES = {"logit_scale": ((0.9, "none", 1.143, 1.3, 1.5), 1)}
SIZES = {"group_size": ((2, 3, 4, 5, 6, 8), 3), "window": ((256, 512, 1024, 2048), 2)}
LEVELS = {"dca": 0.66, "self_extend": 0.64, "jet_long": 0.62}


class World:
    """A setting loses `slope` for each step from the planted one. Its noise is seeded."""

    def __init__(self, seed, planted, slope=0.03, noise=0.01, levels=LEVELS):
        self.seed, self.planted, self.slope, self.noise, self.levels = seed, planted, slope, noise, levels
        self.trials = []

    def axes(self, row):
        return SCALES | (SIZES if row.settings.scaling in ("self_extend", "jet_long") else {})

    def changed(self, row, name, value):
        return row_of(Settings.parse(row.settings.relevant() | {name: value}))

    def denoised(self, row):
        for count in range(1, 9):
            dope = {"method": "dope_all", "base": row.settings.method, "num_heads": count}
            yield row_of(Settings.parse(row.settings.relevant() | dope))

    def calibration(self):
        return 1

    def places(self, row):
        given = row.settings.relevant()
        return {n: values.index(given.get(n) or values[own]) for n, (values, own) in self.axes(row).items()}

    def key(self, row):
        return row.settings.scaling, row.settings.is_dope and row.label, *self.places(row).values()

    def truth(self, row):
        settings, axes = row.settings, self.axes(row)
        best = self.planted if settings.scaling == self.planted["method"] else {}
        aims = {
            name: values.index(best[name]) if name in best else own for name, (values, own) in axes.items()
        }
        gain = sum(abs(aims[n] - axes[n][1]) - abs(aims[n] - at) for n, at in self.places(row).items())
        return self.levels.get(settings.scaling, 0.4) + self.slope * (gain - settings.is_dope)

    def trial(self, row, haystack):
        self.trials.append((self.key(row), haystack))
        own = np.random.default_rng(int(digest(self.seed, self.key(row), haystack), 16)).normal()
        return self.truth(row) + 0.05 * math.sin(haystack) + self.noise * own


PLANTED = {"method": "self_extend", "logit_scale": 1.143, "group_size": 3, "window": 256}


@pytest.mark.parametrize("planted", [PLANTED, {"method": "jet_long", "logit_scale": 1.3, "group_size": 8}])
def test_it_finds_a_planted_setting_of_a_method_that_does_not_lead_by_default(planted):
    wanted, hits = row_of(Settings.parse(planted)), 0
    for seed in range(20):
        found = search(DEFAULTS, world := World(seed, planted), 60, 10)
        assert found.spent == len(world.trials) + 1 <= 60 and len(set(world.trials)) == len(world.trials)
        assert world.truth(found.winner) > world.truth(found.default)
        hits += world.key(found.winner) == world.key(wanted)
    assert hits >= 17


@pytest.mark.parametrize("haystacks", [1, 2, 10])
def test_no_budget_is_ever_passed(haystacks):
    for budget in range(least_trials(len(DEFAULTS)), 90):
        found = search(DEFAULTS, world := World(budget, PLANTED), budget, haystacks)
        assert len(world.trials) <= found.spent <= budget
        assert max(haystack for _, haystack in world.trials) < haystacks


def test_where_all_settings_score_alike_the_first_default_wins():
    found = search(DEFAULTS, World(0, PLANTED, slope=0, noise=0, levels={}), 60, 10)
    assert found.winner == found.default == DEFAULTS[0]


def drawn(method, chance, rng, settings=None, **notes):
    """A test run whose replies are right by chance."""
    run = mixed_run(method, settings=settings)
    rights = (float(right) for right in rng.random(run.size) < chance)
    samples = tuple(
        replace(s, metrics=dict.fromkeys(s.metrics, right)) if s.reply else s
        for s, right in zip(run.samples, rights, strict=True)
    )
    return replace(run, samples=samples, notes=notes)


def evidence(seed, found, default):
    rng = np.random.default_rng(seed)
    runs = [
        drawn("dca", found, rng, {"logit_scale": 1.3}, tuned="so"),
        drawn("dca", default, rng, default="so"),
    ]
    return weigh([*runs, mixed_run("rope", length=8192, copy=0.9)], 16384)


def test_where_all_settings_are_equal_the_search_picks_a_lucky_one_and_no_gain_is_claimed():
    claims = 0
    for seed in range(40):
        found = search(DEFAULTS, World(seed, PLANTED, slope=0, levels={}), 60, 10)
        if found.winner != found.default:
            claims += "That is a clear gain" in evidence(seed, 0.5, 0.5).sentences[0]
    assert claims <= 2  # One in forty is what a 95% interval allows.


def test_a_gain_that_the_test_shows_is_claimed_skill_by_skill_in_the_card():
    found = evidence(0, 0.9, 0.4)
    assert found.chosen.label == "dca (logit_scale=1.3)" and "That is a clear gain" in found.sentences[0]
    assert found.sentences[1].startswith("It is clearly better in copy (0.")
    assert "not clearly different in text_loss (3.00 against 3.00)" in found.sentences[1]
    assert "at its own window of 8k" in found.sentences[2] and "against 0.90" in found.sentences[2]
    card = model_card(found, with_code=True)
    assert "That is a clear gain" in card and "trust_remote_code=True" in card and "| dca " in card


def test_a_winner_that_the_test_sets_below_the_default_gives_way_to_it():
    found = evidence(0, 0.3, 0.7)
    assert found.chosen.label == "dca" and "clearly worse, so the model gets dca" in found.sentences[0]


def test_it_says_so_if_nothing_works():
    assert evidence(0, 0.03, 0.02).sentences[0].startswith("Nothing that was tried works at 16k.")
