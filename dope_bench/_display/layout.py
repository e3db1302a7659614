"""A table of plain text, and its form for a terminal and for Markdown."""

import os
import shutil
import sys
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import zip_longest

from dope_bench._display.text import markdown, one_line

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
    columns: list[Column]
    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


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
