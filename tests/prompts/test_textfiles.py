import codecs

import pytest

from dope_bench import files as textfiles
from dope_bench.errors import DopeError
from dope_bench.files import files_under, read_records, read_text

WESTERN = "The café’s “crème brûlée” costs €5 — naïve!\nUn «\xa0été\xa0».\n"
CHINESE = "从前有一座山，山里有一座庙。\n庙里有一个老和尚。\n"


def saved(tmp_path, content):
    path = tmp_path / "file.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_saved_form_reads_alike(tmp_path, encoding, end):
    assert read_text(saved(tmp_path, WESTERN.replace("\n", end).encode(encoding))) == WESTERN


@pytest.mark.parametrize("content", [CHINESE.encode(), codecs.BOM_UTF16_BE + CHINESE.encode("utf-16-be")])
def test_chinese(tmp_path, content):
    assert read_text(saved(tmp_path, content)) == CHINESE


@pytest.mark.parametrize(
    "second_line",
    [
        CHINESE.encode("gbk"),
        "こんにちは世界".encode("shift_jis"),
        "表シェギ".encode("shift_jis"),
        "Привет, мир".encode("cp1251"),
        "it’s so".encode("mac_roman"),
        "żółty książka".encode("cp1250"),
        "café ".encode() + "café".encode("cp1252"),
        "好".encode() + "好".encode()[:2],
        b"PK\x03\x04",
    ],
)
def test_an_unknown_encoding_is_refused_with_its_line(tmp_path, second_line):
    with pytest.raises(DopeError, match=r"file\.txt, line 2: .*UTF-8"):
        read_text(saved(tmp_path, b"First line.\n" + second_line))


def test_missing_and_oversized_files(tmp_path, monkeypatch):
    with pytest.raises(DopeError, match="Could not read .*absent"):
        read_text(tmp_path / "absent")
    monkeypatch.setattr(textfiles, "MAX_FILE_BYTES", 10)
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
