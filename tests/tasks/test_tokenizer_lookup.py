import json
from copy import copy

import pytest
from transformers import AutoTokenizer, LlamaConfig, LlamaForCausalLM

from dope_bench import assets
from dope_bench.errors import DopeError
from dope_bench.harness.tokenizer import find_tokens
from dope_bench.prompts.tokens import tokenizer_fingerprint
from tests.prompts.support import tokenizer
from tests.tasks.support import load
from tests.tiny_gguf import save_tiny_gguf


def model_object(name):
    config = LlamaConfig(
        vocab_size=8, hidden_size=8, intermediate_size=8, num_hidden_layers=1, num_attention_heads=2
    )
    config.name_or_path = name
    return LlamaForCausalLM(config)


def test_each_way_of_naming_a_tokenizer(metadata, tmp_path):
    folder = metadata["pretrained"]
    tokenizer().save_pretrained(tmp_path / "inner")
    for named in (
        {"tokenizer": folder, "pretrained": "absent", "gguf_file": "absent.gguf"},
        {"tokenizer": tokenizer(), "pretrained": "absent"},
        {"tokenizer": None, "pretrained": folder, "model": "absent"},
        {"model": folder},
        {"tokenizer_path": folder, "pretrained": "absent", "context_length": 65536},
        {"pretrained": tmp_path, "subfolder": "inner"},
        {"pretrained": model_object(folder)},
    ):
        assert find_tokens(named).fingerprint == tokenizer_fingerprint(tokenizer())


def test_a_vocabulary_may_list_its_pieces_as_bytes():
    one, other = copy(tokenizer()), copy(tokenizer())
    one.get_vocab, other.get_vocab = (lambda: {b"\xff": 500}), (lambda: {b"\xfe": 500})
    assert tokenizer_fingerprint(one) != tokenizer_fingerprint(other)


def test_a_gguf_file_named_as_hf_or_vllm_names_it(tmp_path):
    save_tiny_gguf(tmp_path / "tiny.gguf")
    expected = tokenizer_fingerprint(AutoTokenizer.from_pretrained(tmp_path, gguf_file="tiny.gguf"))
    for named in ({"pretrained": tmp_path, "gguf_file": "tiny.gguf"}, {"pretrained": tmp_path / "tiny.gguf"}):
        assert find_tokens(named).fingerprint == expected


def test_the_default_model_is_used_when_none_is_named(tiny_llama_dir, monkeypatch):
    monkeypatch.setattr(assets, "DEFAULT_MODEL", str(tiny_llama_dir))
    assert find_tokens({}).fingerprint == tokenizer_fingerprint(AutoTokenizer.from_pretrained(tiny_llama_dir))


@pytest.mark.parametrize(
    ("given", "passed"),
    [
        (
            {"revision": 7, "trust_remote_code": True},
            {"revision": "7", "trust_remote_code": True, "use_fast": True},
        ),
        ({"use_fast_tokenizer": False}, {"revision": "main", "trust_remote_code": False, "use_fast": False}),
        ({"gguf_file": "m.gguf"}, {"revision": "main", "trust_remote_code": False, "gguf_file": "m.gguf"}),
    ],
)
def test_loading_arguments_are_passed_on(monkeypatch, given, passed):
    calls = []
    monkeypatch.setattr(AutoTokenizer, "from_pretrained", lambda *a, **k: calls.append((a, k)) or tokenizer())
    find_tokens({"pretrained": "owner/model"} | given)
    assert calls == [(("owner/model",), passed)]


def test_a_tokenizer_that_will_not_load_stops_the_task(tmp_path):
    LlamaConfig().save_pretrained(tmp_path / "weights only")
    for named in (tmp_path / "absent", tmp_path / "weights only", model_object("")):
        with pytest.raises(DopeError, match="tokenizer= in --model_args"):
            load("nih_original_1k", {"pretrained": named})


def test_a_model_object_stays_out_of_the_results(metadata):
    task = load("nih_original_1k", metadata | {"pretrained": model_object(metadata["pretrained"])})
    assert json.loads(json.dumps(task.dump_config()["metadata"]))["haystack"] == metadata["haystack"]
