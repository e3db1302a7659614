"""Batches and drafts change the calls and passes of decoding, never its replies."""

from collections import Counter

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from dope_bench.engine.decoding import Drafter, draft_price
from dope_bench.engine.requests import Generation, Scoring
from tests.engine.test_batching import fail_when, rows_through
from tests.engine.tools import HEADS, decode, engine_for, method_for, random_tokens, related_prompts
from tests.pinned.dense import Dense
from tests.tiny import tiny_model


class Calls(TorchDispatchMode):
    """Counts the tensor calls, views aside, of each forward pass of a model."""

    def __init__(self, model):
        super().__init__()
        self.passes = [Counter()]
        self.hook = model.register_forward_pre_hook(lambda *_: self.passes.append(Counter()))

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.passes[-1][func.name()] += not func.is_view
        return func(*args, **(kwargs or {}))


def greedy(engine, method, prompts, budget):
    replies = {}
    engine.serve(method, [Generation(p, budget, lambda _: False) for p in prompts], replies.__setitem__)
    return [replies[number] for number in range(len(prompts))]


@pytest.mark.parametrize("name", ["dca", "self_extend"])
def test_a_decoding_pass_makes_about_as_many_calls_for_many_rows_as_for_few(name):
    model = tiny_model(max_position_embeddings=256)
    engine, shared = engine_for(model, draft_tokens=0), random_tokens(0, 300)

    def calls(rows):
        prompts = [np.append(shared, random_tokens(row + 1, 270 + row % 8)) for row in range(rows)]
        with Calls(model) as counted:
            greedy(engine, method_for(model, 768, method=name), prompts, 4)
        counted.hook.remove()
        return counted.passes[-2].total()

    assert 0 < calls(96) <= 1.1 * calls(24)


@pytest.mark.parametrize("family", ["llama", "gemma3"])
def test_short_branches_share_their_calls_in_prefill(family):
    model = tiny_model(family)
    engine, shared = engine_for(model, draft_tokens=0), random_tokens(0, 400)

    def calls(rows):
        prompts = [np.concatenate([shared, [3 + row], random_tokens(row, 15)]) for row in range(rows)]
        with Calls(model) as counted:
            greedy(engine, method_for(model, 512, method="self_extend"), prompts, 1)
        counted.hook.remove()
        return counted.passes[1].total()

    assert 0 < calls(90) <= 1.1 * calls(30)


def looping(seed, length=60):
    return np.resize(random_tokens(seed, 5 + seed), length)


@pytest.mark.parametrize(
    ("family", "base", "rows"), [("llama", "rope", 4), ("llama", "dca", 2), ("gemma3", "self_extend", 4)]
)
def test_drafts_that_hold_and_drafts_that_fail_leave_the_logits_exact(family, base, rows):
    """Each reply is steered to go on with its prompt's loop, and to break it now and then."""
    model = tiny_model(family, max_position_embeddings=48)
    arguments = {"method": "dope_gaussian", "base": base}
    dense, method = Dense(model, 144, heads=HEADS, **arguments), method_for(model, 144, **arguments)
    texts = [looping(seed, length) for seed, length in ((0, 130), (1, 75), (0, 110), (3, 140))]
    for seed, text in enumerate(texts):
        text[71 + seed :: 17 + seed] = 450 + seed
    seen, replies, engine = [{} for _ in texts], {}, engine_for(model, max_rows=rows)

    def request(number):
        def choose(logits, reply):
            seen[number][len(reply)] = logits.clone()
            return int(texts[number][60 + len(reply)])

        return Generation(texts[number][:60], len(texts[number]) - 60, lambda _: False, choose)

    passes = rows_through(model.lm_head)
    engine.serve(method, [request(number) for number in range(4)], replies.__setitem__)
    assert len(passes) < 160 / rows and sum(passes) > sum(map(len, replies.values()))
    for number, text in enumerate(texts):
        assert replies[number] == text[60:].tolist()
        got = torch.stack([seen[number][step] for step in range(len(text) - 60)])
        torch.testing.assert_close(got, dense.logits(text)[59:-1], atol=3e-4, rtol=0)


