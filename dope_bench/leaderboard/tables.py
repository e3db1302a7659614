"""What a report says, as tables of plain text. The terminal, Markdown and HTML show the same ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from dope_bench.leaderboard import stats
from dope_bench.leaderboard.boards import Board, Row, has_statistics
from dope_bench.leaderboard.paper import TITLE
from dope_bench.leaderboard.text import counted, markdown, one_line
from dope_bench.runs import compare
from dope_bench.runs.labels import tokens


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


def board_table(board: Board) -> Table:
    """A board's leaderboard. A column with nothing in it is left out."""
    run = board.first
    reference = board.reference.label if board.reference else ""
    others = dict.fromkeys(name for row in board.rows for name in row.run.scores if name != run.metric)
    makers: list[tuple[str, str, Callable[[Row], Cell]]] = [
        ("#", "rank", lambda row: Cell(str(row.rank), row.rank)),
        ("Method", "label", lambda row: Cell(row.label)),
        (run.metric, "score", lambda row: _score(row.run.score)),
        ("95% interval", "interval", _interval),
        (f"vs {reference}", "difference", lambda row: _difference(row.difference)),
        ("Verdict", "verdict", lambda row: Cell(row.verdict if len(board.rows) > 1 else "")),
        ("Drop from original", "difference", lambda row: _difference(row.drop)),
        *((name, "other", _metric(name)) for name in others),
        ("Paper (reported)", "paper", _paper),
        ("Notes", "notes", lambda row: Cell(notes(row))),
    ]
    columns = [Column(title, kind, [make(row) for row in board.rows]) for title, kind, make in makers]
    filled = [column for column in columns if any(cell.text for cell in column.cells)]
    return Table(title(board), subtitle(board), filled, _warnings(board), _remarks(board))


def overview_tables(boards: Sequence[Board]) -> list[Table]:
    """For each model with several tasks, methods by tasks. Nothing is averaged across tasks."""
    by_model: dict[tuple[object, ...], dict[str, Board]] = {}
    for board in boards:
        run, model = board.first, board.first.model
        if run.split == "test" and not compare.truncation(run):
            key = (model.name, model.id, model.origin, model.dtype)
            by_model.setdefault(key, {}).setdefault(run.task, board)
    return [_overview(list(tasks.values())) for tasks in by_model.values() if len(tasks) > 1]


def title(board: Board) -> str:
    """The task, marked if it ran on its tuning split."""
    run = board.first
    return run.task if run.split == "test" else f"{run.task} ({run.split} split)"


def subtitle(board: Board) -> str:
    """The model and how much was scored."""
    run = board.first
    size = counted(run.size, "document")
    if run.total and run.total > run.size:
        size = f"{run.size} of {run.total} documents"
    if board.clusters and board.unit != "document":
        size += f" from {counted(board.clusters, board.unit)}"
    lengths = {row.run.settings.get("train_length") for row in board.rows}
    window = len(lengths) == 1 and (length := lengths.pop()) and f"train_length {tokens(length)}"
    return ", ".join(part for part in (run.model.name, run.model.dtype, window, size) if part)


def notes(row: Row) -> str:
    """A run's free notes on one line."""
    given = [
        (key.replace("_", " "), value) for key, value in row.run.notes.items() if value not in (None, False)
    ]
    return "; ".join(key if value is True else f"{key}: {value}" for key, value in given)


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


def as_markdown(table: Table) -> str:
    """`table` as a Markdown section."""
    columns = [
        [
            markdown(column.title),
            "---:" if column.numeric else "---",
            *(markdown(c.text) for c in column.cells),
        ]
        for column in table.columns
    ]
    parts = [f"## {markdown(table.title)}", f"*{markdown(table.subtitle.strip())}*"]
    parts += [f"> {markdown(warning)}" for warning in table.warnings]
    parts.append("\n".join(f"| {' | '.join(cells)} |" for cells in zip(*columns, strict=True)))
    return "\n\n".join(parts + [markdown(remark) for remark in table.remarks])


def _score(value: float | None) -> Cell:
    return Cell() if value is None else Cell(f"{value:.3f}", value)


def _metric(name: str) -> Callable[[Row], Cell]:
    return lambda row: _score(row.run.scores.get(name))


def _interval(row: Row) -> Cell:
    if row.interval:
        return Cell("[{:.2f}, {:.2f}]".format(*row.interval), row.interval[0])
    return Cell("too few samples" if has_statistics(row.run) else "")


def _difference(difference: stats.Difference | None) -> Cell:
    if difference is None:
        return Cell()
    span = " [{:+z.2f}, {:+z.2f}]".format(*difference.interval) if difference.interval else ""
    return Cell(f"{difference.mean:+z.3f}{span}", difference.mean)


def _paper(row: Row) -> Cell:
    texts = [f"{found.score:.3f} (Table {', '.join(map(str, found.tables))})" for found in row.paper]
    return Cell("; ".join(texts), row.paper[0].score if row.paper else None)


def _warnings(board: Board) -> list[str]:
    found = [f"Shown apart from the first {board.first.task} table: {board.apart}."] if board.apart else []
    if (cut := compare.truncation(board.first)) and cut != board.apart:
        found.append(f"Not a valid score: {cut}.")
    if board.first.split != "test":
        found.append("Tuning scores: the best of them is flattered by having been picked here.")
    return found


def _remarks(board: Board) -> list[str]:
    found = []
    if not board.first.samples:
        found.append("No intervals or replies: run lm_eval with --log_samples.")
    elif not all(has_statistics(row.run) for row in board.rows):
        found.append(f"No intervals: {board.first.metric} is not a score from 0 to 1 for each document.")
    elif board.clusters < board.clusters_needed and len(board.rows) == 1:
        found.append(f"Too few samples for an interval: that takes {stats.MIN_CLUSTERS} {board.unit}s.")
    elif board.clusters < board.clusters_needed:
        found.append(
            f"Too few samples to tell methods apart: that takes {board.clusters_needed} {board.unit}s. "
            "The order holds for these prompts only."
        )
    elif board.comparisons:
        found.append(
            f"Differences are paired, clustered by {board.unit} and corrected for "
            f"{counted(board.comparisons, 'comparison')}."
        )
    if not board.first.higher_is_better:
        found.append("Lower is better.")
    if board.reference is None and len(board.rows) > 1:
        found.append("No differences: the reference (dynamic_ntk, or --reference) is not among these rows.")
    if any(row.paper for row in board.rows):
        found.append(f'Paper: as reported in "{TITLE}", on its own prompts; not measured here.')
    return found


def _overview(boards: list[Board]) -> Table:
    labels = list(dict.fromkeys(row.label for board in boards for row in board.rows))
    columns = [Column("Method", "label", [Cell(label) for label in labels])]
    for board in boards:
        scores = {row.label: row.run.score for row in board.rows}
        columns.append(Column(board.first.task, "other", [_score(scores.get(label)) for label in labels]))
    model = boards[0].first.model
    remark = "Scores only. Each task's own table says which differences can be trusted."
    return Table("All tasks", ", ".join(filter(None, (model.name, model.dtype))), columns, remarks=[remark])
