"""Tables of plain text, for a terminal, Markdown and LaTeX. Text that others wrote stays inert in each."""

import html
import io
import os
import re
import shutil
import sys
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Literal

# Control characters but tab and newline, the marks that reorder text, lone surrogates and non-characters.
_INVISIBLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
# An underscore inside a word is inert, and `nih\_noisy\_64k` would be hard to read in the source.
_MARKDOWN = re.compile(r"[\\`*\[\]|~$@#]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # after a row's end, LaTeX would take these as arguments
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"▲": r"$\uparrow$", "▼": r"$\downarrow$", "†": r"$\dagger$"}
)
_WRAP_AT = 24  # a narrow terminal wraps longer cells before it leaves out a column
_PAGE_WIDTH, _PAGE_ROWS, _CAPTION = 76, 52, 46  # in characters and rows, of an article's page at 8 pt
_BREAK = re.compile(r"(?<=\w[_+/])(?=\w)|(?<=[^\W_]{12})(?=[^\W_])")  # after a sign, or in a very long word
_KEYS = ("#", "Method")  # the columns that each part of a split table repeats

Columns = dict[str, list[str]]


class Best(str):
    """A cell that holds its column's best score. It is bold, or in a terminal starred."""


@dataclass(frozen=True)
class Table:
    """Each row maps headings to text. Warnings stand above the table, and remarks below it."""

    title: str
    subtitle: str
    rows: Sequence[dict[str, str]]
    warnings: Sequence[str] = ()
    remarks: Sequence[str] = ()
    essential: Sequence[str] = ()  # if any headings are named, a narrow terminal may leave out the others

    @property
    def columns(self) -> Columns:
        """The cells under each heading, without the columns that are empty."""
        headings = dict.fromkeys(heading for row in self.rows for heading in row)
        columns = {heading: [row.get(heading, "") for row in self.rows] for heading in headings}
        return {heading: cells for heading, cells in columns.items() if any(cells)}


def as_text(table: Table, width: int | None = None) -> str:
    """`table` for a terminal. To fit `width`, cells wrap, and it loses columns from the right or is split."""
    from rich import console, text  # slow to import
    from rich import table as rich

    width, starred = width or 10_000, any(isinstance(c, Best) for row in table.rows for c in row.values())
    columns = {k: [f"{c} *" if isinstance(c, Best) else c for c in own] for k, own in table.columns.items()}
    sizes = {name: min(max(map(len, [name, *cells])), _WRAP_AT) + 2 for name, cells in columns.items()}
    for name in reversed(sizes):
        if table.essential and name not in table.essential and sum(sizes[kept] for kept in columns) > width:
            del columns[name]
    left_out = "; ".join(name for name in sizes if name not in columns)
    drawn = io.StringIO()
    screen = console.Console(file=drawn, width=width, force_terminal=False, force_jupyter=False)
    for number, part in enumerate([columns] if table.essential else _split(columns, sizes, width)):
        grid = rich.Table(box=None, pad_edge=False)
        for name, cells in part.items():
            grid.add_column(text.Text(one_line(name)), justify=_side(cells), overflow="fold")
        for row in zip(*part.values(), strict=True):
            grid.add_row(*(text.Text(one_line(cell)) for cell in row))
        screen.line(min(number, 1))
        screen.print(grid)

    # No word is broken, so that a path or a name can be copied.
    fill = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False).fill
    above = [f"{table.title}: {table.subtitle}", *table.warnings]
    below = [*(["* is the best of its column."] if starred else []), *table.remarks]
    below += [f"Left out to fit the terminal: {left_out}."] if left_out else []
    lines = map(str.rstrip, drawn.getvalue().splitlines())
    return "\n".join([*map(fill, map(one_line, above)), *lines, *map(fill, map(one_line, below))])


def as_markdown(table: Table, level: int = 2) -> str:
    """`table` as a Markdown section."""

    def cell(text: str) -> str:
        return f"**{markdown(text)}**" if isinstance(text, Best) else markdown(text)

    columns = [
        [markdown(name), "---:" if _side(cells) == "right" else "---", *map(cell, cells)]
        for name, cells in table.columns.items()
    ]
    parts = [f"{'#' * level} {markdown(table.title)}", f"*{markdown(table.subtitle.strip())}*"]
    parts += [f"> {markdown(warning)}" for warning in table.warnings]
    parts.append("\n".join(f"| {' | '.join(cells)} |" for cells in zip(*columns, strict=True)))
    return "\n\n".join([*parts, *map(markdown, table.remarks)])


