"""Another backend gets whole prompts, or the task stops before it computes anything."""

import re

import pytest
from lm_eval import simple_evaluate
from lm_eval.models.huggingface import HFLM

from dope_bench import DopeError
from tests.harness.tools import evaluate, tokens_fed
from tests.tasks.support import manager
from tests.tasks.test_tasks import stock_backend
from tests.tiny import tiny_model, tiny_tokenizer


@pytest.fixture
def options(metadata):
    return {"haystack": metadata["haystack"], "depths": 1, "haystacks": 1}


@pytest.mark.parametrize("chat", [False, True])
@pytest.mark.parametrize("name", ["nih_original_1k", "nih_packed_1k"])
def test_a_window_that_would_cut_a_prompt_stops_the_run(options, name, chat):
    lm = HFLM(tiny_model(max_position_embeddings=256), tokenizer=tiny_tokenizer())
    with tokens_fed(lm) as fed, pytest.raises(DopeError, match="fit its 256. Put max_length=1024 "):
        evaluate(lm, name, options, chat)
    assert not fed


def test_the_least_window_that_is_accepted_is_the_least_that_cuts_nothing(options):
    def run(window):
        lm = HFLM(tiny_model(), tokenizer=tiny_tokenizer(), max_length=window)
        with tokens_fed(lm) as fed:
            [sample] = evaluate(lm, "nih_original_1k", options, max_gen_toks=2)["samples"]["nih_original_1k"]
        return fed, lm.tok_encode(sample["arguments"][0][0])

    _, prompt = run(2048)
    assert run(len(prompt) + 2)[0][: len(prompt)] == prompt
    with pytest.raises(DopeError, match=f"needs {len(prompt) + 2:,} tokens"):
        run(len(prompt) + 1)


def test_a_backend_that_would_spell_out_a_sink_stops_the_run(options):
    lm = HFLM(tiny_model(), tokenizer=tiny_tokenizer(), max_length=1024)
    lm.tok_encode = lambda text: lm.tokenizer.encode(
        text, add_special_tokens=False, split_special_tokens=True
    )
    with pytest.raises(DopeError, match="would give <s> to the model as plain text"):
        evaluate(lm, "nih_noisy_1k", options)


def test_the_backend_is_seen_behind_a_cache(metadata, tmp_path):
    arguments = {"task_manager": manager(metadata), "limit": 1, "use_cache": str(tmp_path / "cache")}
    with pytest.raises(DopeError, match="fit its 4,096"):
        simple_evaluate(stock_backend(), tasks=["micl_synth_skip_8k"], **arguments)


@pytest.mark.parametrize(
    ("arguments", "metadata_", "message"),
    [
        ({}, {"tokenizer": stock_backend().tokenizer}, "another tokenizer"),
        ({"add_bos_token": False}, {}, "add_bos_token=True"),
        ({"think_end_token": "</think>"}, {}, "cannot let the model think"),
    ],
)
def test_other_things_that_would_spoil_the_prompts_stop_it(options, arguments, metadata_, message):
    lm = HFLM(tiny_model(), tokenizer=tiny_tokenizer(), max_length=2048, **arguments)
    with pytest.raises(DopeError, match=re.escape(message)):
        evaluate(lm, "nih_original_1k", options | metadata_)
