"""Decoding the files that users bring, however their editor saved them."""

import codecs
import json
import logging
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jsonlines

from dope_bench._errors import DopeError

log = logging.getLogger(__name__)

MAX_FILE_BYTES = 256 * 2**20

JSON_SUFFIXES = (".json", ".jsonl")
_TEXT_KEYS = ("text", "content", "document", "context", "body")

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_BLANK = re.compile(r"\s*")
# In Western text, characters beyond ASCII stand alone or in short runs, and a symbol is not inside a word.
# Other code pages (GBK, Shift JIS, Cyrillic, Mac Roman) read as Windows-1252 break one of these rules.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0‘’“”–—…•«»]{4}|[A-Za-zà-ÿ][¢£¤¥¦§¨©ª¬¯³¶¸¹¼½¾¿ƒ†‡ˆ‰˜][a-z]|[a-z][À-ÖØ-ÞŠŒŽŸ]"
    r"|ƒ.ƒ"  # two katakana in Shift JIS
)
_UTF8_CHARACTER = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2\x80[\x80-\xbf]")  # accents and punctuation


def read_text(path: str | Path) -> str:
    """The file's text with `\\n` line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    path = Path(path).expanduser()
    text = _decode(read_bytes(path), path).replace("\ufeff", "").removesuffix("\x1a")
    text = re.sub(r"\r+\n|\r", "\n", text)
    if found := _CONTROL.search(text):
        raise DopeError(
            f"{path}, line {_line_of(text, found.start())}: control character {found.group()!r}, "
            "so this is not a text file. Save it as plain UTF-8 text."
        )
    return text


def read_prose(path: Path, named: bool = True) -> str:
    """The file's text, or if it is JSON that holds documents, theirs, with a blank line between them.

    Other JSON is used as it stands if the user `named` this very file, and left out if it lay in a folder.
    """
    text = read_text(path)
    try:
        is_json = text.lstrip().startswith(("{", "[", '"'))
        values = [value for _, value in _values(text, path)] if is_json else []
    except DopeError as error:
        if path.suffix.lower() in JSON_SUFFIXES:
            raise
        if re.match(r'[\s\[]*\{\s*"', text):
            log.warning("%s Until then it is read as plain text, with its keys and escapes.", error)
        return text  # Prose may begin with a bracket or a quotation.
    if path.suffix.lower() not in JSON_SUFFIXES and not any(isinstance(v, _Pairs | list) for v in values):
        return text
    if documents := _documents_in(values):
        return "\n\n".join(documents)
    if text.strip():
        log.warning(
            "%s is JSON with no text in it that can be told, so %s. If that is not meant, put each document "
            'under the key "text".',
            *(path, "the JSON itself is used" if named else "it is left out"),
        )
    return text if named else ""


def _documents_in(value: Any) -> list[str] | None:
    """A string; or those of a list's items; or of an object's text field, else its only one. Else None."""
    if isinstance(value, str):
        return [value]
    if value is None or (isinstance(value, _Pairs) and not value.pairs):
        return []
    if isinstance(value, _Pairs):
        fields = {key.strip().lower(): item for key, item in value.pairs}
        keys = [key for key in _TEXT_KEYS if key in fields] if len(fields) > 1 else list(fields)
        return _documents_in(fields[keys[0]]) if keys else None
    if not isinstance(value, list):
        return None
    parts = [_documents_in(item) for item in value]
    return None if None in parts else [document for part in parts for document in part or ()]


def read_bytes(path: Path) -> bytes:
    """The file's content, if it is within the size limit."""
    try:
        too_large = path.stat().st_size > MAX_FILE_BYTES
        with path.open("rb") as file:
            content = b"" if too_large else file.read(None if path.is_file() else MAX_FILE_BYTES + 1)
    except OSError as error:
        raise DopeError(f"Could not read {path}: {error.strerror or error}. Check the path.") from error
    if too_large or len(content) > MAX_FILE_BYTES:
        raise DopeError(
            f"{path} is over the limit of {MAX_FILE_BYTES // 2**20} MiB a file. Use a part of it."
        )
    return content


