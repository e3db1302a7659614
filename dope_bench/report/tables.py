"""A report's tables. The terminal, Markdown, LaTeX and the page show the same ones."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from dope_bench.kinds import default_generation
from dope_bench.prompts.options import Options
from dope_bench.report import paper, stats
from dope_bench.report.boards import Board, Standing, by_model, family_name, short_length
from dope_bench.report.lengths import KEPT_SHARE, Chart, charts
from dope_bench.runs import compare
from dope_bench.runs.labels import tokens, with_details
from dope_bench.runs.metrics import contest, fault_shares, lengths, percent, unscored
from dope_bench.runs.run import UNKNOWN_PROCESSOR, Run
from dope_bench.tables import Table, as_text, counted

_FAULTS = {"no_words": "Empty replies", "hit_budget": "Hit token limit", "still_thinking": "Still thinking"}


def report_text(boards: Sequence[Board], width: int | None = None) -> str:
    """The tables for a terminal, of `width` columns if that is given."""
    tables = [table for board in boards for table in board_tables(board)]
    return "\n\n".join(as_text(table, width) for table in [*tables, *map(chart_table, charts(boards))])


def board_tables(board: Board) -> list[Table]:
    """A board's ranking, its skills, and its second metric if that has verdicts to show."""
    second = board.second if board.clusters >= stats.MIN_CLUSTERS else None
    if second and not any(row.difference or row.drop for row in second.rows):
        second = None
    found = [_ranking(board, shown_elsewhere={*board.skills, second.first.metric if second else ""})]
    if board.skills:
        found.append(_skills(board))
    if second:
        name, rows = second.first.metric, [_cells(row, second) for row in second.rows]
        about = _with_direction("more sensitive, but fluency alone can move it", second)
        found.append(Table(f"{title(board)}, {name}", about, rows, essential=("Method", name, "Verdict")))
    return found


def chart_table(chart: Chart) -> Table:
    """Each method's score at each length, and its effective length."""
    rows = []
    for name, points in chart.curves.items():
        row = {"Method": name} | dict.fromkeys(map(tokens, chart.lengths), "")
        row |= {tokens(point.length): point.qualified(f"{point.score:.3f}") for point in points}
        rows.append(row | {"Effective length": chart.effective_text(points)})
    run, remarks = chart.first, []
    if base := chart.baseline:
        level = f"the unscaled model's {base.score:.3f} at {tokens(base.length)}"
        if chart.threshold is None:
            remarks.append(f"No effective lengths: {level} is too low.")
        else:
            remarks.append(f"Effective length: the longest measured that keeps {KEPT_SHARE:.0%} of {level}.")
    elif chart.boards[0].measures_ability:
        short = f"{family_name(run)}_{tokens(short_length(run))}"
        remarks.append(f"For effective lengths, add a run of method=rope on {short}.")
    options = [option for option in _task_options(run) if not option.startswith("length=")]
    heading = f"{with_details(family_name(run), options)}, {run.metric} against length"
    about = _with_direction(_setup(chart.runs), chart.boards[0])
    return Table(heading, about, rows, remarks=remarks, essential=("Method", "Effective length"))


def overview_tables(boards: Sequence[Board]) -> list[Table]:
    """For each model with several tasks, methods by tasks. Nothing is averaged."""
    found = []
    for own in by_model(boards):
        columns = {f"{title(board)}, {board.first.metric}": board for board in own}
        rows = []
        for label in dict.fromkeys(row.label for board in own for row in board.rows):
            cells = {k: f"{row.run.score:.3f}" if (row := b.row(label)) else "" for k, b in columns.items()}
            rows.append({"Method": label} | cells)
        if len({family_name(board.first) for board in own}) > 1 or (own[1:] and not charts(own)):
            found.append(Table("All tasks", f"{own[0].first.model.name}, scores only", rows))
    return found


def title(board: Board) -> str:
    """The task, with its split and its options where they are not the default."""
    run = board.first
    task, length = contest(run)
    details = [f"{length} tokens"] if length else []
    if run.split != "test":
        details.append(f"{run.split} split")
    return with_details(task, details + _task_options(run))


