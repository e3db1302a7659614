"""Keep foreign text inert. Replies, labels and task names all come from files that others wrote."""

import re
import sys
from collections.abc import Sequence

# Control characters but tab and newline, the marks that reorder text, lone surrogates and non-characters.
_INVISIBLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
# An underscore inside a word is inert, and `nih\_noisy\_64k` would be hard to read in the source.
_MARKUP = re.compile(r"[\\`*\[\]|~$@#]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")


def visible(text: str) -> str:
    """`text` with each control character spelled out, as `\\x1b`."""
    return _INVISIBLE.sub(lambda found: ascii(found[0])[1:-1], text)


def one_line(text: str) -> str:
    """`text` for a terminal or a table cell."""
    return re.sub(r"[\t\n]", " ", visible(text))


def markdown(text: str) -> str:
    """`text` as Markdown that shows it literally, within one table cell."""
    escaped = _MARKUP.sub(r"\\\g<0>", one_line(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def csv_field(value: object) -> object:
    """A number as it is; text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(value, str):
        return round(value, 6) if isinstance(value, float) else value
    text = visible(value)
    return f"'{text}" if text.startswith("\t") or text.lstrip().startswith(tuple("=+-@＝＋－＠")) else text


def echo(text: str) -> None:
    """Print `text`, even where the output's encoding lacks some of its characters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def counted(count: int, noun: str) -> str:
    """`1 needle`, `2 needles`."""
    return f"{count} {noun if count == 1 else plural(noun)}"


def joined(items: Sequence[str]) -> str:
    """`a`, `a and b`, `a, b and c`."""
    return " and ".join(filter(None, (", ".join(items[:-1]), *items[-1:])))


def plural(noun: str) -> str:
    """`needles`, `stories`, `batches`."""
    return re.sub(r"(?<=[^aeiou])y$", "ie", re.sub(r"(s|x|ch|sh)$", r"\1e", noun)) + "s"