def test_greedy_replies_are_stock_transformers_with_and_without_drafts():
    model = tiny_model(initializer_range=0.03)  # Small weights soon fall into a loop.
    prompts, method = [looping(0), looping(1, 33), random_tokens(2, 9)], method_for(model, 256, method="rope")
    wanted = [
        model.generate(torch.tensor(p).long()[None], max_new_tokens=60, eos_token_id=None)[
            0, len(p) :
        ].tolist()
        for p in prompts
    ]
    engines, counts = [engine_for(model, draft_tokens=count) for count in (0, 8)], []
    passes = rows_through(model.lm_head)
    for engine in engines:
        assert greedy(engine, method, prompts, 60) == wanted
        counts.append(len(passes) - sum(counts))
    assert counts[1] < counts[0] == 60


def test_a_reply_ends_in_the_middle_of_a_draft():
    model, text, replies = tiny_model(), looping(0, 90), {}
    request = Generation(
        text[:60], 30, lambda reply: len(reply) == 3, lambda _, reply: int(text[60 + len(reply)])
    )
    engine_for(model).serve(method_for(model, 256), [request], replies.__setitem__)
    assert replies[0] == text[60:63].tolist()


def test_a_draft_is_what_followed_the_last_longest_match():
    drafter = Drafter(np.array([1, 2, 3, 4, 10, 11, 12, 1, 2, 3, 4, 20, 21, 22, 3, 4, 30, 1, 2, 3, 4]), 9, 8)
    assert drafter.guess(8) == [20, 21, 22]
    assert drafter.guess(2) == [20, 21]
    drafter.extend([99], 3)
    assert drafter.guess(8) == []


def test_drafts_are_longer_where_checking_them_is_cheaper():
    prompt = np.array([1, 2, 3, *range(10, 30), 1, 2, 3])
    prices = [draft_price(torch.device(kind), rows) for kind, rows in (("cpu", 200), ("cpu", 8), ("cuda", 8))]
    assert [Drafter(prompt, 9, 8).guess(8, price) for price in prices] == [
        list(range(10, 10 + length)) for length in (1, 3, 8)
    ]
    assert len(Drafter(np.tile(np.arange(40), 2), 9, 8).guess(8, prices[0])) >= 4


def test_drafts_shorten_after_misses_and_grow_back():
    drafter, lengths = Drafter(np.tile(np.arange(40), 2), 99, 8), []
    for holds in (False, False, True, True, True):
        lengths.append(len(draft := drafter.guess(99)))
        drafter.extend([*draft, (draft[-1] + 1) % 40] if holds else draft[:1], len(draft))
    assert lengths == [8, 4, 2, 4, 8]


def test_replies_and_scores_share_one_prefill():
    model, prompts, together, apart = tiny_model(), related_prompts()[:5], {}, {}
    engine, method = engine_for(model, draft_tokens=0, max_rows=3), method_for(model, 256)
    generations = [Generation(prompt, 4, lambda _: False) for prompt in prompts]
    scorings = [Scoring(np.append(prompt, random_tokens(7, 6)), 6) for prompt in prompts]
    engine.serve(method, scorings, apart.__setitem__)
    replies, fed = greedy(engine, method, prompts, 4), rows_through(model.model.embed_tokens)
    engine.serve(method, generations + scorings, together.__setitem__)
    assert sum(fed) == len({tuple(s.tokens[:n]) for s in scorings for n in range(1, len(s.tokens))}) + 5 * 4
    assert [together[number] for number in range(5)] == replies
    assert [together[5 + n][0] for n in range(5)] == pytest.approx([apart[n][0] for n in range(5)], abs=1e-3)


def test_long_prompts_are_prefilled_again_after_running_out_of_memory(monkeypatch):
    model, prompts = tiny_model(), related_prompts(600)[:5]
    method = method_for(model, 768, method="rerope")
    wanted = decode(engine_for(model), method, prompts, [4] * 5)[0]
    fail_when(monkeypatch, lambda step, _: step.spans[0].start > step.spans[0].branch.stop and step.spans[2:])
    assert decode(engine_for(model), method, prompts, [4] * 5)[0] == wanted
