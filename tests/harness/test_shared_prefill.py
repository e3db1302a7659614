"""A packed haystack is prefilled once for its replies and its likelihoods."""

import pytest
from lm_eval.api.model import CachingLM
from lm_eval.models.huggingface import HFLM

from dope_bench import DopeLM
from dope_bench.harness.requests import ReplyCache
from tests.harness.tools import our_task, request, tokens_fed
from tests.tiny import tiny_model, tiny_tokenizer

KINDS = ("generate_until", "loglikelihood")


@pytest.fixture
def parts():
    return {"pretrained": tiny_model(max_position_embeddings=2048), "tokenizer": tiny_tokenizer()}


@pytest.fixture
def asked(own_cache):
    """The twenty requests of one haystack, by kind."""
    options = {"tokenizer": tiny_tokenizer(), "haystack": own_cache, "length": 1500, "haystacks": 1}
    task = our_task("nih_packed_2k", options, max_gen_toks=4)
    task.build_all_requests()
    return {kind: [r for r in task.instances if r.request_type == kind] for kind in KINDS}


def serve(lm, asked, kinds=KINDS):
    """The results, and how often the haystack's beginning went through the model."""
    with tokens_fed(lm) as fed:
        results = {kind: getattr(lm, kind)(asked[kind]) for kind in kinds}
    start = lm.tok_encode(asked["generate_until"][0].args[0])[:40]
    return results, sum(fed[at : at + 40] == start for at in range(len(fed)))


def assert_same(results, wanted):
    assert results["generate_until"] == wanted["generate_until"]
    for got, (score, greedy) in zip(results["loglikelihood"], wanted["loglikelihood"], strict=True):
        assert got == (pytest.approx(score, abs=1e-3), greedy)


def test_one_prefill_gives_hfs_ten_replies_and_ten_likelihoods(parts, asked):
    results, prefills = serve(DopeLM(**parts, method="rope"), asked)
    assert (prefills, *map(len, results.values())) == (1, 10, 10)
    assert_same(results, serve(HFLM(**parts), asked)[0])


def test_likelihoods_first_share_the_prefill_only_beside_another_tasks(parts, asked):
    lm = DopeLM(**parts, method="rope")
    assert serve(lm, asked, KINDS[::-1])[1] == 2
    asked["loglikelihood"].insert(0, request("Another", " task"))
    assert serve(DopeLM(**parts, method="rope"), asked, KINDS[::-1])[1] == 1


@pytest.mark.parametrize("change", ["settings", "weights"])
def test_a_likelihood_served_ahead_does_not_outlive_a_change(parts, asked, change):
    lm = DopeLM(**parts, method="rope")
    lm.generate_until(asked["generate_until"][:1])
    if change == "settings":
        lm.configure(method="pi", train_length=512)
    else:
        lm.model.lm_head.weight.data *= 2
    fresh = DopeLM(**parts, **lm.settings.relevant())
    assert lm.loglikelihood(asked["loglikelihood"][:1]) == fresh.loglikelihood(asked["loglikelihood"][:1])


@pytest.mark.parametrize("stored", [4, 13])
def test_a_killed_run_resumes_with_one_prefill_and_a_finished_one_with_none(
    parts, asked, tmp_path, stored, monkeypatch
):
    def cached():
        return CachingLM(DopeLM(**parts, method="rope"), str(tmp_path / "db"))

    put, kept = ReplyCache.put, []

    def put_until_killed(cache, work, processor):
        if len(kept) == stored:
            raise KeyboardInterrupt
        put(cache, work, processor)
        kept.append(work)

    monkeypatch.setattr(ReplyCache, "put", put_until_killed)
    with pytest.raises(KeyboardInterrupt):
        serve(cached(), asked)
    monkeypatch.setattr(ReplyCache, "put", lambda *given: (kept.append(given), put(*given)))
    results, prefills = serve(cached(), asked)
    assert (prefills, len(kept)) == (1, 20)
    assert_same(results, serve(DopeLM(**parts, method="rope"), asked)[0])
    assert serve(cached(), asked) == (results, 0)
