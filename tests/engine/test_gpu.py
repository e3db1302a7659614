"""The fast path against the dense reference: on a GPU, and on a CPU through Triton's interpreter."""

import logging
import warnings
from contextlib import nullcontext
from functools import cache
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from accelerate import dispatch_model

from dope_bench import apply
from dope_bench.engine import cuda, graphs
from dope_bench.engine.attention import blockwise
from dope_bench.engine.device import passes
from dope_bench.engine.forward import Runner
from dope_bench.engine.requests import Generation, Sampling, Scoring
from dope_bench.engine.verify import kernel_checks
from dope_bench.methods.settings import METHODS
from tests.apply.tools import assert_follows, generate, padded
from tests.engine.reference import Reference
from tests.engine.tools import (
    HEADS,
    assert_decodes_like,
    decode,
    engine_for,
    method_for,
    random_tokens,
    related_prompts,
)
from tests.pinned.dense import Dense
from tests.tiny import TRAITS, tiny_model

L, T = 48, 144
BUDGETS = [16, 12, 19, 1, 14, 3, 15, 9, 2]


@pytest.fixture(autouse=True)
def made(monkeypatch):
    """The `Graphs` of each job."""
    found, make = [], Runner.graphs
    monkeypatch.setattr(Runner, "graphs", lambda *given: found.append(make(*given)) or found[-1])
    return found


def gave_way(caplog):
    return [record.getMessage() for record in caplog.records if "Not using" in record.getMessage()]


@cache
def on_gpu(family):
    model = tiny_model(family, max_position_embeddings=L)
    return model, engine_for(
        tiny_model(family, max_position_embeddings=L).cuda(), prefill_chunk=37, max_rows=5
    )


def from_gpu(reference):
    return lambda tokens: reference.logits(tokens).cuda()


@pytest.mark.gpu
@pytest.mark.parametrize("with_graphs", [True, False])
@pytest.mark.parametrize("family", ["llama", "gemma3"])
@pytest.mark.parametrize("name", METHODS)
def test_every_method_matches_the_dense_reference(name, family, with_graphs, made, monkeypatch, caplog):
    if not with_graphs:
        monkeypatch.setattr(graphs, "MOST_TOKENS", 0)
    model, engine = on_gpu(family)
    dense, method = Dense(model, T, heads=HEADS, method=name), method_for(model, T, method=name)
    assert_decodes_like(from_gpu(dense), engine, method, related_prompts(), BUDGETS, 1e-3)
    assert bool(made[-1].replays) == with_graphs and not gave_way(caplog)


@pytest.mark.gpu
@pytest.mark.parametrize("family", TRAITS)
def test_families_that_differ_from_llama(family):
    """Some wait for the device in their experts, or keep a state, and so run with no graph."""
    model, engine = on_gpu(family)
    heads, arguments = (
        tuple(engine.architecture.shape.rotating_heads[1::3]),
        {"method": "dope_nope", "base": "dca"},
    )
    reference, method = (
        Reference(model, T, heads=heads, **arguments),
        method_for(model, T, heads, **arguments),
    )
    assert_decodes_like(from_gpu(reference), engine, method, related_prompts(60)[1:3], [9, 7], 2e-3)
    assert torch.rand(1, device="cuda") < 1  # A capture that failed would have left the generator unusable.


