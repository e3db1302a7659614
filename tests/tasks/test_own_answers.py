"""A right reply to a user's needle or question has the room, and the lines, that it needs."""

import pytest
from lm_eval.models.huggingface import HFLM

from dope_bench import DopeLM
from tests.harness.scripted import scripted
from tests.harness.tools import evaluate
from tests.prompts.support import count, prose, tokenizer, write_lines
from tests.tasks.support import load

SAGA = prose(30, 5)


def first_request(task):
    task.build_all_requests(limit=1)
    return task.instances[0]


@pytest.mark.parametrize("name", ["nih_original_4k", "nih_packed_4k", "nih_mixed_4k"])
@pytest.mark.parametrize("answer", [SAGA, "blue fox"], ids=["a long answer", "far from its lead-in"])
def test_the_budget_and_the_length_hold_a_copy_of_the_needle(metadata, tmp_path, name, answer):
    rows = [
        {"needle": "It is red.", "question": "Hue?", "answer": "red"},
        {"needle": f"It goes: {SAGA} blue fox", "lead_in": "It goes:", "question": "How?", "answer": answer},
    ]
    own = {"needles": str(write_lines(tmp_path / "n.jsonl", rows)), "depths": 1, "haystacks": 1}
    prompt, generation = first_request(load(name, metadata | own)).args
    assert 50 < count(f" {SAGA}") <= generation["max_gen_toks"] < count(SAGA) + 20
    assert count(prompt) + generation["max_gen_toks"] <= 4096


def test_the_budget_holds_our_own_answers_in_a_tiny_vocabulary(metadata):
    task = load("nih_original_1k", metadata | {"tokenizer": (letters := tokenizer("bytes", 260))})
    longest = max(len(letters.tokenize(f" {answer}")) for answer in task.eval_docs["answer"])
    assert 50 < longest <= first_request(task).args[1]["max_gen_toks"]


def test_the_budget_holds_the_longest_answer_to_a_question(metadata, tmp_path):
    rows = [{"document": prose(9), "question": f"{n}?", "answers": a} for n, a in enumerate(["red", SAGA])]
    path = write_lines(tmp_path / "q.jsonl", rows)
    request = first_request(load("own_questions", metadata | {"questions": path}))
    prompt, generation = request.args
    assert 64 < count(f" {SAGA}") <= generation["max_gen_toks"]
    assert count(prompt) + generation["max_gen_toks"] <= request.doc["context_length"]


@pytest.mark.parametrize(
    "backend", [HFLM, lambda **parts: DopeLM(**parts, method="rope")], ids=["hf", "dope"]
)
def test_an_answer_on_the_line_after_a_colon_is_read(tmp_path, backend):
    path = write_lines(tmp_path / "q.jsonl", [{"document": prose(3), "question": "Who?", "answers": "Zed"}])
    lm = backend(**scripted(("answer is", ":", "\n", "Zed", "\n\n", "Quite")))
    scores = evaluate(lm, "own_questions", {"questions": path})["results"]["own_questions"]
    assert scores["recall,none"] == scores["f1,none"] == 1


def test_asking_for_one_document_reads_no_other(metadata, tmp_path):
    rows = [{"document": prose(3, n), "question": f"{n}?", "answers": "red"} for n in range(50)]
    task = load("own_questions", metadata | {"questions": write_lines(tmp_path / "q.jsonl", rows)})
    read = []
    task.dataset["test"].set_transform(lambda batch: read.extend(batch["question"]) or batch)
    task.build_all_requests(samples=[40])
    assert task.instances[0].doc["question"] == "40?" and len(set(read)) <= 2
