"""Prose that was saved as JSON."""

import json

import pytest

from dope_bench.errors import DopeError
from dope_bench.prompts.calibration import calibration_tokens
from dope_bench.prompts.haystack import read_haystack
from tests.prompts.support import tokenizer

FIRST, SECOND = 'She said "café".\nThen she left.', "Rain fell."
PROSE = 'She said "café". Then she left. Rain fell.'
LINES = "".join(json.dumps({"id": n, "text": text}) + "\n" for n, text in enumerate([FIRST, SECOND]))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.json", json.dumps({"text": f"{FIRST} {SECOND}"})),
        ("a.txt", json.dumps({"Text": f"{FIRST} {SECOND}"}, indent=2)),
        ("a.json", json.dumps({"essays": [FIRST, SECOND]})),
        ("a.json", json.dumps([{"title": "x", "content": FIRST}, {"title": "y", "content": SECOND}])),
        ("a.json", json.dumps(f"{FIRST} {SECOND}")),
        ("a.jsonl", LINES),
    ],
)
def test_a_haystack_is_the_text_in_the_json(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    assert read_haystack(str(tmp_path / name)) == read_haystack(str(tmp_path)) == PROSE


@pytest.mark.parametrize("text", ["[1] A note.", '"All of it is a quotation."', "{so} it goes"])
def test_prose_that_opens_as_json_does_is_left_alone(tmp_path, caplog, text):
    (tmp_path / "a.txt").write_text(text)
    (tmp_path / "metadata.json").write_text('{"text": "Not this."}')
    assert read_haystack(str(tmp_path)) == text and not caplog.text


@pytest.mark.parametrize("text", [LINES[:-9], '[{"text": "Two\nlines."}]'], ids=["cut off", "raw line end"])
def test_broken_json_in_a_text_file_is_refused(tmp_path, text):
    (path := tmp_path / "essays.txt").write_text(text)
    with pytest.raises(DopeError, match="not valid JSON"):
        read_haystack(str(path))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a1": "b2", "c3": "d4"}', "which of its fields is the text"),
        ('{"text": "Cut o', "line 1: not valid JSON"),
        ('// exported\n{"text": "A ferry."}', "line 1: not valid JSON"),
    ],
)
def test_json_with_no_text_and_broken_json_are_refused(tmp_path, text, message):
    (path := tmp_path / "a.json").write_text(text)
    with pytest.raises(DopeError, match=message):
        read_haystack(str(path))


def test_a_table_gives_its_column_of_text(tmp_path):
    (path := tmp_path / "a.csv").write_text('id,text\n1,"She said ""café"".\nThen she left."\n2,Rain fell.')
    assert read_haystack(str(path)) == PROSE


def test_a_calibration_file_is_read_in_the_same_way(tmp_path):
    (tmp_path / "a.jsonl").write_text(LINES)
    (tmp_path / "a.txt").write_text(f"{FIRST}\n\n{SECOND}")
    saved, plain = (calibration_tokens(str(tmp_path / n), tokenizer(), 64) for n in ("a.jsonl", "a.txt"))
    assert saved == plain


def test_an_empty_record_does_not_turn_the_others_into_raw_json(tmp_path):
    (path := tmp_path / "essays.jsonl").write_text('{"text": null}\n{}\n{"id": 3, "text": "A ferry."}\n')
    assert read_haystack(str(path)) == "A ferry."
