"""Methods from files and packages: how they are found, read, keyed and refused."""

import re
from pathlib import Path

import pytest
import torch

from dope_bench.errors import DopeError
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings, setting_names
from dope_bench.testing import check_method, dense_logits, tiny_llama
from tests.engine.tools import HEADS, method_for, random_tokens
from tests.pinned.dense import Dense

pytestmark = pytest.mark.usefixtures("registry_left_as_found")

ROOT = Path(__file__).resolve().parents[2]
HEADER = """from dataclasses import dataclass
from typing import Literal
from dope_bench import Mask, Region, Rewrite, Scaling, register_method
"""
STRETCH = """
@register_method("stretch")
@dataclass(frozen=True)
class Stretch(Scaling):
    reach: int = 20
    sigma: float = 2.0
    mode: Literal["a", "b"] = "a"
    damp: bool = False

    def frequencies(self, theta, train_length, target_length):
        theta /= self.sigma
        return theta

    def regions(self, train_length, target_length):
        w = self.reach
        return [Region(w, 3 * w, query=lambda i: (i + w) / 2, key=lambda j: j / 2), Region(0, w // 2)]
"""


@pytest.fixture
def write(tmp_path):
    def written(text, name="mine.py"):
        (tmp_path / name).write_text(HEADER + text)
        return str(tmp_path / name)

    return written


def scaling(body, name="mine"):
    return f'@register_method("{name}")\n@dataclass(frozen=True)\nclass Mine(Scaling):\n    {body}\n'


def regions(listed):
    return scaling(f"def regions(self, train_length, target_length): return {listed}")


def test_fields_are_arguments(write):
    plugin = write(STRETCH)
    settings = Settings.parse({"plugin": plugin, "method": "stretch", "reach": "1k", "damp": "True"})
    own = {"reach": 1024, "sigma": 2.0, "mode": "a", "damp": True}
    lengths = {"train_length": None, "target_length": None}
    assert settings.relevant() == {"method": "stretch", "plugin": plugin} | lengths | own
    assert Method.base(settings, 48, 48).arguments == own
    assert Settings.parse(settings.relevant()) == settings == Settings.parse(settings.as_dict())
    assert settings.entries[0].source.text == HEADER + STRETCH
    assert "reach" in setting_names({"plugin": plugin}) and "reach" not in setting_names({})
    with pytest.raises(DopeError, match="Unknown mode 'c'"):
        Settings.parse({"plugin": plugin, "method": "stretch", "mode": "c"})
    with pytest.raises(DopeError, match="Unknown method 'stretch'"):
        Settings.parse({"method": "stretch"})


def test_a_built_in_method_is_the_same_beside_a_plug_in(write):
    beside, alone = Settings.parse({"plugin": write(STRETCH), "method": "pi"}), Settings("pi")
    assert beside.relevant() == alone.relevant()
    assert Method.base(beside, 48, 96).key() == Method.base(alone, 48, 96).key() == "pi(96/48)"


def test_the_key_follows_source_fields_and_lengths(write):
    def key(text, target=48, **fields):
        settings = Settings.parse({"plugin": write(text), "method": "stretch", **fields})
        return Method.base(settings, 48, target).key()

    keys = [key(STRETCH), key(STRETCH.replace("j / 2", "j / 3")), key(STRETCH, reach=8), key(STRETCH, 40)]
    assert len(set(keys)) == 4
    assert key(STRETCH) == keys[0]


def test_an_edit_does_not_reach_settings_that_were_parsed_before(write):
    settings = Settings.parse({"plugin": write(STRETCH), "method": "stretch"})
    before = Method.base(settings, 48, 96).key()
    write("broken(")
    assert Method.base(settings, 48, 96).key() == before


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (regions("[Region(0, 9), Region(8, None)]"), "start at 0 and 8 overlap"),
        (regions("[Region(0, None), Region(8, 9)]"), "overlap"),
        (regions("[Region(1, None)]"), "must start at 0"),
        (regions("[Region(0, None, first_keys=4)]"), "must start at 0"),
        (regions("[Region(0, train_length / 2)]"), "no whole number"),
        (regions("[Region(0, 0)]"), "holds no keys"),
        (regions("[Region(0, 1, block=4), Region(4, None)]"), "different blocks"),
        (regions("Region(0, None)"), "a list of Region"),
        (regions("[Region(0, None, key=lambda j: j / 0)]"), "NaN or infinite"),
        (regions("[Region(0, None, key=lambda j: j // nothing)]"), "line 7: NameError"),
        (scaling("def frequencies(self, theta, *_): return theta[1:]"), "must return a tensor of shape"),
        (scaling("def __post_init__(self): raise ValueError('too far')"), "line 7: ValueError: too far"),
        (scaling("def region(self, *_): return []"), "Did you mean regions"),
        (scaling("pass", "yarn"), "'yarn' is taken by Yarn"),
        (scaling("pass") * 2, "'mine' is taken"),
        (scaling("pass", "My-Method"), "cannot name a method"),
        (scaling("num_heads: int = 1"), "num_heads= is an argument of both"),
        (scaling("sizes: tuple = ()"), "cannot be given in --model_args"),
        (scaling("size: int"), "needs a plain default"),
        (scaling("pass").replace("(Scaling)", ""), "must extend Scaling, Mask or Rewrite"),
        (scaling("pass").replace("Scaling", "Mask"), "must define removed"),
        (scaling("def __call__(self, raw, *_): return raw[0]").replace("Scaling", "Rewrite"), "of shape"),
        ("def broken(:", "mine.py, line 4: SyntaxError"),
        ("import no_such_module", "line 4: ModuleNotFoundError"),
        ("", "has no method"),
    ],
)
def test_a_faulty_plug_in_gets_one_line_before_there_is_a_model(write, text, message):
    with pytest.raises(DopeError, match=message) as error:
        Method.base(Settings.parse({"plugin": write(text), "method": "mine"}), 48, 1)
    assert "\n" not in str(error.value)


