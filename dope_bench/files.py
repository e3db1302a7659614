"""Where our files live, atomic writes, and reading the files that users bring."""

import ast
import bz2
import csv
import gzip
import json
import logging
import lzma
import math
import os
import re
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product, zip_longest
from pathlib import Path
from typing import Any

from dope_bench.errors import DopeError

log = logging.getLogger(__name__)

MAX_FILE_BYTES = 256 * 2**20
JSON_SUFFIXES = (".json", ".jsonl")
UNPRINTABLE = re.compile("[\x00-\x08\x0e-\x1f\ud800-\udfff]")  # A colour code, say, would spoil a word.

_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252"]
# Almost any bytes decode as Windows-1252. Another code page, or a piece of UTF-8, then gives one of these.
_GARBLED = re.compile(
    r"[^\x00-\x7f\xa0‘’“”–—…•«»]{4}"  # a long run beyond ASCII
    r"|[A-Za-zà-ÿ][¢£¤¥¦§¨©ª¬¯³¶¸¹¼½¾¿ƒ†‡ˆ‰˜][a-z]|[a-z][À-ÖØ-ÞŠŒŽŸ]|ƒ.ƒ"  # a symbol or a capital in a word
    r"|[ÂÃ][\xa0-¿]|â€|ï»¿"  # UTF-8's accents, punctuation and byte-order mark
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_COMPRESSED: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_TEXT_KEYS = ("text", "content", "document", "context", "body")
_QUOTED = re.compile(r""""(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'""")
_LIST_CELL = re.compile(rf"\[\s*(?:(?:{_QUOTED.pattern})[\s,]*)*\]")  # NumPy prints a list with no commas.


def _bundled(name: str) -> Path:
    """A top-level folder of the project: inside the package in a wheel, beside it in a checkout."""
    inside = Path(__file__).resolve().with_name(f"_{name}")
    return inside if inside.is_dir() else inside.parents[1] / name


def tasks_dir() -> Path:
    """The lm-eval task YAML."""
    return _bundled("tasks")


def data_dir() -> Path:
    """Needles, presets and the paper's figures."""
    return _bundled("data")


def cache_dir() -> Path:
    """`DOPE_BENCH_CACHE`, or the platform's cache folder. It may not exist yet."""
    from platformdirs import user_cache_path

    return Path(os.environ.get("DOPE_BENCH_CACHE") or user_cache_path("dope-bench")).expanduser()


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


def files_under(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """Files at any depth with one of these suffixes, less hidden ones, in one order on every system."""
    found = (path for path in folder.rglob("*") if path.suffix.lower() in suffixes and not path.is_dir())
    visible = (path for path in found if not _is_hidden(path.relative_to(folder)))
    return sorted(visible, key=lambda path: ([part.lower() for part in path.parts], path.parts))


def _is_hidden(path: Path) -> bool:
    return any(part.startswith((".", "__MACOSX")) for part in path.parts)


def read_text(path: str | Path) -> str:
    """The file's text with `\\n` line ends, from UTF-8, Windows-1252, or UTF-16 or UTF-32 with a BOM."""
    return _decode(_unpack(Path(path).expanduser())[1], path)


def read_prose(path: Path) -> str:
    """The file's text, or if it is JSON or a table, that of its documents, with a blank line between them."""
    return "\n\n".join(read_documents(path))


def read_documents(path: Path) -> list[str]:
    """The file's text, or if it is JSON or a table, that of each of its documents."""
    return [text for _, value in _values(path, prose=True) for text in _documents(value, path)]


def read_records(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each row of a table or object of a JSON file, with its place for messages.

    Keys come in snake case, so that `Lead-in`, `leadIn` and `lead_in` are one key.
    """
    for place, pairs in _values(path):
        if not isinstance(pairs, tuple):
            raise DopeError(f"{place}: expected a JSON object, found {str(pairs)[:40]!r}.")
        record: dict[str, Any] = {}
        for key, value in pairs:
            name = re.sub(r"[\s-]+|(?<=[a-z])(?=[A-Z])", "_", key.strip()).lower()
            first = record.setdefault(name, value)
            if first is not value and first != value:  # NaN does not equal itself.
                raise DopeError(f"{place}: the key {name!r} stands twice with different values. Keep one.")
        yield place, record


def _unpack(path: Path) -> tuple[str, bytes]:
    """The suffix and the content of the file once it is decompressed."""
    name, suffix = path.name, path.suffix.lower()
    try:
        if suffix == ".zip":
            with zipfile.ZipFile(path) as archive:
                names = [n for n in archive.namelist() if not (n.endswith("/") or _is_hidden(Path(n)))]
                if len(names) != 1:
                    raise DopeError(f"{path} holds {len(names)} files. Unpack it, and name one of them.")
                name, file = names[0], archive.open(names[0])
        elif suffix in _COMPRESSED:
            name, file = path.stem, _COMPRESSED[suffix](path)
        else:
            file = path.open("rb")
        with file:
            content = file.read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or error
        raise DopeError(
            f"Could not read {path}: {cause}. Check the path, and that the file is whole."
        ) from error
    if len(content) > MAX_FILE_BYTES:
        raise DopeError(f"{path} is over the limit of {MAX_FILE_BYTES // 2**20} MiB. Use a part of it.")
    return Path(name).suffix.lower(), content


def _decode(content: bytes, path: str | Path) -> str:
    from charset_normalizer import from_bytes

    # Our order decides among the encodings that fit: `best()` would read the UTF-8 "£3 – £4" as Windows-1252.
    matches = from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    match = min(matches, key=lambda found: _ENCODINGS.index(found.encoding), default=None)
    if match is None or (match.encoding == "cp1252" and _GARBLED.search(str(match))):
        raise DopeError(f"{path} is damaged, or its encoding is unknown or mixed. Save it as UTF-8.")
    text = re.sub(r"\r+\n|\r", "\n", str(match).replace("\ufeff", "").removesuffix("\x1a"))
    if found := _CONTROL.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise DopeError(f"{path}, line {line}: {found[0]!r} is no text. Save the file as plain UTF-8 text.")
    if match.encoding == "cp1252":
        log.warning("%s is not UTF-8, so it is read as Windows-1252. If it is not, save it as UTF-8.", path)
    return text


def _values(path: Path, prose: bool = False) -> Iterator[tuple[str, Any]]:
    """Each row or JSON value with its place. A row or an object is a tuple of pairs, as keys may repeat."""
    suffix, content = _unpack(path)
    if suffix == ".parquet":
        return _parquet_rows(content, path)
    text = _decode(content, path)
    if suffix in (".csv", ".tsv"):
        return _csv_rows(text, path)
    # JSON may be saved as .txt, but prose may also begin with a bracket or a quotation.
    if (
        prose
        and suffix not in JSON_SUFFIXES
        and not re.match(r'[\s\[]*\{\s*"|\s*\[\s*".*"\s*\]\s*$', text, re.S)
    ):
        return iter([(str(path), text)])
    return _json_values(text, path)


def _json_values(text: str, path: Path) -> Iterator[tuple[str, Any]]:
    """JSON Lines if the first line is a whole value, and else one JSON document. A list gives its items."""
    parts = {number: line for number, line in enumerate(text.split("\n"), 1) if line.strip()}
    try:
        json.loads(next(iter(parts.values()), "null"))
    except (ValueError, RecursionError):
        parts = {1: text}
    for number, part in parts.items():
        try:
            value = json.loads(part, object_pairs_hook=tuple)
        except (ValueError, RecursionError) as error:
            line, cause = number + getattr(error, "lineno", 1) - 1, getattr(error, "msg", error)
            raise DopeError(
                f"{path}, line {line}: not valid JSON ({cause}). Write one object a line."
            ) from error
        if isinstance(value, list):
            yield from ((f"{path}, item {index}", item) for index, item in enumerate(value, 1))
        else:
            yield f"{path}, line {number}", value


def _parquet_rows(content: bytes, path: Path) -> Iterator[tuple[str, Any]]:
    import pyarrow.parquet

    try:
        rows = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content)).read().to_pylist()
    except (pyarrow.ArrowException, OSError) as error:
        raise DopeError(
            f"{path} is not readable Parquet ({error}). In a clone, run `git lfs pull`."
        ) from error
    return ((f"{path}, row {number}", tuple(row.items())) for number, row in enumerate(rows, 1))


def _csv_rows(text: str, path: Path) -> Iterator[tuple[str, Any]]:
    """The rows under the header. That is the first line with a known column, and shows the delimiter."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_FILE_BYTES))
    lines = [f"{line}\n" for line in text.split("\n")]
    for above, delimiter in product(range(len(lines)), ",\t;|"):
        reader = csv.reader([lines[above]], delimiter=delimiter, skipinitialspace=True)
        if {name.strip(" ").lower() for name in next(reader)} & {"question", "input", *_TEXT_KEYS}:
            break
    else:
        raise DopeError(f'{path} has no line that names its columns, with "question" or "text" among them.')
    reader = csv.reader(lines[above:], reader.dialect, strict=True)
    place, fix = f"{path}, line {above + 2}", 'Put a cell in double quotes, and write any " in it as "".'
    try:
        names = next(reader)
        for cells in reader:
            pairs = list(zip_longest(names, cells, fillvalue=""))
            if any(cell.strip() and not name for name, cell in pairs[1:]):  # pandas' index has no name.
                raise DopeError(f"{place}: a cell stands under no column's name. {fix}")
            if "".join(cells).strip():
                yield place, tuple((name, _cell(cell)) for name, cell in pairs if name)
            place = f"{path}, line {above + reader.line_num + 1}"
    except (csv.Error, SyntaxError) as error:
        raise DopeError(f"{place}: not a valid table ({error}). {fix}") from error


def _cell(text: str) -> str | list[str]:
    is_list = _LIST_CELL.fullmatch(text.strip())
    return [ast.literal_eval(item) for item in _QUOTED.findall(text)] if is_list else text


def _documents(value: Any, path: Path) -> list[str]:
    """A string; or those of a list's items; or those of an object's text field, else of its only one."""
    if isinstance(value, str):
        return [value]
    if isinstance(value, list) or value in (None, ()):
        return [text for item in value or () for text in _documents(item, path)]
    fields = {key.strip().lower(): item for key, item in value} if isinstance(value, tuple) else {}
    keys = [key for key in _TEXT_KEYS if key in fields] if len(fields) > 1 else list(fields)
    if not keys:
        raise DopeError(f'{path} does not say which of its fields is the text. Name that field "text".')
    return _documents(fields[keys[0]], path)
