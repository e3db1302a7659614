"""A noisy run records its token, and runs that recorded none keep the one that they used."""

import json
from dataclasses import replace

import pytest

from dope_bench.report.boards import build_boards
from dope_bench.runs.records import load_runs
from dope_bench.runs.results import runs_from_results
from tests.prompts.support import prose, tokenizer
from tests.report.runs import REAL_RUNS, cli, packed_run, save, without_samples
from tests.tiny import tiny_model

INERT = {"token": "<|im_start|>", "share": 0.004, "plain_share": 0.006, "inert": True, "better": "<|end|>"}
REAL = {"token": "<|end|>", "share": 0.286, "plain_share": 0.006, "inert": False, "version_1": "<|im_start|>"}


@pytest.fixture
def run_suite(tmp_path, monkeypatch):
    """Runs two short noisy documents on a model, and gives the exit code."""
    monkeypatch.setenv("DOPE_BENCH_CACHE", str(tmp_path / "cache"))
    (tmp_path / "hay.txt").write_text(prose(200))
    suite = {"tasks": ["nih_noisy_1k"], "methods": ["rope"], "limit": 2, "gen_kwargs": {"max_gen_toks": 2}}
    suite["metadata"] = {"length": 448, "haystack": str(tmp_path / "hay.txt")}
    (path := tmp_path / "suite.yaml").write_text(json.dumps(suite))
    return lambda model, output, *flags: cli(
        "run", path, "--model_args", f"pretrained={model}", "--output", tmp_path / output, *flags
    )


@pytest.mark.parametrize(
    ("sinks", "said", "unsaid"),
    [
        (INERT, "no sinks for this model", "no clear effect on"),
        (REAL, "28.6%", "no sinks"),
        ({"token": "<s>"}, "was not measured", "no sinks"),
    ],
)
def test_the_report_tells_inert_tokens_from_harmless_sinks(tmp_path, capsys, sinks, said, unsaid):
    assert cli("report", save(tmp_path, packed_run("pi"), packed_run("pi", noisy=True, sinks=sinks))) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert said in text and unsaid not in text and f"sink_token={sinks['token']}" in text


@pytest.mark.parametrize("older", [INERT, {}], ids=["recorded", "not recorded"])
def test_two_tokens_share_no_file_or_table_even_with_no_prompts_to_go_by(tmp_path, older):
    old, new = (without_samples(packed_run("pi", noisy=True, sinks=sinks)) for sinks in (older, REAL))
    boards = build_boards(load_runs(save(tmp_path, old, new)))
    assert len(boards) == 2 and "the sink token" in boards[1].apart


def test_a_real_run_that_recorded_no_token_is_known_to_have_had_no_sinks():
    [run] = load_runs(REAL_RUNS / "nih_packed_noisy_12k")
    assert run.sinks == {"token": "<|im_start|>", "inert": True, "better": "<|endoftext|>"}


def test_a_model_with_no_sink_at_all_runs_and_every_output_says_so(
    tmp_path, run_suite, tiny_llama_dir, capsys
):
    assert run_suite(tiny_llama_dir, "out") == 0
    assert cli("report", tmp_path / "out", "--output", tmp_path) == 0
    texts = {
        name: (tmp_path / name).read_text() for name in ("index.html", "leaderboard.md", "leaderboard.tex")
    }
    texts["terminal"] = capsys.readouterr().out
    assert [name for name, text in texts.items() if "This model has no sink" not in text] == []


def test_any_backend_records_the_token_with_no_samples():
    names, metadata = (
        ["nih_noisy_1k", "nih_original_1k"],
        {"sink_token": "<e>", "version_1_sink_token": "<s>"},
    )
    results = {
        "configs": {name: {"metadata": metadata} for name in names},
        "results": {name: {"recall,none": 1} for name in names},
    }
    noisy, clean = runs_from_results(results)
    assert (noisy.sinks, clean.sinks) == ({"token": "<e>", "version_1": "<s>"}, {})
    assert noisy.options == clean.options


def test_an_old_folder_or_baseline_says_how_to_keep_it(tmp_path, run_suite, capsys):
    """The model's BOS is a chat marker, as SmolLM2's is."""
    tiny_model(vocab_size=900).save_pretrained(model := tmp_path / "model")
    tokenizer("no_bos").save_pretrained(model)
    config = json.loads((path := model / "tokenizer_config.json").read_text())
    path.write_text(json.dumps(config | {"bos_token": "<|im_start|>"}))
    keep = '{"sink_token": "<|im_start|>"}'

    def printed():
        return " ".join("".join(capsys.readouterr()).split())

    assert run_suite(model, "old", "--metadata", keep) == 0
    [run] = load_runs(tmp_path / "old")
    for folder in ("old", "baseline"):
        save(tmp_path / folder, replace(run, sinks={}, task_version="1", scores_as=()))

    assert run_suite(model, "old") == 2 and f"add --metadata '{keep}'" in printed()
    assert run_suite(model, "new") == 0
    assert cli("check", tmp_path / "new", "--baseline", tmp_path / "baseline") == 2
    assert f"To keep the baseline, add --metadata '{keep}'" in printed()

    assert run_suite(model, "old", "--metadata", keep) == 0
    assert len(list((tmp_path / "old").glob("*/*.run.json"))) == 1
    cli("check", tmp_path / "old", "--baseline", tmp_path / "baseline")
    assert "1 cannot fail" in printed()  # They are compared, but a random model scores 0.


def test_versions_that_score_alike_share_a_table():
    old, new = packed_run("pi"), packed_run("dca", task_version="91", scores_as=("90",))
    assert len(build_boards([old, new])) == 1 and len(build_boards([old, replace(new, scores_as=())])) == 2
