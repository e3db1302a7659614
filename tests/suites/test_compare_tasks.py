"""What `compare` asks for `--task` and `--questions`, and the preset that guards a long context."""

import re

import pytest

from dope_bench.cli import compare
from dope_bench.runs.records import load_runs, write_run
from dope_bench.suites.runner import stored_runs
from tests.prompts.support import prose, write_lines
from tests.report.runs import as_version_1
from tests.suites.test_compare import suite_of, words


def calls_of(suite):
    return {
        (c.batch.first.name.removeprefix("nih_"), c.row.label) for c in suite.calls if not c.batch.first.dev
    }


def test_the_mixed_task_adds_the_window_and_each_methods_cost_on_short_prompts(bench, stub):
    methods = ("rope", "yarn", "dope_all")
    suite = suite_of(bench, {"train_length": 4096}, task="mixed", lengths=(8192, 16384), methods=methods)
    labels = ["rope (L=4k)", "yarn (L=4k)", "dope_all (L=4k)", "dope_all (random heads, L=4k)"]
    assert calls_of(suite) == {
        *((task, label) for task in ("mixed_8k", "mixed_16k") for label in labels),
        ("mixed_4k", "rope (L=4k)"),
        *(("mixed_2k", label) for label in ("rope (L=4k)", "yarn (T=16k, L=4k)", "dope_all (T=16k, L=4k)")),
    }
    inside = suite_of(bench, {"train_length": "128k"}, task="mixed", lengths=(8192,), methods=("rope",))
    assert {task for task, _ in calls_of(inside)} == {"mixed_2k", "mixed_8k"}


def test_the_noisy_task_brings_its_clean_twin_and_no_flag_asks_what_it_always_did(bench, stub):
    asked = {"lengths": (2048,), "methods": ("pi",)}
    plain = {("packed_1k", "rope"), ("packed_2k", "pi")}
    assert calls_of(suite_of(bench, **asked)) == plain
    noisy = {("packed_noisy_1k", "rope"), ("packed_noisy_2k", "pi")}
    assert calls_of(suite_of(bench, task="noisy", **asked)) == plain | noisy


def test_a_tuned_mixed_comparison_runs_to_its_end(bench, stub):
    flags = ("--task", "mixed", "--length", "2500", "--methods", "pi", "--tune", "4", "--no_control")
    command = words(
        bench, *flags, "--model_args", "entropy=1,num_heads=1,spectrum=raw,criterion=post_ntk_key"
    )
    command = [word.replace("depths=2", "depths=1") for word in command]
    assert bench.call(command) == 0, bench.err
    short = [run for run in load_runs(bench.folder / "out") if run.task == "nih_mixed_2k"]
    assert sorted((re.sub(r"L\dH\d", "HEAD", run.label), run.targets) for run in short) == [
        ("dope_all (HEAD), tuned, T=2500", (2500,)),
        ("pi (T=2500)", (2500,)),
        ("rope", (2048,)),
    ]
    assert "Metrics were not scored" not in bench.err


def test_a_mixed_folder_of_version_1_resumes_and_is_scored_again(bench, stub):
    suite, flags = (
        "tasks: [nih_mixed_2k]\nmethods: [%s]",
        ("--metadata", "length=2100,depths=1", "--limit", "4"),
    )
    fresh = bench.run(suite % "rope, pi", *flags)
    for run in fresh.values():
        write_run(bench.folder / "out", as_version_1(run))
    bench.run(suite % "rope", *flags)
    assert (bench.calls, bench.scorings) == ([], 0)
    assert {(run.label, run.task): run for run in stored_runs(bench.folder / "out")} == fresh


def test_own_questions_are_compared_and_shown_beside_their_replies(bench, stub):
    rows = [{"context": prose(30, n), "input": f"Which is {n}?", "answers": ["a", "b c"]} for n in range(3)]
    path = write_lines(bench.folder / "q.jsonl", rows)
    command = ["compare", str(bench.model), "--questions", str(path), "--methods", "rope,dope_all"]
    assert bench.call([*command, "--gen_kwargs", "max_gen_toks=3", "--output", str(bench.folder / "o")]) == 0
    assert bench.calibrations == 1
    run = bench.boards[0].first
    assert {(run.question(s), run.answer(s)) for s in run.samples} == {(r["input"], "a\nb c") for r in rows}


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--questions q.jsonl --task mixed", "Keep one of the two"),
        ("--questions q.jsonl --tune", "no tuning split"),
        ("--questions q.jsonl --length 4k,8k", "Give one --length"),
        ("--questions absent.jsonl", "Could not read"),
        ("--metadata questions=q.jsonl", "from --questions"),
        ("--metadata skill_file=mine.py", "Add --task mixed"),
        ("--metadata skills=copy", "Add --task mixed"),
        ("--task mixed --metadata skills=order", "skill 'order'"),
        ("--task mixed --tune --metadata skills=latest", "counts in score"),
        ("--task mixed --length 600", "pass --length"),
    ],
)
def test_flags_that_do_not_fit_are_refused_before_the_model_loads(bench, stub, flags, message):
    assert bench.call(words(bench, *flags.split())) == 2
    assert message in bench.err and not bench.loads


def test_on_a_cpu_a_suite_of_many_hours_gets_advice(bench, stub, monkeypatch):
    monkeypatch.setattr(compare, "MANY_HOURS", 0)
    command = words(bench, "--length", "700", "--methods", "pi", "--dry-run", "--device", "cpu")
    assert bench.call(command) == 0 and "That is long" in bench.out
    assert bench.call([*command, "--gpu", "h100"]) == 0 and "That is long" not in bench.out


def test_the_long_preset_takes_the_users_length_and_has_none_of_its_own(bench, stub):
    command = ["run", "ci-long", "--model_args", f"pretrained={bench.model}", "--dry-run"]
    command += ["--metadata", f"haystack={bench.haystack},depths=1"]
    assert bench.call(command) == 2 and "as --length 32k" in bench.err
    assert bench.call([*command, "--length", "3k"]) == 0 and "nih_mixed_3k" in bench.out
    assert bench.call([*command, "--tasks", "nih_packed_1k"]) == 0
    assert bench.call([*command, "--tasks", "nih_packed_1k", "--length", "3k"]) == 2
    assert "--length is for a task that is named without one" in bench.err
