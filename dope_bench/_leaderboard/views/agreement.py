"""Do two tasks put the same methods in the same order?"""

from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata, spearmanr

from dope_bench._display.layout import Cell, Column, Table
from dope_bench._display.text import counted
from dope_bench._errors import DopeError, unknown
from dope_bench._leaderboard.ranking.standings import Board, Standing
from dope_bench._leaderboard.views import headings
from dope_bench._runs import compare

MIN_METHODS = 3
_PLACES = 2  # neighbours trade places by chance


def agreement_table(boards: Sequence[Board], first: str, second: str) -> Table:
    """The methods that ran on both tasks, their rank correlation, and those on which the tasks differ."""
    for task in (first, second):
        if task not in (tasks := dict.fromkeys(board.first.task for board in boards)):
            raise unknown("task", task, tasks)
    options = [(a, b) for a in boards if a.first.task == first for b in boards if b.first.task == second]
    sides = max(options, key=lambda option: len(_shared(*option)))
    if len(pairs := _shared(*sides)) < MIN_METHODS:
        raise DopeError(
            f"{first} and {second} share {counted(len(pairs), 'method')} on one model; a rank correlation "
            f"takes {MIN_METHODS}. Run the same methods, with the same settings, on both."
        )
    labels = [row.label for row, _ in pairs]
    scores = np.array([[row.run.score for row in pair] for pair in pairs]).T.round(9)
    merits = scores * [[1 if board.first.higher_is_better else -1] for board in sides]
    ranks = rankdata(-merits, axis=1)
    columns = [Column("Method", "label", [Cell(label) for label in labels])]
    for board, values, places in zip(sides, scores, ranks, strict=True):
        columns.append(Column(headings.title(board), "point", [Cell(f"{v:.3f}", v) for v in values]))
        columns.append(Column("#", "rank", [Cell(f"{place:g}", place) for place in places]))
    sizes = " and ".join(counted(board.clusters or board.first.size, board.unit) for board in sides)
    subtitle = f"{sides[0].first.model.name}, {sizes}"
    return Table(
        f"{first} against {second}", subtitle, columns, remarks=_remarks(labels, merits, ranks, sides[0])
    )


def _shared(first: Board, second: Board) -> list[tuple[Standing, Standing]]:
    def method(row: Standing) -> tuple[object, ...]:
        return row.run.settings or row.run.model.backend, row.run.sources, row.run.model.args

    if compare.other_model(first.first.model, second.first.model):
        return []
    pairs: list[tuple[Standing, Standing]] = []
    for row in first.rows:
        twin = next((other for other in second.rows if method(other) == method(row)), None)
        if twin and all(twin is not taken for _, taken in pairs):
            pairs.append((row, twin))
    return pairs


def _remarks(labels: list[str], merits: np.ndarray, ranks: np.ndarray, first: Board) -> list[str]:
    if not np.ptp(merits, axis=1).all():
        return ["No rank correlation: on one of the tasks, all these methods score the same."]
    base = first.reference.label if first.reference else None
    differing = []
    for label, own, (here, there) in zip(labels, merits.T, ranks.T, strict=True):
        reasons = [f"place {here:g} against {there:g}"] if abs(here - there) >= _PLACES else []
        if base in labels and np.prod(gaps := own - merits[:, labels.index(base)]) < 0:
            reasons.append(f"{'above' if gaps[0] > 0 else 'below'} {base} only on {first.first.task}")
        if reasons:
            differing.append(f"{label} ({', '.join(reasons)})")
    return [
        f"Spearman's rank correlation over {len(labels)} methods: {spearmanr(*merits).statistic:.2f}.",
        f"They differ on: {'; '.join(differing)}."
        if differing
        else f"No method moves by {_PLACES} places or to the other side of the reference.",
        "Ranks are taken from the scores as they stand. Each task's own table says which gaps are clear.",
    ]
