"""A noisy run records its token, and runs that recorded none keep the one that they used."""

import json
from dataclasses import replace

import pytest
from lm_eval import simple_evaluate

from dope_bench.report.boards import build_boards
from dope_bench.report.lengths import charts
from dope_bench.report.write import report_text
from dope_bench.runs.records import load_runs
from dope_bench.runs.results import runs_from_results
from tests.prompts.support import prose, tokenizer
from tests.report.runs import REAL_RUNS, packed_run, save, without_samples
from tests.suites.support import Bench, write_haystack
from tests.tasks.support import manager
from tests.tasks.test_tasks import Copier
from tests.tiny import tiny_model

INERT = {"token": "<|im_start|>", "share": 0.004, "plain_share": 0.006, "inert": True, "better": "<|end|>"}
REAL = {"token": "<|end|>", "share": 0.286, "plain_share": 0.006, "inert": False, "version_1": "<|im_start|>"}


@pytest.mark.parametrize(
    ("sinks", "said", "unsaid"),
    [
        (INERT, "These tokens are no sinks for this model", "no clear effect on"),
        (REAL, "sink tokens have no clear effect on: pi.\nThe tokens draw 28.6%", "no sinks"),
        ({k: v for k, v in INERT.items() if k != "better"}, "This model has no sink", "no clear effect on"),
        ({"token": "<s>"}, "was not measured", "no sinks"),
    ],
)
def test_the_report_tells_inert_tokens_from_harmless_sinks(sinks, said, unsaid):
    runs = [packed_run("pi"), packed_run("pi", noisy=True, sinks=sinks)]
    text = " ".join(report_text(build_boards(runs)).split())
    assert " ".join(said.split()) in text and unsaid not in text and f"sink_token={sinks['token']}" in text


@pytest.mark.parametrize("older", [INERT, {}], ids=["recorded", "not recorded"])
def test_two_tokens_share_no_file_table_or_curve_even_with_no_prompts_to_go_by(tmp_path, older):
    old, new = (without_samples(packed_run("pi", noisy=True, sinks=sinks)) for sinks in (older, REAL))
    boards = build_boards(load_runs(save(tmp_path, old, new)))
    assert len(boards) == 2 and "the sink token" in boards[1].apart
    longer = packed_run("pi", noisy=True, length=4096, sinks=REAL)
    assert not charts(build_boards([old, longer])) and charts(build_boards([new, longer]))


def test_a_real_run_that_recorded_no_token_is_shown_as_having_no_sinks():
    text = report_text(build_boards(load_runs(REAL_RUNS / "nih_packed_noisy_12k")))
    assert "sink_token=<|im_start|>" in text and "no sinks for this model" in " ".join(text.split())


def test_a_model_with_no_sink_at_all_runs_and_every_output_says_so(
    tmp_path, tiny_llama_dir, monkeypatch, capsys
):
    bench = Bench(tmp_path, tiny_llama_dir, write_haystack(tmp_path), monkeypatch, capsys)
    bench.run("tasks: [nih_noisy_1k]\nmethods: [rope]")
    assert bench.call(["report", str(tmp_path / "out"), "--output", str(tmp_path)]) == 0
    texts = [(tmp_path / name).read_text() for name in ("index.html", "leaderboard.md", "leaderboard.tex")]
    assert all("This model has no sink" in text for text in (bench.out, *texts))


def test_any_backend_records_the_token_with_no_samples(tmp_path):
    (tmp_path / "a.txt").write_text(prose(500))
    tasks = manager({"tokenizer": tokenizer(), "haystack": str(tmp_path), "sink_token": "<|im_end|>"})
    names = ["nih_noisy_1k", "nih_original_1k"]
    results = simple_evaluate(Copier(), tasks=names, task_manager=tasks, limit=1, log_samples=False)
    found = {run.task: run for run in runs_from_results(results)}
    assert [found[name].sinks for name in names] == [{"token": "<|im_end|>", "version_1": "<s>"}, {}]
    assert found["nih_noisy_1k"].options == found["nih_original_1k"].options


def test_an_old_folder_or_baseline_says_how_to_keep_it(tmp_path, monkeypatch, capsys):
    """The model's BOS is a chat marker, as SmolLM2's is."""
    tiny_model(vocab_size=900).save_pretrained(model := tmp_path / "model")
    tokenizer("no_bos").save_pretrained(model)
    config = json.loads((path := model / "tokenizer_config.json").read_text())
    path.write_text(json.dumps(config | {"bos_token": "<|im_start|>"}))
    bench = Bench(tmp_path, model, write_haystack(tmp_path), monkeypatch, capsys)
    suite, keep = "tasks: [nih_noisy_1k]\nmethods: [rope]", '{"sink_token": "<|im_start|>"}'
    [run] = bench.run(suite, "--metadata", keep, output="old").values()
    for folder in ("old", "baseline"):
        save(tmp_path / folder, replace(run, sinks={}, task_version="1", scores_as=()))

    assert f"add --metadata '{keep}'. To renew" in bench.refused(suite, output="old")
    [new] = bench.run(suite, output="new").values()
    assert new.sinks["token"] == "<|endoftext|>"
    assert bench.call(["check", str(tmp_path / "new"), "--baseline", str(tmp_path / "baseline")]) == 2
    assert f"To keep the baseline, add --metadata '{keep}'" in " ".join(bench.out.split())

    bench.run(suite, "--metadata", keep, output="old")
    assert bench.calls == [] and len(list((tmp_path / "old").glob("*/*.run.json"))) == 1
    bench.call(["check", str(tmp_path / "old"), "--baseline", str(tmp_path / "baseline")])
    assert "1 cannot fail" in bench.out  # They are compared, but a random model scores 0.


def test_versions_that_score_alike_share_a_table():
    old, new = packed_run("pi"), packed_run("dca", task_version="91", scores_as=("90",))
    assert len(build_boards([old, new])) == 1 and len(build_boards([old, replace(new, scores_as=())])) == 2
