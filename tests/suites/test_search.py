"""The search on made-up scores with a known best."""

import math
from collections import namedtuple

import numpy as np
import pytest

from dope_bench.methods.settings import Settings
from dope_bench.prompts.tokens import digest
from dope_bench.suites import race
from dope_bench.suites.rows import Row

NAMES = ("rope", "dynamic_ntk", "pi", "ntk_by_parts", "yarn", "mrrope")
NAMES += ("dca", "self_extend", "jet_long", "rerope", "string", "lampe")
DEFAULTS = [Row.of(Settings.parse({"method": name})) for name in NAMES]
SCALES = {"logit_scale": ((0.9, "none", 1.143, 1.3, 1.5), 1)}
SIZES = {"group_size": ((2, 3, 4, 5, 6, 8), 3), "window": ((256, 512, 1024, 2048), 2)}
LEVELS = {"dca": 0.66, "self_extend": 0.64, "jet_long": 0.62}


class World:
    """A setting loses `slope` for each step from the planted one. Its noise is seeded."""

    calibration = 1

    def __init__(self, seed, planted, slope=0.03, noise=0.01, levels=LEVELS):
        self.seed, self.planted, self.slope, self.noise, self.levels = seed, planted, slope, noise, levels
        self.trials = []

    def axes(self, row):
        return SCALES | (SIZES if row.settings.scaling in ("self_extend", "jet_long") else {})

    def changed(self, row, name, value):
        return Row.of(Settings.parse(row.settings.relevant() | {name: value}))

    def denoised(self, row):
        for count in range(1, 9):
            dope = {"method": "dope_all", "base": row.settings.method, "num_heads": count}
            yield Row.of(Settings.parse(row.settings.relevant() | dope))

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


Found = namedtuple("Found", "winner default spent")


def search(defaults, world, budget, haystacks):
    contest = race.Race(lambda row: race.Entrant(world.key(row)), world.trial)
    winner, default, spent = race.search(contest, defaults, world, race.Rules(budget, haystacks))
    return Found(winner.row, default.row, spent)


PLANTED = {"method": "self_extend", "logit_scale": 1.143, "group_size": 3, "window": 256}


@pytest.mark.parametrize("planted", [PLANTED, {"method": "jet_long", "logit_scale": 1.3, "group_size": 8}])
def test_it_finds_a_planted_setting_of_a_method_that_does_not_lead_by_default(planted):
    wanted, hits = Row.of(Settings.parse(planted)), 0
    for seed in range(20):
        found = search(DEFAULTS, world := World(seed, planted), 60, 10)
        assert found.spent == len(world.trials) + 1 <= 60 and len(set(world.trials)) == len(world.trials)
        assert world.truth(found.winner) > world.truth(found.default)
        hits += world.key(found.winner) == world.key(wanted)
    assert hits >= 17


@pytest.mark.parametrize("haystacks", [1, 2, 10])
def test_no_budget_is_ever_passed(haystacks):
    for budget in range(len(DEFAULTS) + race.SPARE_TRIALS, 90, 3):
        found = search(DEFAULTS, world := World(budget, PLANTED), budget, haystacks)
        assert len(world.trials) <= found.spent <= budget
        assert max(haystack for _, haystack in world.trials) < haystacks


def test_where_all_settings_score_alike_the_first_default_wins():
    found = search(DEFAULTS, World(0, PLANTED, slope=0, noise=0, levels={}), 60, 10)
    assert found.winner == found.default == DEFAULTS[0]
