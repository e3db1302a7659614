"""Where our files live, writes that cannot be left half done, and reading the files that users bring."""

import ast
import bz2
import codecs
import csv
import gzip
import io
import json
import logging
import lzma
import os
import re
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path
from typing import IO, Any

import jsonlines

from dope_bench.errors import DopeError

log = logging.getLogger(__name__)


# Where shipped files and the cache live.


_PACKAGE = Path(__file__).resolve().parent


def _shipped(name: str) -> Path:
    """A top-level folder of the project: inside the package in a wheel, beside it in a checkout."""
    inside = _PACKAGE / f"_{name}"
    return inside if inside.is_dir() else _PACKAGE.parent / name


def tasks_dir() -> Path:
    """The lm-eval task YAML."""
    return _shipped("tasks")


def data_dir() -> Path:
    """Needles, presets and the paper's figures."""
    return _shipped("data")


def cache_dir() -> Path:
    """`DOPE_BENCH_CACHE`, or the platform's cache folder. It may not exist yet."""
    if chosen := os.environ.get("DOPE_BENCH_CACHE"):
        return Path(chosen).expanduser()
    from platformdirs import user_cache_path

    return user_cache_path("dope-bench")


# Writes that a kill or a full disk cannot leave half done.


def write_atomic(path: Path, content: str | bytes) -> None:
    """Give `path` this content, or leave it as it was. Text is written as UTF-8."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise DopeError(
            f"Could not write {path}: {error.strerror or error}. Free some space or choose a writable folder."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


# Decoding the files that users bring, however their editor saved them.


MAX_FILE_BYTES = 256 * 2**20

JSON_SUFFIXES = (".json", ".jsonl")
_TABLE_SUFFIXES = (".csv", ".tsv", ".parquet")
_COMPRESSED: dict[str, Callable[[Path], Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_QUOTED = re.compile(r""""(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'""")
_LIST_AS_TEXT = re.compile(rf"\[\s*(?:(?:{_QUOTED.pattern})[\s,]*)*\]")
"""A list of strings as JSON, Python or NumPy prints one."""
_TEXT_KEYS = ("text", "content", "document", "context", "body")
_HEADER = re.compile(
    rf'(?im)^(?:.*?([,\t;|]))??[ "]*(?:question|input|{"|".join(_TEXT_KEYS)})[ "]*(?:([,\t;|])|$)'
)

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
UNPRINTABLE = re.compile("[\x00-\x08\x0e-\x1f\ud800-\udfff]")  # A colour code, say, would spoil a word.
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


def read_prose(path: Path) -> str:
    """The file's text, or if it is JSON or a table, that of its documents, with a blank line between them."""
    if (suffix := _suffix(path)) in _TABLE_SUFFIXES:
        values = [row for _, row in _table(path)]
    else:
        text = read_text(path)
        if suffix not in JSON_SUFFIXES and not re.match(r'[\s\[]*\{\s*"|\s*\[\s*".*"\s*\]\s*$', text, re.S):
            return text  # Prose may begin with a bracket or a quotation.
        values = [value for _, value in _values(text, path)]
    if (documents := _documents_in(values)) is None:
        raise DopeError(f'{path} does not say which of its fields is the text. Name that field "text".')
    return "\n\n".join(documents)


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
    """The file's content, unpacked, if it is within the size limit."""
    try:
        with _open(path) as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise _unreadable(path, error) from error
    if len(content) > MAX_FILE_BYTES:
        raise DopeError(
            f"{path} is over the limit of {MAX_FILE_BYTES // 2**20} MiB a file. Use a part of it."
        )
    return content


def _open(path: Path) -> IO[bytes]:
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            return archive.open(_member(path))
    return _COMPRESSED.get(path.suffix.lower(), lambda plain: plain.open("rb"))(path)


