import pytest
import torch
from scipy import stats

from dope_bench.methods.dope import standard_normal


def draw(seed=42, layer=0, head=0, side="query", positions=range(2000)):
    return standard_normal(seed, layer, [head], side, torch.tensor(positions), 32)[:, 0]


def test_draws_are_standard_normal_and_uncorrelated():
    x = draw()
    assert stats.kstest(x.flatten().numpy(), "norm").pvalue > 0.01
    assert abs((x[1:] * x[:-1]).mean()) < 0.02
    assert abs((x[:, 1:] * x[:, :-1]).mean()) < 0.02


@pytest.mark.parametrize("change", [{"seed": 43}, {"layer": 1}, {"head": 1}, {"side": "key"}], ids=str)
def test_every_part_of_the_key_gives_independent_draws(change):
    assert abs((draw() * draw(**change)).mean()) < 0.02


def test_a_draw_does_not_depend_on_its_neighbours():
    together = standard_normal(42, 0, [3, 0], "query", torch.tensor([1999, 7, 7]), 32)
    assert torch.equal(together[:, 1], draw()[[1999, 7, 7]])
