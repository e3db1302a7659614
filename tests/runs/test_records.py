import json
from dataclasses import replace
from pathlib import Path

import pytest

from dope_bench.errors import DopeError
from dope_bench.methods.settings import Settings
from dope_bench.runs.labels import label_for, model_name, public
from dope_bench.runs.records import load_runs, read_run, write_run
from tests.report.runs import MODEL, make_run, packed_run, save, with_other_prompts


def test_a_run_survives_the_round_trip(tmp_path):
    run = make_run("dope_all", 0.25, reply="é\ud800\x00\n\u2028", heads=("L5H11",), notes={"tuned": True})
    assert read_run(write_run(tmp_path, run)) == run


def test_a_rerun_changes_only_the_lines_that_moved(tmp_path):
    before = write_run(tmp_path, make_run()).read_text().splitlines()
    changed = make_run(score=lambda needle, depth, length: (needle, depth) != (3, 56))
    after = write_run(tmp_path, changed).read_text().splitlines()
    assert len(list(tmp_path.rglob("*.json"))) == 1
    (moved,) = [line for line, old in zip(after, before, strict=True) if line != old]
    assert "n3/2048/56" in moved


def test_names_cannot_leave_the_folder_or_collide(tmp_path):
    runs = [make_run(label=label, task="../../up") for label in ("../a", "..\\a", "A", "a")]
    paths = [write_run(tmp_path / "out", run) for run in [*runs, replace(runs[0], split="dev")]]
    assert all(path.resolve().is_relative_to(tmp_path / "out") for path in paths)
    assert len({str(path).lower() for path in paths}) == 5


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_on_windows_reads_the_same(tmp_path, encoding):
    path = write_run(tmp_path, make_run())
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert load_runs([tmp_path]) == [make_run()]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:900], "not valid JSON"),
        (lambda text: "", "not valid JSON"),
        (lambda text: "[]", "states no format"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "Upgrade"),
        (lambda text: text.replace('"recall": 1.0', '"recall": "high"', 1), r"samples\.0\.metrics"),
        (lambda text: text.replace('"recall": 1.0', '"recall": NaN', 1), "finite"),
        (lambda text: text.replace('"recall": 1.0', "", 1), "recall is missing"),
        (lambda text: text.replace("n0/2048/11", "n0/2048/0"), "twice"),
        (lambda text: json.dumps(json.loads(text) | {"samples": []}), "recall is missing"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, damage, message):
    path = write_run(tmp_path, make_run())
    path.write_text(damage(path.read_text()))
    with pytest.raises(DopeError, match=message) as caught:
        load_runs([tmp_path])
    assert path.name in str(caught.value)


def test_shards_and_copies_merge_into_the_whole_run(tmp_path):
    whole = make_run(score=lambda needle, depth, length: needle / 10)
    save(tmp_path / "a", replace(whole, samples=whole.samples[:60]), make_run("pi"))
    save(tmp_path / "deep" / "b", replace(whole, samples=whole.samples[40:]), make_run("pi"))
    (tmp_path / "deep" / "loop").symlink_to(tmp_path)
    (tmp_path / "config.json").write_text("not ours")
    assert load_runs([tmp_path, tmp_path / "a"]) == [whole, make_run("pi")]


def test_a_merged_run_names_the_processors_of_all_its_parts(tmp_path):
    whole = make_run()
    save(tmp_path / "a", replace(whole, samples=whole.samples[:30], processors=("one",)))
    save(tmp_path / "b", replace(whole, samples=whole.samples[30:60], processors=("another",)))
    assert load_runs(tmp_path)[0].processors == ("another", "one")
    save(tmp_path / "c", replace(whole, samples=whole.samples[60:]))
    assert load_runs(tmp_path)[0].processors == ("another", "one", "unknown")


def test_hidden_folders_are_skipped_but_for_those_that_lm_eval_names_after_a_relative_path(tmp_path):
    from lm_eval.utils import sanitize_model_name

    for method, folder in {"pi": "./tuned", "dca": "../models/tuned", "yarn": ".ipynb_checkpoints"}.items():
        save(tmp_path / sanitize_model_name(folder), make_run(method))
    assert sorted(run.label for run in load_runs([tmp_path])) == ["dca", "pi"]


