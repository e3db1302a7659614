"""Files that each release wrote (see released/make.py) serve this version, and cost no computation."""

import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from lm_eval.__main__ import cli_evaluate
from lm_eval.api.instance import Instance
from lm_eval.api.model import CachingLM
from safetensors.numpy import load_file, save_file

from dope_bench import DopeLM, load_runs, write_run
from dope_bench.cli import main
from tests.pinned.support import (
    assert_holds_method,
    blank_figures,
    differences,
    names,
    prompts_computed,
    read_json,
    without,
)
from tests.released import inputs

pytestmark = pytest.mark.usefixtures("workspace")

RELEASES = [Path(inputs.__file__).with_name(name) for name in ("0.1.0", "0.2.0", "0.3.0")]
RESUME = ["run", "suite.yaml", "--output", "suite"]


def releases_from(first):
    return pytest.mark.parametrize("release", RELEASES[first:], ids=lambda folder: folder.name, indirect=True)


@pytest.fixture(scope="module", params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def unpack(release, folder, monkeypatch):
    """Work in a copy of the stored files."""
    shutil.copytree(release, folder, dirs_exist_ok=True)
    inputs.write_inputs(folder)
    monkeypatch.chdir(folder)
    monkeypatch.setenv("DOPE_BENCH_CACHE", str(folder / "cache"))


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    unpack(release, tmp_path, monkeypatch)
    return tmp_path


@pytest.fixture
def computed(stored):
    with prompts_computed() as seen:
        yield seen


@pytest.fixture(scope="module")
def resumed(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("resumed")
    with pytest.MonkeyPatch.context() as monkeypatch:
        unpack(release, folder, monkeypatch)
        with prompts_computed() as seen:
            assert main(RESUME) == 0
    assert seen == []
    return folder


def replies(folder):
    return {(r.task, r.label, tuple(r.heads)): [s.reply for s in r.samples] for r in load_runs([folder])}


def spectra(folder):
    return {path.name: path.read_bytes() for path in folder.glob("cache/spectra/*.safetensors")}


def assert_same_tuning(found, expected):
    assert names(found, "tuning/*") == names(expected, "tuning/*")
    (old,), (new,) = (map(read_json, folder.glob("tuning/*")) for folder in (expected, found))
    assert list(differences(new, old, 1e-4)) == []


def tagged(folder):
    """The run whose one right answer is in a form that 0.1.0 did not read."""
    (run,) = (r for r in load_runs([folder]) if r.task.startswith("micl") and "dope_all" in r.label)
    return run


def test_a_suite_resumes_into_the_same_files(release, resumed):
    assert replies(resumed / "suite") == replies(release / "suite")
    assert names(resumed, "suite/*/*.json") == names(release, "suite/*/*.json")
    assert spectra(resumed) == spectra(release)


def test_a_resumed_suite_is_scored_again(release, resumed):
    assert [sample.metrics["acc"] for sample in tagged(resumed / "suite").samples] == [0, 0, 0, 1]
    (before,) = map(read_json, release.glob("suite/micl*/dope_all*"))
    assert [sample["metrics"]["acc"] for sample in before["samples"]] == [0, 0, 0, release.name != "0.1.0"]


def test_tuning_picks_the_same_winner(release, resumed):
    assert_same_tuning(resumed / "suite", release / "suite")


def test_a_baseline_gates(release, resumed):
    assert main(["check", str(resumed / "suite"), "--baseline", str(release / "baseline")]) == 0


def test_a_baseline_is_held_to_what_its_replies_score_now(release, resumed, tmp_path):
    shutil.copytree(resumed / "suite", tmp_path, dirs_exist_ok=True)
    run = tagged(tmp_path)
    lost = replace(run.samples[-1], reply="oak", metrics=dict.fromkeys(run.samples[-1].metrics, 0.0))
    write_run(tmp_path, replace(run, samples=(*run.samples[:-1], lost)))
    assert main(["check", str(tmp_path), "--baseline", str(release / "baseline")]) == 1


def test_a_cache_file_answers_lm_eval(release, stored, computed, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["lm_eval", *inputs.LM_EVAL, "--output_path", "again"])
    cli_evaluate()
    assert computed == []
    assert replies(stored / "again") == replies(release / "lm_eval")
    assert spectra(stored) == spectra(release)


def test_a_cache_file_answers_loglikelihoods(release, computed):
    cached = CachingLM(DopeLM("model", method="pi", target_length=512), "use_cache_rank0.db")
    scores = cached.loglikelihood([Instance("loglikelihood", {}, pair, 0) for pair in inputs.PAIRS])
    assert computed == []
    assert [list(score) for score in scores] == read_json(release / "loglikelihoods.json")
    cached.loglikelihood([Instance("loglikelihood", {}, ("The ferry left at", " dawn"), 0)])
    cached.dbdict.close()
    assert computed


def test_runs_and_results_make_a_report(release, tmp_path):
    folders = [
        release / name for name in ("suite", "lm_eval", "packed", "mixed") if (release / name).exists()
    ]
    with blank_figures():
        assert main(["report", *map(str, folders), "--output", str(tmp_path)]) == 0
    rows = read_json(tmp_path / "leaderboard.json")["rows"]
    expected = sorted((run.task, run.score) for run in load_runs(folders))
    assert len(expected) == len(names(release, "[spm]*/*/*.run.json")) + 2  # lm-eval ran two tasks
    assert sorted((row["task"], row["score"]) for row in rows) == expected


@releases_from(2)
def test_a_reply_that_was_never_stored_is_computed(computed):
    assert main([*RESUME, "--limit", "5"]) == 0
    assert computed


@releases_from(1)
def test_packed_rows_and_a_race_resume_and_a_plugin_gives_its_replies_again(release, stored, computed):
    """A plug-in's key did not cover what it computes, so only its rows are computed."""
    scalings, race = inputs.PACKED_SUITE["methods"]
    built_in = without(inputs.PACKED_SUITE, "plugin") | {
        "methods": [scalings | {"method": "self_extend"}, race]
    }
    Path("built_in.yaml").write_text(json.dumps(built_in))
    assert main(["run", "built_in.yaml", "--output", "packed"]) == 0
    assert computed == []
    assert names(stored, "packed/*/*.json") == names(release, "packed/*/*.json")
    assert_same_tuning(stored / "packed", release / "packed")

    assert main(["run", "packed.yaml", "--output", "packed", "--trust_remote_code"]) == 0
    assert computed
    assert replies(stored / "packed") == replies(release / "packed")
    if (
        release.name != "0.2.0"
    ):  # Its plug-in had other imports, and a file's name holds a hash of the source.
        assert names(stored, "packed/*/*.json") == names(release, "packed/*/*.json")
        gate = ["--baseline", str(release / "packed"), "--metric", "likelihood", "--tolerance", "1%"]
        assert main(["check", "packed", *gate]) == 0


@releases_from(2)
def test_a_search_and_its_mixed_runs_resume(release, stored, computed):
    with blank_figures():
        assert main(inputs.EXTEND) == 1  # Nothing works on this model.
    assert computed == []
    assert replies(stored / "mixed") == replies(release / "mixed")
    assert names(stored, "mixed/[nt]*/*.json") == names(release, "mixed/*/*.json")


@releases_from(2)
@pytest.mark.parametrize("name", inputs.EXPORTS)
def test_an_export_loads(name, stored):
    export, settings = stored / "exports" / name, inputs.EXPORTS[name]
    for path in Path("model").glob("tokenizer*"):
        shutil.copy(path, export)
    weights = load_file("model/model.safetensors")
    if name == "plain":
        weights["model.layers.1.self_attn.q_proj.weight"][: inputs.CONFIG["head_dim"]] = 0  # L1H0
    save_file(weights, export / "model.safetensors")
    assert_holds_method(export, settings, with_code=name == "with_code")

    request = [Instance("loglikelihood", {}, inputs.PAIRS[0], 0)]
    [(found, _)] = DopeLM(str(export), device="cpu").loglikelihood(request)
    [(expected, _)] = DopeLM("model", device="cpu", **settings).loglikelihood(request)
    assert found == pytest.approx(expected, abs=1e-3)
