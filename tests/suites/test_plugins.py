"""Suites that name a user's own methods."""

import pytest

from dope_bench._errors import DopeError
from dope_bench._suites.running.session import Session
from tests.suites.support import PAIR, plan_of, write_plugin

ITEM = "methods: [pi, {method: halve_far, Mode: Half, reach: [8, 16]%s}]\n"


@pytest.mark.parametrize(
    "text",
    [
        ITEM % ", plugin: Code/Mine.py",
        ITEM % "" + "plugin: Code/Mine.py",
        ITEM % "" + "model_args: {plugin: Code/Mine.py}",
        "model_args: {mode: Half}\nmethods: [pi, {method: halve_far, reach: [8, 16], plugin: Code/Mine.py}]",
    ],
)
def test_a_plug_in_is_found_beside_the_suite_and_its_fields_make_a_grid(tmp_path, text, caplog):
    plugin = write_plugin(tmp_path / "Code" / "Mine.py")
    pi, *own = (call.row.settings.relevant() for call in plan_of(tmp_path, PAIR + text).calls)
    assert "plugin" not in pi
    assert [(s["plugin"], s["mode"], s["Reach"]) for s in own] == [(str(plugin), "Half", n) for n in (8, 16)]
    assert caplog.text.count("Running it as Python code") == 1


@pytest.mark.parametrize(
    ("item", "cause"),
    [
        ("{plugin: nowhere.py, method: halve_far}", "Cannot read plugin="),
        ("{plugin: Mine.py, method: halve_far, raech: 3}", "Did you mean 'reach'"),
        ("{plugin: Mine.py, method: pi}", "reads plugin"),
    ],
)
def test_a_mistake_with_a_plug_in_names_its_line(tmp_path, item, cause):
    write_plugin(tmp_path / "Mine.py")
    with pytest.raises(DopeError, match=f"line 3: .*{cause}"):
        plan_of(tmp_path, f"{PAIR}methods:\n- {item}")


def test_an_edited_plug_in_is_computed_again_but_never_within_one_run(bench, monkeypatch):
    plugin = write_plugin(bench.folder / "Mine.py")
    text = "tasks: [nih_noisy_1k]\nplugin: Mine.py\nmethods: [rope, halve_far]"
    assert len({run.samples[1].reply for run in bench.run(text).values()}) == 2
    write_plugin(plugin, "/ 3")
    bench.run(text)
    assert bench.calls == [2]

    score = Session.score
    monkeypatch.setattr(Session, "score", lambda *args: write_plugin(plugin, "/ 4") and score(*args))
    assert "changed during the run" in bench.refused(text)
