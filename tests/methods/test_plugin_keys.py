"""What is recorded of a plug-in, and what makes its cached results miss."""

import hashlib
import json

import pytest

from dope_bench import DopeLM
from dope_bench.errors import DopeError
from tests.blinkers import BLINKERS
from tests.harness.tools import generations, tiny_lm
from tests.tiny import tiny_config


@pytest.fixture
def plugin(tmp_path):
    (path := tmp_path / "mine.py").write_text(BLINKERS)
    return path


def test_the_record_holds_the_fields_and_a_hash_of_the_source(plugin):
    lm = tiny_lm(plugin=str(plugin), method="dope_all", base="blinkers", heads="L0H0", sight=4)
    lm.generate_until(generations(["One"]))
    dope = json.loads(json.dumps(lm.get_model_info()["dope"]))
    assert dope["sight"] == dope["read"]["sight"] == 4 and dope["resolved"] == {"task": [{"sight": 4}]}
    assert "sigma" in dope and "sigma" not in dope["read"]
    record = {"file": "mine.py", "sha256": hashlib.sha256(BLINKERS.encode()).hexdigest()}
    assert dope["plugins"] == {"blinkers": record}


def test_defaults_that_follow_the_length_are_recorded_for_each():
    lm = tiny_lm(method="jet_long")
    lm.generate_until(
        [*generations(["A"], {"context_length": 512}), *generations(["B"], {"context_length": 768})]
    )
    assert lm.get_model_info()["dope"]["resolved"]["task"] == [
        {"window": 16, "group_size": n} for n in (2, 3)
    ]


READS = """
from dataclasses import dataclass
from pathlib import Path
import torch
from dope_bench import Mask, Region, Rewrite, Scaling, register_method

def number():
    return int(Path(__file__).with_name("number").read_text())

@register_method("reads")
@dataclass(frozen=True)
class Reads({}):
    def {}
"""
HOOKS = {
    "one band": ("Scaling", "frequencies(self, t, *_): return t * (1 + number() * (t == t.min()))"),
    "one position": (
        "Scaling",
        "regions(self, *_): return [Region(0, None, key=lambda j: j + number() * (j == 7))]",
    ),
    "a bound": ("Scaling", "regions(self, *_): return [Region(0, 9 * number())]"),
    "a mask": ("Mask", "removed(self, rope): return torch.arange(2 * len(rope.theta)) == number()"),
    "one layer": ("Rewrite", "__call__(self, raw, x, site): return x * (1 + number() * site.layer)"),
}


@pytest.mark.parametrize("hook", HOOKS)
def test_a_change_in_what_it_reads_changes_the_key_of_its_replies(hook, plugin, tmp_path):
    plugin.write_text(READS.format(*HOOKS[hook]))
    (tmp_path / "number").write_text("1")
    lm = tiny_lm(plugin=str(plugin), method="reads", heads="L0H0+L1H1", target_length=300)

    def key(number):
        (tmp_path / "number").write_text(str(number))
        return lm.resolve().key()

    assert key(1) != key(2) != key(1) == key(1)


def test_a_change_in_what_it_reads_calibrates_again(plugin, tmp_path, monkeypatch):
    monkeypatch.setenv("DOPE_BENCH_CACHE", str(tmp_path))
    plugin.write_text(READS.format(*HOOKS["one band"]))

    def spectrum(number):
        (tmp_path / "number").write_text(str(number))
        lm = tiny_lm(plugin=str(plugin), base="reads", target_length=300, calibration=plugin)
        return lm.spectra()["post_ntk_key"]

    assert not spectrum(1).equal(spectrum(900))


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
