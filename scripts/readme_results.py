"""Make the runs in results/ fit to commit, and redraw the tables and the plot of its README from them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure

from dope_bench.prompts.mixed import SKILLS
from dope_bench.report.boards import Board, Standing, build_boards, is_random
from dope_bench.runs.records import require_runs, write_run

ROOT = Path(__file__).resolve().parents[1]
STRETCHED, WINDOW = "nih_mixed_24k", "nih_mixed_8k"
TABLE = re.compile(r"^\| `((?:nih|micl)_\w+)` \|.*\n(?:\|.*\n)+", re.MULTILINE)
"""A table whose corner names its task."""
_MARKS = {"better": " ▲", "worse": " ▼"}


def board_of(boards: Sequence[Board], task: str) -> Board:
    [board] = (board for board in boards if board.first.task == task)
    return board


def redrawn(text: str, boards: Sequence[Board]) -> str:
    return TABLE.sub(lambda found: _table(board_of(boards, found[1])), text)


def _table(board: Board) -> str:
    """Methods by metrics. Only the score that ranks shows its interval."""
    others = _metrics(board)[1:]
    lines = [[f"`{board.first.task}`", *(f"`{own.first.metric}`" for own in (board, *others))]]
    lines.append(["---"] * len(lines[0]))
    for row in board.rows:
        cells = (_cell(own, row.label, interval=own is board) for own in (board, *others))
        lines.append([f"`{row.label}`", *cells])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _metrics(board: Board) -> list[Board]:
    return [own for own in (board, board.second, *board.skills.values()) if own]


def _row(board: Board, label: str) -> Standing:
    [row] = (row for row in board.rows if row.label == label)
    return row


def _cell(board: Board, label: str, interval: bool) -> str:
    """An uninformative skill gets no mark, as it gets no verdict in the report."""
    row = _row(board, label)
    mark = "" if board.uninformative else _MARKS.get(row.verdict, "")
    ends = " [{:.2f}, {:.2f}]".format(*row.interval) if interval and row.interval else ""
    return f"{row.run.score:.2f}{ends}{mark}"


def _plot(boards: Sequence[Board]) -> Figure:
    """Each method with its interval, in `score` and in the skills that it is the mean of. No controls."""
    board = board_of(boards, STRETCHED)
    unscaled = {own.first.metric: own.first.score for own in _metrics(board_of(boards, WINDOW))}
    panels = [board, *(board.skills[name] for name, skill in SKILLS.items() if skill.counts)]
    labels = [row.label for row in board.rows if not is_random(row.run)]
    figure = Figure((10, 1.3 + 0.3 * len(labels)), layout="constrained")
    figure.suptitle(
        f"{board.first.model.name} on {STRETCHED}, with 95% intervals. Orange: with DoPE. "
        f"Dashed: unscaled, on {WINDOW}",
        fontsize=10,
    )
    for axes, panel in zip(figure.subplots(1, len(panels), sharey=True), panels, strict=True):
        for place, row in enumerate(_row(panel, label) for label in labels):
            colour = "#c2410c" if row.run.heads else "#1d4e89"
            axes.plot(row.interval or [], [place] * len(row.interval or []), color=colour, alpha=0.5)
            axes.plot(row.run.score, place, "o", color=colour, clip_on=False)
        axes.axvline(unscaled[panel.first.metric], color="#566070", linestyle="--", linewidth=0.8)
        axes.set(xlim=(0, 1), ylim=(len(labels) - 0.5, -0.5), xlabel=panel.first.metric)
        axes.set_yticks(range(len(labels)), labels)
        axes.grid(axis="y", color="#e4e7eb")
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _store_again(folder: Path) -> None:
    """Store each run with today's scores, and with none of MATH's answers, which we do not redistribute."""
    for run in require_runs([folder]):
        write_run(folder, replace(run, answers={}) if run.task.startswith("micl_math") else run)


def main() -> None:
    _store_again(ROOT / "results")
    boards, readme = build_boards(require_runs([ROOT / "results"])), ROOT / "results" / "README.md"
    readme.write_text(redrawn(readme.read_text(encoding="utf-8"), boards), encoding="utf-8")
    _plot(boards).savefig(ROOT / "docs" / "study.png", dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
