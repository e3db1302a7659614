"""Which metric counts: each length of a RULER task, or the one that `--metric` names."""

import json
import re
from dataclasses import replace
from xml.etree import ElementTree

import pytest
from lm_eval.tasks.ruler import common_utils as ruler

from dope_bench.cli import main
from dope_bench.errors import DopeError
from dope_bench.report.boards import build_boards
from dope_bench.runs.metrics import by_metric, reply_faults
from dope_bench.runs.records import load_runs, read_run, write_run
from dope_bench.runs.run import Sample
from tests.report.runs import cli, make_run, packed_run, save

TASK = "niah_single_1"
SIZE = 10


def write_results(folder, documents, logged=True, method="rope", day=1, directions=None):
    """What `lm_eval --output_path` writes for these documents' metrics, under RULER's aggregation."""
    names = dict.fromkeys(name for metrics in documents for name in metrics)
    columns = {name: [metrics[name] for metrics in documents if name in metrics] for name in names}
    results = {
        "results": {TASK: {f"{name},none": ruler.aggregate_metrics(columns[name]) for name in names}},
        "configs": {TASK: {}},
        "config": {"dope": {"read": {"method": method}, "pretrained": "m", "model_id": "weights"}},
        "n-samples": {TASK: {"original": len(documents), "effective": len(documents)}},
        "higher_is_better": {TASK: directions or {}},
        "date": day,
    }
    stamp = f"2030-01-0{day}T00-00-00"
    folder.mkdir(exist_ok=True)
    (folder / f"results_{stamp}.json").write_text(json.dumps(results))
    rows = [
        {"doc_id": n, "doc": {}, "prompt_hash": f"{max(m, key=m.get)}-{n}", "metrics": list(m), **m}
        for n, m in enumerate(documents)
    ]
    if logged:
        (folder / f"samples_{TASK}_{stamp}.jsonl").write_text("\n".join(map(json.dumps, rows)))
    return folder


def ruler_run(folder, scores, **how):
    """Documents at each length of `scores`, scored by lm-eval's own code."""
    documents = [
        ruler.process_results({"max_length": length, "outputs": ["7"]}, ["7" if n < score * SIZE else "no"])
        for length, score in scores.items()
        for n in range(SIZE)
    ]
    return write_results(folder, documents, **how)


def as_0_2_wrote(folder, scores, logged):
    """0.2 ranked on "4096", and kept for each document only the metrics that were plain means."""
    [run] = load_runs(ruler_run(folder.with_name("source"), scores, logged=logged))
    whole = {"4096": -1.0} | {str(length): score for length, score in scores.items()}
    means = {name for name in whole if logged and (len(scores) == 1 or whole[name] == -1)}
    samples = [replace(s, metrics={n: s.metrics.get(n, -1.0) for n in sorted(means)}) for s in run.samples]
    summary = {name: value for name, value in whole.items() if name not in means}
    count = run.size if summary else None
    return save(folder, replace(run, metric="4096", summary=summary, count=count, samples=tuple(samples)))


LENGTHS = [(8192,), (4096, 8192), (16384, 8192)]


@pytest.fixture(params=["4096 alone", "every length"])
def placeholders(request, monkeypatch):
    """The lengths for which a document gets -1, unless it has that length."""
    if request.param == "every length":
        monkeypatch.setattr(ruler, "DEFAULT_SEQ_LENGTHS", [4096, 8192, 16384, 32768])


@pytest.mark.parametrize("logged", [True, False])
@pytest.mark.parametrize("lengths", LENGTHS, ids=str)
def test_each_length_that_ran_is_ranked(tmp_path, placeholders, lengths, logged):
    scores = {"rope": dict(zip(lengths, (0.2, 0.9), strict=False)), "yarn": dict.fromkeys(lengths, 0.5)}
    for day, method in enumerate(scores, 1):
        ruler_run(tmp_path, scores[method], logged=logged, method=method, day=day)
    boards = build_boards(load_runs(tmp_path))
    assert [board.first.metric for board in boards] == [str(length) for length in sorted(lengths)]
    for board in boards:
        expected = [(scores[method][int(board.first.metric)], method) for method in scores]
        assert [(row.run.score, row.label) for row in board.rows] == sorted(expected, reverse=True)
        assert all(min(row.run.scores.values()) >= 0 and bool(row.interval) == logged for row in board.rows)
        assert board.clusters == SIZE * logged


