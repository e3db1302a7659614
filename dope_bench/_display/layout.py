"""A table of plain text, and its form for a terminal and for Markdown."""

from dataclasses import dataclass, field

from dope_bench._display.text import markdown, one_line


@dataclass(frozen=True)
class Cell:
    """`text` is shown; `value`, if there is one, sorts it."""

    text: str = ""
    value: float | None = None


@dataclass(frozen=True)
class Column:
    """`kind` tells the page how to dress the cells."""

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


def as_text(table: Table) -> str:
    """`table` for a terminal."""
    columns = []
    for column in table.columns:
        texts = [one_line(text) for text in (column.title, *(cell.text for cell in column.cells))]
        width = max(map(len, texts))
        texts.insert(1, "-" * width)
        right = column.kind in ("rank", "score", "other")
        columns.append([text.rjust(width) if right else text.ljust(width) for text in texts])
    head = [one_line(line) for line in (f"{table.title}: {table.subtitle}", *table.warnings)]
    lines = ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]
    return "\n".join([*head, *lines, *map(one_line, table.remarks)])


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
