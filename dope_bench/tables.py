"""A table of plain text, for a terminal, Markdown and LaTeX. Text that others wrote stays text in each."""

import os
import re
import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

# Keep foreign text inert. Replies, labels and task names all come from files that others wrote.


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


# A table of plain text, and its form for a terminal and for Markdown.


# The kinds of column that a narrow terminal does without, in that order.
_SPARE = ("notes", "paper", "missed", "other", "rank")
_NEEDED = ("point", "skill", "interval", "difference")
_RIGHT_ALIGNED = ("rank", "score", "other", "point")
_LEAST_LABEL = 16


@dataclass(frozen=True)
class Cell:
    """`text` is shown; `value`, if there is one, sorts it."""

    text: str = ""
    value: float | None = None


@dataclass(frozen=True)
class Column:
    """`kind` tells the page how to style the cells, and a terminal how much they are needed."""

    title: str
    kind: str
    cells: list[Cell]

    @property
    def numeric(self) -> bool:
        """Whether it sorts by value."""
        return any(cell.value is not None for cell in self.cells)


@dataclass(frozen=True)
class Table:
    """A titled table, with the remarks needed to read it rightly."""

    title: str
    subtitle: str
    rows: list[Any]  # each row's text, by heading
    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def columns(self) -> list[Column]:
        if not self.rows or isinstance(self.rows[0], Column):
            return self.rows
        headings = dict.fromkeys(heading for row in self.rows for heading, text in row.items() if text)
        return [Column(name, "label", [Cell(row.get(name, "")) for row in self.rows]) for name in headings]


def terminal_width() -> int | None:
    """`COLUMNS`, or the terminal's. Output to a file or a pipe has none, and is written whole."""
    on_screen = sys.stdout is not None and sys.stdout.isatty()
    return shutil.get_terminal_size().columns if on_screen or os.environ.get("COLUMNS") else None


def as_text(table: Table, width: int | None = None) -> str:
    """`table` for a terminal. To fit `width`, notes go under their rows, and columns are left out."""
    sizes = _fitted(table.columns, width)
    shown = [(table.columns[place], size) for place, size in sizes.items()]
    absent = [column for place, column in enumerate(table.columns) if place not in sizes]
    notes = [column for column in absent if column.kind == "notes"]
    hidden = "; ".join(column.title for column in absent if column.kind not in ("notes", "rank"))
    remarks = table.remarks + [f"Left out to fit the terminal: {hidden}."] * bool(hidden)

    head = (f"{table.title}: {table.subtitle}", *table.warnings)
    lines = [line for text in head for line in wrapped(text, width)]
    lines += _row(shown, [column.title for column, _ in shown])
    lines += _row(shown, ["-" * size for _, size in shown])
    for index, cells in enumerate(zip(*(column.cells for column, _ in shown), strict=True)):
        lines += _row(shown, [cell.text for cell in cells])
        for note in filter(None, (column.cells[index].text for column in notes)):
            lines += wrapped(note, width, " " * 4)
    return "\n".join(lines + [line for remark in remarks for line in wrapped(remark, width)])


def wrapped(text: str, width: int | None, indent: str = "") -> list[str]:
    """`text` in lines of at most `width`. No word is broken, so that a path or a name can be copied."""
    whole = indent + one_line(text)
    if width is None or len(whole) <= width:
        return [whole]
    return textwrap.wrap(
        whole, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _fitted(columns: list[Column], width: int | None) -> dict[int, int]:
    """The places of the columns to show, each with its width."""
    needs = [max((len(one_line(cell.text)) for cell in column.cells), default=0) for column in columns]
    sizes = {place: max(need, len(one_line(columns[place].title))) for place, need in enumerate(needs)}

    def excess(widths: Iterable[int]) -> int:
        return sum(size + 2 for size in widths) - 2 - width if width else 0

    def least(place: int) -> int:
        """With a long label or title broken over lines."""
        return min(
            sizes[place], max(_LEAST_LABEL, needs[place] * (columns[place].kind not in ("label", "length")))
        )

    for kind in (*_SPARE, *_NEEDED):
        for place in [place for place in reversed(sizes) if columns[place].kind == kind]:
            if excess(map(least, sizes) if kind in _NEEDED else sizes.values()) > 0 and len(sizes) > 2:
                del sizes[place]
    for _ in range(min(excess(sizes.values()), sum(size - least(place) for place, size in sizes.items()))):
        sizes[max(sizes, key=lambda place: sizes[place] - least(place))] -= 1
    return sizes


def _row(shown: list[tuple[Column, int]], texts: list[str]) -> list[str]:
    """The lines of one row. A text that is wider than its column goes on below."""
    parts = [
        [text] if len(text) <= size else textwrap.wrap(text, size, subsequent_indent=" ")
        for (_, size), text in zip(shown, map(one_line, texts), strict=True)
    ]
    return [
        "  ".join(
            text.rjust(size) if column.kind in _RIGHT_ALIGNED else text.ljust(size)
            for (column, size), text in zip(shown, line, strict=True)
        ).rstrip()
        for line in zip_longest(*parts, fillvalue="")
    ]


def as_markdown(table: Table, level: int = 2) -> str:
    """`table` as a Markdown section."""
    columns = [
        [
            markdown(column.title),
            "---:" if column.numeric else "---",
            *(markdown(c.text) for c in column.cells),
        ]
        for column in table.columns
    ]
    parts = [f"{'#' * level} {markdown(table.title)}", f"*{markdown(table.subtitle.strip())}*"]
    parts += [f"> {markdown(warning)}" for warning in table.warnings]
    parts.append("\n".join(f"| {' | '.join(cells)} |" for cells in zip(*columns, strict=True)))
    return "\n\n".join(parts + [markdown(remark) for remark in table.remarks])


# Tables as LaTeX, for a paper.


_HEAD = "% Needs \\usepackage{booktabs,adjustbox}. Copy the tables that you want, or \\input this file.\n"
_SPELLED = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    # After a row's end, LaTeX would take a bracket or a star as an argument.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_MINUS = re.compile(r"(?<![\w-])-(?=\d)")
_QUOTED = re.compile(r'"([^"]*)"')


def as_latex(tables: Iterable[Table]) -> str:
    """A float for each table, with its remarks in its caption."""
    return "\n".join([_HEAD, *map(_float, tables)])


def _float(table: Table) -> str:
    columns = [column for column in table.columns if column.kind != "notes"]
    texts = [[column.title, *(cell.text for cell in column.cells)] for column in columns]
    head, *rows = (" & ".join(map(_escaped, row)) + r" \\" for row in zip(*texts, strict=True))
    alignment = "".join("r" if column.numeric and column.kind != "skill" else "l" for column in columns)
    caption = " ".join([f"{table.title}: {table.subtitle}.", *table.warnings, *table.remarks])
    lines = [
        r"\begin{table}[ht]",
        r"\centering",
        rf"\caption{{{_escaped(caption)}}}",
        r"\begin{adjustbox}{max width=\linewidth}",
        rf"\begin{{tabular}}{{{alignment}}}",
        *(r"\toprule", head, r"\midrule", *rows, r"\bottomrule"),
        *(rf"\end{{{name}}}" for name in ("tabular", "adjustbox", "table")),
    ]
    return "\n".join(lines) + "\n"


def _escaped(text: str) -> str:
    plain = "".join(_SPELLED.get(sign, sign) for sign in one_line(text))
    return _QUOTED.sub(r"``\1''", _MINUS.sub("$-$", plain)).replace("--", "-{}-")
