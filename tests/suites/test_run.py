"""`dope-bench run` on a tiny model."""

import json
import re
import signal
import subprocess
import sys
import zlib
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import pytest
from filelock import FileLock
from lm_eval import simple_evaluate
from lm_eval.tasks import TaskManager

from dope_bench.files import tasks_dir
from dope_bench.runs.records import load_runs, write_run
from dope_bench.runs.results import runs_from_results
from tests.suites.support import PAIR, files_of, made_up
from tests.tiny import save_tiny

SMALL = PAIR + "methods: [dynamic_ntk, dope_all]"
TUNED = PAIR + "tune_limit: 3\nmethods: [pi, {num_heads: [1, 2, 3, 4], tune: true}]"
DIES_AT_THE_SIXTH_REPLY = """
import os, signal, sys
from dope_bench.cli import main
from dope_bench.harness.requests import ReplyCache

store, stored = ReplyCache.put, []

def put(cache, work, processor):
    store(cache, work, processor)
    stored.append(work.kind)
    if stored.count("generate_until") == 6:
        os.kill(os.getpid(), signal.SIGKILL)

ReplyCache.put = put
main(sys.argv[1:])
"""


@pytest.fixture
def varied_scores(monkeypatch):
    """A random model recalls nothing, so score each reply by a checksum."""
    monkeypatch.setattr(
        "dope_bench.scoring.metrics.word_recall", lambda reply, _: zlib.crc32(reply.encode()) / 2**32
    )


def test_a_row_equals_the_same_settings_under_lm_eval(bench):
    text = PAIR + "apply_chat_template: true\nmethods: [pi, {method: dope_gaussian, num_heads: 3, label: x}]"
    runs = bench.run(text)
    arguments = {"pretrained": str(bench.model), "method": "dope_gaussian", "num_heads": 3}
    metadata = arguments | {"length": 448, "haystack": str(bench.haystack)}
    results = simple_evaluate(
        "dope",
        arguments,
        ["nih_noisy_1k"],
        limit=2,
        gen_kwargs={"max_gen_toks": 4},
        apply_chat_template=True,
        task_manager=TaskManager(include_path=tasks_dir(), include_defaults=False, metadata=metadata),
    )
    [stock], ours = runs_from_results(results), runs["x", "nih_noisy_1k"]
    assert (ours.samples, ours.heads, ours.settings) == (stock.samples, stock.heads, stock.settings)
    assert ours.samples != runs["pi", "nih_noisy_1k"].samples
    assert ours.chat_template


def test_one_load_one_calibration_and_one_call_for_each_distinct_method(bench, stub):
    # With all eight heads chosen, neither the criterion nor chance matters.
    runs = bench.run(PAIR + "methods: [rope, {num_heads: 8, criterion: [pre_ntk_key, post_rope_query]}]")
    assert len(runs) == 4 * 2
    assert (bench.loads, bench.calibrations, bench.calls) == (1, 1, [4, 4])
    assert all(len(run.heads) == 8 for run in runs.values() if run.method == "dope_all")


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_suite_killed_half_way_resumes_to_the_uninterrupted_result(bench):
    bench.run(SMALL, output="whole")
    assert sum(bench.calls) == 12
    command = [sys.executable, "-c", DIES_AT_THE_SIXTH_REPLY, *bench.words(SMALL)]
    killed = subprocess.run(
        command, capture_output=True, text=True, cwd=Path(__file__).parents[2], check=False
    )
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert len(files_of(bench.folder / "out")) == 2
    bench.run(SMALL)
    assert sum(bench.calls) == 6
    assert files_of(bench.folder / "out") == files_of(bench.folder / "whole")


def test_a_higher_limit_computes_only_the_new_samples(bench, stub):
    text = PAIR + "methods: [pi]"
    bench.run(text)
    runs = bench.run(text, "--limit", "3")
    assert bench.calls == [2]
    assert [run.size for run in runs.values()] == [3, 3]
    assert bench.run(text, "--limit", "3") == runs
    assert bench.calls == []


def test_tasks_with_different_limits_still_share_one_call(bench, stub):
    runs = bench.run("tasks: [nih_original_1k, {task: nih_noisy_1k, limit: 3}]\nmethods: [rope]")
    assert {task: run.size for (_, task), run in runs.items()} == {"nih_original_1k": 2, "nih_noisy_1k": 3}
    assert bench.calls == [5]