def test_a_missing_file_is_named():
    with pytest.raises(DopeError, match="Cannot read plugin=nowhere.py"):
        Settings.parse({"plugin": "nowhere.py"})


def install(folder, monkeypatch, name, text, target):
    (folder / name).mkdir()
    (folder / name / "__init__.py").write_text(HEADER + text)
    (folder / name / "helper.py").write_text("FACTOR = 2\n")
    (info := folder / f"{name}-1.0.dist-info").mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[dope_bench.methods]\nstretch = {name}{target}\n")
    monkeypatch.syspath_prepend(folder)


@pytest.mark.parametrize(("name", "target"), [("as_module", ""), ("as_class", ":Stretch")])
def test_an_installed_package_offers_its_methods(tmp_path, monkeypatch, name, target):
    text = STRETCH.replace('@register_method("stretch")', "") if target else STRETCH
    install(tmp_path, monkeypatch, name, text, target)
    settings = Settings.parse({"method": "dope_all", "base": "stretch", "reach": 6})
    assert Method.base(settings, 48, 96).regions[0].stop == 3
    assert "FACTOR = 2" in settings.entries[0].source.text


def test_a_broken_package_stops_no_other_method(tmp_path, monkeypatch, caplog):
    install(tmp_path, monkeypatch, "is_broken", "import no_such_module", "")
    assert Settings.parse({"method": "pi"}) == Settings("pi")
    assert "is_broken are left out: ModuleNotFoundError" in caplog.text


def test_the_check_passes_a_sound_method(write):
    assert 0 < check_method(plugin=write(STRETCH), method="dope_nope", base="stretch") < 2e-3


def test_the_check_fails_a_method_that_depends_on_the_batch(write):
    plugin = write(regions("[Region(0, 200), Region(200, None, query=lambda i: i - i.min())]"))
    with pytest.raises(AssertionError, match="from the dense ones"):
        check_method(plugin=plugin, method="mine")


@pytest.mark.parametrize("name", ["yarn", "dca", "lampe", "dope_parts", "dope_gaussian"])
def test_the_checks_dense_logits_are_the_references(name):
    model, tokens = tiny_llama(), random_tokens(0, 120).tolist()
    got = dense_logits(model, method_for(model, 144, method=name, logit_scale="logn"), tokens)
    wanted = Dense(model, 144, name, heads=HEADS, logit_scale="logn").logits(tokens)
    torch.testing.assert_close(got, wanted, atol=3e-4, rtol=0)


EXAMPLE = re.search(r"```python\n(.*?)```", (ROOT / "docs" / "methods.md").read_text(), re.DOTALL)[1]


def test_the_manuals_example_is_the_lambda_mask(tmp_path):
    (tmp_path / "lambda_mask.py").write_text(EXAMPLE)
    arguments = {"plugin": tmp_path / "lambda_mask.py", "method": "lambda_mask", "starting": 3, "recent": 20}
    check_method(**arguments)

    class ByHand(Dense):
        def placements(self, n, window):
            i = torch.arange(n)
            near = i[:, None] - i < 20
            return [(i, i, near), (torch.full((n,), 20), 0 * i, ~near & (i < 3))]

    model, tokens = tiny_llama(), random_tokens(0, 90).tolist()
    got = dense_logits(model, method_for(model, 144, **arguments), tokens)
    torch.testing.assert_close(got, ByHand(model, 144).logits(tokens), atol=3e-4, rtol=0)


def test_pasted_among_the_built_in_methods_it_has_a_key_for_each_length():
    exec(EXAMPLE, {"__name__": "dope_bench.methods.far_keys"})
    settings = Settings.parse({"method": "lambda_mask"})
    assert settings.plugin_record() == {}
    assert len({Method.base(settings, *lengths).key() for lengths in ((48, 96), (48, 144), (64, 96))}) == 3