def subtitle(board: Board) -> str:
    """The model, how it was asked, and how much was scored."""
    run = board.first
    size = counted(run.size, "question")
    if run.total and run.total > run.size:
        size = f"{run.size} of {run.total} questions"
    if len(ran := lengths(run)) > 1:
        size += f" over {len(ran)} lengths"
    if 0 < board.clusters < run.size:
        size += f" from {evidence(board)}"
    return _with_direction(f"{_setup([row.run for row in board.rows])}, {size}", board)


def evidence(board: Board, count: int | None = None) -> str:
    """The board's number of clusters, or `count` of them, as in `8 haystacks`."""
    unit = board.first.kind.cluster
    return counted(count or board.clusters, "question" if unit == "document" else unit)


def notes(run: Run) -> str:
    """A run's free notes on one line."""
    given = {key.replace("_", " "): value for key, value in run.notes.items() if value not in (None, False)}
    texts = (key if value is True else f"{key}: {value}" for key, value in given.items())
    return "; ".join(filter(None, (unscored(run), *texts)))


def difference_text(difference: stats.Difference | None) -> str:
    """The mean and its interval. One that excludes zero gets as many digits as it takes to show that."""
    if difference is None:
        return ""
    ends = []
    for end in difference.interval or ():
        digits = 2
        while difference.sign and not round(end, digits):
            digits += 1
        ends.append(f"{end:+z.{digits}f}")
    return f"{difference.mean:+z.3f}" + (f" [{', '.join(ends)}]" if ends else "")


def no_sinks(board: Board) -> str | None:
    """A warning if the tokens that a noisy task inserted are no sinks for the model."""
    if not (sinks := _sinks(board)).get("inert"):
        return None
    if "better" not in sinks:
        return "This model has no sink among its special tokens, so these scores say nothing about sinks."
    return f"These tokens are no sinks for this model: run again with sink_token={sinks['better']}."


def _ranking(board: Board, shown_elsewhere: set[str]) -> Table:
    faults = {row: fault_shares(row.run) for row in board.rows}
    seen = {name: heading for name, heading in _FAULTS.items() if any(f.get(name) for f in faults.values())}
    rows = []
    for row in board.rows:
        cells = {"#": str(row.rank)} | _cells(row, board)
        cells |= {k: f"{score:.3f}" for k, score in row.run.scores.items() if k not in shown_elsewhere}
        cells |= {heading: percent(faults[row][k]) for k, heading in seen.items() if k in faults[row]}
        cells["Paper (reported)"] = "; ".join(map(str, paper.reported_for(row.run)))
        rows.append(cells)
    remarks = _remarks(board)
    if any(cells["Paper (reported)"] for cells in rows):
        remarks.append(f'Paper: as reported in "{paper.TITLE}", on its own prompts; not measured here.')
    essential = "Method", board.first.metric, "Verdict"
    return Table(title(board), subtitle(board), rows, _warnings(board), remarks, essential)


def _cells(row: Standing, board: Board) -> dict[str, str]:
    no_interval, control = "too few samples" if row.run.values else "", row.over_controls
    return {
        "Method": row.label,
        board.first.metric: f"{row.run.score:.3f}",
        "95% interval": "[{:.2f}, {:.2f}]".format(*row.interval) if row.interval else no_interval,
        f"vs {board.reference.label if board.reference else ''}": difference_text(row.difference),
        "Verdict": row.verdict if board.rows[1:] else "",
        "vs random heads": f"{difference_text(control)} {board.verdict(control)}" if control else "",
        board.first.kind.twin_heading: difference_text(row.drop),
    }


