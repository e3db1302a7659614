import numpy as np
import pytest

from dope_bench.engine.requests import build_tree


@pytest.mark.parametrize("seed", range(10))
def test_each_distinct_prefix_is_owned_once(seed):
    rng = np.random.default_rng(seed)
    sequences = [rng.choice([1, 256, 70000], rng.integers(0, 7)).tolist() for _ in range(rng.integers(1, 40))]
    tree = build_tree(sequences)
    assert tree.size == len({tuple(s[:n]) for s in sequences for n in range(1, len(s) + 1)})
    assert sorted(branch.index for branch in tree.branches) == list(range(len(sequences)))
    for place, branch in enumerate(tree.branches):
        pieces = branch.pieces(0, branch.stop)
        assert [t for owner, a, b in pieces for t in owner.tokens[a:b]] == sequences[branch.index]
        assert all(tree.branches.index(owner) <= place for owner, _, _ in pieces)


def test_a_haystack_stays_in_one_piece():
    trunk = list(range(1000))
    tree = build_tree([[*trunk[:depth], 5000, *trunk[depth:]] for depth in range(0, 1000, 10)])
    assert max(len(branch.pieces(0, branch.stop)) for branch in tree.branches) == 2
