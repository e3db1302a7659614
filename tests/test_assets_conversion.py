"""The GGUF converter, against transformers' own GGUF reader."""

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from dope_bench._assets.smollm2 import convert
from tests.tiny_gguf import save_tiny_gguf


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return save_tiny_gguf(tmp_path_factory.mktemp("gguf") / "tiny.gguf")


@pytest.fixture(scope="module")
def converted(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("converted")
    convert(source, folder)
    return folder


def test_model_equals_what_transformers_reads(source, converted):
    stock = AutoModelForCausalLM.from_pretrained(source.parent, gguf_file=source.name, dtype=torch.float32)
    ours = AutoModelForCausalLM.from_pretrained(converted, dtype="auto")
    assert ours.dtype == torch.bfloat16
    expected = {name: weight.bfloat16() for name, weight in stock.state_dict().items()}
    torch.testing.assert_close(dict(ours.state_dict()), expected, rtol=0, atol=0)
    for key in ("rope_parameters", "max_position_embeddings", "rms_norm_eps", "num_key_value_heads"):
        assert getattr(ours.config, key) == getattr(stock.config, key)
    assert (ours.generation_config.bos_token_id, ours.generation_config.eos_token_id) == (1, 2)


def test_digits_are_split_off_before_whitespace_is_grouped(converted):
    tokenizer = AutoTokenizer.from_pretrained(converted)
    assert tokenizer.tokenize("hi  12\n\n3") == ["hi", "ĠĠ", "1", "2", "ĊĊ", "3"]
    assert tokenizer.decode(tokenizer.encode("hi , 中文  12 .")) == "hi , 中文  12 ."


def test_special_tokens_come_from_the_chat_template_alone(converted):
    tokenizer = AutoTokenizer.from_pretrained(converted)
    hi = tokenizer.convert_tokens_to_ids("hi")
    assert tokenizer.encode("hi") == [hi]
    assert tokenizer.apply_chat_template([{"role": "user", "content": "hi"}])["input_ids"] == [1, hi, 2]
    assert (tokenizer.unk_token_id, tokenizer.bos_token_id, tokenizer.eos_token_id) == (0, 1, 2)