@pytest.mark.parametrize("old", [False, True], ids=["lm-eval's baseline", "0.2's baseline"])
@pytest.mark.parametrize("logged", [True, False])
@pytest.mark.parametrize("lengths", LENGTHS, ids=str)
def test_a_fall_at_any_length_fails_the_gate(tmp_path, lengths, logged, old):
    scores = dict.fromkeys(lengths, 0.2)
    baseline = (as_0_2_wrote if old else ruler_run)(tmp_path / "baseline", scores, logged=logged)
    same = ruler_run(tmp_path / "same", scores, logged=logged)
    assert cli("check", same, "--baseline", baseline) == cli("check", baseline, "--baseline", same) == 0
    for length in lengths:
        fallen = ruler_run(tmp_path / str(length), dict.fromkeys(lengths, 1) | {length: 0}, logged=logged)
        assert cli("check", fallen, "--baseline", baseline) == 1


def test_every_output_names_the_length_and_shows_no_placeholder(tmp_path, capsys):
    runs = ruler_run(tmp_path / "runs", {8192: 0.2, 16384: 0.7})
    assert cli("report", runs) == 0
    baseline = save(tmp_path / "baseline", *load_runs(runs))
    assert cli("check", runs, "--baseline", baseline, "--junit", tmp_path / "gate.xml") == 0
    printed = capsys.readouterr().out
    assert "16384" in printed
    assert "4096" not in printed
    cases = ElementTree.parse(tmp_path / "gate.xml").iter("testcase")
    assert [case.get("name") for case in cases] == ["rope: 8192", "rope: 16384"]


@pytest.mark.parametrize("logged", [True, False])
def test_lengths_that_ran_apart_are_all_stored_and_gated(tmp_path, logged):
    for day, length in enumerate((8192, 16384), 1):
        ruler_run(tmp_path / "both", {length: 0.5}, logged=logged, day=day)
    baseline = save(tmp_path / "baseline", *load_runs(tmp_path / "both"))
    assert cli("check", tmp_path / "both", "--baseline", baseline) == 0
    for length in (8192, 16384):
        one = ruler_run(tmp_path / str(length), {length: 0.5}, logged=logged)
        assert cli("check", one, "--baseline", baseline) == 1
        assert cli("check", one, "--baseline", baseline, "--metric", length) == 0


def test_a_rerun_does_not_hide_a_fall_at_its_second_length(tmp_path):
    for day, score in enumerate((0.1, 0.5), 1):
        ruler_run(tmp_path / "runs", {4096: 0.5, 8192: score}, logged=False, day=day)
    baseline = ruler_run(tmp_path / "baseline", {4096: 0.5, 8192: 0.5}, logged=False)
    assert cli("check", tmp_path / "runs", "--baseline", baseline) == 1


@pytest.mark.parametrize(
    "metrics", [{"reward": -1.0}, {"reward": -3.5, "acc": 0.5}, {"512": -1.0, "1024": -2.0}], ids=str
)
def test_a_real_score_of_minus_one_or_less_stays(tmp_path, metrics):
    first = next(iter(metrics))
    run = make_run(task="other", metric=first, samples=(Sample(id="0", cluster="0", metrics=metrics),))
    [board] = build_boards([read_run(write_run(tmp_path, run))])
    assert (board.first.metric, board.first.scores) == (first, metrics)


