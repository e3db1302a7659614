"""Tables as LaTeX, for a paper."""

import re
from collections.abc import Iterable

from dope_bench._display.layout import Table
from dope_bench._display.text import one_line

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
