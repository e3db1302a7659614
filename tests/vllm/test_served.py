"""The plug-in against `apply`, in the real vLLM. `make test-vllm` installs that, and runs these.

Most run vLLM's engine in this process, where it starts in a second.
"""

import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import httpx
import psutil
import pytest
import torch

from dope_bench import DopeError, apply, cli, export_model, load_runs
from dope_bench.methods.settings import DENOISERS, METHODS
from tests.tiny import tiny_model, tiny_tokenizer

vllm = pytest.importorskip("vllm", reason="needs vLLM: run `make test-vllm`")

L, T, NEW = 64, 512, 10
HEADS = "L0H1+L1H3+L1H0+L1H2"
PLUGIN = """
import torch
from dope_bench import Region, Rewrite, Scaling, register_method

@register_method("sinks_and_window")
class SinksAndWindow(Scaling):
    def regions(self, train_length, target_length):
        by_band = lambda j: torch.stack((j / 2, j / 4), 1)
        return [Region(0, 41), Region(41, None, query=lambda i: 50, key=by_band, first_keys=70)]

@register_method("damp")
class Damp(Rewrite):
    def __call__(self, raw, rotated, site):
        return rotated / (1 + site.region) + 0.1 * raw * raw.new_tensor(site.heads)[:, None]
"""
OPTIONS = {
    "dtype": "float32",
    "enforce_eager": True,
    "enable_prefix_caching": True,
    "block_size": 32,
    "max_num_batched_tokens": 100,
    "max_num_seqs": 8,
    "kv_cache_memory_bytes": 2**26,
}
ENVIRONMENT = {
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
}


@pytest.fixture(autouse=True)
def local_and_quiet(monkeypatch, tmp_path):
    for name, value in (ENVIRONMENT | {"DOPE_BENCH_CACHE": str(tmp_path / "cache")}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("HF_MODULES_CACHE", str(tmp_path / "modules"))
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "modules"))


@pytest.fixture
def export(tmp_path):
    """Gives a tiny model, its settings and its export. vLLM's CPU kernels want heads of 32 or more."""

    def make(family, settings, **config):
        model = tiny_model(family, **{"head_dim": 32, "max_position_embeddings": L} | config)
        settings = {"target_length": T} | settings
        if settings["method"] in (*DENOISERS, "damp"):
            settings = {"heads": HEADS} | settings
        if settings["method"] not in METHODS:
            (plugin := tmp_path / "mine.py").write_text(PLUGIN)
            settings["plugin"] = plugin
        given = {"pretrained": model, "tokenizer": tiny_tokenizer()}
        return model, settings, export_model(tmp_path / "export", True, **given, **settings)

    return make


@contextmanager
def served(folder, **options):
    llm = vllm.LLM(str(folder), **OPTIONS | options)
    try:
        yield llm
    finally:
        llm.llm_engine.engine_core.shutdown()


def prompts_from(seed):
    """Unequal, two with a shared prefix, and one that ends at the target length."""
    text = torch.randint(3, 500, (1000,), generator=torch.Generator().manual_seed(seed)).tolist()
    return [text[:3], text[10:74], text[100:400], text[100:300] + text[:17], text[-T + NEW :]]


def ask(llm, prompts):
    """Each reply's tokens, their log-probabilities, and how many tokens the prefix cache gave."""
    sampling = vllm.SamplingParams(temperature=0, max_tokens=NEW, ignore_eos=True, logprobs=0)
    outputs = llm.generate([{"prompt_token_ids": prompt} for prompt in prompts], sampling, use_tqdm=False)
    replies = [output.outputs[0] for output in outputs]
    scores = [
        [step[token].logprob for token, step in zip(r.token_ids, r.logprobs, strict=True)] for r in replies
    ]
    cached = sum(output.num_cached_tokens for output in outputs)
    return [list(reply.token_ids) for reply in replies], torch.tensor(scores), cached


@torch.no_grad()
def greedy(model, prompts, replies):
    """The model's best token at each place of these replies, and the log-probability of the one there."""
    pairs = zip(prompts, replies, strict=True)
    steps = torch.stack(
        [model(torch.tensor([a + b[:-1]]), use_cache=False).logits[0, -NEW:] for a, b in pairs]
    )
    return steps.argmax(-1).tolist(), steps.log_softmax(-1).gather(2, torch.tensor(replies)[..., None])[
        ..., 0
    ]


