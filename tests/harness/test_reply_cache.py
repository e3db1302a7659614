"""`--use_cache` returns a reply only to the model, method and length that made it."""

import pickle
import sqlite3
from contextlib import closing

import pytest
import torch
from lm_eval.api.model import CachingLM, hash_args
from lm_eval.models.huggingface import HFLM

from dope_bench import DopeError, DopeLM
from dope_bench.models import fingerprint as computation
from tests.harness.scripted import scripted
from tests.harness.tools import STORY, generations, request, tiny_lm, tokens_fed
from tests.tiny import tiny_model, tiny_tokenizer

SETTINGS = {"heads": "L0H0", "target_length": 512}


def run(lm, database, requests=None, kind="generate_until"):
    """The results, and the number of tokens that went through the model."""
    with tokens_fed(lm) as fed:
        return getattr(CachingLM(lm, str(database)), kind)(requests or generations()), len(fed)


KINDS = [
    ("generate_until", generations()),
    ("loglikelihood", [request(STORY, " yes"), request(STORY, " no")]),
    ("loglikelihood_rolling", [request(STORY)]),
]


@pytest.mark.parametrize(("kind", "requests"), KINDS)
def test_a_second_run_computes_nothing_and_still_reports_its_heads(tmp_path, kind, requests):
    first, tokens = run(tiny_lm(**SETTINGS), tmp_path / "db", requests, kind)
    lm = tiny_lm(**SETTINGS)
    assert tokens > 0
    assert run(lm, tmp_path / "db", requests, kind) == (first, 0)
    assert lm.get_model_info()["dope"]["heads"] == {"task": ["L0H0"]}


@pytest.mark.parametrize(
    "change",
    [{"config": {"seed": 1}}, {"method": "dope_nope"}, {"heads": "L0H1"}, {"target_length": 1024}],
    ids=str,
)
def test_anything_else_misses(tmp_path, change):
    first, _ = run(tiny_lm(**SETTINGS), tmp_path / "db")
    wanted = tiny_lm(**SETTINGS | change).generate_until(generations())
    assert run(tiny_lm(**SETTINGS | change), tmp_path / "db")[0] == wanted != first
    assert run(tiny_lm(**SETTINGS), tmp_path / "db") == (first, 0)


def test_a_result_names_the_processor_that_computed_it_and_not_the_one_that_recalls_it(tmp_path, monkeypatch):
    def processors(prompts):
        run(lm := tiny_lm(**SETTINGS), tmp_path / "db", generations(prompts))
        return lm.get_model_info()["dope"]["processors"]["task"]

    (here,) = processors(["One"])
    assert torch.backends.cpu.get_cpu_capability() in here
    monkeypatch.setattr("dope_bench.harness.lm.processor_of", lambda _: "another")
    assert processors(["One"]) == [here]
    assert processors(["One", "Two"]) == sorted([here, "another"])


def test_a_new_release_hits(tmp_path, monkeypatch):
    first, _ = run(tiny_lm(**SETTINGS), tmp_path / "db")
    monkeypatch.setattr("dope_bench.harness.lm.__version__", "9.0")
    lm = tiny_lm(**SETTINGS, draft_tokens=0)
    assert run(lm, tmp_path / "db") == (first, 0)
    assert lm.get_model_info()["dope"]["version"] == "9.0"


LONGROPE = {"rope_type": "longrope", "short_factor": [1.0] * 8, "long_factor": [4.0] * 8}


@pytest.mark.parametrize(
    ("family", "config", "replies", "spectra"),
    [
        ("mistral", {"sliding_window": 256}, "0.1.0+window", "0.1.0+window"),
        ("mistral", {"sliding_window": 255}, "0.1.0", "0.1.0"),
        (
            "Phi3Config",
            {"rope_parameters": LONGROPE, "original_max_position_embeddings": 64},
            "0.1.0+longrope",
            "0.1.0",
        ),
    ],
)
def test_only_a_model_whose_computation_changed_leaves_its_old_keys(family, config, replies, spectra):
    architecture = tiny_lm(family, config, method="rope").engine.architecture
    assert (computation.of_replies(architecture), computation.of_spectra(architecture)) == (replies, spectra)


def test_one_prompt_under_two_context_lengths(tmp_path):
    lm = tiny_lm(method="pi")
    replies = [run(lm, tmp_path / "db", generations(doc={"context_length": n}))[0] for n in (512, 2048)]
    assert replies[0] != replies[1]