def test_a_packed_run_grows_by_haystacks_and_keeps_its_likelihoods(tmp_path):
    first, more = packed_run(haystacks=2, total=20), packed_run(likelihood=None, haystacks=3, total=30)
    (run,) = load_runs([save(tmp_path / "a", more), save(tmp_path / "b", first)])
    assert (run.size, run.total, run.answers, run.notes) == (30, 30, more.answers, {})
    assert ["likelihood" in sample.metrics for sample in run.samples] == [True] * 20 + [False] * 10


def test_needles_of_another_language_that_0_1_scored_are_scored_again(tmp_path):
    refusal = make_run(score=0.33, needles=1, reply="いいえ、ありません", answers={"n0": "あおいねこ"})
    refusal = replace(refusal, task_version="1")
    (run,) = load_runs(
        [save(tmp_path, replace(refusal, package_version="0.1.0", options={"needles": "ja.jsonl"}))]
    )
    assert run.score == 0


def test_the_runs_of_each_release_keep_their_names_and_bytes(tmp_path):
    root = Path(__file__).parents[2]
    stored = [*root.glob("tests/released/*/*/*/*.run.json"), *root.glob("results/*/*.run.json")]
    assert stored
    for path in stored:
        written = write_run(tmp_path / str(stored.index(path)), read_run(path))
        assert (written.name, written.read_text()) == (path.name, path.read_text())


def test_runs_that_disagree_are_not_mixed(tmp_path):
    old, new = save(tmp_path / "old", make_run()), save(tmp_path / "new", make_run(score=0.5, needles=1))
    (run,) = load_runs([old, new])
    assert (run.size, run.score) == (10, 0.5)
    assert "1.000 on 100 documents" in run.notes["rerun"]


@pytest.mark.parametrize(
    "other",
    [
        make_run(model=replace(MODEL, id="weights-2")),
        make_run(split="dev"),
        make_run(options={"depths": [0]}),
        with_other_prompts(make_run()),
    ],
)
def test_different_experiments_stay_two_runs(tmp_path, other):
    assert len(load_runs([save(tmp_path / "a", make_run()), save(tmp_path / "b", other)])) == 2


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("Qwen/Qwen2.5-Math-7B", "Qwen/Qwen2.5-Math-7B"),
        ("/home/someone/models/tuned/", "tuned"),
        ("../tuned", "tuned"),
        ("~/tuned", "tuned"),
        ("C:\\Users\\someone\\tuned", "tuned"),
        ("/home/someone/hub/models--Qwen--Qwen2.5-Math-7B/snapshots/b101308", "Qwen/Qwen2.5-Math-7B"),
    ],
)
def test_a_model_name_holds_no_path(source, name):
    assert model_name(source) == name


def test_paths_and_credentials_are_left_out():
    given = {
        "needles": "/home/me/n.jsonl",
        "api_key": "k",
        "token": "t",
        "base_url": "u",
        "add_bos_token": True,
    }
    assert public(given) == {"needles": "n.jsonl", "add_bos_token": True}


@pytest.mark.parametrize(
    ("settings", "label"),
    [
        ({}, "dope_all"),
        ({"method": "rope", "num_heads": 3}, "rope"),
        ({"method": "pi", "target_length": 262144}, "pi (T=256k)"),
        ({"order": "random", "entropy": 8}, "dope_all (random heads)"),
        ({"heads": "L5H11+L1H2"}, "dope_all (L5H11+L1H2)"),
        ({"method": "self_extend"}, "self_extend"),
        ({"method": "rerope", "leak": 4, "logit_scale": "logn"}, "rerope (leak=4.0, logit_scale=logn)"),
        ({"base": "self_extend", "window": 512}, "dope_all (on self_extend, window=512)"),
        ({"quantile": 0.1}, "dope_all (quantile=0.1)"),
        ({"num_heads": 1, "entropy": 8, "criterion": "pre_ntk_key"}, "dope_all (pre_ntk_key, r=8, 1 head)"),
    ],
)
def test_a_label_holds_what_was_changed_and_matters(settings, label):
    assert label_for(Settings.parse(settings).relevant()) == label
