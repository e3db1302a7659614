"""Tables of plain text, for a terminal, Markdown and LaTeX. Text that others wrote stays inert in each."""

import html
import io
import os
import re
import shutil
import sys
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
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
)
_WRAP_AT = 24  # a narrow terminal wraps longer cells before it leaves out a column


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
    def columns(self) -> dict[str, list[str]]:
        """The cells under each heading, without the columns that are empty."""
        headings = dict.fromkeys(heading for row in self.rows for heading in row)
        columns = {heading: [row.get(heading, "") for row in self.rows] for heading in headings}
        return {heading: cells for heading, cells in columns.items() if any(cells)}


def as_text(table: Table, width: int | None = None) -> str:
    """`table` for a terminal. To fit `width`, cells wrap, and columns are left out from the right."""
    from rich import console, text  # slow to import
    from rich import table as rich

    columns, width = table.columns, width or 10_000
    sizes = {name: min(max(map(len, [name, *cells])), _WRAP_AT) + 2 for name, cells in columns.items()}
    for name in reversed(sizes):
        if table.essential and name not in table.essential and sum(sizes[kept] for kept in columns) > width:
            del columns[name]
    left_out = "; ".join(name for name in sizes if name not in columns)
    grid = rich.Table(box=None, pad_edge=False)
    for name, cells in columns.items():
        grid.add_column(text.Text(one_line(name)), justify=_side(cells), overflow="fold")
    for row in zip(*columns.values(), strict=True):
        grid.add_row(*(text.Text(one_line(cell)) for cell in row))
    console.Console(file=(drawn := io.StringIO()), width=width, force_terminal=False).print(grid)

    # No word is broken, so that a path or a name can be copied.
    fill = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False).fill
    above = [f"{table.title}: {table.subtitle}", *table.warnings]
    below = [*table.remarks, *([f"Left out to fit the terminal: {left_out}."] if left_out else [])]
    lines = map(str.rstrip, drawn.getvalue().splitlines())
    return "\n".join([*map(fill, map(one_line, above)), *lines, *map(fill, map(one_line, below))])


def as_markdown(table: Table, level: int = 2) -> str:
    """`table` as a Markdown section."""
    columns = [
        [markdown(name), "---:" if _side(cells) == "right" else "---", *map(markdown, cells)]
        for name, cells in table.columns.items()
    ]
    parts = [f"{'#' * level} {markdown(table.title)}", f"*{markdown(table.subtitle.strip())}*"]
    parts += [f"> {markdown(warning)}" for warning in table.warnings]
    parts.append("\n".join(f"| {' | '.join(cells)} |" for cells in zip(*columns, strict=True)))
    return "\n\n".join([*parts, *map(markdown, table.remarks)])


def as_latex(table: Table) -> str:
    """`table` as a float with its warnings, for the packages booktabs and adjustbox."""
    columns = [[name, *cells] for name, cells in table.columns.items()]
    head, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in zip(*columns, strict=True))
    lines = [
        r"\begin{table}[ht]\centering",
        rf"\caption{{{_latex(table.title)}: {_latex(table.subtitle)}}}",
        r"\begin{adjustbox}{max width=\linewidth}",
        rf"\begin{{tabular}}{{{''.join(_side(column[1:])[0] for column in columns)}}}",
        *(r"\toprule", head, r"\midrule", *rows, r"\bottomrule"),
        r"\end{tabular}\end{adjustbox}",
        *(rf"\par{{\footnotesize {_latex(warning)}}}" for warning in table.warnings),
        r"\end{table}",
    ]
    return "\n".join(lines)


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
