"""Sharing, batching and memory change the work done, never the reply."""

import numpy as np
import pytest
import torch

from dope_bench.engine import attention as portable
from dope_bench.engine.forward import Step
from dope_bench.engine.pool import Pool
from dope_bench.engine.requests import Generation, Scoring, build_tree
from dope_bench.engine.scheduler import Limits
from dope_bench.errors import DopeError
from tests.engine.tools import decode, engine_for, method_for, random_tokens, related_prompts
from tests.tiny import tiny_model

PROMPTS = related_prompts()
BUDGETS = [5, 2, 7, 1, 4, 3, 5, 6, 2]


@pytest.fixture(scope="module")
def model():
    return tiny_model("gemma3", max_position_embeddings=48)


def replies(model, name="dope_gaussian", order=slice(None), **limits):
    method = method_for(model, 144, method=name)
    return decode(engine_for(model, **limits), method, PROMPTS[order], BUDGETS[order])[0][order]


@pytest.mark.parametrize("name", ["dope_gaussian", "dca", "self_extend", "lampe"])
def test_replies_do_not_depend_on_batch_order_or_chunk(model, name):
    wanted = replies(model, name)
    assert replies(model, name, max_rows=1, prefill_chunk=50) == wanted
    assert replies(model, name, slice(None, None, -1), max_rows=4, prefill_chunk=13) == wanted


def rows_through(module):
    counts = []
    module.register_forward_hook(lambda _, args, out: counts.append(args[0].shape[1]))
    return counts


@pytest.mark.parametrize("rows", [1, 3, 256])
def test_no_prefix_is_computed_twice_and_prefill_skips_the_last_layer(rows):
    model = tiny_model()
    engine = engine_for(model, max_rows=rows, prefill_chunk=40, draft_tokens=0)
    first, last, head = map(
        rows_through, (model.model.embed_tokens, model.model.layers[-1].mlp.up_proj, model.lm_head)
    )
    decode(engine, method_for(model, 256), PROMPTS, BUDGETS)
    distinct = {tuple(p[:n]) for p in PROMPTS for n in range(1, len(p))}
    assert sum(first) == len(distinct) + sum(BUDGETS)
    assert sum(last) == sum(head) == sum(BUDGETS)
    assert max(first) <= 40
    assert max(head) == min(rows, len(PROMPTS))


def test_scoring_runs_the_last_mlp_and_the_head_only_where_needed():
    model = tiny_model()
    engine = engine_for(model)
    last, head = map(rows_through, (model.model.layers[-1].mlp.up_proj, model.lm_head))
    context = random_tokens(0, 80).tolist()
    choices = [Scoring(torch.tensor([*context, n, n], dtype=torch.int32).numpy(), 2) for n in (5, 6, 7)]
    engine.serve(method_for(model, 256), choices, lambda *_: None)
    assert sum(last) == sum(head) == 1 + 3


def peak_cache_bytes(monkeypatch, model, prompts, **limits):
    peak, of = [0], Pool.of

    def measuring(pool, *arguments):
        tensor = of(pool, *arguments)
        peak[0] = max(peak[0], sum(held.nbytes for held, _ in pool.tensors.values()))
        return tensor

    monkeypatch.setattr(Pool, "of", measuring)
    decode(engine_for(model, **limits), method_for(model, 4096), prompts, [2] * len(prompts))
    return peak[0]


def test_the_cache_keeps_to_its_budget_however_many_prompts(monkeypatch):
    prompts, budget = [random_tokens(seed, 400) for seed in range(24)], 2**20
    peak = peak_cache_bytes(monkeypatch, tiny_model(), prompts, max_cache_gb=budget / 2**30)
    assert 2 * 400 * 500 < peak <= budget + 512  # with the slot for padding


