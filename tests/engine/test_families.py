"""The families that differ from Llama, against stock transformers and a dense reference."""

from functools import cache
from itertools import product

import numpy as np
import pytest
import torch
import transformers

from dope_bench.engine.requests import Generation, build_tree
from dope_bench.engine.shape import Shape
from dope_bench.errors import DopeError
from dope_bench.methods.settings import CRITERIA, METHODS
from dope_bench.models.calibration import gram_matrices, head_scores, rank_heads, shuffle_heads, spectra_of
from tests.engine.reference import Reference
from tests.engine.stock import assert_like_stock
from tests.engine.tools import assert_decodes_like, engine_for, method_for, random_tokens, related_prompts
from tests.harness.tools import tiny_lm
from tests.tiny import TRAITS, tiny_config, tiny_model

L, T = 48, 144
ROTATING = {"smollm3": [0, 1], "gemma4": [0, 1, 2, 3], "qwen3_5": [1, 2], "qwen3_next": [1, 3]}


def rotating_heads(family):
    return list(product(ROTATING.get(family, [0, 1]), range(4)))


@cache
def loaded(family):
    model = tiny_model(family, max_position_embeddings=L)
    return model, engine_for(model, prefill_chunk=37)


@pytest.mark.parametrize("family", TRAITS)
def test_rope_gives_stock_likelihoods_and_replies(family):
    assert_like_stock(*loaded(family))


PAIRED = [
    {"method": "dope_all", "base": "dynamic_ntk"},
    {"method": "dope_parts", "base": "pi"},
    {"method": "dope_nope", "base": "dca"},
    {"method": "dope_gaussian", "base": "rerope", "logit_scale": "logn"},
]
ALONE = [
    {"method": name}
    for name in METHODS
    if name != "rope" and all(name not in pair.values() for pair in PAIRED)
]


@pytest.mark.parametrize("family", TRAITS)
@pytest.mark.parametrize(
    "arguments",
    [*(pytest.param(one, marks=pytest.mark.slow) for one in ALONE), *PAIRED],
    ids=lambda arguments: "-".join(arguments.values()),
)
def test_every_method_matches_the_dense_reference(family, arguments):
    (model, engine), heads = loaded(family), tuple(rotating_heads(family)[1::3])
    reference, prompts = Reference(model, T, heads=heads, **arguments), related_prompts(60)[1:3]
    method = method_for(model, T, heads, **arguments)
    assert_decodes_like(reference.logits, engine, method, prompts, [2, 1], 1e-3)
    without = unchanged(family, arguments.get("base", "rope"))
    assert (reference.logits(prompts[0]) - without).abs().max() > 3e-3


@cache
def unchanged(family, base):
    return Reference(loaded(family)[0], T, base).logits(related_prompts(60)[1])


@pytest.mark.parametrize("family", ["gpt_oss", "gemma2", "gemma4", "qwen3_5"])
def test_spans_long_enough_for_calls_of_their_own(family):
    model = tiny_model(family, max_position_embeddings=200)
    heads, arguments = tuple(rotating_heads(family)[1::3]), {"method": "dope_nope", "base": "self_extend"}
    prompts = [random_tokens(0, 330), np.concatenate([random_tokens(0, 30), random_tokens(1, 270)])]
    reference, method = (
        Reference(model, 400, heads=heads, **arguments),
        method_for(model, 400, heads, **arguments),
    )
    assert_decodes_like(reference.logits, engine_for(model, prefill_chunk=300), method, prompts, [2, 2], 2e-3)


@pytest.mark.parametrize("family", TRAITS)
def test_only_heads_and_coordinates_that_rotate_are_ranked(family):
    (model, engine), tokens, heads = loaded(family), random_tokens(3, 80).tolist(), rotating_heads(family)
    spectra = spectra_of(gram_matrices(engine, method_for(model, T, method="yarn"), [tokens]))
    reference = Reference(model, T, "yarn")
    reference.logits(tokens)
    for criterion in CRITERIA:
        stage, _, side = criterion.rpartition("_")
        sides, wanted = ["query", "key"] if side == "both" else [side], {}
        for head in heads:
            squares = (
                torch.linalg.svdvals(torch.cat([reference.vectors[stage, s, *head] for s in sides])) ** 2
            )
            wanted[head] = float(torch.special.entr(squares / squares.sum()).sum())
        scores = head_scores(spectra[criterion], "full", "raw")
        assert scores.shape == (model.config.num_hidden_layers, 4)
        assert [float(scores[head]) for head in heads] == pytest.approx(list(wanted.values()), rel=1e-4)
        for order in ("asc", "desc"):
            assert sorted(rank_heads(scores, order)) == heads
    assert sorted(shuffle_heads(engine.architecture.shape, 0)) == heads


