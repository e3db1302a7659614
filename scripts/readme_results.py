"""Redraw the table and plot of results/README.md from the runs beside it."""

import re
from collections.abc import Sequence
from pathlib import Path

from dope_bench._leaderboard.ranking.boards import build_boards
from dope_bench._leaderboard.ranking.standings import Board, Standing
from dope_bench._leaderboard.views.lengths import charts
from dope_bench._runs.records import require_runs

ROOT = Path(__file__).resolve().parents[1]
TASKS = {"nih_packed_12k": "12k", "nih_packed_24k": "24k"}
TABLE = re.compile(r"^\| method \|.*\n(?:\|.*\n)+", re.MULTILINE)
_MARKS = {"better": " ▲", "worse": " ▼"}


def table(boards: Sequence[Board]) -> str:
    """Methods by tasks, in the first task's order. A task with no runs gets no columns."""
    shown = [board for task in TASKS for board in boards if board.first.task == task]
    lines = [
        [
            "method",
            *(title for board in shown for title in (f"recall, {TASKS[board.first.task]}", "likelihood")),
        ],
        ["---", *["---"] * 2 * len(shown)],
    ]
    for label in dict.fromkeys(row.label for board in shown for row in board.rows):
        lines.append([f"`{label}`", *(_cell(m.row(label)) for board in shown for m in board.by_metric)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _cell(row: Standing | None) -> str:
    if row is None:
        return ""
    interval = "[{:.2f}, {:.2f}]".format(*row.interval) if row.interval else "(too few samples)"
    return f"{row.run.score:.2f} {interval}{_MARKS.get(row.verdict, '')}"


def main() -> None:
    from dope_bench._leaderboard.output.plots import chart_png  # matplotlib is slow to import

    boards, readme = build_boards(require_runs([ROOT / "results"])), ROOT / "results" / "README.md"
    text = TABLE.sub(lambda _: table(boards), readme.read_text(encoding="utf-8"), count=1)
    readme.write_text(text, encoding="utf-8")
    [chart] = (chart for chart in charts(boards) if chart.name == "nih_packed")
    (ROOT / "docs" / "nih_packed.png").write_bytes(chart_png(chart))


if __name__ == "__main__":
    main()