def assert_follows(model, settings, prompts, answer):
    replies, scores, _ = answer
    with apply(model, **settings):
        wanted, wanted_scores = greedy(model, prompts, replies)
    print(f"largest gap in log-probability: {(scores - wanted_scores).abs().max():.1e}")
    assert replies == wanted
    torch.testing.assert_close(scores, wanted_scores, atol=5e-4, rtol=0)
    if settings["method"] != "rope":
        assert (scores - greedy(model, prompts, replies)[1]).abs().max() > 0.05  # The method shows.


@pytest.mark.parametrize("family", ["llama", "qwen3", "gemma3"])
@pytest.mark.parametrize(
    "settings",
    [
        *({"method": name} for name in METHODS),
        {"method": "dope_gaussian", "base": "self_extend", "logit_scale": "logn"},
        {"method": "damp", "base": "sinks_and_window"},
    ],
    ids=lambda settings: "-".join(settings.values()),
)
def test_every_method_gives_the_tokens_of_apply(family, settings, export):
    model, settings, folder = export(family, settings)
    first, second = prompts_from(0), prompts_from(1)
    with served(folder, trust_remote_code="plugin" in settings, num_gpu_blocks_override=72) as llm:
        cold, warm = ask(llm, first), ask(llm, first)
        reused = ask(llm, second)  # The cache is full by now, so these get pages in no order.
    assert warm[2] > cold[2] + 400
    for prompts, answer in ((first, cold), (first, warm), (second, reused)):
        assert_follows(model, settings, prompts, answer)


BOTH = {"method": "dope_gaussian", "base": "self_extend"}
LINEAR = {"rope_parameters": {"rope_type": "linear", "rope_theta": 1e4, "factor": 2.0}}
DYNAMIC = {"rope_parameters": LINEAR["rope_parameters"] | {"rope_type": "dynamic"}}
YARN = {
    "rope_parameters": LINEAR["rope_parameters"]
    | {"rope_type": "yarn", "original_max_position_embeddings": 32}
}


@pytest.mark.parametrize(
    ("family", "config"),
    [
        *((family, {}) for family in ("llama3", "glm4", "gpt_oss")),
        *((family, {"hidden_size": 128}) for family in ("qwen2", "phi4")),
        ("gemma2", {"tie_word_embeddings": True}),
        ("mistral", {"sliding_window": L}),  # It hid no key in training, so it hides none now.
        *(("llama", rule) for rule in (LINEAR, DYNAMIC, YARN)),
    ],
)
def test_other_kinds_of_model(family, config, export):
    model, settings, folder = export(family, BOTH, **config)
    with served(folder) as llm:
        assert llm.llm_engine.model_config.max_model_len == T
        assert_follows(model, settings, prompts := prompts_from(0), ask(llm, prompts))


@pytest.mark.parametrize(
    "options",
    [
        {"tensor_parallel_size": 2},
        {"enforce_eager": False, "speculative_config": {"method": "ngram", "num_speculative_tokens": 3}},
    ],
    ids=["two ranks", "compiled with drafts"],
)
def test_vllms_options_change_no_token(options, export, monkeypatch):
    """The ranks have unequal numbers of denoised heads, and noise depends on a head's true number."""
    monkeypatch.setenv("VLLM_ENABLE_V1_MULTIPROCESSING", "1")
    model, settings, folder = export("llama", BOTH)
    prompts = [*prompts_from(0), [*range(3, 500), 3, 4, 5]]
    with served(folder, **options) as llm:
        assert_follows(model, settings, prompts, ask(llm, prompts))


def edit(folder, change):
    saved = json.loads((folder / "config.json").read_text())
    change(saved)
    (folder / "config.json").write_text(json.dumps(saved))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_model_len": T + 1}, "greater than the derived|made for 512 tokens"),
        ({"kv_cache_dtype": "fp8"}, "KV cache must have the model's dtype"),
        (
            {"hf_overrides": {"rope_parameters": {"rope_type": "default", "rope_theta": 10100.0}}},
            "frequencies",
        ),
        ({"hf_overrides": {"architectures": ["LlamaForCausalLM"]}}, "replace its architecture"),
        ({"model_impl": "transformers"}, "Cannot find model module"),
        ({"model_impl": "transformers", "trust_remote_code": True}, "Cannot find model module"),
    ],
)
def test_what_would_not_be_exact_is_refused(options, message, export):
    *_, folder = export("llama", {"method": "dca"})
    with pytest.raises((DopeError, ValueError), match=message), served(folder, **options):
        pass


