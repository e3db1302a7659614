import codecs
import gzip
import json
import zipfile

import numpy
import pandas
import pytest

from dope_bench.errors import DopeError
from dope_bench.files import files_under, read_prose, read_records, read_text, write_atomic

FOREIGN_NAMES = {
    "Иван Петров": "cp1251",
    "王小明": "gbk",
    "Łukasz Żółć": "cp1250",
    "José Müller": "mac_roman",
}
WESTERN = "The café’s “crème brûlée” costs €5 — naïve!\nUn «\xa0été\xa0».\n"
CHINESE = "从前有一座山，山里有一座庙。\n庙里有一个老和尚。\n"


def saved(tmp_path, content, name="file.txt"):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_every_saved_form_reads_alike(tmp_path, encoding, end):
    assert read_text(saved(tmp_path, WESTERN.replace("\n", end).encode(encoding))) == WESTERN


@pytest.mark.parametrize("content", [CHINESE.encode(), codecs.BOM_UTF16_BE + CHINESE.encode("utf-16-be")])
def test_chinese(tmp_path, content):
    assert read_text(saved(tmp_path, content)) == CHINESE


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", ["", "€5", "£3 – £4", "Hääyö pää", "Ã©", "# coding: cp1252\né", "±" * 5000])
def test_unicode_is_never_read_as_other_text(tmp_path, text, encoding):
    assert read_text(saved(tmp_path, text.encode(encoding))) == text


@pytest.mark.parametrize(
    "text",
    ["é", "Größe", "João não é órfão", "a,b\n£5,£6\n", "Prix: 5 € – 10 €", "Hän söi päivällä leipää. " * 200],
)
def test_a_short_windows_file_is_read_with_a_warning(tmp_path, caplog, text):
    assert read_text(saved(tmp_path, text.encode("cp1252"))) == text
    assert "Windows-1252" in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        CHINESE.encode("gbk"),
        "こんにちは世界".encode("shift_jis"),
        "Привет, мир".encode("cp1251"),
        "żółty książka".encode("cp1250"),
        "The ship’s name is Orvane.".encode("mac_roman"),
        "The café is open. ".encode() + "The café is shut.".encode("cp1252"),
        *(f"{'Plain English. ' * 50}{name}".encode(page) for name, page in FOREIGN_NAMES.items()),
        codecs.BOM_UTF8 + b"hello \xe9",
        CHINESE.encode()[:-2],
        WESTERN.encode("utf-16")[:-1],
        WESTERN.encode("utf-16-le"),
        b"PK\x03\x04",
    ],
)
def test_an_unknown_encoding_is_refused(tmp_path, content):
    with pytest.raises(DopeError, match=r"file\.txt.*UTF-8"):
        read_text(saved(tmp_path, content))


def test_missing_and_oversized_files(tmp_path, monkeypatch):
    with pytest.raises(DopeError, match="Could not read .*absent"):
        read_text(tmp_path / "absent")
    monkeypatch.setattr("dope_bench.files.MAX_FILE_BYTES", 10)
    assert read_text(saved(tmp_path, "0123456789")) == "0123456789"
    with pytest.raises(DopeError, match="over the limit"):
        read_text(saved(tmp_path, "0123456789!"))


@pytest.mark.parametrize(
    "content",
    [
        '{"lead_in": "a\u2028b"}\n{"lead_in": 2}',
        '\n\n{"Lead-In": "a\u2028b"}\r\n  \r\n{" LEAD IN ": 2}\n\n',
        '[\n {\n  "leadIn": "a\u2028b"\n },\n {"lead_in": 2}\n]',
    ],
)
def test_records_in_any_layout(tmp_path, content):
    assert [row for _, row in read_records(saved(tmp_path, content))] == [
        {"lead_in": "a\u2028b"},
        {"lead_in": 2},
    ]


@pytest.mark.parametrize(
    ("third_line", "cause"),
    [('{"a": 1,}', "not valid JSON"), ('"text"', "expected a JSON object"), ('{"a": 1, "A": 2}', "twice")],
)
def test_a_bad_record_is_named_by_line(tmp_path, third_line, cause):
    with pytest.raises(DopeError, match=f"line 3: .*{cause}"):
        list(read_records(saved(tmp_path, '{"a": 1}\n\n' + third_line)))