def read_records(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each object of a JSON Lines or JSON file, with its place for messages. Keys pass `plain_keys`."""
    for line, value in _values(read_text(path), path):
        is_list = isinstance(value, list)
        for number, item in enumerate(value if is_list else [value], 1):
            place = f"{path}, item {number}" if is_list else f"{path}, line {line}"
            if not isinstance(item, _Pairs):
                raise DopeError(f"{place}: expected a JSON object, found {str(item)[:40]!r}.")
            yield place, plain_keys(item.pairs, place)


def plain_keys(pairs: list[tuple[str, Any]], place: str) -> dict[str, Any]:
    """A record keyed in snake case, so that `Lead-in`, `leadIn` and `lead_in` are one key."""
    record: dict[str, Any] = {}
    for key, value in pairs:
        name = re.sub(r"[\s-]+|(?<=[a-z])(?=[A-Z])", "_", key.strip()).lower()
        if (first := record.setdefault(name, value)) is not value and first != value:  # NaN is not itself
            raise DopeError(f"{place}: the key {name!r} stands twice with different values. Keep one.")
    return record


def files_under(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """Files at any depth with one of these suffixes, less hidden ones, in one order on every system."""
    found = {
        path.relative_to(folder).parts: path
        for path in folder.rglob("*")
        if path.suffix.lower() in suffixes and not path.is_dir()
    }
    visible = [parts for parts in found if not any(p.startswith((".", "__MACOSX")) for p in parts)]
    return [found[parts] for parts in sorted(visible, key=lambda parts: ([p.lower() for p in parts], parts))]


class _Pairs:
    """A JSON object before its repeated keys are merged."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        self.pairs = pairs


def _values(text: str, path: Path) -> Iterable[tuple[int, Any]]:
    """Each JSON value, with the line on which it starts."""
    decoder = json.JSONDecoder(object_pairs_hook=_Pairs)
    lines = {number: line for number, line in enumerate(text.split("\n"), 1) if line.strip()}
    reader = jsonlines.Reader(lines.values(), loads=lambda line: decoder.decode(str(line)))
    try:
        return list(zip(lines, reader.iter(allow_none=True), strict=True))
    except (jsonlines.InvalidLineError, RecursionError):
        return _indented_values(text, path, decoder)


def _indented_values(text: str, path: Path, decoder: json.JSONDecoder) -> Iterator[tuple[int, Any]]:
    """The values of a file that is not JSON Lines: they may span lines, and if not, one is faulty."""
    start, line = 0, 1
    position = _skip_blank(text, 0)
    while position < len(text):
        line += text.count("\n", start, position)
        start = position
        try:
            value, position = decoder.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise DopeError(
                f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Write one JSON object a line."
            ) from error
        except (RecursionError, ValueError) as error:
            raise DopeError(f"{path}, line {line}: unreadable JSON ({error}). Write flat objects.") from error
        yield line, value
        position = _skip_blank(text, position)


def _skip_blank(text: str, position: int) -> int:
    blank = _BLANK.match(text, position)
    return blank.end() if blank else position


def _line_of(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _decode(content: bytes, path: Path) -> str:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    encoding = marked or _unmarked_utf16(content) or "utf-8"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        if marked or encoding != "utf-8" or _UTF8_CHARACTER.search(content):
            raise DopeError(
                f"{path}, line {line}: not valid {encoding.upper()}; the file is damaged or in another "
                "encoding, or mixes two. Save it as UTF-8."
            ) from error
    return _decode_western(content, path)


def _unmarked_utf16(content: bytes) -> str | None:
    """UTF-16 with no mark shows itself by zero bytes, nearly all on one side of each pair."""
    even, odd = content[0:8192:2].count(0), content[1:8192:2].count(0)
    if len(content) % 2 or max(even, odd) <= max(4 * min(even, odd), min(len(content), 8192) // 20):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _decode_western(content: bytes, path: Path) -> str:
    text = content.decode("cp1252", "replace")
    if found := re.search("\ufffd", text) or _NOT_WESTERN.search(text):
        raise DopeError(
            f"{path}, line {_line_of(text, found.start())}: not UTF-8, and as Windows-1252 it would read "
            f"{text[max(0, found.start() - 10) : found.end() + 10]!r}, so its encoding is unknown. "
            "Save it as UTF-8."
        )
    log.warning("%s is not UTF-8; reading it as Windows-1252.", path)
    return text
