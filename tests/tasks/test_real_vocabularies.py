"""Mistral's and Meta's own vocabularies, from their wheels. The long ones are cut to their first entries."""

import json
from importlib.util import find_spec
from pathlib import Path

import pytest
from lm_eval import evaluate
from lm_eval.models.huggingface import HFLM
from transformers import AutoTokenizer, PreTrainedTokenizerFast
from transformers.convert_slow_tokenizer import TikTokenConverter

from dope_bench import DopeLM
from dope_bench.prompts.calibration import calibration_tokens
from tests.tasks.support import load, prompts
from tests.tiny import tiny_model

SIZE = 6000


def shipped(package, name):
    if (spec := find_spec(package)) is None:
        pytest.skip(f"{package} is not installed")
    return Path(spec.submodule_search_locations[0]) / name


@pytest.fixture(scope="module")
def tekken(tmp_path_factory):
    data = json.loads(shipped("mistral_common", "data/tekken_240718.json").read_text(encoding="utf-8"))
    data["vocab"] = data["vocab"][:SIZE]
    data["config"] |= {"num_vocab_tokens": SIZE, "default_vocab_size": SIZE}
    folder = tmp_path_factory.mktemp("tekken")
    tiny_model("mistral", vocab_size=SIZE, max_position_embeddings=2048).save_pretrained(folder)
    (folder / "tekken.json").write_text(json.dumps(data))
    return str(folder)


def mistrals_own(folder):
    from mistral_common.tokens.tokenizers.mistral import MistralTokenizer

    return MistralTokenizer.from_file(f"{folder}/tekken.json")


@pytest.mark.parametrize(("backend", "chat"), [(HFLM, False), (DopeLM, True)])
def test_tekken_prompts_have_a_real_bos_and_real_sinks(tekken, metadata, backend, chat):
    lm = backend(pretrained=tekken, device="cpu")
    assert type(lm.tokenizer).__name__ == "MistralCommonBackend"
    template = {"apply_chat_template": chat, "chat_template": lm.apply_chat_template if chat else None}
    for name, sinks in (("nih_original_1k", 0), ("nih_noisy_1k", 4), ("nih_packed_noisy_1k", 40)):
        prompt = prompts(load(name, metadata | {"pretrained": tekken}), limit=2, **template)[-1]
        ids = lm.tok_batch_encode([prompt])[0][0].tolist()
        assert ids == lm.tok_encode(prompt) and 800 < len(ids) <= 1024 - 50
        assert ids[0] == 1 and ids[1] != 1 and ids.count(1) == 1 + sinks
        assert "<" not in lm.tokenizer.decode(ids, skip_special_tokens=True)


def test_a_tekken_chat_prompt_gets_the_ids_that_mistral_gives_it(tekken, metadata):
    from mistral_common.protocol.instruct.request import ChatCompletionRequest

    lm, task = HFLM(tekken, device="cpu"), load("nih_original_1k", metadata | {"pretrained": tekken})
    [prompt] = prompts(task, limit=1, apply_chat_template=True, chat_template=lm.apply_chat_template)
    doc = task.eval_docs[0]
    turns = [
        {"role": "user", "content": task.doc_to_text(doc)},
        {"role": "assistant", "content": doc["lead_in"]},
    ]
    request = ChatCompletionRequest.from_openai(turns, continue_final_message=True)
    own = mistrals_own(tekken)
    assert lm.tok_encode(prompt) == own.encode_chat_completion(request).tokens
    # Text that is none of our prompts is left to the stock tokenizer.
    assert lm.tok_encode("a <s>") == own.instruct_tokenizer.tokenizer.encode("a <s>", bos=True, eos=False)


def test_a_tekken_model_runs_and_agrees_with_hf(tekken, metadata):
    def run(lm):
        task = load("nih_packed_noisy_1k", metadata | {"pretrained": tekken, "depths": 2, "haystacks": 1})
        task.set_config("generation_kwargs", {"max_gen_toks": 4}, update=True)
        tasks = {"tasks": {task.task_name: task}}
        samples = evaluate(lm, tasks, apply_chat_template=True, bootstrap_iters=0)["samples"]
        return [sample["filtered_resps"] for sample in samples["nih_packed_noisy_1k"]]

    ours, stock = run(DopeLM(tekken, method="rope", device="cpu")), run(HFLM(tekken, device="cpu"))
    for (reply, score), (stock_reply, stock_score) in zip(ours, stock, strict=True):
        assert reply == stock_reply and score[0] == pytest.approx(stock_score[0], abs=1e-2)


def sentencepiece(folder):
    pytest.importorskip("sentencepiece")
    (folder / "tokenizer.model").write_bytes(
        shipped("mistral_common", "data/tokenizer.model.v1").read_bytes()
    )
    config = {"tokenizer_class": "LlamaTokenizer", "add_bos_token": True}
    (folder / "tokenizer_config.json").write_text(json.dumps(config))
    return AutoTokenizer.from_pretrained(folder)


def tiktoken(folder):
    lines = shipped("llama_models", "llama3/tokenizer.model").read_text().splitlines()
    (folder / "tokenizer.model").write_text("\n".join(lines[:SIZE]))
    core = TikTokenConverter(vocab_file=str(folder / "tokenizer.model")).converted()
    return PreTrainedTokenizerFast(tokenizer_object=core, bos_token="<|begin_of_text|>", add_bos_token=True)


@pytest.mark.parametrize("make", [sentencepiece, tiktoken])
def test_other_kinds_of_vocabulary(tmp_path, metadata, monkeypatch, make):
    monkeypatch.setenv("TIKTOKEN_CACHE_DIR", "")
    tokenizer = make(tmp_path)
    task = load("nih_packed_noisy_1k", metadata | {"tokenizer": tokenizer, "haystacks": 1})
    for doc, prompt in zip(task.eval_docs, prompts(task)[::2], strict=True):
        ids = tokenizer.encode(prompt)
        assert ids[0] == tokenizer.bos_token_id and ids.count(ids[0]) == 41 and 800 < len(ids) <= 1024 - 50
        assert len(tokenizer.encode(prompt + doc["continuation"])) - len(ids) == doc["answer_tokens"]
    [sequence] = calibration_tokens("nih", tokenizer, 512, options={"haystack": metadata["haystack"]})
    assert len(sequence) == 512 and sequence.count(tokenizer.bos_token_id) == 1
