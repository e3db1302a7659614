"""`--backend vllm`, with stock transformers standing in for vLLM."""

import re
import sys
from importlib.util import find_spec

import numpy as np
import psutil
import pytest
from lm_eval.api.instance import Instance

from dope_bench import DopeError, DopeLM, cli, load_runs
from dope_bench.engine.requests import Generation
from dope_bench.export import code_config
from dope_bench.export.checkpoint import editing
from dope_bench.export.rope import refusal
from dope_bench.harness.generation import Stop, StopAfterThinking
from dope_bench.harness.thinking import Thinking, Turn
from dope_bench.vllm import backend, translate
from tests.export.test_equivalence import PLUGIN
from tests.tiny import save_tiny, tiny_model, tiny_tokenizer
from tests.vllm.fake_vllm import FakeVllm

SUITE = """
tasks: [nih_original_1k]
methods: {methods}
control: false
limit: 2
model_args: {{pretrained: '{model}'}}
gen_kwargs: {{max_gen_toks: 4}}
metadata: {{length: 448, haystack: '{haystack}'}}
"""
VLLM = ("--backend", "vllm")
TEXT = " ".join(f"n{number * 37 % 101}" for number in range(90))


@pytest.fixture(autouse=True)
def own_modules(tmp_path, monkeypatch):
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "modules"))


@pytest.fixture
def run(tiny_llama_dir, tmp_path, monkeypatch):
    """`dope-bench run` on some methods, into `tmp_path`/out. Returns the exit code."""
    monkeypatch.setenv("DOPE_BENCH_CACHE", str(tmp_path / "cache"))
    (haystack := tmp_path / "text.txt").write_text(" ".join(f"People like {n} things." for n in range(300)))

    def command(methods, *flags):
        suite = tmp_path / "suite.yaml"
        suite.write_text(SUITE.format(methods=methods, model=tiny_llama_dir, haystack=haystack))
        return cli.main(["run", str(suite), "--output", str(tmp_path / "out"), *flags])

    return command


def replies(folder):
    return {run.method: [sample.reply for sample in run.samples] for run in load_runs(folder)}


def test_a_suite_on_vllm_gives_our_engines_replies(run, tmp_path, monkeypatch):
    vllm, folder = FakeVllm(monkeypatch), tmp_path / "out"
    words = "[yarn, dca, {method: dope_all, heads: L1H2}]", "--gen_kwargs", "repetition_penalty=1.5"
    assert run(*words) == 0
    ours = replies(folder)
    assert run(*words, *VLLM, "--model_args", "tensor_parallel_size=2") == 0
    assert replies(folder) == ours and len(set(map(str, ours.values()))) == 3
    assert [own.model.backend for own in load_runs(folder)] == ["vllm"] * 3
    # Our engine's cached replies did not count for vLLM.
    assert [start["tensor_parallel_size"] for start in vllm.starts] == [2, 2, 2]
    assert [start["with_code"] for start in vllm.starts] == [False, True, False]
    assert [start["written"] for start in vllm.starts] == [[], [], ["model.safetensors"]]
    assert not (folder / ".vllm").exists()


def test_an_interrupted_row_resumes_and_leaves_no_checkpoint(run, tmp_path, monkeypatch):
    vllm = FakeVllm(monkeypatch)
    monkeypatch.setattr(backend, "_PORTION", 1)
    vllm.fail_after = 1
    assert run("[pi]", *VLLM) == 130 and not (tmp_path / "out" / ".vllm").exists()
    vllm.fail_after = None
    assert run("[pi]", *VLLM) == run("[pi]", *VLLM) == 0
    assert (len(vllm.asked), len(vllm.starts)) == (2, 2)


@pytest.mark.parametrize(("family", "served"), [("phi4", True), ("glm4", False)])
def test_a_plug_ins_frequencies_need_no_code_where_vllm_has_longrope(family, served, tmp_path, monkeypatch):
    FakeVllm(monkeypatch)
    (plugin := tmp_path / "mine.py").write_text(PLUGIN)
    given = {"pretrained": tiny_model(family), "tokenizer": tiny_tokenizer(), "plugin": str(plugin)}
    lm = backend.ServedLM({}, tmp_path / "scratch", method="slower", **given)
    reason = refusal(backend.plain_config, lm, lm.settings, lm.resolver.base(lm.settings, 512))
    assert reason is None if served else "interleaved pairs" in reason


