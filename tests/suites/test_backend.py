"""`--backend vllm`, with stock transformers standing in for vLLM."""

import sys
from importlib.util import find_spec

import numpy as np
import psutil
import pytest
from lm_eval.api.instance import Instance

from dope_bench import DopeLM
from dope_bench.engine.requests import Generation
from dope_bench.errors import DopeError
from dope_bench.harness.generation import Stop, StopAfterThinking
from dope_bench.harness.thinking import Thinking, Turn
from dope_bench.suites import session as loading
from dope_bench.vllm import backend as served
from dope_bench.vllm import backend as vllm_process
from dope_bench.vllm import backend as vllm_requests
from tests.suites.fake_vllm import FakeVllm
from tests.tiny import tiny_tokenizer

SUITE = "tasks: [nih_original_1k]\nmethods: [yarn, dca, {method: dope_all, heads: L1H2}]\ncontrol: false"
VLLM = ("--backend", "vllm")
TEXT = " ".join(f"n{number * 37 % 101}" for number in range(90))


def replies(runs):
    return {key: [sample.reply for sample in run.samples] for key, run in runs.items()}


def test_a_suite_on_vllm_gives_our_engines_replies(bench, monkeypatch):
    vllm, flags = FakeVllm(monkeypatch), ("--gen_kwargs", "repetition_penalty=1.5")
    ours = bench.run(SUITE, *flags)
    named = []
    monkeypatch.setattr(loading.log, "warning", lambda _, line: named.append((line, len(vllm.starts))))
    theirs = bench.run(SUITE, *flags, *VLLM, "--model_args", "tensor_parallel_size=2")
    assert replies(theirs) == replies(ours) and len({str(own) for own in replies(ours).values()}) == 3
    assert bench.calls == []  # dca's replies were in the folder, and the others' did not count for vLLM.
    assert {run.method: run.model.backend for run in theirs.values()} == {
        "yarn": "vllm",
        "dca": "dope",
        "dope_all": "vllm",
    }
    assert "depends on the key" in theirs["dca", "nih_original_1k"].notes["backend"]
    assert [(line.partition(",")[0], starts) for line, starts in named] == [
        ("dca runs on the dope engine", 0)
    ]
    assert [start["tensor_parallel_size"] for start in vllm.starts] == [2, 2]
    assert [start["written"] for start in vllm.starts] == [[], ["model.layers.1.self_attn.q_proj.weight"]]
    assert not (bench.folder / "out" / ".vllm").exists()


def test_an_interrupted_row_resumes_and_leaves_no_checkpoint(bench, monkeypatch):
    vllm, suite = FakeVllm(monkeypatch), "tasks: [nih_original_1k]\nmethods: [pi]\nbackend: vllm"
    monkeypatch.setattr(served, "_PORTION", 1)
    vllm.fail_after = 1
    assert bench.call(bench.words(suite)) == 130
    assert not (bench.folder / "out" / ".vllm").exists()
    vllm.fail_after = None
    for _ in range(2):
        bench.run(suite)
    assert (len(vllm.asked), len(vllm.starts)) == (2, 2)


@pytest.mark.parametrize("overlays", [True, False])
def test_likelihoods_are_our_engines(overlays, tiny_llama_dir, tmp_path, monkeypatch):
    """A short answer is scored a token at a time, and a long one with its prompt."""
    vllm = FakeVllm(monkeypatch, overlays)
    arguments = {"pretrained": str(tiny_llama_dir), "method": "dope_parts", "heads": "L0H1+L0H3"}
    requests = [Instance("loglikelihood", {}, (TEXT, answer), 0) for answer in (" the", " n1 n2 n3 n4 n5")]
    lm = served.ServedLM(vllm_process.find_vllm(""), {}, tmp_path / "scratch", **arguments)
    wanted = DopeLM(**arguments).loglikelihood(requests)
    assert lm.loglikelihood(requests) == [(pytest.approx(score, abs=1e-3), best) for score, best in wanted]
    assert {"prompt_logprobs" in options for options in vllm.asked} == {True, False}
    assert (len(vllm.starts[0]["written"]) == 1) == overlays


def test_the_lead_in_is_dictated_after_the_thoughts():
    tokenizer, prompt, legs, results = tiny_tokenizer(), Turn("Why?"), [], {}
    prompt.lead_in = " It is"
    stop = StopAfterThinking(Stop(tokenizer, ["\n"], [1]), Thinking(budget=40), prompt, 10)
    request = Generation(np.array([5], np.int32), stop.budget, stop, dictate=stop.dictate)
    script = ["<think>\nHm.</think> unwanted", " good\nunwanted"]

    def ask(asked):
        legs.append((tokenizer.decode(asked[0]["tokens"][1:]), asked[0]["sampling"]["stop"]))
        return [tokenizer.encode(script.pop(0), add_special_tokens=False)]

    vllm_requests.serve(ask, [request], results.__setitem__, 8)
    assert legs == [("", ["</think>"]), ("<think>\nHm.</think> It is", ["\n"])]
    assert stop.read(results[0]) == " good"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--model_args", "tensor_parallel_size=2"), "Add --backend vllm"),
        ((*VLLM, "--model_args", "data_parallel_size=2"), "needs ray"),
        ((*VLLM, "--gen_kwargs", "no_repeat_ngram_size=2"), "vLLM has no no_repeat_ngram_size"),
    ],
)
def test_what_vllm_cannot_do_is_refused_before_it_starts(flags, message, bench, monkeypatch):
    vllm = FakeVllm(monkeypatch)
    assert message in bench.refused(SUITE, *flags)
    assert not vllm.starts and not bench.calls


@pytest.mark.skipif(find_spec("vllm") is not None, reason="vLLM is installed")
@pytest.mark.parametrize("python", [sys.executable, "no-such-python"])
def test_a_missing_vllm_is_named_with_the_mend(python):
    with pytest.raises(DopeError, match="vllm_python=PATH"):
        vllm_process.find_vllm(python)


def test_no_process_outlives_a_failure(tmp_path, monkeypatch):
    script = tmp_path / "worker.py"
    script.write_text(
        "import json, subprocess, time\ninput()\nchild = subprocess.Popen(['sleep', '60'])\n"
        "print(json.dumps({'result': child.pid}), flush=True)\ntime.sleep(60)"
    )
    monkeypatch.setattr(vllm_process, "_WORKER", script)
    with pytest.raises(KeyboardInterrupt), vllm_process.worker(sys.executable) as call:
        child = psutil.Process(call("load", None))
        raise KeyboardInterrupt
    _, alive = psutil.wait_procs([child], timeout=2)
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in alive)
