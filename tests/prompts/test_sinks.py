"""Which token a noisy task inserts."""

from copy import deepcopy

import pytest

from dope_bench.errors import DopeError
from dope_bench.prompts.tokens import Tokens
from tests.prompts.support import needle_prompts, tokenizer
from tests.tiny import tiny_tokenizer


def changed(original, adds_bos=True, **special):
    copy = deepcopy(original)
    for name, token in special.items():
        setattr(copy, name, token)
    if not adds_bos:
        copy.backend_tokenizer.post_processor = None
    return Tokens(copy)


def test_the_default_is_the_token_that_opened_documents():
    assert changed(tokenizer()).sink_token() == "<s>"
    assert changed(tokenizer("no_bos"), bos_token="<|im_start|>").sink_token() == "<|endoftext|>"
    assert changed(tiny_tokenizer(), adds_bos=False).sink_token() == "<s>"
    assert changed(tiny_tokenizer(), adds_bos=False, bos_token=None).sink_token() == "</s>"


def test_a_named_token_takes_the_defaults_place_and_changes_nothing_else(haystack):
    [(doc, usual)], [(named_doc, named)] = (
        needle_prompts(noisy=True, haystack=haystack, depths=1, needle_count=1, sink_token=token)
        for token in (None, "<|im_end|>")
    )
    assert named == usual.replace("<s>", "<|im_end|>") != usual
    assert named_doc == doc | {"sink_token": "<|im_end|>"} and doc["sink_token"] == "<s>"


@pytest.mark.parametrize("token", ["<|end_of_text|>", "river"])
def test_a_token_that_is_not_special_is_refused_with_those_that_are(haystack, token):
    with pytest.raises(DopeError, match=r"not a special token.*<\|endoftext\|>"):
        needle_prompts(noisy=True, haystack=haystack, sink_token=token)
