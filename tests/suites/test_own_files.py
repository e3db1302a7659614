"""A user's file is known by its content, and not by its name."""

import json
from dataclasses import replace

import pytest

from dope_bench.report.boards import build_boards
from dope_bench.runs.records import load_runs, write_run
from dope_bench.suites.runner import stored_runs
from tests.prompts.support import prose, write_lines
from tests.suites.test_compare import shown


def ask(bench, numbers, output="out", name="questions.jsonl"):
    """`compare` on a document for each of `numbers`."""
    rows = [{"document": prose(8, n), "question": f"Which is {n}?", "answers": "a b"} for n in numbers]
    flags = ["--methods", "rope,pi", "--gen_kwargs", "max_gen_toks=2", "--output", str(bench.folder / output)]
    return bench.call(
        ["compare", str(bench.model), "--questions", str(write_lines(bench.folder / name, rows)), *flags]
    )


def tables(*folders):
    """The numbers that each table was asked, with its count of rows."""
    return sorted(
        ("".join(board.first.question(s)[-2] for s in board.first.samples), len(board.rows))
        for board in build_boards(load_runs(folders))
    )


def forget_hashes(folder):
    for run in stored_runs(folder):
        content = json.loads((path := folder / run.source).read_text())
        path.write_text(json.dumps({key: value for key, value in content.items() if key != "files"}))


@pytest.mark.parametrize(("second", "hashed"), [("out", True), ("out", False), ("other", True)])
def test_two_files_of_one_name_get_a_table_each(bench, stub, second, hashed):
    assert ask(bench, [1, 2, 3]) == 0, bench.err
    if not hashed:
        forget_hashes(bench.folder / "out")
    assert ask(bench, [1, 2, 4], second) == 0, bench.err
    assert tables(bench.folder) == [("123", 2), ("124", 2)]
    assert ask(bench, [1, 2, 3]) == 0 and bench.calls == []
    assert len(list(bench.folder.glob("*/own_questions/*.json"))) == 4


def test_one_file_under_two_names_is_one_table(bench, stub):
    assert ask(bench, [1, 2]) == ask(bench, [1, 2], name="copy.jsonl") == 0, bench.err
    assert bench.calls == [] and tables(bench.folder / "out") == [("12", 2)]


@pytest.mark.parametrize("hashed", [True, False], ids=["hashed", "stored with no hash"])
def test_ctrl_c_shows_only_the_rows_of_this_file(bench, stub, asked, hashed):
    assert ask(bench, [1, 2, 3]) == 0
    if not hashed:
        forget_hashes(bench.folder / "out")
    asked.stop = len(asked) + 3
    assert ask(bench, [4, 5, 6]) == 130
    assert shown(bench) == [("own_questions", "pi", 1), ("own_questions", "rope", 1)]
    assert list(bench.boards[0].first.questions.values()) == ["Which is 4?"]
    assert tables(bench.folder / "out") == [("123", 2), ("4", 2)]


def test_needles_with_another_answer_are_not_merged_or_gated_as_the_same(bench, stub):
    for folder, answer in (("a", "red fox"), ("b", "red fox cub")):
        needle = {"needle": "The code is red fox cub.", "question": "What?", "answer": answer}
        path = write_lines(bench.folder / "needles.jsonl", [needle | {"lead_in": "The code is"}])
        flags = ("--metadata", f"needles={path}")
        [run] = bench.run("tasks: [nih_original_1k]\nmethods: [rope]", *flags, output=folder).values()
        right = tuple(replace(sample, metrics={"recall": 1.0}) for sample in run.samples)
        write_run(bench.folder / folder, replace(run, samples=right))
    assert len(build_boards(load_runs([bench.folder / "a", bench.folder / "b"]))) == 2
    assert bench.call(["check", str(bench.folder / "a"), "--baseline", str(bench.folder / "b")]) == 2
    assert "other content in its needles file" in bench.out
