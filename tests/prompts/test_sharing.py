import random
from functools import partial

import pytest
from transformers import AutoTokenizer

from dope_bench.prompts.tokens import SharingEncoder
from tests.prompts.support import STYLES, prose, tokenizer

AWKWARD = [" ", "\n\n", "7", "é", "你好", "<|im_end|>", "ing", "'s", "=", "a"]


def check(real, seed):
    """The share of the texts' characters that were read, once every text has given the right ids."""
    rng, read, total = random.Random(seed), [], 0

    def encode(text, **how):
        read.append(len(text))
        return real.encode(text, **how)

    sharing = SharingEncoder(encode, partial(encode, add_special_tokens=False))
    for _ in range(4):
        # Runs of one character, some longer than the overlap, meet the place where texts part.
        stem = prose(500, rng.random()) + rng.choice(AWKWARD) * rng.choice([0, 3, 700, 1500])
        for _ in range(15):
            text = stem[: len(stem) - rng.choice([0, 0, 1, 40])] + "".join(
                rng.choices(AWKWARD, k=rng.randint(0, 9))
            )
            assert sharing(text) == real.encode(text)
            total += len(text)
    return sum(read) / total


@pytest.mark.parametrize("style", STYLES)
def test_the_ids_are_the_tokenizers_own_for_far_less_reading(style):
    assert check(tokenizer(style), seed=0) < 0.5


def test_on_a_published_vocabulary(published_model):
    assert check(AutoTokenizer.from_pretrained(published_model), seed=1) < 0.5


def test_a_tokenizer_that_appends_a_token_is_read_whole():
    real = tokenizer()
    sharing = SharingEncoder(
        lambda text: [*real.encode(text), 3], partial(real.encode, add_special_tokens=False)
    )
    for text in (prose(300) + ending for ending in (" One", " Two")):
        assert sharing(text) == [*real.encode(text), 3]