def test_only_the_winner_on_dev_is_scored_on_test(bench, stub, varied_scores):
    dev = bench.run(
        PAIR + "control: false\nmethods: [{num_heads: [1, 2, 3, 4]}]",
        *("--metadata", "split=dev", "--limit", "3"),
        output="dev",
    ).values()
    means = {n: fmean(run.score for run in dev if run.settings["num_heads"] == n) for n in (1, 2, 3, 4)}
    best = max(means, key=means.get)

    runs = [run for (_, task), run in bench.run(TUNED).items() if task == "nih_noisy_1k"]
    assert {run.split for run in runs} == {"test"}
    found = {(run.method, run.settings.get("order"), run.settings.get("num_heads")) for run in runs}
    assert found == {("pi", None, None), ("dope_all", "asc", best), ("dope_all", "random", best)}
    [record] = (bench.folder / "out" / "tuning").iterdir()
    candidates = json.loads(record.read_text())["candidates"]
    assert [candidate["mean"] for candidate in candidates] == pytest.approx(list(means.values()))
    assert len(set(means.values())) > 1


def test_shards_add_up_to_the_whole_suite(bench, stub, varied_scores):
    whole = bench.run(TUNED, output="whole")
    computed, shared_out = sum(bench.calls), 0
    for index in (1, 2):
        assert bench.run(TUNED, "--shard", f"{index}/2", output=f"shards/{index}")
        shared_out += sum(bench.calls)
    assert {(run.label, run.task): run for run in load_runs(bench.folder / "shards")} == whole
    assert shared_out == computed


def test_a_folder_is_never_reused_for_another_model_or_other_prompts(bench, stub):
    text = "tasks: [nih_noisy_1k]\nmethods: [rope]"
    bench.run(text)
    before = files_of(bench.folder / "out")
    other = save_tiny(bench.folder / bench.model.name, seed=1)
    (edited := bench.folder / bench.haystack.name).write_text("Other words. " + bench.haystack.read_text())
    for flags, cause in [
        (("--model_args", f"pretrained={other}", "--tasks", "nih_original_1k"), "other weights"),
        (("--metadata", f"haystack={edited}"), "other prompts"),
        (("--metadata", "length=480"), "length=448, not 480"),
        (("--gen_kwargs", "max_gen_toks=5"), "max_gen_toks=4, not 5"),
        (("--apply_chat_template",), "chat template"),
    ]:
        assert cause in bench.refused(text, *flags)
        assert bench.calls == []
    assert files_of(bench.folder / "out") == before
    bench.run(text, "--batch_size", "2", "--device", "cpu", "--model_args", "max_cache_gb=1")
    assert bench.calls == []


def test_a_new_scorer_scores_the_stored_replies_again_also_of_rows_that_were_dropped(bench, stub):
    fresh = bench.run("tasks: [nih_noisy_1k]\nmethods: [rope, pi]")
    for run in fresh.values():
        samples = tuple(replace(s, metrics=s.metrics | {"recall": 0.625}) for s in run.samples)
        write_run(bench.folder / "out", replace(run, task_version="0", scores_as=(), samples=samples))
    assert bench.run("tasks: [nih_noisy_1k]\nmethods: [rope]") == fresh
    assert bench.calls == []
    assert bench.err.count("scored again") == 1


def test_the_terminal_has_a_line_for_each_row_unless_it_is_verbose(bench, stub):
    bench.run(SMALL)
    inert, *lines = bench.err.splitlines()
    assert "sink" in inert
    assert len(lines) == 3 * 2, bench.err
    assert all(re.search(r" on nih_\w+: recall [\d.]+ over 2 \(.*\)", line) for line in lines)
    bench.run(SMALL, "--verbose")
    assert len(bench.err.splitlines()) > 3 * 2 + 1


def test_thinking_settings_reach_the_model_the_target_length_and_the_checks(bench, stub):
    text = "tasks: [nih_noisy_1k]\nmethods: [pi]\napply_chat_template: true"
    flags = ("--model_args", "think_end_token=</think>,thinking_budget=5")
    [run] = bench.run(text, *flags).values()
    assert (run.targets, run.model.args["thinking_budget"]) == ((448 + 5,), 5)
    assert "thinking" in bench.err
    flags = ("--model_args", "think_end_token=</think>,thinking_budget=500,max_length=600")
    assert "max_length=600" in bench.refused(text, *flags, output="other")
    assert bench.loads == 0


def test_a_second_writer_is_refused(bench):
    (bench.folder / "out").mkdir()
    with FileLock(bench.folder / "out" / ".lock"):
        assert "Another dope-bench run is writing" in bench.refused(SMALL)