def _member(path: Path) -> str:
    """The name of a zip archive's one file."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not n.endswith("/") and _is_visible(Path(n).parts)]
    except (OSError, zipfile.BadZipFile) as error:
        raise _unreadable(path, error) from error
    if len(names) != 1:
        raise DopeError(f"{path} holds {len(names)} files. Unpack it, and name the one that you mean.")
    return names[0]


def _suffix(path: Path) -> str:
    """What the file is once unpacked: `.jsonl` for `a.jsonl.gz`."""
    outer = path.suffix.lower()
    inner = _member(path) if outer == ".zip" else path.stem if outer in _COMPRESSED else path
    return Path(inner).suffix.lower()


def _unreadable(path: Path, error: Exception) -> DopeError:
    cause = getattr(error, "strerror", None) or error
    return DopeError(f"Could not read {path}: {cause}. Check the path, and that the file is whole.")


def read_records(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each row of a table or object of a JSON file, with its place for messages. Keys pass `plain_keys`."""
    for place, item in _table(path) if _suffix(path) in _TABLE_SUFFIXES else _items(path):
        if not isinstance(item, _Pairs):
            raise DopeError(f"{place}: expected a JSON object, found {str(item)[:40]!r}.")
        yield place, plain_keys(item.pairs, place)


def _items(path: Path) -> Iterator[tuple[str, Any]]:
    for line, value in _values(read_text(path), path):
        if isinstance(value, list):
            yield from ((f"{path}, item {number}", item) for number, item in enumerate(value, 1))
        else:
            yield f"{path}, line {line}", value


def _table(path: Path) -> Iterator[tuple[str, "_Pairs"]]:
    return _parquet_rows(path) if _suffix(path) == ".parquet" else _csv_rows(path)


def _parquet_rows(path: Path) -> Iterator[tuple[str, "_Pairs"]]:
    import pyarrow
    import pyarrow.parquet

    try:
        table = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(read_bytes(path))).read()
    except (pyarrow.ArrowException, OSError) as error:
        raise DopeError(
            f"{path} is not readable parquet ({error}). Download it again; in a clone, run `git lfs pull`."
        ) from error
    for number, row in enumerate(table.to_pylist(), 1):
        yield f"{path}, row {number}", _Pairs(list(row.items()))


def _csv_rows(path: Path) -> Iterator[tuple[str, "_Pairs"]]:
    """The rows under the line that names the columns, which also shows what parts them."""
    if not (header := _HEADER.search(text := read_text(path))):
        raise DopeError(f'{path} has no line that names its columns, with "question" or "text" among them.')
    above, delimiter = _line_of(text, header.start()), header[1] or header[2] or ","
    csv.field_size_limit(max(csv.field_size_limit(), MAX_FILE_BYTES))
    lines = io.StringIO(text[header.start() :])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    place, mend = f"{path}, line {above}", 'Put a cell in double quotes, and write any " in it as "".'
    try:
        names = next(reader)
        place = f"{path}, line {above + 1}"
        for cells in reader:
            pairs = list(zip_longest(names, cells, fillvalue=""))
            if any(cell.strip() and not name for name, cell in pairs[1:]):  # pandas' index has no name.
                raise DopeError(f"{place}: a cell stands under no column's name. {mend}")
            if "".join(cells).strip():
                yield place, _Pairs([(name, _cell(cell)) for name, cell in pairs if name])
            place = f"{path}, line {above + reader.line_num}"
    except (csv.Error, SyntaxError) as error:
        raise DopeError(f"{place}: not a valid table ({error}). {mend}") from error


def _cell(text: str) -> str | list[str]:
    """A table has no other way to hold a list than to print it."""
    return (
        list(map(ast.literal_eval, _QUOTED.findall(text))) if _LIST_AS_TEXT.fullmatch(text.strip()) else text
    )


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
    visible = filter(_is_visible, found)
    return [found[parts] for parts in sorted(visible, key=lambda parts: ([p.lower() for p in parts], parts))]


def _is_visible(parts: Iterable[str]) -> bool:
    return not any(part.startswith((".", "__MACOSX")) for part in parts)


class _Pairs:
    """A row or a JSON object before its repeated keys are merged."""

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
