"""A model thinks within a budget of its own, and only what follows is its answer."""

import json
import logging

import pytest
from lm_eval.api.model import CachingLM
from lm_eval.models.huggingface import HFLM

from dope_bench import DopeLM
from dope_bench.errors import DopeError
from dope_bench.prompts.manyshot import ManyShotPrompts
from tests.harness.scripted import TEMPLATE, scripted
from tests.harness.tools import evaluate, generations, tokens_fed
from tests.tiny import tiny_config, tiny_tokenizer

THOUGHTS = ("<think>", "\nWhere was it?\n", "</think>")
ANSWER = (" blue", " heron", "\nAnd more")
GOING_ROUND = ("<think>", " It may be the blue heron, \\boxed{7}.", " Or not.\n", " Or not.\n")


@pytest.fixture
def options(tmp_path, own_cache):
    needle = {
        "needle": "The password is blue heron.",
        "question": "What is the password?",
        "answer": "blue heron",
    }
    (tmp_path / "needles.jsonl").write_text(json.dumps(needle) + "\n")
    return {"needles": str(tmp_path / "needles.jsonl"), "haystack": own_cache, "length": 400}


def reply(lm, prompt="Go:", **gen_kwargs):
    (text,) = lm.generate_until(generations([prompt], **{"until": ["\n"]} | gen_kwargs))
    return text, text.ending


def thinker(*chains, special=(), template=TEMPLATE, **arguments):
    arguments = {"think_end_token": "</think>", "thinking_budget": 6} | arguments
    return DopeLM(**scripted(*chains, special=special, template=template), method="rope", **arguments)


@pytest.mark.parametrize("opens", ["", "<think>"], ids=["the model opens", "the template opens"])
def test_a_chat_model_thinks_and_is_then_given_the_lead_in(options, opens):
    template = TEMPLATE.replace("{% endif %}{% endif %}", "{% else %}" + opens + "{% endif %}{% endif %}")
    parts = scripted(("]\n", *THOUGHTS), ("password is", *ANSWER), template=template)
    lm = DopeLM(
        **parts, method="pi", train_length=200, enable_thinking=True, thinking_budget=100, draft_tokens=0
    )
    with tokens_fed(lm) as fed:
        results = evaluate(lm, "nih_original_1k", options, chat=True)
    (sample,) = results["samples"]["nih_original_1k"]
    turn = f"[assistant]\n{''.join(THOUGHTS)}\n\n{sample['doc']['lead_in']} blue heron"
    assert lm.tokenizer.decode(fed).endswith(turn)
    assert sample["arguments"][0][0].endswith(f"[assistant]\n{opens}")
    assert (sample["resps"], sample["recall"], sample["doc"]["ending"]) == ([[" blue heron"]], 1, "stop")
    assert lm.get_model_info()["dope"]["alpha"] == {"nih_original_1k": [(400 + 100) / 200]}
    assert lm.get_model_info()["dope"]["thinking"] == {"end": "</think>", "budget": 100}


def test_another_suites_lead_in_follows_the_thinking_too():
    lm = thinker(("]\n", *THOUGHTS), ("It is", *ANSWER), train_length=10)
    chat = [{"role": "user", "content": "What?"}, {"role": "assistant", "content": "It is"}]
    prompt = lm.apply_chat_template(chat, add_generation_prompt=False)
    assert prompt.endswith("</think>\n\nIt is")  # What a likelihood is conditioned on.
    assert reply(lm, prompt) == (" blue heron", "stop")
    assert lm.get_model_info()["dope"]["targets"]["task"][0] >= len(lm.tok_encode(prompt.turn)) + 6 + 12


@pytest.mark.parametrize(
    ("pieces", "arguments"),
    [
        ((*THOUGHTS, *ANSWER), {}),
        ((*THOUGHTS, "\n\n", *ANSWER), {"special": ["<think>", "</think>"]}),
        (("<think>", "\nHm.</thi", "nk>\n\nblue", *ANSWER[1:]), {}),
        (("[THINK]", "Hm.\n", "[/THINK]", *ANSWER), {"think_end_token": "[/THINK]"}),
        (
            ("analysis", "<|message|>", "Hm.\n", "final<|message|>", *ANSWER),
            {"think_end_token": "<|message|>"},
        ),
        ((*THOUGHTS, *ANSWER), {"thinking_budget": 3}),
        (ANSWER, {}),
    ],
    ids=["plain", "special marks", "split mark", "other marks", "harmony", "a full budget", "no thoughts"],
)
def test_stop_strings_count_only_after_the_thinking(pieces, arguments):
    assert reply(thinker((":", *pieces), **arguments), max_gen_toks=4) == ("blue heron", "stop")


def test_the_end_may_be_a_token_id():
    parts = scripted((":", *THOUGHTS, *ANSWER))
    end = parts["tokenizer"].convert_tokens_to_ids("</think>")
    assert reply(DopeLM(**parts, method="rope", think_end_token=str(end))) == ("blue heron", "stop")


def test_the_answer_has_its_own_budget_however_short_the_thoughts():
    lm = thinker((":", *THOUGHTS, " again", " again"), thinking_budget=50)
    assert reply(lm, max_gen_toks=3) == ("again again again", "budget")


