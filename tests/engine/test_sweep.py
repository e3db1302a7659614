"""The family sweep keeps a verdict only while the code that gave it stands."""

import pytest

from tests.engine.sweep import state_of


@pytest.mark.parametrize("name", ["dope_bench/a/b/c.py", "tests/tiny.py"])
def test_an_edit_anywhere_discards_the_verdicts(tmp_path, name):
    (file := tmp_path / name).parent.mkdir(parents=True)
    file.write_text("right")
    before = state_of(tmp_path)
    assert state_of(tmp_path) == before
    file.write_text("wrong")
    assert state_of(tmp_path) != before