def test_memory_for_one_prompt_is_enough_for_any_tree(monkeypatch):
    trunk = random_tokens(0, 900)
    prompts = [trunk.copy() for _ in range(8)]
    for number, prompt in enumerate(prompts):
        prompt[number // 2 * 200 + 1], prompt[number // 2 * 200 + 5] = 401, 402 + number
    one_prompt = 512 * (899 + 2)
    peak = peak_cache_bytes(monkeypatch, tiny_model(), prompts, max_cache_gb=one_prompt / 2**30)
    assert peak == one_prompt + 512


def test_sliding_layers_keep_only_their_window_and_a_chunk(monkeypatch):
    model = tiny_model("mistral", sliding_window=16)
    peak = peak_cache_bytes(monkeypatch, model, [random_tokens(0, 2000)], prefill_chunk=100)
    assert peak <= (2 * 16 + 100 + 3) * 512


def test_a_budget_too_small_for_one_prompt_names_one_that_is_enough(model):
    with pytest.raises(DopeError, match="max_cache_gb") as error:
        replies(model, max_cache_gb=1e-6)
    assert replies(model, max_cache_gb=float(str(error.value).rpartition("=")[2][:-1])) == replies(model)


def is_decoding(step):
    return step.spans[0].start >= step.spans[0].branch.stop


def fail_when(monkeypatch, too_big):
    attend = Step.attend

    def limited(self, groups, rows=None):
        if too_big(self, groups[0]):
            raise torch.OutOfMemoryError("CUDA out of memory")
        return attend(self, groups, rows)

    monkeypatch.setattr(Step, "attend", limited)
    # It takes half a second in a process that has run many tests.
    monkeypatch.setattr("gc.collect", lambda: 0)


def test_running_out_of_memory_shrinks_the_batch_and_then_the_chunk(model, monkeypatch, caplog):
    wanted = replies(model)
    fail_when(monkeypatch, lambda step, _: step.spans[0].start > step.spans[0].branch.stop and step.spans[2:])
    assert replies(model) == wanted
    assert "with 2 prompts at a time" in caplog.text
    fail_when(monkeypatch, lambda step, group: group.id[0] == 1 and len(step.tokens) > 64)
    assert replies(model) == wanted
    assert "in chunks of 64" in caplog.text


def test_running_out_of_memory_for_good_is_a_clear_error(model, monkeypatch):
    fail_when(monkeypatch, lambda step, _: is_decoding(step))
    with pytest.raises(DopeError, match="Out of memory on a single prompt"):
        replies(model)


@pytest.mark.parametrize("known", [True, False])
def test_a_finished_rows_place_goes_to_the_next_request(known):
    """32 requests in four places, where every fourth reply is long. Prefill counts too."""
    model, lengths = tiny_model(), [48, 4, 4, 4] * 8
    engine, passes = engine_for(model, max_rows=4, draft_tokens=0), rows_through(model.model.embed_tokens)
    requests = [
        Generation(np.append(3 + row, random_tokens(row, 20)), n if known else 48, lambda r, n=n: len(r) == n)
        for row, n in enumerate(lengths)
    ]
    found, passes[:] = {}, []
    engine.serve(method_for(model, 256), requests, found.__setitem__)
    assert [len(found[row]) for row in range(32)] == lengths
    assert len(passes) <= 1.4 * sum(lengths) / 4


@pytest.mark.parametrize(
    ("family", "seed"),
    [("llama", 0), ("llama", 1), ("gemma3", 0), ("gemma3", 2), ("qwen3_5", 0), ("qwen3_5", 3)],
)
def test_any_tree_in_the_least_memory_and_a_little_more_gives_each_prompts_own_logits(family, seed):
    model, random, prompts = (
        tiny_model(family, max_position_embeddings=48),
        np.random.default_rng(seed),
        [[3]],
    )
    for own in range(12):
        parent = prompts[random.integers(len(prompts))]
        prompts.append(np.append(parent[: random.integers(1, 90)], random_tokens(own, random.integers(40))))
    prompts, budgets = [np.int32(prompt) for prompt in prompts], random.integers(1, 12, 13).tolist()
    method = method_for(model, 144, ((1, 1),), method="dope_nope", base="self_extend")
    engine = engine_for(model)
    alone = [decode(engine, method, [prompt], [n])[1][0] for prompt, n in zip(prompts, budgets, strict=True)]
    engine.limits = Limits(max_cache_gb=1e-9)
    with pytest.raises(DopeError) as error:
        decode(engine, method, prompts, budgets)
    least = float(str(error.value).rpartition("=")[2][:-1])
    engine.limits = Limits(int(random.integers(5, 60)), int(random.integers(2, 6)), least * (1 + seed / 2))
    torch.testing.assert_close(decode(engine, method, prompts, budgets)[1], alone, atol=1e-3, rtol=0)


def test_a_reply_is_handed_over_while_others_still_decode():
    model = tiny_model()
    engine = engine_for(model, draft_tokens=0)
    steps, finished = rows_through(model.lm_head), {}
    requests = [Generation(PROMPTS[n], budget, lambda _: False) for n, budget in enumerate((6, 2))]
    engine.serve(method_for(model, 256), requests, lambda n, _: finished.update({n: len(steps)}))
    assert finished == {1: 2, 0: 6}
    assert steps == [2, 2, 1, 1, 1, 1]


def test_decoding_reads_a_shared_prefix_once_a_step(monkeypatch):
    model, shared, read = tiny_model(num_hidden_layers=1), random_tokens(0, 600).tolist(), []
    engine = engine_for(model)
    prompts = [torch.tensor(shared + [n] * 5, dtype=torch.int32).numpy() for n in range(3, 11)]

    def counted(q, k, *rest):
        read.append(k.shape[0] * k.shape[2])
        return portable.cpu_flash(q, k, *rest)

    monkeypatch.setattr(portable, "choose_kernel", lambda *_: counted)
    decode(engine, method_for(model, 1024, method="rope"), prompts, [3] * 8)
    assert [keys // 100 for keys in read if keys > 100] == [6] * 3
    assert build_tree(prompts).size == 600 + 8 * 5
