"""The mixed task and a user's own questions, through lm-eval's evaluator."""

import math
import re

import pytest
import torch
from lm_eval import evaluate
from lm_eval.api.model import LM
from lm_eval.models.huggingface import HFLM

from dope_bench import DopeError, DopeLM, load_runs, runs_from_results, write_run
from dope_bench.runs.metrics import fault_shares
from dope_bench.runs.migrate import rescored
from tests.harness.tools import tokens_fed
from tests.prompts.support import prose, tokenizer, write_lines
from tests.report.runs import as_version_1
from tests.tasks.mixed_controls import another_name, last_tenth, swapped_mentions
from tests.tasks.support import load
from tests.tasks.test_tasks import stock_backend
from tests.tiny import tiny_model, tiny_tokenizer

SKILLS = ("copy", "lookup", "latest")


class Reader(LM):
    """Answers from the prompt alone, as a model with every skill would, once `change` has had its way."""

    def __init__(self, change=lambda text, question: (text, question), finish=lambda found: found[-1]):
        super().__init__()
        self.change, self.finish = change, finish

    def generate_until(self, requests):
        return [self._reply(request.args[0]) for request in requests]

    def _reply(self, prompt):
        text, question, lead_in = re.split(r'\n\nQuestion: |\nAnswer: (?:The text says: ")?', prompt)
        text, question = self.change(text, question)
        if name := re.search(r"code of \w+", question):
            lead_in = f"{name[0]} is"
        lead_in = lead_in.removeprefix("The second time, ")
        found = re.findall(rf"{re.escape(lead_in)}( [^.]*)\.", text)
        return self.finish(found) if found else " nothing"

    def loglikelihood(self, requests):
        return [(-1.0, False)] * len(requests)

    loglikelihood_rolling = None


def scored(model, task, **arguments):
    results = evaluate(model, {"tasks": {task.task_name: task}}, bootstrap_iters=0, **arguments)
    return runs_from_results(results | {"config": {"model": "other"}})[0], results["samples"][task.task_name]


@pytest.fixture
def task(metadata):
    return load("nih_mixed_4k", metadata | {"haystacks": 4})


def test_a_reader_with_every_skill_scores_in_full_and_its_run_keeps_what_was_asked(task, tmp_path):
    run, _ = scored(Reader(), task)
    assert [run.scores[name] for name in ("score", *SKILLS)] == [1] * 4 and not run.summary
    assert run.metric == "score" and fault_shares(run)["no_words"] == 0
    write_run(tmp_path, run)
    assert load_runs(tmp_path) == [run] and rescored(run, run.task_version) == run
    assert all(run.question(s).endswith("?") and run.answer(s) in s.reply for s in run.samples[:30])


def test_score_leaves_latest_out_and_taking_the_first_mention_fails_latest_alone(task):
    scores = scored(Reader(finish=lambda found: found[0]), task)[0].scores
    assert [scores[name] for name in ("score", *SKILLS)] == [1, 1, 1, 0]


def test_score_and_likelihood_are_the_means_of_copy_and_lookup(task):
    class Sure(Reader):
        def loglikelihood(self, requests):
            chance = {"copy": 0.9, "lookup": 0.5, "latest": 0.01, "text_loss": 0.1}
            return [(r.doc["answer_tokens"] * math.log(chance[r.doc["skill"]]), False) for r in requests]

    scores = scored(Sure(another_name), task)[0].scores
    assert [scores[name] for name in ("score", "likelihood", "latest")] == pytest.approx([0.5, 0.7, 1])


def test_a_run_of_latest_alone_is_ranked_by_it_whichever_version_stored_it(metadata, tmp_path):
    run, _ = scored(Reader(), load("nih_mixed_4k", metadata | {"haystacks": 1, "skills": "latest"}))
    assert (run.metric, run.scores) == ("latest", {"latest": 1})
    write_run(tmp_path, as_version_1(run))
    assert load_runs(tmp_path) == [run]


def test_naming_both_places_earns_nothing(task):
    assert scored(Reader(finish=" or".join), task)[0].scores["latest"] == 0


@pytest.mark.parametrize("change, expected", [(another_name, [1, 0, 1]), (swapped_mentions, [1, 1, 0])])
def test_a_control_takes_its_own_skill_to_nothing_and_leaves_the_others(task, change, expected):
    scores = scored(Reader(change), task)[0].scores
    assert [scores[name] for name in SKILLS] == expected


def test_with_only_the_last_tenth_of_the_haystack_every_skill_falls(task):
    scores = scored(Reader(last_tenth), task)[0].scores
    assert all(0 < scores[name] <= 0.3 for name in SKILLS)


