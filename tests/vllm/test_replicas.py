"""Copies of a model share out whole haystacks, which is shown by counting the tokens that they prefill."""

import asyncio
from types import SimpleNamespace

import numpy as np
import pytest

from dope_bench.engine.decoding import Scoring
from dope_bench.engine.requests import Generation, build_tree
from dope_bench.harness.generation import Stop
from dope_bench.vllm import translate
from dope_bench.vllm import worker as vllm_worker
from tests.tiny import tiny_tokenizer
from tests.vllm.fake_vllm import stand_in


class Replicas:
    """A reply repeats the last token, and token n scores −n."""

    def __init__(self, count):
        self.prompts, self.replies = [[] for _ in range(count)], [0] * count

    @property
    def prefilled(self):
        return [build_tree(prompts).size for prompts in self.prompts if prompts]

    async def generate(self, prompt, options, name, data_parallel_rank):
        self.prompts[data_parallel_rank].append(prompt["prompt_token_ids"])
        self.replies[data_parallel_rank] += "stop" in options
        yield self._output(prompt["prompt_token_ids"], options)

    def _output(self, prompt, options):
        steps = {token: SimpleNamespace(logprob=-token) for token in options.get("allowed_token_ids", ())}
        written = SimpleNamespace(token_ids=prompt[-1:] * options["max_tokens"], logprobs=[steps])
        return SimpleNamespace(outputs=[written])


@pytest.fixture
def serve(monkeypatch):
    def run(prompts, budget, replicas, scored=True):
        worker, results, stop = vllm_worker.Worker(), {}, Stop(tiny_tokenizer(), [], [])
        engine = Replicas(replicas)
        stand_in(monkeypatch, lambda _: engine)
        asyncio.run(worker.load({}))
        requests = [Generation(prompt, budget, stop) for prompt in prompts]
        requests += [Scoring(np.append(prompt, prompt[-3:]), 3) for prompt in prompts] * scored
        translate.serve(
            lambda asked: asyncio.run(worker.serve(asked)),
            requests,
            results.__setitem__,
            len(requests),
            replicas,
        )
        wanted = [prompt[-1:].tolist() * budget for prompt in prompts]
        wanted += [(-prompt[-3:].sum(), True) for prompt in prompts] * scored
        assert [results[number] for number in range(len(requests))] == wanted
        return engine

    return run


def random_tokens(seed, length):
    return np.random.default_rng(seed).integers(3, 500, length, dtype=np.int32)


def questions(haystacks, each, length=3000):
    texts = [np.append(random_tokens(0, 40), random_tokens(1 + n, length)) for n in range(haystacks)]
    return [np.append(text, random_tokens(100 + n, 12)) for text in texts for n in range(each)]


@pytest.mark.parametrize(("haystacks", "replicas"), [(8, 4), (3, 2), (1, 3)])
def test_no_haystack_is_prefilled_twice(serve, haystacks, replicas):
    prompts = questions(haystacks, 10)
    (alone,), shared = serve(prompts, 8, 1).prefilled, serve(prompts, 8, replicas).prefilled
    assert alone <= sum(shared) <= alone + 40 * replicas  # Each needs the instruction.
    assert max(shared) < 1.02 * alone / haystacks * -(-haystacks // replicas) + 41


def test_the_problems_after_one_set_of_shots_are_spread_out(serve):
    replies = serve(questions(1, 60), 400, 3, scored=False).replies
    assert sum(replies) == 60 and min(replies) >= 14