def test_files_come_sorted_without_hidden_ones(tmp_path):
    for name in ("b.txt", "C.TXT", "a/z.txt", "._b.txt", ".git/x.txt", "__MACOSX/b.txt", "d.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert [path.name for path in files_under(tmp_path, (".txt",))] == ["z.txt", "b.txt", "C.TXT"]


def test_tables_and_archives_read_alike(tmp_path):
    rows = [
        {
            "document": 'She said "café";\nthen, she left.',
            "question": "Who?",
            "answers": ["Ada", "Ms O'Neil"],
        },
        {"document": "A whole book. " * 10_000, "question": "007", "answers": ["Bo"]},
    ]
    frame = pandas.DataFrame(rows)
    frame.to_parquet(tmp_path / "q.parquet")
    frame.to_csv(tmp_path / "indexed.csv")
    frame.to_csv(tmp_path / "q.csv.xz")
    frame.to_csv(tmp_path / "q.tsv", sep="\t")
    frame.to_csv(tmp_path / "excel.csv", sep=";", index=False, encoding="utf-8-sig")
    frame.assign(answers=frame.answers.map(numpy.array)).to_csv(tmp_path / "numpy.csv")
    frame.to_json(tmp_path / "q.jsonl.gz", orient="records", lines=True)
    saved(tmp_path, "sep=;\nOur questions, 2026;;\n\n" + frame.to_csv(sep=";"), "titled.csv")
    with zipfile.ZipFile(tmp_path / "q.zip", "w") as archive:
        archive.write(tmp_path / "q.tsv", "data/q.tsv")
        archive.writestr("__MACOSX/data/._q.tsv", "")
    assert [path.name for path in tmp_path.iterdir() if [row for _, row in read_records(path)] != rows] == []


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("q.csv", 'document,question,answers\n"One\ntwo",Who?,Bo\nA, b,Who?,Bo', "line 4: a cell stands"),
        ("q.csv", 'document,question,answers\n"Cut off,Who?,Bo', "line 2: not a valid table"),
        ("q.csv", "It was Bo.,Who?,Bo", "no line that names its columns"),
        ("q.jsonl.gz", gzip.compress(b"{}" * 99, mtime=0)[:-12], "file is whole"),
        ("q.zip", "no archive", "file is whole"),
        ("q.parquet", "version https://git-lfs", "git lfs pull"),
    ],
)
def test_a_damaged_table_or_archive_is_refused(tmp_path, name, content, message):
    with pytest.raises(DopeError, match=message):
        list(read_records(saved(tmp_path, content, name)))


def test_an_archive_of_several_files_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "q.zip", "w") as archive:
        archive.writestr("a.jsonl", "{}")
        archive.writestr("b.jsonl", "{}")
    with pytest.raises(DopeError, match="holds 2 files"):
        read_text(tmp_path / "q.zip")


FIRST, SECOND = 'She said "café".\nThen she left.', "Rain fell."
PROSE = f"{FIRST}\n\n{SECOND}"
LINES = "".join(json.dumps({"id": n, "text": text}) + "\n" for n, text in enumerate([FIRST, None, SECOND]))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", json.dumps({"Text": PROSE}, indent=2)),
        ("a.json", json.dumps({"essays": [FIRST, SECOND]})),
        ("a.json", json.dumps([{"title": "x", "content": FIRST}, {}, {"title": "y", "content": SECOND}])),
        ("a.json", json.dumps(PROSE)),
        ("a.jsonl", LINES),
        ("a.csv", 'id,text\n1,"She said ""café"".\nThen she left."\n2,Rain fell.'),
    ],
)
def test_prose_is_the_text_in_json_or_a_table(tmp_path, name, content):
    assert read_prose(saved(tmp_path, content, name)) == PROSE


@pytest.mark.parametrize("text", ["[1] A note.", '"All of it is a quotation."', "{so} it goes"])
def test_prose_that_opens_as_json_does_is_left_alone(tmp_path, text):
    assert read_prose(saved(tmp_path, text)) == text


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"a1": "b2", "c3": "d4"}', "which of its fields is the text"), (LINES[:-9], "line 3: not valid JSON")],
)
def test_json_with_no_text_and_broken_json_are_not_prose(tmp_path, text, message):
    with pytest.raises(DopeError, match=message):
        read_prose(saved(tmp_path, text))


def test_a_table_with_an_index_and_one_column(tmp_path):
    (path := tmp_path / "frame.tsv").write_text("\ttext\n0\tFirst, here.\n1\tSecond one.\n")
    assert read_prose(path) == "First, here.\n\nSecond one."


def test_a_failed_write_keeps_the_file_as_it_was(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "kept").write_text("before")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(DopeError, match="No space left"):
        write_atomic(path, "after")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("kept", "before")]
