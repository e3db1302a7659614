"""The unscaled model's runs that others are measured by: on short prompts, and at its own window."""

import re

from dope_bench._leaderboard.ranking.standings import Board, Standing
from dope_bench._runs import compare
from dope_bench._runs.labels import changed_settings
from dope_bench._runs.run import Run
from dope_bench._runs.sinks import tokens_of

ANCHOR_LENGTH = 1024
"""What counts as short for a kind of task that does not say."""


def family_name(run: Run) -> str:
    """The task's name without its length."""
    return re.sub(r"_\d+k?$", "", run.task)


def akin(a: Run, b: Run) -> bool:
    """Whether two runs differ in length or method, and in nothing else."""

    def recipe(run: Run) -> tuple[object, ...]:
        options = {name: value for name, value in run.options.items() if name != "length"}
        return family_name(run), run.metric, options, run.generation, run.chat_template

    if (
        recipe(a) != recipe(b)
        or (a.files and b.files and a.files != b.files)
        or compare.other_scorer(a, b)
        or tokens_of(a, b)
        or compare.other_model(a.model, b.model)
    ):
        return False
    return a.length != b.length or not compare.other_protocol(a, b)


def measures_ability(board: Board) -> bool:
    """Whether a score is the share of the task that a model can do. A share of a loss would mean nothing."""
    return board.scale.higher_is_better and board.scale.bounds == (0, 1)


def short_length(run: Run) -> int:
    return run.kind.anchor or ANCHOR_LENGTH


def is_unscaled(run: Run) -> bool:
    if not run.settings:
        return not run.model.args
    return run.method == "rope" and changed_settings(run.settings).keys() <= {"train_length", "target_length"}


def is_stretched(run: Run) -> bool:
    """Whether a method met short prompts while it was configured for longer ones."""
    configured = run.settings.get("target_length") or 0
    return run.length == short_length(run) < configured and not is_unscaled(run)


def unscaled_row(board: Board) -> Standing | None:
    rows = [row for row in board.rows if is_unscaled(row.run)]
    return min(rows, key=lambda row: not row.run.settings, default=None)


def anchor_row(board: Board) -> Standing | None:
    """The model as shipped, if this board's prompts are short."""
    is_short = board.first.length == short_length(board.first)
    return unscaled_row(board) if is_short and measures_ability(board) else None


def window_row(board: Board) -> Standing | None:
    """The model as shipped, if this board is at its training length and its kind asks for that."""
    row = unscaled_row(board) if board.first.kind.from_window else None
    return row if row and row.run.length == row.run.settings.get("train_length") else None


def shows_short_costs(board: Board) -> bool:
    """Whether the board sets the unscaled model against stretched methods, and holds nothing else."""
    others = [row.run for row in board.rows if not is_unscaled(row.run)]
    return 0 < len(others) < len(board.rows) and all(map(is_stretched, others))
