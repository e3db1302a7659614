import importlib

import pytest

from dope_bench.aliases import MOVED


@pytest.mark.parametrize("old", [*MOVED, "leaderboard.suite.rows"])
def test_an_old_path_is_the_new_module(old):
    new = MOVED.get(old, "suites.rows")
    module = importlib.import_module(f"dope_bench.{old}")
    assert module is importlib.import_module(f"dope_bench.{new}")
    assert module.__spec__.name == f"dope_bench.{new}"


def test_a_module_that_never_existed_is_not_found():
    with pytest.raises(ModuleNotFoundError, match="leaderboard.suite.nothing"):
        importlib.import_module("dope_bench.leaderboard.suite.nothing")
