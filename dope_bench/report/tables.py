"""What a report says, as tables of plain text. The terminal, Markdown and HTML show the same ones."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.stats import rankdata, spearmanr

from dope_bench.errors import DopeError, unknown
from dope_bench.report import headings, stats
from dope_bench.report.boards import (
    aside_sentence,
    family_name,
    short_length,
    shows_short_costs,
    skill_disagreement,
)
from dope_bench.report.headings import subtitle, title
from dope_bench.report.lengths import chart_table, charts, families
from dope_bench.report.paper import TITLE
from dope_bench.report.standings import Board, Standing, disagreement, verdict
from dope_bench.runs import compare
from dope_bench.runs.labels import tokens
from dope_bench.runs.metrics import length_of
from dope_bench.runs.origin import has_sinks
from dope_bench.runs.replies import FAULTS, fault_shares, percent, unscored
from dope_bench.runs.run import UNKNOWN_PROCESSOR
from dope_bench.tables import Cell, Column, Table, as_text, counted, joined

# What a report says, as tables of plain text. The terminal, Markdown and HTML show the same ones.


_Maker = tuple[str, str, Callable[[Standing], Cell]]  # a column's title, its kind, and a row's cell


def report_text(boards: Sequence[Board], width: int | None = None) -> str:
    """The leaderboard for a terminal, of `width` columns if that is given."""
    return "\n\n".join(as_text(table, width) for table in all_tables(boards))


def all_tables(boards: Sequence[Board]) -> list[Table]:
    own = (table for board in boards for table in (board_table(board), *further_tables(board)))
    return [*own, *map(chart_table, charts(boards))]


def board_table(board: Board) -> Table:
    """A board's leaderboard. A column with nothing in it is left out."""
    shown = [board.first.metric, *[board.first.kind.second] * _judges_second(board), *board.skills]
    others = dict.fromkeys(name for row in board.rows for name in row.run.scores if name not in shown)
    faults = [name for name in FAULTS if any(fault_shares(row.run).get(name) for row in board.rows)]
    makers: list[_Maker] = [
        ("#", "rank", lambda row: Cell(str(row.rank), row.rank)),
        *_standing(board),
        *((name, "other", _metric(name)) for name in others),
        *((name.replace("_", " ").capitalize(), "other", _fault(name)) for name in faults),
        ("Paper (reported)", "paper", _paper),
        ("Notes", "notes", lambda row: Cell(notes(row))),
    ]
    return Table(
        title(board), subtitle(board), _columns(makers, board.rows), _warnings(board), _remarks(board)
    )


def further_tables(board: Board) -> list[Table]:
    """What stands below a leaderboard: its skills, its second metric, and DoPE against its controls."""
    found = [_skills_table(board)] if board.skills else []
    if (smooth := board.second) and _judges_second(board):
        columns = _columns(_standing(smooth), smooth.rows)
        about = f"smoother than {board.first.metric}, but {caution(smooth, 'it')}, so it does not rank"
        found.append(Table(smooth.first.metric.capitalize(), about, columns, remarks=_sink_remarks(smooth)))
    controlled = [row for metric in board.by_metric for row in metric.rows if row.over_controls]
    if controlled and board.clusters >= stats.MIN_CLUSTERS:
        makers: list[_Maker] = [
            ("Method", "label", lambda row: Cell(row.label)),
            ("Control", "label", lambda row: Cell("; ".join(row.controls))),
            ("Metric", "metric", lambda row: Cell(row.run.metric)),
            ("Difference", "difference", lambda row: _difference(row.over_controls)),
            ("Verdict", "verdict", lambda row: Cell(control_verdict(row))),
            ("Could miss", "missed", lambda row: _missed(row.over_controls)),
        ]
        remarks = ["A verdict holds for the heads that were drawn; another noise_seed draws others."]
        about = "does it matter which heads are chosen?"
        found.append(Table("Against random heads", about, _columns(makers, controlled), remarks=remarks))
    return found


def caution(second: Board, subject: str) -> str:
    """Why a second metric does not rank."""
    return f"{subject} can {'rise' if second.scale.higher_is_better else 'fall'} with fluency alone"


def control_verdict(row: Standing) -> str:
    """The verdict on a DoPE row against its random-head controls; empty for any other row."""
    return verdict(row.over_controls, row.run.higher_is_better) if row.over_controls else ""


def overview_tables(boards: Sequence[Board]) -> list[Table]:
    """For each model with several tasks, methods by tasks. Nothing is averaged across tasks."""
    by_model: dict[tuple[object, ...], dict[tuple[str, str], Board]] = {}
    for board in boards:
        run, model = board.first, board.first.model
        if run.split == "test" and not compare.truncation(run):
            key = (model.name, model.id, model.origin, model.dtype)
            by_model.setdefault(key, {}).setdefault((run.task, run.metric), board)
    groups = [list(tasks.values()) for tasks in by_model.values() if len(tasks) > 1]
    # Tasks that differ only in length have the same table beside their curves.
    return [_overview(group) for group in groups if [len(group)] != list(map(len, families(group)))]