def test_a_damaged_reply_cache_is_set_aside(bench, stub):
    text = "tasks: [nih_noisy_1k]\nmethods: [rope]"
    runs = bench.run(text)
    (bench.folder / "out" / "replies.db").write_bytes(b"not a database" * 100)
    assert bench.run(text) == runs
    assert (bench.folder / "out" / "replies.db.damaged").exists()


@pytest.mark.parametrize(
    ("last_row", "flags", "cause"),
    [
        ("{num_heads: 9}", "", "num_heads=8 or fewer"),
        ("{heads: L2H0}", "", "L2H0 is out of range"),
        ("{entropy: 32}", "", "head width"),
        ("{method: dca, chunk_size: 8}", "", "local_window"),
        ("{method: pi, target_length: 64}", "", "never truncated"),
        ("pi", "--model_args max_length=64", "over max_length=64"),
        ("{calibration: math}", "--metadata math_dir=nowhere", "nowhere is not a folder"),
        ("pi", "--model_args dtpye=float32", "Did you mean 'dtype'"),
        ("pi", "--model_args pretrained=./nowhere", "Could not read the configuration"),
        ("pi", "--gen_kwargs max_tokns=3", "generation argument"),
        ("pi", "--metadata length=20", "nearest valid length"),
        ("pi", "--batch_size many", "batch_size"),
        ("pi", "--device gpu", "Unknown device"),
    ],
)
def test_a_fault_in_the_last_row_is_found_before_the_model_loads(bench, last_row, flags, cause):
    assert cause in bench.refused(f"{PAIR}methods: [rope, {last_row}]", *flags.split())
    assert bench.loads == 0


def test_another_suites_task_runs_with_the_same_shots_in_every_row(bench, stub):
    rows = [{"q": f"What is {n} and one?", "choices": ["this", "that"], "label": n % 2} for n in range(12)]
    (data := bench.folder / "data.json").write_text(json.dumps(rows))
    (bench.folder / "mine").mkdir()
    (bench.folder / "mine" / "quiz.yaml").write_text(
        f"task: quiz\ndataset_path: json\n"
        f"dataset_kwargs: {{data_files: '{data}', cache_dir: '{bench.folder}'}}\n"
        "test_split: train\nfewshot_split: train\nnum_fewshot: 2\noutput_type: multiple_choice\n"
        "doc_to_text: q\ndoc_to_choice: choices\ndoc_to_target: label\nmetric_list: [{metric: acc}]\n"
    )
    text = f"include_path: '{bench.folder / 'mine'}'\ntasks: [quiz]\nmethods: [rope, heads: L0H0]"
    runs = bench.run(text, "--trust_remote_code")
    assert len(runs) == 3
    assert len({tuple(sample.prompt for sample in run.samples) for run in runs.values()}) == 1


def test_a_dry_run_counts_what_the_run_computes_and_touches_nothing(bench):
    assert bench.call(bench.words(SMALL, "--dry-run")) == 0
    assert bench.loads == 0
    assert not (bench.folder / "out").exists()
    totals = r"In all: ([\d,]+) prompts\D+([\d,]+) tokens\D+(\d[\d,]*)"
    foreseen = [int(n.replace(",", "")) for n in re.search(totals, bench.out).groups()]
    assert "Calibration: 448 tokens" in bench.out
    assert "an estimate" in bench.out

    bench.serve = made_up
    bench.run(SMALL)
    prompts = [prompt for call in bench.prompts for prompt in call]
    prefixes = sum(len({p[:end] for p in call for end in range(1, len(p) + 1)}) for call in bench.prompts)
    assert foreseen == pytest.approx([len(prompts), sum(map(len, prompts)), prefixes], rel=0.01)


def test_a_suite_asks_for_a_window_before_it_loads_the_model(bench):
    (data := bench.folder / "texts.jsonl").write_text('{"text": "%s"}' % ("Some words. " * 200))
    (tasks := bench.folder / "tasks").mkdir()
    (tasks / "texts.yaml").write_text(
        f"task: texts\ndataset_path: json\ndataset_kwargs: {{data_files: {{test: '{data}'}}}}\n"
        "test_split: test\noutput_type: loglikelihood_rolling\ndoc_to_text: ''\ndoc_to_target: text\n"
    )
    (suite := bench.folder / "texts-suite.yaml").write_text("tasks: [texts]\nmethods: [rope, pi]")
    suite.write_text(f"{suite.read_text()}\ninclude_path: '{tasks}'")
    words = ["run", str(suite), "--output", str(bench.folder / "out"), "--trust_remote_code"]
    assert bench.call([*words, "--model_args", f"pretrained={bench.model}"]) == 2
    assert "target_length=512" in bench.err and not bench.loads
