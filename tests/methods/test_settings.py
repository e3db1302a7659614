"""Method arguments: their types, which cache keys spell, and what is refused."""

import subprocess
import sys

import numpy as np
import pytest

from dope_bench import DopeError
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings

TYPED = """
from typing import Literal, Optional
from dope_bench import Scaling, register_method

@register_method("typed")
class Typed(Scaling):
    count: int = 0
    share: Optional[float] = None
    flag: bool = False
    word: str = ""
    level: Literal[1, 2, "max"] = 1
"""


def key(target=24576, **arguments):
    return Method.base(Settings.parse(arguments), 8192, target).key()


@pytest.mark.parametrize(
    ("name", "spellings", "expected"),
    [
        ("count", [2048, 2048.0, "2048", "2048.0", "2k", np.int64(2048)], "2048"),
        ("count", [-3, "-3"], "-3"),
        ("share", [2, 2.0, "2", np.float64(2)], "2.0"),
        ("share", [0.1, "1e-1", np.float32(0.1)], "0.1"),
        ("flag", [True, "true", "True", np.True_], "True"),
        ("word", [7, "7"], "'7'"),
        ("level", [2, "2"], "2"),
        ("level", ["max"], "'max'"),
    ],
)
def test_a_field_has_its_annotated_type_however_it_is_given(tmp_path, name, spellings, expected):
    (plugin := tmp_path / "typed.py").write_text(TYPED)
    for given in spellings:
        assert f"{name}={expected}," in key(plugin=plugin, method="typed", **{name: given}).replace(")", ",")


def test_equal_computations_share_a_key_and_others_do_not():
    assert key(method="dca", logit_scale=1) == key(method="dca") != key(method="dca", logit_scale="yarn")
    assert key(8192, method="rope", logit_scale="yarn") == key(8192, method="lampe") == "rope"
    assert key(method="lampe") != key(16384, method="lampe")
    assert key(method="dca", logit_scale="yarn") != key(16384, method="dca", logit_scale="yarn")


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"heads": [(1, 2), "l0h0"]},
        {"quantile": 0.1, "entropy": "full"},
        {"base": "dca", "chunk_size": "1k"},
    ],
)
def test_stored_settings_parse_to_the_same(arguments):
    settings = Settings.parse(arguments)
    assert Settings.parse(settings.as_dict()) == settings == Settings.parse(settings.relevant())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "yarm"}, "Did you mean 'yarn'"),
        ({"base": "dope_all"}, "Unknown base"),
        ({"ordr": "asc"}, "Did you mean 'order'"),
        ({"criterion": "post_ntk"}, "Unknown criterion"),
        ({"heads": "5.11"}, "is not a head"),
        ({"heads": "L0H1+L0H1"}, "twice"),
        ({"num_heads": 1.5}, "num_heads=.*integer"),
        ({"num_heads": True}, "num_heads=.*integer"),
        ({"num_heads": 2, "quantile": 0.1}, "only one"),
        ({"quantile": 5}, "quantile=.* 1"),
        ({"entropy": "vanilla"}, "entropy=.*full, bands"),
        ({"spectrum": "top"}, "higher entropy"),
        ({"logit_scale": "log"}, "logit_scale=.*none, logn, yarn"),
        ({"logit_scale": -1}, "logit_scale=.*0.01"),
        ({"sigma": "nan"}, "sigma=.*finite"),
        ({"sigma": -1}, "sigma=.* 0"),
        ({"bands": "middle"}, "Unknown bands"),
        ({"target_length": 0}, "target_length=.* 1"),
        ({"target_length": 10**9}, "target_length=.*16777216"),
        ({"calibration": "maths"}, "Did you mean 'math'"),
        ({"method": "self_extend", "window": 0}, "window=.* 1"),
        ({"method": "dca", "chunk_size": 32}, "at most 31"),
    ],
    ids=str,
)
def test_a_bad_setting_is_named(arguments, message):
    with pytest.raises(DopeError, match=message):
        key(**arguments)


def test_settings_are_read_without_torch():
    code = "import sys, dope_bench.methods.settings as s; s.Settings.parse({}); exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
