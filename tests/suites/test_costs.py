"""Each row's seconds and peak memory."""

import sys
import time

import pytest

from dope_bench.harness.lm import Backend, DopeLM
from dope_bench.runs.records import load_runs
from tests.suites.support import files_of, made_up

SUITE = "tasks: [nih_original_1k]\nmethods: [pi, rope]"
PACKED = "tasks: [nih_packed_1k]\ncontrol: false\nmethods: [dynamic_ntk, {method: dope_all, heads: L1H0}, pi]"


def costs(runs):
    return {label: (run.seconds, run.peak_bytes) for (label, _), run in runs.items()}


def test_a_row_is_charged_for_its_own_work_and_keeps_its_figures_on_resuming(bench):
    def costly(engine, method, requests, done):
        if method.scaling == "pi":
            assert len(b"x" * 2**28)
            time.sleep(0.5)
        made_up(engine, method, requests, done)

    bench.serve = costly
    first = costs(bench.run(SUITE))
    assert 0 < first["rope"][0] < 0.5 < first["pi"][0]
    if sys.platform == "linux":
        assert first["pi"][1] - first["rope"][1] == pytest.approx(2**28, rel=0.2)
    assert costs(bench.run(SUITE)) == first and bench.calls == []

    bench.serve = made_up
    bench.run(SUITE, output="quick")
    assert files_of(bench.folder / "quick") == files_of(bench.folder / "out")
    assert all(run.seconds for run in load_runs([bench.folder / "out", bench.folder / "quick"]))


def test_what_the_cache_answered_in_part_or_a_damaged_file_held_is_unknown(bench, stub):
    bench.run(SUITE)
    assert set(costs(bench.run(SUITE, "--limit", "3")).values()) == {(None, None)}
    assert all(seconds for seconds, _ in costs(bench.run(SUITE)).values())
    for path in bench.folder.glob("out/*/*.costs"):
        path.write_text("{")
    assert set(costs(bench.run(SUITE)).values()) == {(None, None)}


def test_another_backends_figures_are_unknown(bench, monkeypatch):
    served = Backend(lambda *arguments: made_up(None, *arguments), "unknown")
    monkeypatch.setattr(DopeLM, "backend_for", lambda *_: served)
    assert set(costs(bench.run(SUITE)).values()) == {(None, None)}


def test_haystacks_add_up_and_reused_layers_give_no_figure(bench):
    flags = ("--metadata", "length=700,depths=2")
    one = costs(bench.run(PACKED, *flags))
    both = costs(bench.run(PACKED, *flags, "--limit", "4"))
    assert both["pi"][0] > one["pi"][0] and bool(both["pi"][1]) == (sys.platform == "linux")
    assert both["dynamic_ntk"][0] and both["dynamic_ntk"][1] is None
    assert both["dope_all (L1H0)"] == (None, None)