def notes(row: Standing) -> str:
    """A run's free notes on one line."""
    given = [
        (key.replace("_", " "), value) for key, value in row.run.notes.items() if value not in (None, False)
    ]
    texts = (key if value is True else f"{key}: {value}" for key, value in given)
    return "; ".join(filter(None, (unscored(row.run), *texts)))


def _skills_table(board: Board) -> Table:
    """Each skill's score and, where there is one, its verdict."""

    def cell(own: Board, label: str) -> Cell:
        row = own.row(label)
        assert row is not None
        judged = not own.aside and row.difference and row.difference.interval
        word = row.verdict.replace("no clear difference", "unclear") if judged else ""
        return Cell(f"{row.run.score:.3f} {word}".strip(), row.run.score)

    columns = [Column("Method", "label", [Cell(row.label) for row in board.rows])]
    for name, own in board.skills.items():
        heading = f"{name} (set aside)" if own.aside else name
        columns.append(Column(heading, "skill", [cell(own, row.label) for row in board.rows]))
    run = board.first
    remarks = list(filter(None, (skill_disagreement(board), aside_sentence(board))))
    if any(own.aside for own in board.skills.values()):
        remarks[-1] += " What is set aside gets no verdict."
    counted_in = {name for sample in run.samples for name in sample.metrics}
    if beside := [name for name in board.skills if name not in counted_in]:
        remarks.append(f"Not part of {run.metric}: {joined(beside)}.")
    if not board.skills_checked:
        short = f"{family_name(run)}_{tokens(short_length(run))}"
        remarks.append(f"To learn which skills the model has at all, add a run of method=rope on {short}.")
    if lower := [name for name, own in board.skills.items() if not own.scale.higher_is_better]:
        remarks.append(f"Lower is better in {joined(lower)}.")
    judged = board.reference and board.rows[1:] and board.clusters >= stats.MIN_CLUSTERS
    about = (
        f"each on its own, against {board.reference.label}"
        if board.reference and judged
        else "each on its own"
    )
    return Table("Skills", about, columns, remarks=remarks)


def _judges_second(board: Board) -> bool:
    """Without a verdict to give, the second metric is just one more column of the leaderboard."""
    rows = board.second.rows if board.second else []
    return board.clusters >= stats.MIN_CLUSTERS and any(row.difference or row.drop for row in rows)


def _standing(board: Board) -> list[_Maker]:
    reference = board.reference.label if board.reference else ""
    return [
        ("Method", "label", lambda row: Cell(row.label)),
        (board.first.metric, "score", lambda row: _score(row.run.score)),
        ("95% interval", "interval", _interval),
        (f"vs {reference}", "difference", lambda row: _difference(row.difference)),
        ("Verdict", "verdict", lambda row: Cell(row.verdict if len(board.rows) > 1 else "")),
        ("Could miss", "missed", lambda row: _missed(row.difference)),
        (board.first.kind.twin_heading, "difference", lambda row: _difference(row.drop)),
    ]


def _columns(makers: list[_Maker], rows: list[Standing]) -> list[Column]:
    columns = [Column(title, kind, [make(row) for row in rows]) for title, kind, make in makers]
    return [column for column in columns if any(cell.text for cell in column.cells)]


def _score(value: float | None) -> Cell:
    return Cell() if value is None else Cell(f"{value:.3f}", value)


def _metric(name: str) -> Callable[[Standing], Cell]:
    return lambda row: _score(row.run.scores.get(name))


def _fault(name: str) -> Callable[[Standing], Cell]:
    return lambda row: (
        Cell() if (share := fault_shares(row.run).get(name)) is None else Cell(percent(share), share)
    )


def _missed(difference: stats.Difference | None) -> Cell:
    size = difference.missed if difference else None
    return Cell() if size is None else Cell(f"up to {max(size, 0.01):.2f}", size)


def _interval(row: Standing) -> Cell:
    if row.interval:
        return Cell("[{:.2f}, {:.2f}]".format(*row.interval), row.interval[0])
    return Cell("too few samples" if row.run.values else "")


def _difference(difference: stats.Difference | None) -> Cell:
    if difference is None:
        return Cell()
    ends = [_end(value, clear=bool(difference.sign)) for value in difference.interval or ()]
    span = f" [{', '.join(ends)}]" if ends else ""
    return Cell(f"{difference.mean:+z.3f}{span}", difference.mean)


def _end(value: float, clear: bool) -> str:
    """An interval that excludes zero gets as many digits as it takes to show that."""
    digits = 2
    while clear and not round(value, digits):
        digits += 1
    return f"{value:+z.{digits}f}"


def _paper(row: Standing) -> Cell:
    texts = [f"{found.score:.3f} (Table {', '.join(map(str, found.tables))})" for found in row.paper]
    return Cell("; ".join(texts), row.paper[0].score if row.paper else None)


def _warnings(board: Board) -> list[str]:
    found = [f"Shown apart from the first {board.first.task} table: {board.apart}."] if board.apart else []
    if (cut := compare.truncation(board.first)) and cut != board.apart:
        found.append(f"Not a valid score: {cut}.")
    if board.first.split != "test":
        found.append("Tuning scores: the best of them is flattered by having been picked here.")
    return found + inert_sinks(board)