def as_latex(table: Table, label: str) -> str:
    """`table` for booktabs and array, at 8 pt in a 10 pt article. A wide one is split, and never scaled."""
    texts = {name: [*_BREAK.sub(" ", name).split(), *cells] for name, cells in table.columns.items()}
    sizes, parts = {name: min(max(map(len, own)), _WRAP_AT) + 2 for name, own in texts.items()}, []
    for part in _split(table.columns, sizes, _PAGE_WIDTH):
        layout = (rf">{{\raggedright\arraybackslash}}p{{{0.53 * sizes[name] - 0.76:.1f}em}}" for name in part)
        columns = ([_latex_cell(text, sizes[k] - 2) for text in (k, *cells)] for k, cells in part.items())
        head, *rows = map(" & ".join, zip(*columns, strict=True))
        lines = [rf"\begin{{tabular}}{{{''.join(layout)}}}\toprule", rf"{head} \\ \midrule"]
        lines += [*(rf"{row} \\" for row in rows), r"\bottomrule\end{tabular}\par\medskip"]
        parts.append("\n".join(lines))
    caption = re.sub(r" \(.*\)", "", table.title)
    caption = caption if len(caption) <= _CAPTION else f"{caption[: _CAPTION - 3]}..."
    notes = " ".join([f"{table.title}: {table.subtitle}.", *table.warnings, *table.remarks])
    parts[-1] += f"\n\\raggedright {_latex(notes)}"
    height = 4 + sum(1 + len(row.get("Method", "")) // _WRAP_AT for row in table.rows)
    floats, most = [], max(1, (_PAGE_ROWS - len(notes) // _PAGE_WIDTH) // height)
    for start in range(0, len(parts), most):
        continued, suffix = (", continued", f":{start + 1}") if start else ("", "")
        floats += [
            r"\begin{table}[htbp]\centering",
            rf"\caption{{{_latex(caption)}{continued}}}\label{{{label}{suffix}}}",
            r"\smallskip\footnotesize\setlength{\tabcolsep}{3pt}",
            *parts[start : start + most],
            r"\end{table}",
        ]
    return "\n".join(floats)


def _split(columns: Columns, sizes: Mapping[str, float], room: int) -> list[Columns]:
    """The columns in parts that each fit `room`. Unless keys lead the table, there is one part."""
    if not (keys := {name: columns[name] for name in takewhile(_KEYS.__contains__, columns)}):
        return [columns]
    parts = [dict(keys)]
    for name in (name for name in columns if name not in keys):
        if len(parts[-1]) > len(keys) and sum(sizes[own] for own in (*parts[-1], name)) > room:
            parts.append(dict(keys))
        parts[-1][name] = columns[name]
    return parts


def _latex_cell(text: str, room: int) -> str:
    cell = r"\allowbreak ".join(map(_latex, _BREAK.split(text) if len(text) > room else [text]))
    return rf"\textbf{{{cell}}}" if isinstance(text, Best) else cell


def _side(cells: list[str]) -> Literal["left", "right"]:
    return "right" if all(re.fullmatch(r"[<>+-]?[\d.,]*%?", cell) for cell in cells) else "left"


def _latex(text: str) -> str:
    escaped = re.sub(r"(?<![\w-])-(?=\d)", "$-$", one_line(text).translate(_LATEX))
    return re.sub(r'"([^"]*)"', r"``\1''", escaped).replace("--", "-{}-")


def markdown(text: str) -> str:
    """`text` as Markdown that shows it literally, within one table cell."""
    return html.escape(_MARKDOWN.sub(r"\\\g<0>", one_line(text)), quote=False)


def visible(text: str) -> str:
    """`text` with each control character spelled out, as `\\x1b`."""
    return _INVISIBLE.sub(lambda found: ascii(found[0])[1:-1], text)


def one_line(text: str) -> str:
    """`text` for a terminal or a table cell."""
    return re.sub(r"[\t\n]", " ", visible(text))


def terminal_width() -> int | None:
    """`COLUMNS`, or the terminal's. Output to a file or a pipe has none, and is written whole."""
    on_screen = sys.stdout is not None and sys.stdout.isatty()
    return shutil.get_terminal_size().columns if on_screen or os.environ.get("COLUMNS") else None


def echo(text: str) -> None:
    """Print `text`, even where the output's encoding lacks some of its characters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def counted(count: int, noun: str) -> str:
    """`1 needle`, `2 needles`, `3 stories`, `4 batches`."""
    stem = re.sub(r"(?<=[^aeiou])y$", "ie", re.sub(r"(s|x|ch|sh)$", r"\1e", noun))
    return f"{count} {noun}" if count == 1 else f"{count} {stem}s"


def joined(items: Sequence[str]) -> str:
    """`a`, `a and b`, `a, b and c`."""
    return " and ".join(filter(None, (", ".join(items[:-1]), *items[-1:])))