def _skills(board: Board) -> Table:
    rows = {row.label: {"Method": row.label} for row in board.rows}
    for name, skill in board.skills.items():
        heading = name if skill.scale.higher_is_better else f"{name} (lower is better)"
        for row in skill.rows:
            judged = not skill.uninformative and row.difference and row.difference.interval
            verdict = row.verdict.replace("no clear difference", "unclear") if judged else ""
            rows[row.label][heading] = f"{row.run.score:.3f} {verdict}".strip()
    remarks = [f"{k} gets no verdict: {s.uninformative}." for k, s in board.skills.items() if s.uninformative]
    in_score = {name for sample in board.first.samples for name in sample.metrics}
    if beside := [name for name in board.skills if name not in in_score]:
        remarks.append(f"Not part of {board.first.metric}: {', '.join(beside)}.")
    about = f"against {board.reference.label}" if board.reference and board.rows[1:] else "each on its own"
    return Table(f"{title(board)}, skills", about, list(rows.values()), remarks=remarks, essential=["Method"])


def _warnings(board: Board) -> list[str]:
    """Why these scores must not be taken as they stand."""
    found = [f"Shown apart from the first {board.first.task} table: {board.apart}."] if board.apart else []
    if (cut := compare.truncation(board.first)) and cut != board.apart:
        found.append(f"Not a valid score: {cut}.")
    if board.first.split != "test":
        found.append("Tuning scores: the best of them is flattered by having been picked here.")
    if warning := no_sinks(board):
        found.append(warning)
    return found


def _remarks(board: Board) -> list[str]:
    run, sinks = board.first, _sinks(board)
    found = [f"{row.label}: {note}" for row in board.rows if (note := notes(row.run))]
    if not run.samples:
        found.append("No intervals or replies: run lm_eval with --log_samples.")
    elif not board.is_testable:
        found.append(f"No intervals: {run.metric} is not a mean of scores for each question.")
    elif board.clusters < stats.MIN_CLUSTERS:
        found.append(f"Too few samples: intervals and verdicts take {evidence(board, stats.MIN_CLUSTERS)}.")
    if board.reference is None and board.rows[1:]:
        found.append("No differences: the row that --reference names is not among these rows.")
    if "share" in sinks:
        share, plain = sinks["share"], sinks["plain_share"]
        found.append(f"The tokens draw {share:.1%} of attention, and plain words {plain:.1%}.")
    elif compare.has_sinks(run) and "inert" not in sinks:
        found.append("Whether these tokens are sinks for this model was not measured; --model dope does so.")
    processors = sorted({name for row in board.rows for name in row.run.processors} - {UNKNOWN_PROCESSOR})
    if processors[1:] and run.model.dtype in ("bfloat16", "float16"):
        found.append(f"These processors may round {run.model.dtype} differently, which can change replies.")
        for name in processors:
            found.append(f"On {name}: {'; '.join(r.label for r in board.rows if name in r.run.processors)}.")
    return found


def _sinks(board: Board) -> dict[str, Any]:
    """The fullest of the rows' records. They share model and token, but not every backend measures it."""
    return max((row.run.sinks for row in board.rows), key=lambda found: ("inert" in found, len(found)))


def _with_direction(text: str, board: Board) -> str:
    return text if board.scale.higher_is_better else f"{text}; lower is better"


def _task_options(run: Run) -> list[str]:
    defaults = vars(Options()) | {"length": run.kind.length(run.task), "num_fewshot": 0}
    return _changed(run.options | {"sink_token": run.sinks.get("token")}, defaults)


def _setup(runs: list[Run]) -> str:
    """The model, and the settings of it and of its decoding that all of `runs` share."""
    run = runs[0]
    windows = {other.settings.get("train_length") for other in runs}
    window = len(windows) == 1 and (length := windows.pop()) and f"train_length {tokens(length)}"
    shared = {k: v for k, v in run.model.args.items() if all(other.model.args.get(k) == v for other in runs)}
    parts = [run.model.name, run.model.dtype, window, *_changed(shared, {})]
    if (usual := default_generation(run.kind)) is not None:
        parts += _changed(run.generation, usual)
    return ", ".join(part for part in (*parts, run.chat_template and "chat template") if part)


def _changed(given: Mapping[str, Any], defaults: Mapping[str, Any]) -> list[str]:
    """What is not at its default, as `name=value`."""

    def spelled(name: str, value: Any) -> str:
        if name == "length":
            return tokens(value)
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

    return [f"{name}={spelled(name, value)}" for name, value in given.items() if value != defaults.get(name)]