@pytest.mark.gpu
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("base", ["dynamic_ntk", "dca", "self_extend"])
def test_long_prompts_in_half_precision(base, dtype, made, monkeypatch, caplog):
    """Long enough for cuDNN. The gap is held against that of the portable path, which rounds as much."""
    sizes = {
        "max_position_embeddings": 6144,
        "head_dim": 64,
        "num_attention_heads": 8,
        "initializer_range": 0.1,
    }
    model, arguments = tiny_model(**sizes).to(dtype).float(), {"method": "dope_gaussian", "base": base}
    method, text = method_for(model, 9000, **arguments), random_tokens(0, 6500)
    wanted = Dense(tiny_model(**sizes), 9000, heads=HEADS, **arguments).logits(text)[-13:-1]
    engine, calls, gaps = engine_for(model.to("cuda", dtype), prefill_chunk=4096, draft_tokens=0), [], []
    monkeypatch.setattr(cuda, "cudnn", lambda *given, own=cuda.cudnn: calls.append(1) or own(*given))
    for fast in (True, False):
        monkeypatch.setattr(cuda, "is_gpu", lambda _, fast=fast: fast)
        seen = []

        def choose(logits, reply, seen=seen):
            seen.append(logits.cpu())
            return int(text[len(reply) - 12])

        engine.serve(method, [Generation(text[:-12], 12, lambda _: False, choose)], lambda *_: None)
        gaps.append(float((torch.stack(seen) - wanted).norm() / wanted.norm()))
    assert gaps[0] < min(1.5 * gaps[1], 0.05) and made[0].replays and not gave_way(caplog)
    assert bool(calls[1:]) == (torch.cuda.get_device_capability() >= (9, 0))


@pytest.mark.gpu
@pytest.mark.parametrize("family", ["llama", "gemma3"])
def test_apply_replays_its_decoding_passes(family, made, caplog):
    model, inputs = tiny_model(family), padded([random_tokens(0, 70), random_tokens(1, 29)])
    reference = from_gpu(Dense(tiny_model(family), 512, "self_extend", train_length=32))
    inputs = {name: tensor.cuda() for name, tensor in inputs.items()}
    with apply(model.cuda(), method="self_extend", train_length=32, target_length=512):
        assert_follows(reference, generate(model, inputs, 300), inputs, 2e-3)
    assert sum(own.replays for own in made) > 280 and not gave_way(caplog)


@pytest.mark.gpu
@pytest.mark.parametrize(
    "options",
    [{"num_beams": 2}, {"do_sample": True}, {"prompt_lookup_num_tokens": 3, "eos_token_id": 1}],
    ids=str,
)
def test_ways_of_decoding_under_apply_match_stock(options):
    model, ids, outputs = tiny_model().cuda(), torch.tensor([[5, 6, 7, 8] * 9]).cuda(), []
    for applied in (False, True):
        if applied:
            apply(model, method="self_extend", group_size=1, window=9, target_length=128)  # It moves nothing.
        torch.manual_seed(0)
        outputs.append(generate(model, {"input_ids": ids}, 30, **options).sequences)
    assert torch.equal(*outputs)


@pytest.mark.gpu
def test_penalties_and_draws_are_the_cpus(made):
    (model, engine), found = on_gpu("llama"), ({}, {})
    warpers = {"temperature": 0.7, "top_k": 20, "top_p": 0.9, "min_p": 0.05, "typical_p": 0.9}
    sampling = Sampling(repetition_penalty=1.2, no_repeat_ngram_size=3, seed=1, **warpers)
    requests = [Generation(prompt, 12, lambda _: False, sampling=sampling) for prompt in related_prompts()]
    for own, replies in zip((engine_for(model), engine), found, strict=True):
        own.serve(method_for(model, T, method="dca"), requests, replies.__setitem__)
    assert found[0] == found[1] and made[-1].replays


@pytest.mark.gpu
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_without_a_compiler_torchs_own_kernels_give_the_same(dtype, monkeypatch, caplog):
    model = tiny_model(initializer_range=0.1, max_position_embeddings=300)
    job = method_for(model, 900, method="dope_gaussian", base="self_extend"), related_prompts(800), [1] * 9
    wanted = torch.cat(decode(engine_for(model), *job)[1])
    monkeypatch.setattr(cuda, "passes", cache(passes.__wrapped__))
    monkeypatch.setattr(cuda, "run", Mock(side_effect=RuntimeError("Failed to find C compiler")))
    got = torch.cat(decode(engine_for(model.to("cuda", dtype)), *job)[1]).cpu()
    assert (got - wanted).norm() < (1e-4 if dtype == torch.float32 else 0.04) * wanted.norm()
    assert all("C compiler" in message for message in gave_way(caplog)) and gave_way(caplog)


