"""Every module, name and parameter of a release (see make.py) still serves programs written for it."""

import inspect
import pickle
import re
from functools import reduce
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import pytest

# Still accepted by keyword, and at its former place under another name.
RENAMED = {("Board", "likelihood"): "second"}


def faults(module, word):
    path, _, parameters = word.removesuffix(")").partition("(")
    try:
        found = reduce(getattr, path.split("."), module)
    except AttributeError:
        return ["is gone"]
    if not parameters:
        return []
    before, now = parameters.split(","), inspect.signature(found).parameters
    placed = [name for name, own in now.items() if own.kind is own.POSITIONAL_OR_KEYWORD]
    expected = [RENAMED.get((path, name), name) for name in before]
    expected = [name for name in expected if name in placed]
    required = [n for n, own in now.items() if own.default is own.empty and "VAR" not in own.kind.name]
    return [
        *(f"lost {name}" for name in before if name not in now),
        *(f"now needs {name}" for name in required if name not in before),
        *["has another order"] * (placed[: len(expected)] != expected),
    ]


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_every_name_and_parameter_is_where_it_was(release):
    lines = map(str.split, (Path(__file__).with_name(release) / "names.txt").read_text().splitlines())
    found = [
        f"{name}.{re.sub(r'[(].*', '', word)} {fault}"
        for name, *words in lines
        for module in [import_module(name)]
        for word in words
        for fault in faults(module, word)
    ]
    assert found == []


def test_the_check_of_names_can_fail():
    module = import_module("dope_bench.scoring.words")
    assert faults(module, "nothing") == ["is gone"]
    assert faults(module, "word_recall(answer,text)")[:2] == ["lost text", "now needs reply"]


def test_former_paths_work_in_every_form_of_import():
    import dope_bench.leaderboard.suite.rows
    from dope_bench.suites import rows

    from dope_bench._suites.planning.rows import Row

    everything = {}
    exec("from dope_bench.suites.rows import *", everything)
    assert dope_bench.leaderboard.suite.rows.Row is rows.Row is everything["Row"] is Row
    assert dope_bench.leaderboard.suite.rows is rows
    assert dope_bench.suites.race.Row is Row  # with no import of its own
    assert pickle.loads(b"cdope_bench.suites.rows\nRow\n.") is Row


def test_a_patch_through_a_former_path_reaches_the_code():
    from dope_bench._leaderboard.ranking import stats

    with patch("dope_bench.leaderboard.stats.MIN_CLUSTERS", 20):
        assert stats.clusters_needed(0.05) == 20
        with pytest.MonkeyPatch.context() as inner:
            inner.setattr("dope_bench.leaderboard.stats.MIN_CLUSTERS", 30)
            assert stats.clusters_needed(0.05) == 30
        assert stats.clusters_needed(0.05) == 20
    assert stats.clusters_needed(0.05) == 6


def test_a_module_that_never_existed_is_not_found():
    with pytest.raises(ModuleNotFoundError, match="leaderboard.suite.nothing"):
        import_module("dope_bench.leaderboard.suite.nothing")
