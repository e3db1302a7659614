"""Packed tasks in suites, on a tiny model: the order of work, interruptions and races."""

import json
import shutil

import pytest
from lm_eval import simple_evaluate
from lm_eval.tasks import TaskManager

from dope_bench.errors import DopeError
from dope_bench.files import tasks_dir
from dope_bench.runs.records import load_runs
from dope_bench.runs.results import runs_from_results
from dope_bench.suites.session import Progress
from tests.suites.support import files_of, suite_of

TURNS = "tasks: [nih_packed_1k]\nmethods: [rope, pi]"
SMALL = ("--limit", "6", "--metadata", "length=640,depths=2")
RACE = """
tasks: [nih_packed_noisy_1k]
methods:
  - num_heads: [1, 2, 8]
    order: [asc, desc]
    criterion: [pre_ntk_key, post_rope_query]
    tune: {tasks: nih_packed_1k, %s}
"""


def test_rows_go_haystack_by_haystack_and_an_interruption_leaves_them_level(bench, asked):
    def sizes():
        return [run.size for run in load_runs(bench.folder / "out")]

    asked.stop = 5
    assert bench.call(bench.words(TURNS, *SMALL)) == 130
    assert [(label, haystack) for label, _, haystack in asked] == [
        *(("rope", 0), ("pi", 0), ("rope", 1), ("pi", 1), ("rope", 2))
    ]
    assert sizes() == [4, 4]
    asked.stop = 8  # stopped again while it goes over the first two haystacks
    assert bench.call(bench.words(TURNS, *SMALL)) == 130
    assert (sizes(), bench.calls) == ([4, 4], [])
    asked.stop = None
    ours = bench.run(TURNS, *SMALL)["pi", "nih_packed_1k"]
    assert bench.calls == [2]

    arguments = {"pretrained": str(bench.model), "method": "pi"}
    metadata = arguments | {"length": 640, "depths": 2, "haystack": str(bench.haystack)}
    manager = TaskManager(include_path=tasks_dir(), include_defaults=False, metadata=metadata)
    results = simple_evaluate(
        "dope", arguments, ["nih_packed_1k"], limit=6, gen_kwargs={"max_gen_toks": 4}, task_manager=manager
    )
    [stock] = runs_from_results(results)
    assert [(s.id, s.prompt, s.reply) for s in ours.samples] == [
        (s.id, s.prompt, s.reply) for s in stock.samples
    ]
    assert ours.scores == pytest.approx(stock.scores, rel=1e-4)
    assert (ours.answers, ours.total) == (stock.answers, stock.total)


def test_rows_on_one_base_share_their_first_layers_and_score_as_they_do_alone(bench, monkeypatch):
    spared = []
    monkeypatch.setattr(Progress, "spare", lambda _, share: spared.append(share))
    text = "tasks: [nih_packed_1k]\ncontrol: false\nmethods: [%s]"
    late = "{method: dope_all, heads: L1H0}"
    [(key, alone)] = bench.run(text % late, *SMALL).items()
    assert spared == []
    shutil.rmtree(bench.folder / "out")
    together = bench.run(text % f"dynamic_ntk, pi, {{method: dope_all, heads: L0H0}}, {late}", *SMALL)
    assert len(spared) == 2  # once on each haystack but the last, where the rows are timed
    assert together[key].samples == alone.samples


def test_a_race_keeps_to_its_budget_and_only_its_winner_meets_the_test(bench, stub, asked):
    text = RACE % "prefills: 14, also_try: dope_gaussian, finalists: 1, keep_heads: true"
    runs = bench.run(text, *SMALL)
    [record] = [json.loads(path.read_text()) for path in (bench.folder / "out" / "tuning").iterdir()]
    candidates, trials = record["candidates"], [call for call in asked if call[1]]
    assert record["prefills"] == {"budget": 14, "calibration": 1, "spent": len(trials) + bench.calibrations}
    assert len(trials) == len(set(trials)) == sum(len(c["likelihoods"]) for c in candidates) <= 13
    assert sum(1 + len(c["same"]) for c in candidates) == 12 + 1
    assert [len(c["same"]) for c in candidates if c["settings"]["num_heads"] == 8][:1] == [3]
    assert (
        sum(c["settings"]["method"] == "dope_gaussian" and len(c["likelihoods"]) > 1 for c in candidates) == 1
    )

    best = candidates[0]
    assert record["winner"] == best["label"]
    winner, control = sorted(runs.values(), key=lambda run: "tuned" not in run.notes)
    assert {(run.task, run.split) for run in runs.values()} == {("nih_packed_noisy_1k", "test")}
    assert winner.settings["heads"] == "+".join(best["heads"]["nih_packed_1k"])
    assert (control.settings["order"], len(control.heads)) == ("random", len(winner.heads))
    assert bench.calls == [2] * 6 or winner.settings["heads"].count("+") == 7  # no reply is made on dev

    before = files_of(bench.folder / "out")
    bench.run(text, *SMALL)
    assert (files_of(bench.folder / "out"), bench.calls, bench.scorings) == (before, [], 0)


def test_a_race_that_cannot_try_everyone_says_so_and_records_who_was_left(bench, stub):
    runs = bench.run(RACE % "prefills: 5", *SMALL, "--no_control", "--limit", "4")
    [record] = [json.loads(path.read_text()) for path in (bench.folder / "out" / "tuning").iterdir()]
    tried = [c for c in record["candidates"] if c["likelihoods"]]
    assert sorted(c["settings"]["num_heads"] for c in tried) == [1, 2, 8]
    assert record["untried"] == len(record["candidates"]) - 3 > 0
    assert f"only 3 of the {len(record['candidates'])} distinct methods can start" in bench.err
    [run] = runs.values()
    assert f"{record['untried']} more were not tried" in run.notes["tuned"]


@pytest.mark.parametrize(
    ("tune", "cause"),
    [
        ("prefills: 4", "since 3 go to calibration. Give at least 5"),
        ("prefills: 50, tasks: nih_noisy_2k", "needs the likelihoods of a packed or mixed"),
        ("also_try: dope_parts", "no effect without `prefills:`"),
        ("prefills: 50, also_try: pi", "DoPE on both sides"),
        ("prefills: 50, also_try: {method: dope_parts, entropy: 8}", "cannot set entropy"),
        ("prefills: 50, also_try: {method: dope_parts, sigma: 2}", "reads sigma"),
        ("keep_heads: true, tasks: [nih_packed_2k, nih_packed_4k]", "single tuning task"),
        ("prefils: 50", "Did you mean 'prefills'"),
    ],
)
def test_a_race_that_cannot_work_is_refused_with_its_line(tmp_path, tune, cause):
    with pytest.raises(DopeError, match=f"line 3: .*{cause}"):
        suite_of(
            tmp_path, f"tasks: [nih_packed_2k]\nmethods:\n- {{spectrum: [raw, uncomp], tune: {{{tune}}}}}"
        )
