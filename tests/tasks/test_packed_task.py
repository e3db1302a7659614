import pytest
import torch
from lm_eval import evaluate

from tests.tasks.support import load
from tests.tasks.test_tasks import Copier, stock_backend


@pytest.mark.parametrize("chat", [False, True])
@pytest.mark.parametrize("style", ["bytes", "pieces"])
def test_likelihood_is_the_geometric_mean_of_the_answers_probabilities(metadata, style, chat):
    backend = stock_backend(style)
    task = load(
        "nih_packed_noisy_1k", metadata | {"tokenizer": backend.tokenizer, "depths": 2, "haystacks": 1}
    )
    task.set_config("generation_kwargs", {"max_gen_toks": 2}, update=True)
    run = evaluate(backend, {"tasks": {task.task_name: task}}, apply_chat_template=chat, bootstrap_iters=0)
    for sample in run["samples"]["nih_packed_noisy_1k"]:
        prompt, doc = sample["arguments"][0][0], sample["doc"]
        assert prompt.endswith(doc["lead_in"]) and ("<|im_start|>assistant" in prompt) == chat
        start, ids = len(backend.tok_encode(prompt)), backend.tok_encode(f"{prompt} {doc['answer']}")
        with torch.no_grad():
            steps = backend.model(torch.tensor([ids])).logits[0, start - 1 : -1].log_softmax(-1)
        expected = steps[range(len(steps)), ids[start:]].mean().exp().item()
        assert sample["likelihood"] == pytest.approx(expected, rel=1e-4)


def test_without_likelihood_a_backend_that_only_generates_will_do(metadata):
    task = load("nih_packed_2k", metadata | {"likelihood": False, "haystacks": 2})
    scores = evaluate(Copier(), {"tasks": {task.task_name: task}}, bootstrap_iters=0)["results"][
        task.task_name
    ]
    assert scores["recall,none"] == scores["exact_match,none"] == 1 and scores["sample_len"] == 20
    assert not any("likelihood" in name for name in scores)


def test_only_a_users_needles_are_scored_otherwise_than_in_earlier_versions(metadata, tmp_path):
    (path := tmp_path / "n.jsonl").write_text('{"needle": "It is red.", "question": "Hue?", "answer": "Red"}')
    own = {"needles": str(path), "depths": 1, "haystacks": 1}
    for name in ("nih_packed_2k", "nih_original_2k"):
        tasks = (load(name, metadata | more) for more in ({}, own))
        assert [task.config.metadata["scores_as"] for task in tasks] == [[1, 2], []]
