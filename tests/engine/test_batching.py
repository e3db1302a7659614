"""Sharing, batching and memory change the work done, never the reply."""

import pytest
import torch

from dope_bench._engine.attention.cache import Cache
from dope_bench._engine.decoding.requests import Generation
from dope_bench._engine.passes import decode as decoding
from dope_bench._engine.passes import layout
from dope_bench._engine.passes.prefill import Chunk
from dope_bench._engine.passes.tally import Scoring
from dope_bench._engine.tree import build_tree
from dope_bench._errors import DopeError
from dope_bench._methods.settings import METHODS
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


@pytest.mark.parametrize("name", METHODS)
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
    engine.score(method_for(model, 256), choices, lambda *_: None)
    assert sum(last) == sum(head) == 1 + 3


def peak_cache_bytes(monkeypatch, model, prompts, **limits):
    peak, write = [0], Cache.write

    def measuring(cache, *arguments):
        write(cache, *arguments)
        stores = [store for lanes in cache._stores.values() for store in lanes.values()]
        tensors = [t for s in stores for t in ([s.kv] if hasattr(s, "kv") else [run for _, run in s.runs])]
        peak[0] = max(peak[0], sum(t.untyped_storage().nbytes() for t in tensors))

    monkeypatch.setattr(Cache, "write", measuring)
    decode(engine_for(model, **limits), method_for(model, 4096), prompts, [2] * len(prompts))
    return peak[0]


def test_the_cache_keeps_to_its_budget_however_many_prompts(monkeypatch):
    prompts, budget = [random_tokens(seed, 400) for seed in range(24)], 2**20
    peak = peak_cache_bytes(monkeypatch, tiny_model(), prompts, max_cache_gb=budget / 2**30)
    assert 2 * 400 * 500 < peak <= budget


def test_memory_for_one_prompt_is_enough_for_any_tree(monkeypatch):
    trunk = random_tokens(0, 900)
    prompts = [trunk.copy() for _ in range(8)]
    for number, prompt in enumerate(prompts):
        prompt[number // 2 * 200 + 1], prompt[number // 2 * 200 + 5] = 401, 402 + number
    one_prompt = 512 * (900 + layout.PROMPT_IN_TAIL + 2 * 128)  # with two pages part filled
    assert peak_cache_bytes(monkeypatch, tiny_model(), prompts, max_cache_gb=one_prompt / 2**30) <= 512 * 900


def test_sliding_layers_keep_only_their_window(monkeypatch):
    model = tiny_model("mistral", sliding_window=16)
    assert peak_cache_bytes(monkeypatch, model, [random_tokens(0, 2000)], prefill_chunk=100) == 16 * 512


def test_a_budget_too_small_for_one_prompt_names_one_that_is_enough(model):
    with pytest.raises(DopeError, match="max_cache_gb") as error:
        replies(model, max_cache_gb=1e-6)
    assert replies(model, max_cache_gb=float(str(error.value).rpartition("=")[2][:-1])) == replies(model)


def fail_when(monkeypatch, owner, too_big):
    attend = owner.attend

    def limited(self, lane, rows):
        if too_big(self, lane):
            raise torch.OutOfMemoryError("CUDA out of memory")
        return attend(self, lane, rows)

    monkeypatch.setattr(owner, "attend", limited)
    monkeypatch.setattr(
        "gc.collect", lambda: 0
    )  # It takes half a second in a process that has run many tests.


def test_running_out_of_memory_shrinks_the_batch_and_then_the_chunk(model, monkeypatch):
    wanted = replies(model)
    fail_when(
        monkeypatch, decoding.DecodingPass, lambda batch, _: batch.steps == 2 and len(batch.branches) > 2
    )
    assert replies(model) == wanted
    fail_when(monkeypatch, Chunk, lambda chunk, lane: lane.id[0] == 1 and len(chunk.tokens) > 64)
    assert replies(model) == wanted


def test_running_out_of_memory_for_good_is_a_clear_error(model, monkeypatch):
    fail_when(monkeypatch, decoding.DecodingPass, lambda *_: True)
    with pytest.raises(DopeError, match="Out of memory on a single prompt"):
        replies(model)


def test_a_reply_is_handed_over_while_others_still_decode():
    model = tiny_model()
    engine = engine_for(model, draft_tokens=0)
    steps, finished = rows_through(model.lm_head), {}
    requests = [Generation(PROMPTS[n], budget, lambda _: False) for n, budget in enumerate((6, 2))]
    engine.generate(method_for(model, 256), requests, lambda n, _: finished.update({n: len(steps)}))
    assert finished == {1: 2, 0: 6}
    assert steps == [2, 2, 1, 1, 1, 1]


def test_decoding_reads_a_shared_prefix_once_a_step(monkeypatch):
    model, shared, read = tiny_model(num_hidden_layers=1), random_tokens(0, 600).tolist(), []
    engine = engine_for(model)
    prompts = [torch.tensor(shared + [n] * 5, dtype=torch.int32).numpy() for n in range(3, 11)]
    parts = decoding.read_parts
    monkeypatch.setattr(
        decoding, "read_parts", lambda r, *rest: read.append(r.stop - r.start) or parts(r, *rest)
    )
    decode(engine, method_for(model, 1024, method="rope"), prompts, [3] * 8)
    assert read == [600] * 3
    assert build_tree(prompts).size == 600 + 8 * 5
