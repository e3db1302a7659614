"""A user's own method as a model argument."""

import hashlib
import json

import pytest

from dope_bench import DopeLM
from dope_bench._errors import DopeError
from tests.blinkers import BLINKERS
from tests.model.test_reply_cache import run
from tests.model.tools import generations, tiny_lm
from tests.tiny import tiny_config


@pytest.fixture
def plugin(tmp_path):
    (path := tmp_path / "mine.py").write_text(BLINKERS)
    return path


def test_the_record_holds_the_fields_and_the_source(plugin):
    lm = tiny_lm(plugin=str(plugin), method="dope_all", base="blinkers", heads="L0H0", sight=4)
    lm.generate_until(generations(["One"]))
    dope = json.loads(json.dumps(lm.get_model_info()["dope"]))
    assert dope["sight"] == dope["read"]["sight"] == 4 and dope["resolved"] == {"task": [{"sight": 4}]}
    assert "sigma" in dope and "sigma" not in dope["read"]
    record = dope["plugins"]["blinkers"]
    assert (record["source"], record["sha256"]) == (BLINKERS, hashlib.sha256(BLINKERS.encode()).hexdigest())


def test_defaults_that_follow_the_length_are_recorded_for_each():
    lm = tiny_lm(method="jet_long")
    lm.generate_until(
        [*generations(["A"], {"context_length": 512}), *generations(["B"], {"context_length": 768})]
    )
    assert lm.get_model_info()["dope"]["resolved"]["task"] == [
        {"window": 16, "group_size": n} for n in (2, 3)
    ]


def test_editing_the_file_or_a_field_misses_the_reply_cache(plugin, tmp_path):
    def cached(**fields):
        return run(tiny_lm(plugin=str(plugin), method="blinkers", **fields), tmp_path / "db")

    first, _ = cached()
    assert cached() == (first, 0)
    narrow, tokens = cached(sight=3)
    assert tokens and narrow != first
    plugin.write_text(BLINKERS.replace("self.sight)", "self.sight // 10)"))
    replies, tokens = cached()
    assert tokens and replies == narrow


@pytest.mark.parametrize(
    ("edit", "arguments", "message"),
    [
        (("", ""), {"sigth": 3}, "Did you mean 'sight'"),
        (("", ""), {"sight": "far"}, "sight"),
        (("self.sight)]", "self.sight), Region(2, None)]"), {}, "overlap"),
        (("return [", "return 1 / 0 or ["), {}, "ZeroDivisionError"),
        (("sight", "max_length"), {}, "Rename the plug-in's field"),
        (("sight", "depths"), {}, "Rename the plug-in's field"),
    ],
)
def test_faults_are_named_before_the_weights_are_read(plugin, tmp_path, edit, arguments, message):
    plugin.write_text(BLINKERS.replace(*edit))
    tiny_config().save_pretrained(tmp_path)
    with pytest.raises(DopeError, match=message):
        DopeLM(tmp_path, plugin=str(plugin), method="blinkers", **arguments)