@pytest.mark.parametrize(
    ("prompt", "pieces", "arguments"),
    [
        ("Go:", GOING_ROUND, {}),
        ("Go:", GOING_ROUND, {"special": ["<think>"]}),
        ("Go:", GOING_ROUND[:2], {}),
        ("<think> Go:", GOING_ROUND[1:], {}),
        ("Go:", GOING_ROUND[1:], {"think_end_token": "<|done|>"}),
        ("Go:", (*THOUGHTS, *ANSWER), {"thinking_budget": 2}),
    ],
    ids=["budget", "special mark", "end of turn", "opened by the prompt", "no known opening", "one short"],
)
def test_unfinished_thinking_is_no_answer(prompt, pieces, arguments, caplog):
    assert reply(thinker((":", *pieces), **arguments), prompt) == ("", "thinking")
    assert "1 of 1 replies (100%) never finished thinking" in caplog.text


def test_a_guess_inside_unfinished_thinking_scores_nothing_on_any_backend():
    doc = {"answer": "7", "question": "What is 3 + 4?"}
    guess = "<think> Perhaps \\boxed{7}, but let me check"
    assert ManyShotPrompts.score(doc, [guess]) == {"acc": 0, "answered": 0, "timed_out": 0}
    assert ManyShotPrompts.score(doc, [guess + ".</think> So \\boxed{7}."])["acc"] == 1


def test_endings_come_back_from_the_cache_and_another_budget_misses(tmp_path):
    def cached(budget):
        lm = thinker((":", *THOUGHTS, *ANSWER), thinking_budget=budget, target_length=100)
        with tokens_fed(lm) as fed:
            return *reply(CachingLM(lm, str(tmp_path / "db"))), bool(fed)

    assert [cached(2), cached(2)] == [("", "thinking", True), ("", "thinking", False)]
    assert [cached(3), cached(3)] == [("blue heron", "stop", True), ("blue heron", "stop", False)]


def test_a_reply_that_was_cut_inside_its_thoughts_is_not_served_to_a_model_that_thinks(tmp_path):
    """With thinking off, reply and key are what 0.1.0 made of `think_end_token`."""
    chain, fixed = (":", *THOUGHTS, *ANSWER), {"target_length": 100}
    off, on = thinker(chain, enable_thinking=False, thinking_budget=None, **fixed), thinker(chain, **fixed)
    assert reply(CachingLM(off, str(tmp_path / "db")))[0] == "<think>"
    assert reply(CachingLM(on, str(tmp_path / "db")))[0] == "blue heron"


def test_a_packed_likelihood_is_that_without_thinking(options):
    del options["needles"]
    options |= {"length": 700, "depths": 2}
    parts = scripted(("]\n", *THOUGHTS))
    on, off = (
        evaluate(DopeLM(**parts, method="rope", enable_thinking=switch), "nih_packed_1k", options, chat=True)
        for switch in (True, False)
    )
    (on,), (off,) = on["samples"]["nih_packed_1k"], off["samples"]["nih_packed_1k"]
    assert on["arguments"][0] != off["arguments"][0] and on["arguments"][1] == off["arguments"][1]
    assert on["likelihood"] == pytest.approx(off["likelihood"])


@pytest.mark.parametrize(
    ("arguments", "chat", "message"),
    [
        ({}, True, "lead-in ends its thinking at once"),
        ({"enable_thinking": True}, False, "--apply_chat_template"),
        ({"enable_thinking": False}, True, None),
    ],
)
def test_a_model_that_could_think_and_does_not_is_pointed_out(options, arguments, chat, message, caplog):
    lm = DopeLM(**scripted(("password is", *ANSWER)), method="rope", **arguments)
    results = evaluate(lm, "nih_original_1k", options | arguments, chat)
    assert results["results"]["nih_original_1k"]["recall,none"] == 1
    said = [record.getMessage() for record in caplog.records if record.name.endswith("harness.backends")]
    assert [message in text for text in said] == ([True] if message else [])


def test_a_template_that_closes_the_thinking_leaves_it_off(caplog):
    lm = thinker((":", *ANSWER), template=TEMPLATE.replace("is false", "is not true"))
    assert lm.get_model_info()["dope"]["thinking"] is None
    assert "does not think" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"enable_thinking": True}, "think_end_token="),
        ({"thinking_budget": 9}, "thinking is off"),
        ({"think_end_token": "</think>", "thinking_budget": 0}, "thinking_budget=0 is not valid"),
        ({"think_end_token": 99999}, "not among"),
    ],
)
def test_bad_arguments_are_refused_before_the_weights_are_read(tmp_path, arguments, message):
    tiny_config().save_pretrained(tmp_path)
    tiny_tokenizer().save_pretrained(tmp_path)
    with pytest.raises(DopeError, match=message):
        DopeLM(tmp_path, **arguments)


@pytest.mark.parametrize(
    "backend", [HFLM, lambda **parts: DopeLM(**parts, method="rope")], ids=["hf", "dope"]
)
@pytest.mark.parametrize(
    ("pieces", "ending", "message"),
    [
        ((" :", "\n\n\n", *ANSWER), "stop", "were empty"),
        ((" again", " again"), "budget", "hit the token limit"),
    ],
)
def test_a_run_says_how_many_replies_were_empty_or_cut_short(
    options, backend, pieces, ending, message, caplog
):
    caplog.set_level(logging.INFO, "dope_bench.harness.generation")
    lm = backend(**scripted(("password is", *pieces)))
    results = evaluate(lm, "nih_original_1k", options, limit=2, max_gen_toks=4)
    assert [sample["doc"]["ending"] for sample in results["samples"]["nih_original_1k"]] == [ending] * 2
    assert caplog.text.count(f"nih_original_1k: 2 of 2 replies (100%) {message}") == 1
