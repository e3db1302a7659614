"""`dope-bench extend` on a tiny model, whose window is 256 tokens."""

import json

import pytest
import torch
from transformers import AutoModelForCausalLM

import dope_bench
from dope_bench.export import checkpoint
from dope_bench.report import conclusions
from dope_bench.runs.records import load_runs
from dope_bench.suites.tuning import Tuner
from tests.blinkers import BLINKERS


def words(bench, *flags, output="model"):
    small = f"--metadata depths=1,haystack={bench.haystack} --gen_kwargs max_gen_toks=2 --haystacks 2"
    folders = ["--runs", str(bench.folder / "runs"), "--output", str(bench.folder / output)]
    return ["extend", str(bench.model), "--length", "2200", *small.split(), *folders, *flags]


def record(bench):
    [path] = (bench.folder / "runs" / "tuning").glob("search-*.json")
    return json.loads(path.read_text())


def assert_holds(bench, settings, **loading):
    """The written model gives the logits of its source under `settings`."""
    ids = torch.arange(300)[None] % 200 + 3
    written = AutoModelForCausalLM.from_pretrained(bench.folder / "model", **loading)
    source = AutoModelForCausalLM.from_pretrained(bench.model)
    with torch.no_grad(), dope_bench.apply(source, **settings | {"target_length": 2200}):
        torch.testing.assert_close(written(ids).logits, source(ids).logits, atol=1e-3, rtol=0)


@pytest.fixture
def all_works(monkeypatch):
    """A random model answers nothing."""
    monkeypatch.setattr(conclusions, "works", lambda *_: True)


def test_no_model_is_written_where_nothing_works_and_no_part_of_one_on_ctrl_c(bench, stub, monkeypatch):
    command = words(bench, "--methods", "yarn", "--prefills", "5")
    assert bench.call(command) == 1 and "Nothing that was tried works" in bench.out
    assert not (bench.folder / "model").exists()

    def interrupt(files, staging):
        assert {"README.md", "model.safetensors"} <= {path.name for path in staging.iterdir()}
        raise KeyboardInterrupt

    monkeypatch.setattr(conclusions, "works", lambda *_: True)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "copy_files", interrupt)
        assert bench.call(command) == 130 and not list(bench.folder.glob("*model*"))
    assert bench.call(command) == 0 and not bench.calls and not bench.scorings
    bench.model = bench.folder / "model"
    assert bench.call(words(bench, output="twice")) == 2
    assert "already an export" in bench.err and not bench.loads


def test_a_plug_in_joins_in_and_its_best_setting_is_tested_and_written(bench, stub, monkeypatch, all_works):
    """A random model has no best setting, so the scores are made to rise with `sight`."""
    (plugin := bench.folder / "blinkers.py").write_text(BLINKERS)

    def trial(tuner, row, haystack):
        settings = row.settings.relevant()
        return settings.get("sight", 0) / 200 - 0.1 * ("logit_scale" in settings) - 0.2 * ("base" in settings)

    monkeypatch.setattr(Tuner, "_trial", trial)
    flags = ("--methods", "yarn,blinkers,dope_all", "--prefills", "24", "--model_args", f"plugin={plugin}")
    assert bench.call(words(bench, *flags)) == 0, bench.err
    found = record(bench)
    assert (found["winner"], found["best_default"]) == ("blinkers (sight=128)", "blinkers (sight=30)")
    assert (
        any(one["settings"].get("base") == "blinkers" for one in found["candidates"])
        and bench.calibrations == 1
    )
    assert "sight=128" in (bench.folder / "model" / "README.md").read_text()
    noted = [
        (run.settings["sight"], *run.notes)
        for run in load_runs(bench.folder / "runs")
        if "blinkers" in run.label
    ]
    assert (
        sorted(noted) == [(30, "default")] * 2 + [(128, "tuned")] * 2
    )  # at the length, and on short prompts
    assert_holds(bench, {"plugin": plugin, "method": "blinkers", "sight": 128}, trust_remote_code=True)


def test_a_servable_search_resumes_reads_what_compare_computed_and_writes_a_plain_model(
    bench, stub, asked, all_works
):
    command = words(bench, "--servable", "--methods", "yarn", "--prefills", "7")
    same = [word for word in command[1:] if word not in ("--servable", "--prefills", "7")]
    at = same.index("--runs")
    assert (
        bench.call(["compare", *same[:at], "--output", same[at + 1], "--task", "mixed", "--methods", "yarn"])
        == 0
    )

    asked.stop = len(asked) + 2
    assert bench.call(command) == 130 and not (bench.folder / "model").exists()
    before, asked.stop = bench.scorings, None
    assert bench.call(command) == 0, bench.err
    found = record(bench)
    is_new = found["winner"] != "yarn"
    assert before + bench.scorings == 3 * (found["prefills"]["spent"] + 4 * is_new)  # 3 scorings a haystack
    assert sum(bench.calls) == 3 * 4 * is_new and "To serve it:\nvllm serve " in bench.out
    assert_holds(
        bench, next(one for one in found["candidates"] if one["label"] == found["winner"])["settings"]
    )


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--prefills 10", "Give --prefills 16 or more"),
        ("--servable --methods yarn,dca", "Leave it out of --methods"),
        ("--methods dope_all", "Add one to --methods"),
        ("--methods yarm", "Did you mean 'yarn'"),
        ("--model_args target_length=4k", "from --length"),
        ("--metadata skills=text_loss", "a skill that asks questions"),
        ("--length 2k", "Give a --length above that"),
        ("--output .", "not an empty folder"),
    ],
)
def test_what_cannot_work_is_refused_before_the_model_loads(bench, stub, flags, message):
    assert bench.call(words(bench, *flags.split())) == 2
    assert message in bench.err and not bench.loads


@pytest.mark.parametrize(("method", "with_code"), [("yarn", False), ("blinkers", True)])
def test_an_exports_row_bears_its_methods_name(bench, stub, method, with_code):
    (plugin := bench.folder / "blinkers.py").write_text(BLINKERS)
    given = {"pretrained": bench.model, "plugin": plugin, "method": method, "target_length": 512}
    bench.model = dope_bench.export_model(bench.folder / "model", with_code=with_code, **given)
    flags = ["--model_args", "trust_remote_code=True"] * (method == "blinkers")
    for _ in range(2):
        runs = bench.run("tasks: [nih_original_1k]\nmethods: [rope]", *flags)
        assert list(runs) == [(f"{method}, exported", "nih_original_1k")]
    assert not bench.calls


def test_runs_inside_the_models_folder_are_refused(bench):
    assert bench.call(words(bench, "--runs", str(bench.folder / "model" / "runs"))) == 2
    assert "within the model" in bench.err
