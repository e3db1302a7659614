"""Each row's seconds and peak memory."""

import sys
import time
from dataclasses import replace

import pytest

from dope_bench.runs.records import load_runs
from dope_bench.runs.run import Cost
from tests.report.runs import packed_run
from tests.suites.support import files_of, made_up
from tests.vllm.fake_vllm import FakeVllm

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


def test_under_vllm_the_start_is_not_timed_and_memory_is_unknown(bench, monkeypatch):
    load = FakeVllm._load
    monkeypatch.setattr(FakeVllm, "_load", lambda *arguments: time.sleep(2) or load(*arguments))
    FakeVllm(monkeypatch)
    seconds, peak = costs(bench.run(SUITE.replace(", rope", ""), "--backend", "vllm"))["pi"]
    assert 0 < seconds < 2 and peak is None


def test_rows_that_share_layers_are_timed_on_a_haystack_where_they_share_none(bench):
    def costly(engine, method, requests, done):
        time.sleep(0.3 if engine._outputs is None else 0)
        made_up(engine, method, requests, done)

    bench.serve = costly
    found = costs(bench.run(PACKED, "--metadata", "length=700,depths=2", "--limit", "6"))
    assert len(found) == 3 and bench.calls == [2] * 9
    for seconds, peak in found.values():
        assert 0.9 < seconds < 1.8 and bool(peak) == (sys.platform == "linux")


def test_a_users_own_documents_do_not_stand_for_each_other():
    run = packed_run()
    first = run.samples[0].cluster
    samples = tuple(replace(s, cost=Cost(1, 5) if s.cluster == first else Cost()) for s in run.samples)
    assert (replace(run, samples=samples).seconds, replace(run, samples=samples).peak_bytes) == (run.size, 5)
    assert replace(run, samples=samples, task="own_questions").seconds is None