def test_trusting_our_code_runs_none_of_the_sources(tmp_path, monkeypatch):
    FakeVllm(monkeypatch)
    with editing(save_tiny(tmp_path / "model") / "tokenizer_config.json") as saved:
        saved["auto_map"] = {"AutoTokenizer": [None, "absent.Tokenizer"]}
    given = {"pretrained": str(tmp_path / "model"), "method": "dca", "target_length": 512}
    lm = backend.ServedLM({}, tmp_path / "scratch", **given)
    lm._write_checkpoint(tmp_path / "out", lm.resolve(), code_config(lm, 512), with_code=True)
    assert "auto_map" not in (tmp_path / "out" / "tokenizer_config.json").read_text()


def test_likelihoods_are_our_engines(tmp_path, monkeypatch):
    """A short answer is scored a token at a time, and a long one with its prompt."""
    vllm, source = FakeVllm(monkeypatch), tmp_path / "source"
    tiny_model().save_pretrained(source, max_shard_size="100KB"), tiny_tokenizer().save_pretrained(source)
    arguments = {"pretrained": str(source), "method": "dope_parts", "heads": "L0H1+L0H3"}
    requests = [Instance("loglikelihood", {}, (TEXT, answer), 0) for answer in (" the", " n1 n2 n3 n4 n5")]
    lm = backend.ServedLM({}, tmp_path / "scratch", **arguments)
    wanted = DopeLM(**arguments).loglikelihood(requests)
    assert lm.loglikelihood(requests) == [(pytest.approx(score, abs=1e-3), best) for score, best in wanted]
    assert {"prompt_logprobs" in options for options in vllm.asked} == {True, False}
    assert len(vllm.starts[0]["written"]) == 1 < len(list(source.glob("*.safetensors")))


def test_the_lead_in_is_dictated_after_the_thoughts():
    tokenizer, prompt, legs, results = tiny_tokenizer(), Turn("Why?"), [], {}
    prompt.lead_in = " It is"
    stop = StopAfterThinking(Stop(tokenizer, ["\n"], [1]), Thinking(budget=40), prompt, 10)
    request = Generation(np.array([5], np.int32), stop.budget, stop, force=stop.force)
    script = ["<think>\nHm.</think> unwanted", " good\nunwanted"]

    def ask(asked):
        legs.append((tokenizer.decode(asked[0]["tokens"][1:]), asked[0]["sampling"]["stop"]))
        return [tokenizer.encode(script.pop(0), add_special_tokens=False)]

    translate.serve(ask, [request], results.__setitem__, 8)
    assert legs == [("", ["</think>"]), ("<think>\nHm.</think> It is", ["\n"])]
    assert stop.read(results[0]) == " good"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--model_args", "tensor_parallel_size=2"), "Add --backend vllm"),
        ((*VLLM, "--gen_kwargs", "no_repeat_ngram_size=2"), "vLLM has no no_repeat_ngram_size"),
        ((*VLLM, "--gen_kwargs", "do_sample=True,temperature=1,top_p=0.9,min_p=0.1"), "min_p after top_p"),
        ((*VLLM, "--model_args", "mixed_precision_dtype=bfloat16"), "one dtype.*--backend dope"),
    ],
)
def test_what_vllm_cannot_do_is_refused_before_it_starts(flags, message, run, monkeypatch, capsys):
    vllm = FakeVllm(monkeypatch)
    assert run("[yarn]", *flags) == 2 and re.search(message, capsys.readouterr().err) and not vllm.starts


def test_only_a_row_with_code_needs_dope_bench_beside_vllm(run, monkeypatch, capsys):
    vllm = FakeVllm(monkeypatch)
    vllm.plugin = None
    assert run("[yarn, dca]", *VLLM) == 2 and "Install dope-bench" in capsys.readouterr().err
    assert len(vllm.starts) == 1


@pytest.mark.skipif(find_spec("vllm") is not None, reason="vLLM is installed")
@pytest.mark.parametrize("python", [sys.executable, "no-such-python"])
def test_a_missing_vllm_is_named_with_the_remedy(python, tmp_path):
    with pytest.raises(DopeError, match="vllm_python=PATH"):
        backend.ServedLM({"vllm_python": python}, tmp_path / "scratch")


def test_no_process_outlives_a_failure(tmp_path, monkeypatch):
    script = tmp_path / "worker.py"
    script.write_text(
        "import json, subprocess, time\ninput()\nchild = subprocess.Popen(['sleep', '60'])\n"
        "print(json.dumps({'result': child.pid}), flush=True)\ntime.sleep(60)"
    )
    monkeypatch.setattr(backend, "_WORKER", script)
    with pytest.raises(KeyboardInterrupt), backend.worker(sys.executable) as call:
        child = psutil.Process(call("load", None))
        raise KeyboardInterrupt
    _, alive = psutil.wait_procs([child], timeout=2)
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in alive)
