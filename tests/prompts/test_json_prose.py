"""Prose that was saved as JSON."""

import json

import pytest

from dope_bench._errors import DopeError
from dope_bench._prompts.calibration import calibration_tokens
from dope_bench._prompts.nih.haystack import read_haystack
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
def test_broken_json_in_a_text_file_is_not_used_in_silence(tmp_path, caplog, text):
    (path := tmp_path / "essays.txt").write_text(text)
    read_haystack(str(path))
    assert "not valid JSON" in caplog.text and "read as plain text" in caplog.text


def test_json_with_no_text_is_used_under_a_warning_and_broken_json_is_refused(tmp_path, caplog):
    (path := tmp_path / "a.json").write_text('{"a1": "b2", "c3": "d4"}')
    assert read_haystack(str(path)) == path.read_text() and "the JSON itself is used" in caplog.text
    path.write_text('{"text": "Cut o')
    with pytest.raises(DopeError, match="line 1: not valid JSON"):
        read_haystack(str(path))


def test_a_calibration_file_is_read_in_the_same_way(tmp_path):
    (tmp_path / "a.jsonl").write_text(LINES)
    (tmp_path / "a.txt").write_text(f"{FIRST}\n\n{SECOND}")
    saved, plain = (calibration_tokens(str(tmp_path / n), tokenizer(), 64) for n in ("a.jsonl", "a.txt"))
    assert saved == plain


def test_an_empty_record_does_not_turn_the_others_into_raw_json(tmp_path):
    (path := tmp_path / "essays.jsonl").write_text('{"text": null}\n{}\n{"id": 3, "text": "A ferry."}\n')
    assert read_haystack(str(path)) == "A ferry."


def test_a_json_file_that_begins_with_something_else_gets_a_warning(tmp_path, caplog):
    (path := tmp_path / "essays.json").write_text('// exported\n{"text": "A ferry."}')
    read_haystack(str(path))
    assert "the JSON itself is used" in caplog.text