@pytest.mark.gpu
@pytest.mark.parametrize("name", ["rope", "dca", "dope_gaussian"])
def test_a_model_over_two_devices(name):
    """One layer is on a second GPU, or else on the CPU."""
    model = tiny_model("gemma3", max_position_embeddings=L)
    job = method_for(model, T, method=name), related_prompts()[:3], [3, 6, 7]
    wanted = decode(engine_for(model), *job)[1]
    places = dict.fromkeys(["model.embed_tokens", "model.rotary_emb", "model.norm", "lm_head"], 0)
    places |= {f"model.layers.{n}": 0 for n in range(3)}
    places["model.layers.1"] = 1 if torch.cuda.device_count() > 1 else "cpu"
    got = decode(engine_for(dispatch_model(model, places)), *job)[1]
    torch.testing.assert_close(torch.cat(got).cpu(), torch.cat(wanted), atol=2e-3, rtol=0)


@pytest.mark.gpu
def test_a_pass_waits_for_the_device_once(recwarn):
    warnings.simplefilter("always")
    model, engine = on_gpu("llama")
    method = method_for(model, T, method="dope_gaussian", base="dca")

    def waits(budget):
        request = Generation(
            np.arange(3, 90, dtype=np.int32), budget, lambda _: False, force=lambda r: 99 + len(r)
        )
        recwarn.clear()
        torch.cuda.set_sync_debug_mode("warn")
        try:
            engine.serve(method, [request, Scoring(random_tokens(1, 70), 5)], lambda *_: None)
        finally:
            torch.cuda.set_sync_debug_mode("default")
        return sum("called a synchronizing" in str(warning.message) for warning in recwarn)

    waits(5)  # Each kernel's check waits too.
    assert waits(30) - waits(20) == 10


@pytest.mark.gpu
def test_running_out_of_memory_shrinks_the_pool(caplog):
    model, prompts = tiny_model(head_dim=128).cuda(), [random_tokens(seed, 2000) for seed in range(64)]
    engine, method = engine_for(model, max_cache_gb=1), method_for(model, 4096)
    wanted = decode(engine, method, prompts, [6] * 64)[1]
    torch.cuda.empty_cache()
    room = torch.cuda.memory_reserved() + 300 * 2**20
    torch.cuda.set_per_process_memory_fraction(room / torch.cuda.get_device_properties(0).total_memory)
    try:
        got = decode(engine, method, prompts, [6] * 64)[1]
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    assert "Out of memory. Going on" in caplog.text
    torch.testing.assert_close(got, wanted, atol=5e-3, rtol=0)


@pytest.fixture
def interpreted(monkeypatch):
    """The CPU stands in for a GPU. A replay runs the captured step again, on whatever is in its inputs."""
    if torch.cuda.is_available():
        pytest.skip("the kernels run on the GPU here")
    pytest.importorskip("triton")

    def record(self, work):
        step = work.args[0]

        def replay():
            step.encoder.derived.clear()
            with self.setting():
                output.copy_(work())

        return replay, (output := work())

    def cudnn(q, k, v):
        out, lse = blockwise(q.flatten(1, 2)[None], k[None], v[None], False, None)
        return out.reshape(q.shape), lse.reshape(q.shape[:-1])

    def run(self, step, forward, setting=nullcontext, own=graphs.Graphs.run):
        self.setting = setting
        return own(self, step, forward, setting)

    for owner, names in {
        cuda: {
            "is_gpu": bool,
            "processors": lambda _: 8,
            "shared_bytes": lambda _: 2**16,
            "suits_cudnn": lambda *_: True,
            "cudnn": cudnn,
            "_RECTANGLE": 8,
            "_FEWEST_KEYS": 8,
            "_FEWEST_HEADS": 2,
        },
        graphs: {"_without_waits": nullcontext},
        graphs.Graphs: {"_record": record, "run": run},
    }.items():
        for name, value in names.items():
            monkeypatch.setattr(owner, name, value)
    yield
    passes.cache_clear()