def test_a_run_chooses_among_the_heads_that_rotate_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("DOPE_BENCH_CACHE", str(tmp_path))
    (text := tmp_path / "text.txt").write_text("Some words to calibrate on, over and over. ")
    common = {"target_length": 100, "calibration": str(text), "quantile": 0.5}
    first, again = (tiny_lm("qwen3_5", **common) for _ in range(2))
    heads = first.resolve().heads
    assert len(heads) == 4 and set(heads) < set(rotating_heads("qwen3_5"))
    monkeypatch.setattr(again.engine, "observe", None)  # The stored spectra, gaps and all, are read.
    assert again.resolve().heads == heads
    for settings, message in [
        ({"heads": "L0H2"}, "L0H2 is in a layer without RoPE.*nearest is L1H2"),
        ({"num_heads": 9}, "8 heads that rotate, in 2 of 4 layers"),
        ({"entropy": 16}, "coordinates that rotate.*Give 8 or less"),
    ]:
        with pytest.raises(DopeError, match=message):
            first.configure(**settings)


@pytest.mark.parametrize("limits", [{}, {"max_rows": 2, "prefill_chunk": 5}])
def test_with_a_state_each_prefix_is_still_computed_once(limits):
    model = tiny_model("qwen3_next", max_position_embeddings=L)
    engine, prompts, seen = engine_for(model, **limits), related_prompts(30), []
    model.model.layers[0].linear_attn.out_proj.register_forward_hook(
        lambda _, __, output: seen.append(output.shape[:2])
    )
    requests = [Generation(prompt, 3, lambda _: False) for prompt in prompts]
    engine.serve(method_for(model, T, method="rope"), requests, lambda *_: None)
    assert sum(map(np.prod, seen)) == build_tree([p[:-1] for p in prompts]).size + 3 * len(prompts)
    assert max(rows for rows, _ in seen) == limits.get("max_rows", len(prompts))
    if limits:
        assert_like_stock(model, engine, 30)


def test_a_state_survives_running_out_of_memory_in_any_pass():
    model = tiny_model("qwen3_5", max_position_embeddings=L)
    engine, passes = engine_for(model, prefill_chunk=37), []

    def fail(*_):
        passes.append(1)
        if len(passes) in (2, 9):
            raise torch.OutOfMemoryError

    model.model.layers[1].register_forward_hook(fail)
    reference, method = Reference(tiny_model("qwen3_5"), T), method_for(model, T, method="rope")
    assert_decodes_like(reference.logits, engine, method, related_prompts(40), [4] * 9)
    assert len(passes) > 9


@pytest.mark.parametrize("family", TRAITS)
def test_the_plan_from_a_configuration_is_that_of_the_loaded_model(family):
    model, engine = loaded(family)
    planned, found = Shape.from_config(model.config, 4), engine.architecture.shape
    assert planned.cache_bytes(100) == found.cache_bytes(100) - found.state_bytes
    assert planned.flops(0, 100) == found.flops(0, 100)


@pytest.mark.parametrize("family", TRAITS)
def test_half_precision_passes_the_load_check(family):
    model = tiny_model(family, initializer_range=0.05).to(torch.bfloat16)
    layers = [(a.rotating, a.interleaved) for a in engine_for(model).architecture.layers]
    assert layers == [(a.rotating, a.interleaved) for a in loaded(family)[1].architecture.layers]


def test_gemma_4_as_published_has_its_text_model_inside_another():
    config = transformers.Gemma4Config(text_config=tiny_config("gemma4").to_dict())
    model = transformers.AutoModelForCausalLM.from_config(config).eval()
    assert_like_stock(model, engine_for(model, prefill_chunk=37), 40)