def test_a_model_object_that_was_trained_in_between_misses(tmp_path):
    lm = tiny_lm(**SETTINGS)
    run(lm, tmp_path / "db")
    lm.model.lm_head.weight.data[7, 7] += 1
    assert run(lm, tmp_path / "db")[1] > 0


def test_a_file_shared_with_hf_serves_neither_the_others_replies(tmp_path):
    stock = HFLM(tiny_model(), tokenizer=tiny_tokenizer())
    ours, theirs = tiny_lm(**SETTINGS).generate_until(generations()), stock.generate_until(generations())
    assert run(tiny_lm(**SETTINGS), tmp_path / "a")[0] == ours != theirs
    assert run(stock, tmp_path / "a")[0] == theirs
    run(stock, tmp_path / "b")
    assert run(tiny_lm(**SETTINGS), tmp_path / "b")[0] == ours


def test_a_killed_run_keeps_what_it_finished(tmp_path):
    wanted, whole = run(tiny_lm(batch_size=2, **SETTINGS), tmp_path / "other")
    lm, steps = tiny_lm(batch_size=2, **SETTINGS), []

    def kill(*_):
        steps.append(1)
        if len(steps) > 14:
            raise KeyboardInterrupt

    lm.model.lm_head.register_forward_hook(kill)
    with pytest.raises(KeyboardInterrupt):
        run(lm, tmp_path / "db")
    replies, tokens = run(tiny_lm(**SETTINGS), tmp_path / "db")
    assert replies == wanted
    assert 0 < tokens <= whole - 2 * 12


def overwrite(database, kind, arguments, value):
    with closing(sqlite3.connect(database)) as connection, connection:
        key = f"%/{hash_args(kind, arguments)}"
        assert connection.execute("UPDATE unnamed SET value = ? WHERE key LIKE ?", [value, key]).rowcount


@pytest.mark.parametrize(("kind", "requests"), KINDS)
def test_a_damaged_value_is_computed_again_and_mended(tmp_path, kind, requests):
    lm = tiny_lm(**SETTINGS)
    first, _ = run(lm, tmp_path / "db", requests, kind)
    misshapen = [7, b"text", (-1.0,), ("a", "b"), (float("nan"), True), {}]
    for value in (bytes(40), b"", None, pickle.dumps("cut short")[:-4], *map(pickle.dumps, misshapen)):
        overwrite(tmp_path / "db", kind, requests[0].args, value)
        again, tokens = run(lm, tmp_path / "db", requests, kind)
        assert tokens > 0, value
        if kind == "generate_until":
            assert again == first
        else:
            torch.testing.assert_close(again, first, atol=1e-3, rtol=0)
        assert run(lm, tmp_path / "db", requests, kind) == (again, 0)


@pytest.mark.parametrize(
    ("kind", "value"), [("ending", bytes(20)), ("ending", pickle.dumps("stoop")), ("processor", bytes(20))]
)
def test_a_reply_whose_ending_or_processor_is_damaged_is_computed_again(tmp_path, kind, value):
    parts = scripted((":", "<think>", " Hm.", " Hm."))
    lm = DopeLM(**parts, method="rope", think_end_token="</think>", thinking_budget=4)

    def ending():
        [reply], tokens = run(lm, tmp_path / "db", generations(["Go:"]))
        return reply.ending, tokens > 0

    ending()
    overwrite(tmp_path / "db", kind, (), value)
    assert [ending(), ending()] == [("thinking", True), ("thinking", False)]


def test_samples_are_never_cached(tmp_path):
    requests = generations(temperature=1.0)
    run(tiny_lm(**SETTINGS), tmp_path / "db", requests)
    assert run(tiny_lm(**SETTINGS), tmp_path / "db", requests)[1] > 0


def test_a_full_disk_is_a_clear_error_and_keeps_what_was_stored(tmp_path):
    first, _ = run(tiny_lm(**SETTINGS), tmp_path / "db")
    cached = CachingLM(tiny_lm(**SETTINGS), str(tmp_path / "db"))
    cached.dbdict.conn.select_one("PRAGMA max_page_count = 1")  # SQLite reports this as it does a full disk.
    with pytest.raises(DopeError, match="disk is full"):
        cached.generate_until(generations([f"Number {n}" for n in range(200)], max_gen_toks=1))
    assert run(tiny_lm(**SETTINGS), tmp_path / "db") == (first, 0)