@pytest.mark.parametrize("chat", [False, True])
def test_text_loss_is_the_mean_loss_of_the_haystack_going_on(metadata, chat):
    backend = stock_backend()
    task = load("nih_mixed_4k", metadata | {"haystacks": 1, "skills": "text_loss", "length": 3000})
    run, [sample] = scored(backend, task, apply_chat_template=chat)
    context, text = sample["arguments"][0]
    assert ("<|im_start|>user" in context) == chat and "<|im_end|>" not in context and context.endswith(".")
    start, ids = len(backend.tok_encode(context)), torch.tensor([backend.tok_encode(context + text)])
    with torch.no_grad():
        expected = backend.model(ids, labels=ids.masked_fill(torch.arange(ids.shape[1]) < start, -100)).loss
    assert (run.metric, run.higher_is_better, run.score) == (
        "text_loss",
        False,
        pytest.approx(expected.item()),
    )


def both_backends(name, options):
    """Each document's reply and metrics under `dope` and `hf`, and the tokens that `dope` read."""
    parts = {"pretrained": tiny_model(max_position_embeddings=4096), "tokenizer": tiny_tokenizer()}
    task = load(name, options | {"tokenizer": parts["tokenizer"]})
    task.set_config("generation_kwargs", {"max_gen_toks": 4}, update=True)
    with tokens_fed(ours := DopeLM(**parts, method="rope")) as fed:
        run, samples = scored(ours, task)
    for got, wanted in zip(run.samples, scored(HFLM(**parts), task)[0].samples, strict=True):
        assert (got.reply, got.metrics) == (wanted.reply, pytest.approx(wanted.metrics, rel=1e-3))
    start = ours.tok_encode(samples[0]["arguments"][0][0])[:60]
    return run, sum(fed[at : at + 60] == start for at in range(len(fed)))


@pytest.mark.parametrize("likelihood", [True, False])
def test_dope_reads_a_haystack_once_and_gives_hfs_metrics(metadata, likelihood):
    options = {"haystack": metadata["haystack"], "haystacks": 1, "depths": 2, "likelihood": likelihood}
    run, prefills = both_backends("nih_mixed_2k", options)
    assert prefills == 1 and run.scores.keys() == {
        "score",
        *SKILLS,
        "text_loss",
        *["likelihood"] * likelihood,
    }


def test_processes_get_whole_haystacks_or_are_refused_before_any_work(task):
    hands = [[doc["haystack"] for _, doc in task.doc_iterator(rank=n, world_size=3)] for n in range(3)]
    assert hands == [[0] * 31 + [3] * 31, [1] * 31, [2] * 31]
    with pytest.raises(DopeError, match="Give it 8 haystacks or more"):
        task.build_all_requests(rank=0, world_size=8)


def test_each_of_two_processes_computes_about_half_of_the_tokens(metadata):
    lm = DopeLM(tiny_model(max_position_embeddings=4096), tokenizer=tiny_tokenizer(), method="rope")
    options = {"haystack": metadata["haystack"], "haystacks": 2, "depths": 2, "tokenizer": lm.tokenizer}
    task = load("nih_mixed_2k", options)
    task.set_config("generation_kwargs", {"max_gen_toks": 1}, update=True)

    def computed(rank, world_size):
        task.build_all_requests(rank=rank, world_size=world_size)
        with tokens_fed(lm) as fed:
            lm.generate_until([one for one in task.instances if one.request_type == "generate_until"])
        return len(fed)

    alone, halves = computed(0, 1), [computed(rank, 2) for rank in (0, 1)]
    assert max(halves) < 0.55 * alone <= sum(halves)


@pytest.fixture
def questions(tmp_path):
    rows = [
        {"document": prose(40), "question": "Who?", "answers": ["small people", "four old river men"]},
        {"document": prose(40), "question": "Where?", "answers": "far away"},
    ]
    return {"questions": write_lines(tmp_path / "q.jsonl", rows), "tokenizer": tokenizer()}


def test_dope_reads_a_document_once_for_all_its_questions_and_answers(questions):
    run, prefills = both_backends("own_questions", questions)
    assert prefills == 1 and list(run.scores) == ["recall", "f1", "exact_match", "likelihood"]


def test_each_metric_takes_the_answer_that_is_best_for_it(questions):
    class Fixed(Reader):
        def _reply(self, prompt):
            return " Old river men, small or not"

        def loglikelihood(self, requests):
            return [(0.0 if "river" in request.args[1] else -50.0, False) for request in requests]

    run, _ = scored(Fixed(), load("own_questions", questions))
    assert run.samples[0].metrics == {"recall": 0.75, "f1": 0.6, "exact_match": 0, "likelihood": 1}
    assert rescored(run, run.task_version) == run


def test_the_target_length_makes_room_for_a_long_system_prompt_and_a_long_reply(questions):
    backend, task = stock_backend(), load("own_questions", questions)
    task.set_config("generation_kwargs", {"max_gen_toks": 300}, update=True)
    asking = {"apply_chat_template": True, "chat_template": backend.apply_chat_template}
    task.build_all_requests(system_instruction=prose(50), **asking)
    request = task.instances[0]
    assert 0 <= request.doc["context_length"] - len(backend.tok_encode(request.args[0])) - 300 < 50
    assert task.eval_docs[0]["context_length"] == request.doc["context_length"]