def test_no_request_passes_the_target_length(export, monkeypatch):
    *_, folder = export("llama", {"method": "dca"})
    with served(folder) as llm, pytest.raises(Exception, match="maximum (model|context) length"):
        ask(llm, [[5] * (T + 1)])
    monkeypatch.setenv("VLLM_ALLOW_LONG_MAX_MODEL_LEN", "1")
    with pytest.raises((DopeError, ValueError), match="made for 512 tokens"):
        vllm.LLM(str(folder), max_model_len=T + 1)


LONGROPE = {"rope_type": "longrope", "short_factor": [1.0] * 16, "long_factor": [3.0] * 16, "rope_theta": 1e4}


@pytest.mark.parametrize(
    ("family", "config", "message"),
    [
        ("gemma4", {}, "share keys"),
        ("smollm3", {}, "in other layers, or in another way|rotates queries and keys in another way"),
        ("llama", {"rope_parameters": LONGROPE | {"original_max_position_embeddings": 32}}, "longrope"),
    ],
)
def test_models_that_would_not_be_exact_are_refused(family, config, message, export):
    *_, folder = export(family, {"method": "dca"}, **config)
    with pytest.raises((DopeError, ValueError), match=message), served(folder):
        pass


def test_an_earlier_export_is_refused(export):
    *_, folder = export("llama", {"method": "dca"})
    edit(folder, lambda saved: saved.pop("dope_bench_traits"))
    with pytest.raises((DopeError, ValueError), match="Export it again"):
        vllm.LLM(str(folder))


def test_no_code_of_the_folder_runs_without_trust(export, tmp_path):
    *_, folder = export("llama", {"method": "sinks_and_window"})
    for file in folder.glob("*.py"):
        file.write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()\n")
    with pytest.raises((DopeError, ValueError), match="mine.py. Give --trust-remote-code"), served(folder):
        pass
    edit(folder, lambda saved: saved["dope_bench_export"].update(apply={"method": "dca", "train_length": L}))
    edit(folder, lambda saved: saved["dope_bench_export"]["apply"].update(target_length=T))
    with served(folder) as llm:
        ask(llm, [[5, 6]])
    assert not (tmp_path / "ran").exists()


def python(script, *arguments, **environment):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout.splitlines()[-1])


WITHOUT = """
import itertools, json, sys, vllm
folder, options, errors = sys.argv[1], json.loads(sys.argv[2]), []
impls = "auto", "vllm", "transformers"
overrides = [{}, {"architectures": ["LlamaForCausalLM"]}, {"architectures": ["TransformersForCausalLM"]}]
for installed in (False, True):
    sys.modules.pop("dope_bench") if installed else sys.modules.update(dope_bench=None)
    for trust, impl, override in itertools.product((False, True), impls, overrides):
        try:
            vllm.LLM(folder, trust_remote_code=trust, model_impl=impl, hf_overrides=override, **options)
            errors.append(None)
        except Exception as error:
            errors.append(f"{type(error).__name__}: {error}"[:200])
print(json.dumps(errors))
"""


def test_without_the_plug_in_vllm_cannot_be_made_to_load_it(export):
    """With no dope-bench at all, and then with its plug-in switched off."""
    *_, folder = export("llama", {"method": "dca"})
    errors = python(WITHOUT, folder, json.dumps(OPTIONS), VLLM_PLUGINS="")
    print(*errors, sep="\n")
    assert len(errors) == 36 and all(errors)
    assert any("dope_bench_default" in error for error in errors)  # Some got as far as building a model.


OTHER = """
import json, sys, vllm
from dope_bench.vllm import plugin
version, vllm.__version__ = vllm.__version__, "0.99.0"
plugin.register()
unknown, vllm.__version__ = "DopeBenchLlamaForCausalLM" in vllm.ModelRegistry.models, version
vllm.LLM(sys.argv[1], **json.loads(sys.argv[2])).generate("Hello")
known = "DopeBenchLlamaForCausalLM" in vllm.ModelRegistry.models
print(json.dumps([unknown, known, [name for name in sys.modules if name.startswith("dope_bench.")]]))
"""