def _remarks(board: Board) -> list[str]:
    found = []
    if shows_short_costs(board):
        found.append("The cost on short prompts: each method is configured for the length T in its name.")
    if not board.first.samples:
        found.append("No intervals or replies: run lm_eval with --log_samples.")
    elif not board.is_testable:
        found.append(f"No intervals: {board.first.metric} is not a mean of scores for each document.")
    elif board.clusters < board.clusters_needed and len(board.rows) == 1:
        found.append(
            f"Too few samples for an interval: that takes {counted(stats.MIN_CLUSTERS, board.unit)}."
        )
    elif board.clusters < board.clusters_needed:
        found.append(
            "Too few samples to tell methods apart: that takes "
            f"{counted(board.clusters_needed, board.unit)}. The order holds for these prompts only."
        )
    elif board.comparisons:
        found.append(
            f"Differences are paired, clustered by {board.unit} and corrected for "
            f"{counted(board.comparisons, 'comparison')}."
        )
    if differing := disagreement(board):
        found.append(f"{differing} {board.first.metric.capitalize()} ranks.")
    found += _sink_remarks(board) + _sink_measure(board) + _mixed_processors(board)
    if any(fault_shares(row.run).get("no_words") for row in board.rows):
        found.append("A reply with no words may have met a stop string before its answer. Read the replies.")
    if not board.first.higher_is_better:
        found.append("Lower is better.")
    if board.reference is None and len(board.rows) > 1:
        found.append("No differences: the row that --reference names is not among these rows.")
    if any(row.paper for row in board.rows):
        found.append(f'Paper: as reported in "{TITLE}", on its own prompts; not measured here.')
    return found


def _mixed_processors(board: Board) -> list[str]:
    """In half precision, some of a difference between rows may be their processors' rounding."""
    kinds = sorted({kind for row in board.rows for kind in row.run.processors} - {UNKNOWN_PROCESSOR})
    if len(kinds) < 2 or (dtype := board.first.model.dtype) not in ("bfloat16", "float16"):
        return []
    labels = {kind: [row.label for row in board.rows if kind in row.run.processors] for kind in kinds}
    where = " ".join(f"On {kind}: {'; '.join(own)}." for kind, own in labels.items())
    return [f"These processors may round {dtype} differently, which can change replies. {where}"]


def _sinks(board: Board) -> dict[str, Any]:
    """The fullest of the rows' records. They share model and token, but not every backend measures it."""
    return max((row.run.sinks for row in board.rows), key=lambda found: ("inert" in found, len(found)))


def inert_sinks(board: Board) -> list[str]:
    if not (found := _sinks(board)).get("inert"):
        return []
    if "better" not in found:
        return ["This model has no sink among its special tokens, so these scores say nothing about sinks."]
    return [
        "These tokens are no sinks for this model, so these scores say nothing about sinks. "
        f"{found['better']} is one: run again with that as sink_token."
    ]


def _sink_measure(board: Board) -> list[str]:
    if "share" in (found := _sinks(board)):
        return [
            f"The tokens draw {found['share']:.1%} of attention, and plain words {found['plain_share']:.1%}."
        ]
    unknown = has_sinks(board.first) and "inert" not in found
    return ["Whether these tokens are sinks for this model was not measured; --model dope does so."] * unknown


def _sink_remarks(board: Board) -> list[str]:
    effects, subject = {1: "clearly hurt", -1: "clearly help", 0: "have no clear effect on"}, "sink tokens"
    if _sinks(board).get("inert"):
        effects, subject = {1: effects[1], -1: effects[-1]}, "the inserted tokens"
    signs = {
        row.label: row.drop.sign * board.scale.direction
        for row in board.rows
        if row.drop and row.drop.interval
    }
    return [
        f"In {board.first.metric}, {subject} {effect}: {'; '.join(labels)}."
        for sign, effect in effects.items()
        if (labels := [label for label in signs if signs[label] == sign])
    ]


def _overview(boards: list[Board]) -> Table:
    labels = list(dict.fromkeys(row.label for board in boards for row in board.rows))
    columns = [Column("Method", "label", [Cell(label) for label in labels])]
    for board in boards:
        scores = {row.label: row.run.score for row in board.rows}
        plain = (metric := board.first.metric) == board.first.kind.ranks or length_of(metric)
        heading = title(board) if plain else f"{title(board)}, {metric}"
        columns.append(Column(heading, "point", [_score(scores.get(label)) for label in labels]))
    model = boards[0].first.model
    remark = "Scores only. Each task's own table says which differences can be trusted."
    return Table("All tasks", ", ".join(filter(None, (model.name, model.dtype))), columns, remarks=[remark])


# Do two tasks put the same methods in the same order?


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
        f"{first} against {second}",
        subtitle,
        columns,
        remarks=_agreement_remarks(labels, merits, ranks, sides[0]),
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


def _agreement_remarks(labels: list[str], merits: np.ndarray, ranks: np.ndarray, first: Board) -> list[str]:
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
