"""The batch's sampler against transformers' processors, row by row and position by position."""

import random
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import transformers as tf
from torch.utils._python_dispatch import TorchDispatchMode

from dope_bench.engine.decoding import Sampler
from dope_bench.engine.requests import Sampling

V = 12
CPU = torch.device("cpu")
EVERYTHING = Sampling(1.3, 3, [[1, 2], [3]], [4], 2, [5], 7, 0.7, 8, 0.9, 0.01, 0.8)


def asking(prompt, sampling, choose=None):
    return SimpleNamespace(prompt=np.array(prompt, np.int32), budget=12, sampling=sampling, choose=choose)


def some_sampling(rng):
    choices = {
        "repetition_penalty": [0.7, 1.8],
        "no_repeat_ngram_size": [1, 2, 3, 40],
        "bad_words_ids": [[[1]], [[0, 1], [2, 2, 3], [4]]],
        "suppress_tokens": [[0, 6]],
        "min_new_tokens": [1, 4],
        "seed": [1, 2],
        "temperature": [0.5, 2.0],
        "top_k": [1, 5, 50],
        "top_p": [0.0, 0.6],
        "min_p": [0.2, 1.0],
        "typical_p": [0.5],
    }
    chosen = {name: rng.choice(values) for name, values in choices.items() if rng.random() < 0.5}
    return Sampling(eos_token_id=[7, 8], **chosen) if rng.random() < 0.9 else None


def stock_scores(spec, prompt, reply, logits, draws):
    rules = [
        (spec.repetition_penalty != 1 and spec.repetition_penalty, tf.RepetitionPenaltyLogitsProcessor),
        (spec.no_repeat_ngram_size, tf.NoRepeatNGramLogitsProcessor),
        (spec.bad_words_ids, tf.NoBadWordsLogitsProcessor),
        (spec.min_new_tokens, lambda n: tf.MinNewTokensLengthLogitsProcessor(len(prompt), n, [7, 8])),
        (spec.suppress_tokens, tf.SuppressTokensLogitsProcessor),
        (draws and spec.temperature, tf.TemperatureLogitsWarper),
        (draws and spec.top_k, tf.TopKLogitsWarper),
        (draws and spec.top_p < 1, lambda _: tf.TopPLogitsWarper(spec.top_p)),
        (draws and spec.min_p, tf.MinPLogitsWarper),
        (draws and spec.typical_p < 1 and spec.typical_p, tf.TypicalLogitsWarper),
    ]
    processors = tf.LogitsProcessorList(make(value) for value, make in rules if value)
    return processors(torch.tensor([[*prompt, *reply]]), logits[None].clone())[0]


@pytest.mark.parametrize("seed", range(8))
def test_every_draft_position_of_a_mixed_batch_equals_transformers(seed):
    rng, generator = random.Random(seed), torch.Generator().manual_seed(seed)

    def tokens(count):
        return rng.choices(range(5), k=count)

    requests = [asking(tokens(rng.randint(1, 9)), some_sampling(rng)) for _ in range(9)]
    sampler, replies, rows = Sampler(requests, CPU), [[] for _ in requests], list(range(9))
    for count in (1, 4, 2, 3):
        logits = 2 * torch.randn(len(rows), count, V, generator=generator)
        drafts = torch.tensor([tokens(count - 1) for _ in rows], dtype=torch.long)
        arguments = (logits, rows, [replies[row] for row in rows], drafts)
        scores, chosen = sampler.penalised(*arguments)[0], sampler(*arguments)
        for at, row in enumerate(rows):
            request, spec = requests[row], requests[row].sampling or Sampling()
            for j in range(count):
                reply = replies[row] + drafts[at, :j].tolist()
                given = spec, request.prompt.tolist(), reply, logits[at, j]
                torch.testing.assert_close(scores[at, j], stock_scores(*given, False))
                wanted = stock_scores(*given, spec.seed is not None)
                alone = Sampler([request], CPU)(logits[at, j][None, None], [0], [reply], drafts[:1, :0])
                assert chosen[at, j] == alone
                if spec.seed is None:
                    assert alone == wanted.argmax()
                else:
                    uniform = np.random.default_rng(spec.seed).random(30, dtype=np.float32)[
                        min(len(reply), 11)
                    ]
                    assert alone == int((wanted.softmax(-1).cumsum(-1) < uniform).sum())
            replies[row] += tokens(rng.randint(1, count))
        rows = rng.sample(rows, len(rows) - 1)


def test_draws_follow_the_distribution_and_differ_from_step_to_step():
    chances, count = torch.tensor([0.0, 0.1, 0.6, 0.0, 0.3, 0.0]), 400
    sampler = Sampler([asking([0], Sampling(seed=seed)) for seed in range(count)], CPU)
    drafts = torch.zeros(count, 9, dtype=torch.long)
    tokens = sampler(chances.log().expand(count, 10, -1), range(count), [[]] * count, drafts)
    shares = tokens.flatten().bincount(minlength=6) / tokens.numel()
    torch.testing.assert_close(shares, chances, atol=0.025, rtol=0)
    assert not shares[chances == 0].any()
    assert abs((tokens[:, 0] == tokens[:, 1]).float().mean() - chances.square().sum()) < 0.08


class Calls(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **kwargs or {})


def test_calls_do_not_grow_with_the_rows_and_none_reads_a_value():
    """A tensor on the meta device has no values, so waiting for one is an error."""
    counts = []
    for rows in (2, 100):
        with Calls() as calls:
            sampler = Sampler([asking([1, 2, 3], EVERYTHING)] * rows, torch.device("meta"))
            logits, drafts = torch.empty(rows, 4, V, device="meta"), torch.zeros(rows, 3, dtype=torch.long)
            for reply in ([], [1, 2]):
                assert sampler(logits, range(rows), [reply] * rows, drafts).shape == (rows, 4)
        counts.append(calls.count)
    assert counts[0] == counts[1]


def test_a_callers_own_choice_sees_the_drafts_before_it():
    requests = [asking([1], None), asking([1], None, lambda logits, reply: sum(reply))]
    logits = torch.eye(V)[[[3, 4, 5], [3, 4, 5]], :]
    tokens = Sampler(requests, CPU)(logits, [0, 1], [[1], [1]], torch.tensor([[2, 3], [1, 2]]))
    assert tokens.tolist() == [[3, 4, 5], [1, 2, 4]]