def test_other_models_import_nothing_and_other_releases_get_no_plug_in(tmp_path):
    tiny_model(head_dim=32).save_pretrained(tmp_path), tiny_tokenizer().save_pretrained(tmp_path)
    unknown, known, modules = python(OTHER, tmp_path, json.dumps(OPTIONS))
    assert known and not unknown
    assert not {"engine", "methods", "models"} & {name.split(".")[1] for name in modules}


SUITE = """
tasks: [nih_packed_1k]
methods:
  - {{method: dope_all, base: yarn, heads: L1H2}}
  - self_extend
  - {{method: dope_nope, base: sinks_and_window, heads: L1H2, plugin: '{plugin}'}}
control: false
limit: 4
model_args: {{pretrained: '{model}'}}
gen_kwargs: {{max_gen_toks: 6}}
metadata: {{length: 640, depths: [20, 80], haystack: '{haystack}'}}
"""


@pytest.mark.parametrize("replicas", [1, 2])
def test_backend_vllm_runs_every_row(replicas, tmp_path):
    files = {name: tmp_path / name for name in ("plugin", "model", "haystack", "suite")}
    tiny_model(head_dim=32).save_pretrained(files["model"], max_shard_size="200KB")
    tiny_tokenizer().save_pretrained(files["model"])
    files["plugin"].write_text(PLUGIN)
    files["haystack"].write_text(" ".join(f"People like {n} things." for n in range(900)))
    (suite := tmp_path / "suite.yaml").write_text(SUITE.format(**files))
    options = f"enforce_eager=True,kv_cache_memory_bytes={2**26},data_parallel_size={replicas}"
    on_vllm, replies, likelihoods = ["--backend", "vllm", "--model_args", options], {}, {}
    for name, flags in (("dope", []), ("vllm", on_vllm)):
        assert (
            cli.main(["run", str(suite), "--output", str(tmp_path / name), "--trust_remote_code", *flags])
            == 0
        )
        runs = load_runs(tmp_path / name)
        assert [run.model.backend for run in runs] == [name] * 3
        replies[name] = {run.method: [sample.reply for sample in run.samples] for run in runs}
        likelihoods[name] = {run.method: run.scores["likelihood"] for run in runs}
    assert likelihoods["vllm"] == pytest.approx(likelihoods["dope"], rel=1e-3)
    assert replies["vllm"] == replies["dope"] and len(set(map(str, replies["dope"].values()))) == 3


@contextmanager
def openai_server(folder, *flags):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "vllm.entrypoints.openai.api_server", "--model", str(folder), *flags]
    server = psutil.Popen([*command, "--host", "127.0.0.1", "--port", str(port), "--served-model-name", "it"])
    try:
        with httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=1800, trust_env=False) as client:
            while server.poll() is None:
                with suppress(httpx.ConnectError):
                    if client.get("/health").is_success:
                        break
                time.sleep(1)
            yield client
    finally:
        with suppress(psutil.NoSuchProcess):
            for process in [*server.children(recursive=True), server]:
                process.kill()
        server.wait()


def test_the_135m_model_finds_a_needle_at_16k_through_the_openai_server(
    published_model, tmp_path, monkeypatch
):
    monkeypatch.delenv("VLLM_ENABLE_V1_MULTIPROCESSING")
    settings = {"method": "self_extend", "target_length": "16k", "dtype": "bfloat16"}
    folder = export_model(tmp_path / "export", True, pretrained=published_model, **settings)
    codes = {"red": "48213", "blue": "90577", "green": "31864", "white": "75029"}
    lines = ["The grass is long. The sky is wide. The sun is warm. Here we go. There and back again."] * 620
    for place, (door, code) in zip((60, 200, 330, 520), codes.items(), strict=True):
        lines[place] = f"The secret number of the {door} door is {code}."

    def answer(door):
        prompt = "\n".join([*lines, f"What is the secret number of the {door} door?"])
        request = {"prompt": f"{prompt}\nThe secret number of the {door} door is", "max_tokens": 8}
        return client.post("/v1/completions", json=request | {"model": "it", "temperature": 0}).json()

    flags = "--enforce-eager", "--kv-cache-memory-bytes", str(3 * 2**30)
    with openai_server(folder, *flags) as client, ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(answer, codes))
    print(answers)
    assert all(15000 < own["usage"]["prompt_tokens"] < 2**14 for own in answers)
    # Among four needles so small a model finds only this one, on our engine too.
    assert codes["red"] in answers[0]["choices"][0]["text"]
