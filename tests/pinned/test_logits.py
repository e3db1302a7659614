"""Every built-in method computes its definition, under `DopeLM` and under `apply`."""

from functools import cache

import pytest
import torch
from lm_eval.api.instance import Instance

from dope_bench import DopeError, DopeLM, apply
from dope_bench.testing import check_method
from tests.pinned.dense import Dense
from tests.pinned.support import DENOISERS, SCALINGS, case_id
from tests.tiny import FAMILIES, TRAITS, tiny_model, tiny_tokenizer

pytestmark = pytest.mark.usefixtures("workspace")

TRAINED, TARGET = 48, 160
HEADS = {"heads": "L0H1+L1H2"}
TEXT = " ".join(f"Boat {n} left pier {n * n}." for n in range(7))
PAIRS = [(TEXT, " Which boat was last?"), (TEXT, " Why?"), (TEXT[:70], " No more boats.")]
CASES = [
    *({"method": name} for name in SCALINGS),
    *({"method": name} | HEADS for name in DENOISERS),
    {"method": "dca", "chunk_size": 30, "local_window": 4, "logit_scale": "yarn"},
    {"method": "self_extend", "window": 9, "group_size": 5, "logit_scale": 1.143},
    {"method": "jet_long", "window": 7, "group_size": 6},
    {"method": "rerope", "window": 10, "leak": 4.5, "logit_scale": "logn"},
    {"method": "string", "shift": 40, "window": 5},
    {"method": "lampe", "window": 5, "tail": 40, "span": 60},
    {"method": "dope_parts", "base": "yarn", "bands": "high"} | HEADS,
    {"method": "dope_gaussian", "base": "dca", "noise": "replace", "sigma": 0.5, "noise_seed": 7} | HEADS,
    {"method": "dope_nope", "base": "self_extend"} | HEADS,
]
model_of = cache(tiny_model)


def dense(model, settings):
    return Dense(model, TARGET, **settings | {"heads": [(0, 1), (1, 2)], "train_length": TRAINED}).logits


def assert_computes(logits_of, model, settings):
    tokenizer = tiny_tokenizer()
    lm = DopeLM(model, tokenizer=tokenizer, add_bos_token=True, target_length=TARGET, **settings)
    scores = lm.loglikelihood([Instance("loglikelihood", {}, pair, 0) for pair in PAIRS])
    for (context, continuation), (score, _) in zip(PAIRS, scores, strict=True):
        tokens = torch.tensor(tokenizer.encode(context + continuation))
        chances = logits_of(tokens).log_softmax(-1)[:-1].gather(1, tokens[1:, None])
        assert score == pytest.approx(float(chances[len(tokenizer.encode(context)) - 1 :].sum()), abs=2e-3)

    tokens = torch.tensor([tokenizer.encode(TEXT)])
    assert 2 * TRAINED < tokens.shape[1] < TARGET
    with apply(model, target_length=TARGET, **settings):
        logits = model(tokens).logits[0]
        reply = model.generate(
            tokens, max_new_tokens=4, do_sample=False, output_logits=True, return_dict_in_generate=True
        )
    expected = logits_of(reply.sequences[0, :-1])
    torch.testing.assert_close(torch.cat([logits[:-1], *reply.logits]), expected, atol=2e-3, rtol=0)
    request = Instance("generate_until", {}, (TEXT, {"max_gen_toks": 4, "until": ["never said"]}), 0)
    said = tokenizer.decode(reply.sequences[0, tokens.shape[1] :], skip_special_tokens=True)
    assert lm.generate_until([request]) == [said]


@pytest.mark.parametrize("settings", CASES, ids=case_id)
@torch.no_grad()
def test_a_method_matches_the_dense_reference(settings):
    model = model_of("llama")
    assert_computes(dense(model, settings), model, settings | {"train_length": TRAINED})


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "llama"])
@torch.no_grad()
def test_a_family_matches_the_dense_reference(family):
    model, settings = model_of(family), {"method": "dope_gaussian", "base": "self_extend", "heads": "L1H2"}
    reference = Dense(model, TARGET, **settings | {"heads": [(1, 2)], "train_length": TRAINED})
    assert_computes(reference.logits, model, settings | {"train_length": TRAINED})


@pytest.mark.parametrize("family", ["llama", *TRAITS])
@torch.no_grad()
def test_rope_matches_stock_transformers(family):
    model = model_of(family)
    assert_computes(lambda tokens: model(tokens[None], use_cache=False).logits[0], model, {"method": "rope"})


@torch.no_grad()
def test_a_handle_repeats_its_method_and_leaves_no_trace():
    model, tokens = model_of("llama"), torch.arange(3, 123)[None]
    before = model(tokens).logits
    settings = {"method": "dope_all", "base": "dca", "train_length": TRAINED} | HEADS
    handle = apply(model, target_length=TARGET, **settings)
    changed = model(tokens).logits
    with pytest.raises(DopeError):
        model(tokens.repeat(1, 2))
    handle.remove()
    assert list(handle.heads) == ["L0H1", "L1H2"]
    assert model(tokens).logits.equal(before) and not changed.allclose(before, atol=0.1)
    with apply(model, **handle.settings):
        torch.testing.assert_close(model(tokens).logits, changed)


def test_check_method_passes_a_method_only_within_its_tolerance():
    check_method(method="self_extend")
    with pytest.raises((AssertionError, DopeError)):
        check_method(method="self_extend", tolerance=1e-12)