def loaded_then_interpreted(request, family, **limits):
    """The load check is slow under the interpreter, so it comes first."""
    model = tiny_model(family, max_position_embeddings=L)
    engine = engine_for(model, **limits)
    request.getfixturevalue("interpreted")
    return model, engine


@pytest.mark.parametrize(
    ("family", "arguments"),
    [
        pytest.param(
            "glm4",
            {"method": "dope_gaussian", "base": "rerope", "logit_scale": "logn"},
            marks=pytest.mark.slow,
        ),
        ("gpt_oss", {"method": "dope_parts", "base": "dca"}),
        pytest.param("gemma2", {"method": "self_extend"}, marks=pytest.mark.slow),
    ],
)
def test_the_kernels_and_replays_in_the_interpreter(family, arguments, request, made, caplog):
    """Partial and interleaved rotation; sinks and a window; capped logits."""
    model, engine = loaded_then_interpreted(request, family, max_rows=2, draft_tokens=0)
    heads, prompts = ((1, 2),), [random_tokens(0, 30), np.append(random_tokens(0, 9), 5), random_tokens(1, 2)]
    reference, method = (
        Reference(model, T, heads=heads, **arguments),
        method_for(model, T, heads, **arguments),
    )
    assert_decodes_like(reference.logits, engine, method, prompts, [5, 3, 2], 1e-3)
    assert not gave_way(caplog) and made[-1].replays == 2


@pytest.mark.parametrize("interleaved", [False, True])
def test_a_partial_rotation_in_the_interpreter(interleaved, interpreted):
    assert cuda.encode_check(torch.device("cpu"), torch.float32, 3, 16, 8, interleaved).failure() is None


def test_capped_logits_in_the_interpreter(interpreted):
    tiling = cuda.Tiling(32, 32, 4, 2)
    assert cuda.triton_check(torch.device("cpu"), torch.float32, 1, 2, 16, 0.5, tiling).failure() is None


def test_the_listed_checks_pass_in_the_interpreter(interpreted):
    failures = {
        check.name: check.failure() for check in kernel_checks(torch.device("cpu"), torch.float32, 16)
    }
    assert {"Triton attention", "fused rotation", "fused norm", "fused gate"} < set(failures)
    assert not any(failures.values())


def test_apply_replays_in_the_interpreter(request, made):
    model, inputs = tiny_model(num_hidden_layers=1), padded([random_tokens(0, 9), random_tokens(1, 3)])
    reference = Dense(tiny_model(num_hidden_layers=1), 32, "dca", train_length=8).logits
    with apply(model, method="dca", train_length=8, target_length=32):
        request.getfixturevalue("interpreted")
        assert_follows(reference, generate(model, inputs, 7), inputs)
        assert made[-1].replays == 2
        calls = []
        model.lm_head.register_forward_hook(lambda *_: calls.append(1))
        generate(model, inputs, 7)
        assert len(calls) == 7


@pytest.mark.parametrize("fault", ["no compiler", "wrong kernel", "stale replay"])
def test_a_part_that_fails_its_check_gives_way(fault, request, made, monkeypatch, caplog):
    model, engine = loaded_then_interpreted(request, "llama", draft_tokens=0)

    def broken(kernel, grid, *arguments, **options):
        if fault == "no compiler":
            raise RuntimeError("Failed to find C compiler")

    if fault == "stale replay":
        monkeypatch.setattr(graphs.Graphs, "_record", lambda _, work: (lambda: None, work().flip(-1)))
    else:
        monkeypatch.setattr(cuda, "run", broken)
    dense, method = Dense(model, T, "dca"), method_for(model, T, method="dca")
    with caplog.at_level(logging.WARNING):
        assert_decodes_like(dense.logits, engine, method, [random_tokens(0, 3)], [5])
    assert not made[-1].replays and len(gave_way(caplog)) == (1 if fault == "stale replay" else 5)
