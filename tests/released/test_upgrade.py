"""Files that each release wrote (see make.py) serve this version, and cost no reply or calibration."""

import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from dope_bench.methods.dca import DualChunk
from lm_eval.__main__ import cli_evaluate
from lm_eval.api.instance import Instance
from lm_eval.api.model import CachingLM

from dope_bench import DopeLM
from dope_bench.cli import main
from dope_bench.engine.engine import Engine
from dope_bench.methods.frequencies import SCALINGS, Rope
from dope_bench.methods.method import Method
from dope_bench.runs.records import load_runs, write_run
from tests.released import inputs

RELEASES = [Path(__file__).with_name(name) for name in ("0.1.0", "0.2.0")]
RESUME = ["run", "suite.yaml", "--output", "suite"]


class Computed(BaseException):
    """Not an `Exception`, so that no command reports it as an error and goes on."""


@pytest.fixture(scope="module", params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def unpack(release, folder, monkeypatch):
    """Work in a copy of the stored files, with an engine that refuses requests."""

    def refuse(*args, **kwargs):
        raise Computed

    shutil.copytree(release, folder, dirs_exist_ok=True)
    inputs.write_inputs(folder)
    monkeypatch.chdir(folder)
    monkeypatch.setenv("DOPE_BENCH_CACHE", str(folder / "cache"))
    for name in ("serve", "generate", "score"):
        monkeypatch.setattr(Engine, name, refuse, raising=False)


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    unpack(release, tmp_path, monkeypatch)
    return tmp_path


@pytest.fixture(scope="module")
def resumed(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("resumed")
    with pytest.MonkeyPatch.context() as monkeypatch:
        unpack(release, folder, monkeypatch)
        assert main(RESUME) == 0
    return folder


def replies(folder):
    return {(r.task, r.label, r.heads): [s.reply for s in r.samples] for r in load_runs([folder])}


def files(folder, pattern):
    return {path.relative_to(folder): path.read_bytes() for path in folder.glob(pattern)}


def tagged(folder):
    """The run whose one right answer is in a form that 0.1.0 did not read."""
    (run,) = (r for r in load_runs([folder]) if r.task.startswith("micl") and r.method == "dope_all")
    return run


def test_a_suite_resumes_into_the_same_files(release, resumed):
    assert replies(resumed / "suite") == replies(release / "suite")
    assert files(resumed, "suite/*/*.json").keys() == files(release, "suite/*/*.json").keys()
    assert files(resumed, "cache/spectra/*.safetensors") == files(release, "cache/spectra/*")


def test_a_resumed_suite_is_scored_again(release, resumed):
    assert [sample.metrics["acc"] for sample in tagged(resumed / "suite").samples] == [0, 0, 0, 1]
    stored = json.loads(Path(tagged(release / "suite").source).read_text())
    assert [sample["metrics"]["acc"] for sample in stored["samples"]] == [0, 0, 0, release.name != "0.1.0"]


def test_tuning_picks_the_same_winner(release, resumed):
    old, new = (json.loads(*files(folder, "suite/tuning/*").values()) for folder in (release, resumed))
    assert new["winner"] == old["winner"]
    assert [trial["mean"] for trial in new["candidates"]] == [trial["mean"] for trial in old["candidates"]]


def test_packed_rows_and_a_race_resume_and_a_plugin_gives_its_replies_again(tmp_path, monkeypatch):
    """A plug-in's key did not cover what it computes, so its cached replies cannot be trusted."""
    serve = Engine.serve
    unpack(release := RELEASES[1], tmp_path, monkeypatch)
    refuse = Engine.serve
    monkeypatch.setattr(Engine, "serve", lambda *given: (serve if given[1].sources else refuse)(*given))
    assert main(["run", "packed.yaml", "--output", "packed", "--trust_remote_code"]) == 0
    assert replies(tmp_path / "packed") == replies(release / "packed")
    assert files(tmp_path, "packed/*/*.json").keys() == files(release, "packed/*/*.json").keys()
    assert files(tmp_path, "packed/tuning/*") == files(release, "packed/tuning/*")
    gate = ["--baseline", str(release / "packed"), "--metric", "likelihood", "--tolerance", "0"]
    assert main(["check", "packed", *gate]) == 0


def test_a_reply_that_was_never_stored_is_computed(stored):
    with pytest.raises(Computed):
        main([*RESUME, "--limit", "5"])


def test_a_baseline_gates(release, resumed):
    assert main(["check", str(resumed / "suite"), "--baseline", str(release / "baseline")]) == 0


def test_a_baseline_is_held_to_what_its_replies_score_now(release, resumed, tmp_path):
    shutil.copytree(resumed / "suite", tmp_path, dirs_exist_ok=True)
    run = tagged(tmp_path)
    lost = replace(run.samples[-1], reply="oak", metrics=dict.fromkeys(run.samples[-1].metrics, 0.0))
    write_run(tmp_path, replace(run, samples=(*run.samples[:-1], lost)))
    assert main(["check", str(tmp_path), "--baseline", str(release / "baseline")]) == 1


def test_a_cache_file_answers_lm_eval(release, stored, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["lm_eval", *inputs.LM_EVAL, "--output_path", "again"])
    cli_evaluate()
    assert replies(stored / "again") == replies(release / "lm_eval")
    assert files(stored, "cache/spectra/*.safetensors") == files(release, "cache/spectra/*")


def test_a_cache_file_answers_loglikelihoods(release, stored):
    cached = CachingLM(DopeLM("model", method="pi", target_length=512), "use_cache_rank0.db")
    scores = cached.loglikelihood([Instance("loglikelihood", {}, pair, 0) for pair in inputs.PAIRS])
    cached.dbdict.close()
    assert [list(score) for score in scores] == json.loads((release / "loglikelihoods.json").read_text())


def test_runs_and_results_make_a_report(release, tmp_path):
    assert main(["report", str(release / "suite"), str(release / "lm_eval"), "--output", str(tmp_path)]) == 0
    (page,) = tmp_path.glob("*.html")
    for run in load_runs([release / "suite", release / "lm_eval"]):
        assert run.task in page.read_text() and run.label in page.read_text()


def test_a_method_is_still_built_with_the_keyword_dca():
    chunks = DualChunk(chunk_size=20, local_window=5)
    assert Method("dca", 48, 144, dca=chunks).dca == chunks
    assert replace(Method("dca", 48, 144), dca=chunks).dca == chunks
    assert not Method("pi", 48, 144, dca=None).dca


@pytest.mark.parametrize("name", SCALINGS)
def test_the_table_of_scalings_agrees_with_the_methods(name):
    shipped = Rope(1e4 ** -(torch.arange(32) / 32), 1e4)
    assert SCALINGS[name](shipped, 3, 512).theta.equal(Method(name, 512, 1536).scale(shipped).theta)


def test_requests_are_still_served_as_jobs():
    from dope_bench.harness.resolver import Target
    from dope_bench.harness.serving import Job, serve
    from dope_bench.harness.work import Work

    request, target = Instance("loglikelihood", {}, ("a", "b"), 0), Target(9)
    jobs = [Job(request, target, [], None), Work("loglikelihood", request, [], None).job(target)]

    def compute(method, indices, done):
        for index in indices:
            done(index, index + 1)

    assert serve("loglikelihood", jobs, {target: Method.as_shipped(9)}, compute, None, "model") == [1, 2]


def test_a_board_still_has_its_likelihood():
    from dope_bench.leaderboard.boards import Board, build_boards

    [board] = build_boards(load_runs(RELEASES[1] / "packed" / "nih_packed_1k"))
    assert board.first.is_packed and board.likelihood.first.metric == "likelihood"
    assert Board(board.rows, likelihood=board.likelihood).by_metric[1] is board.likelihood
