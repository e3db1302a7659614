"""Chat templates and tokenizers that add more to a prompt than a few tokens."""

from copy import deepcopy
from datetime import datetime

import pytest
from lm_eval.models.huggingface import HFLM
from tokenizers import processors

from dope_bench import DopeError, DopeLM
from dope_bench.harness.thinking import chat_template
from tests.harness.scripted import scripted
from tests.harness.tools import evaluate, request, tiny_lm
from tests.prompts.support import TEMPLATE, count, prose, tokenizer
from tests.tasks.support import load, prompts

CHAT = [{"role": "user", "content": "Hello."}]


def chatting(preamble):
    """Arguments of `build_all_requests`, for a template that opens with a system prompt of its own."""
    copy = deepcopy(tokenizer())
    copy.chat_template = TEMPLATE.replace("{% for m", preamble + "{% for m")
    return {"apply_chat_template": True, "chat_template": chat_template(copy, {})}


@pytest.mark.parametrize(
    ("name", "sentences", "budget"),
    [("nih_noisy_1k", 20, 50), ("nih_packed_2k", 20, 50), ("micl_math_needle_8k", 300, 2048)],
)
@pytest.mark.parametrize("by", ["template", "system instruction"])
def test_a_prompt_that_would_not_fit_gets_less_filling(metadata, name, sentences, budget, by):
    task, text = load(name, metadata), prose(sentences, 1)
    frame = chatting(text) if by == "template" else {"system_instruction": text}
    built, length = prompts(task, limit=12, **frame), task.eval_docs[0]["context_length"]
    assert all(text in prompt and length - 250 < count(prompt) + budget <= length for prompt in built)
    assert prompts(load(name, metadata), limit=1, **frame)[0] == built[0]
    if "packed" in name:
        assert len({prompt.rpartition("Question:")[0] for prompt in built[:20]}) == 1


def test_a_prompt_that_fits_stays_as_it_is(metadata):
    task = load("nih_noisy_1k", metadata)
    plain = prompts(task, **chatting(""))
    preamble = "river" + " river" * (1024 - max(map(count, plain)))
    while max(count(prompt.replace("<s>", f"<s>{preamble}", 1)) for prompt in plain) > 1024:
        preamble = preamble.removesuffix(" river")
    assert count(preamble) > 64
    assert prompts(task, **chatting(preamble)) == [p.replace("<s>", f"<s>{preamble}", 1) for p in plain]
    assert len(prompts(task, **chatting(f"{preamble} river"))[0]) < len(plain[0]) + len(preamble) - 100


def test_a_template_prints_the_same_date_on_every_day(metadata):
    dated = "Today: {{ strftime_now('%d %b %Y') }}\n"
    frame, lm = chatting(dated), tiny_lm(method="rope")
    lm.tokenizer.chat_template = dated + TEMPLATE
    assert "Today: 26 Jul 2024" in prompts(load("nih_original_1k", metadata), limit=1, **frame)[0]
    assert "Today: 26 Jul 2024" in lm.apply_chat_template(CHAT)  # as other suites' tasks get it
    assert str(datetime.now().year) in frame["chat_template"](CHAT)  # nothing else is touched


@pytest.fixture
def options(tmp_path, metadata):
    (path := tmp_path / "needles.jsonl").write_text(
        '{"needle": "The password is blue heron.", "question": "What is it?", "answer": "blue heron"}'
    )
    return {"needles": str(path), "haystack": metadata["haystack"], "length": 500, "depths": 1}


def copier(appends_eos=False, **arguments):
    parts = scripted(("password is", " blue", " heron"), **arguments)
    if appends_eos:
        parts["tokenizer"].backend_tokenizer.post_processor = processors.TemplateProcessing(
            single="<s> $A </s>", special_tokens=[("<s>", 0), ("</s>", 1)]
        )
    return parts


def test_an_eos_that_the_tokenizer_appends_never_reaches_the_model(options):
    usual, appending = (DopeLM(**copier(appends), method="rope") for appends in (False, True))
    assert appending.tokenizer.encode("Go")[-1] == 1
    scores = [evaluate(lm, "nih_packed_1k", options)["results"]["nih_packed_1k"] for lm in (usual, appending)]
    assert scores[0] == scores[1] and scores[1]["recall,none"] == 1
    pair = [request("The password is", " blue")]
    assert appending.loglikelihood(pair) == usual.loglikelihood(pair)
    for text in ("", "Done.</s>", "<s>Done.</s>"):
        assert appending.tok_encode(text) == usual.tok_encode(text)


def test_another_backend_stops_where_it_would_append_an_eos(options):
    with pytest.raises(DopeError, match="appends </s> to every text"):
        evaluate(HFLM(**copier(True)), "nih_original_1k", options)
    bare = HFLM(**copier(True), add_bos_token=False)
    run = evaluate(bare, "nih_original_1k", options | {"add_bos_token": False})
    assert run["results"]["nih_original_1k"]["recall,none"] == 1


@pytest.mark.parametrize(
    ("begun", "open_turn", "advice"),
    [
        ("", "<think>\n", "enable_thinking=True to let"),
        ("", "<seed:think>", "think_end_token=</seed:think> "),
        ("<|channel|>final<|message|>", "", "think_end_token=<|message|> "),
        ("", "", None),
    ],
    ids=["opened only in an open turn", "another mark", "channels", "no thinking"],
)
def test_a_model_that_the_lead_in_keeps_from_thinking_is_pointed_out(
    options, caplog, begun, open_turn, advice
):
    template = (
        "{% for m in messages %}[{{ m.role }}]{% if m.role == 'assistant' %}BEGUN{% endif %}{{ m.content }}"
        "{% endfor %}{% if add_generation_prompt %}[assistant]OPEN{% endif %}"
    )
    template = template.replace("BEGUN", begun).replace("OPEN", open_turn)
    evaluate(DopeLM(**copier(template=template), method="rope"), "nih_original_1k", options, chat=True)
    said = [record.getMessage() for record in caplog.records if "can think" in record.getMessage()]
    assert [advice in text for text in said] == ([True] if advice else [])