def test_metric_chooses_what_ranks_and_what_is_gated(tmp_path, capsys, caplog):
    def runs(name, likelihood):
        return save(tmp_path / name, packed_run("pi", 0.4, likelihood), packed_run(), make_run())

    baseline, fallen = runs("baseline", 0.9), runs("fallen", 0.6)
    assert cli("check", fallen, "--baseline", baseline) == 0
    assert cli("check", fallen, "--baseline", baseline, "--metric", "recall", "--metric", "likelihood") == 1
    assert "likelihood is worse by 0.300" in capsys.readouterr().out
    assert cli("check", fallen, "--baseline", baseline, "--metric", "likelihood,none") == 1
    ranked = by_metric(load_runs(baseline), ["likelihood"])
    assert sorted((run.label, run.metric, run.score) for run in ranked) == [
        ("dynamic_ntk", "likelihood", 0.5),
        ("dynamic_ntk", "recall", 1),
        ("pi", "likelihood", pytest.approx(0.9)),
    ]
    printed = "".join(capsys.readouterr()) + caplog.text
    assert "keep their own metric: nih_noisy_2k" in printed


def test_a_metric_that_is_absent_is_never_passed_over(tmp_path, capsys):
    runs = ruler_run(tmp_path / "ruler", {8192: 0.5})
    for command in (
        ["report", runs],
        ["check", runs, "--baseline", save(tmp_path / "copy", *load_runs(runs))],
    ):
        assert cli(*command, "--metric", "4096") == 2
        assert "Choices: 8192." in capsys.readouterr().err
    has, lacks = save(tmp_path / "has", packed_run()), save(tmp_path / "lacks", packed_run(likelihood=None))
    assert cli("check", has, "--baseline", lacks, "--metric", "likelihood") == 2
    assert cli("check", lacks, "--baseline", has, "--metric", "likelihood") == 2


def test_a_chosen_metric_is_gated_in_its_own_direction(tmp_path):
    def stored(name, score, **directions):
        source = write_results(
            tmp_path / f"{name}-source", [{"acc": 1, "loss": score}], directions=directions
        )
        return save(tmp_path / name, *load_runs(source))

    def check(runs, baseline):
        return cli("check", runs, "--baseline", baseline, "--metric", "loss")

    low, high = stored("low", 2, loss=False), stored("high", 3, loss=False)
    silent_low, silent_high = stored("silent-low", 2), stored("silent-high", 3)
    assert (check(low, high), check(high, low), check(high, silent_low)) == (0, 1, 1)
    assert check(silent_high, silent_low) == 2


@pytest.mark.parametrize(
    ("stated", "first", "verdict"),
    [(False, "rope", "worse"), ("false", "rope", "worse"), ("No", "rope", "worse")]
    + [("true", "yarn", "better"), (None, "yarn", "higher")],
)
def test_a_direction_in_quotes_is_read_and_an_unknown_one_is_marked(tmp_path, stated, first, verdict):
    for day, (method, loss) in enumerate({"rope": 2, "yarn": 5}.items(), 1):
        write_results(tmp_path, [{"loss": loss}] * SIZE, method=method, day=day, directions={"loss": stated})
    [board] = build_boards(load_runs(tmp_path))
    assert (board.rows[0].label, board.row("yarn").verdict) == (first, verdict)
    assert ("direction" in board.first.notes) == (stated is None)


def test_empty_and_unfinished_replies_are_counted():
    run = make_run()
    kinds = [(" :", "stop")] * 12 + [("So", "budget")] * 30 + [("", "thinking")] + [("Blue.", "stop")] * 57
    samples = [replace(s, reply=r, ending=e) for s, (r, e) in zip(run.samples, kinds, strict=True)]
    assert re.findall(r"\d+%", reply_faults(replace(run, samples=tuple(samples)))) == ["12%", "30%", "1%"]


def test_a_loss_that_is_named_after_a_length_never_passes_by_rising(tmp_path):
    for side, loss in (("before", 2.5), ("now", 9.0)):
        documents, lower = [{"1024": 2.0, "2048": loss}] * SIZE, {"1024": False, "2048": False}
        write_results(tmp_path / side, documents, directions=lower)
    assert main(["check", str(tmp_path / "now"), "--baseline", str(tmp_path / "before"), "--metric", "2048"])


def test_a_run_with_no_length_that_ran_is_refused(tmp_path):
    with pytest.raises(DopeError, match="marked -1"):
        load_runs(write_results(tmp_path / "none", [{"4096": -1.0}] * SIZE))
