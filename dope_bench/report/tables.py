"""A report's tables. The terminal, Markdown, LaTeX and the page show the same ones."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from os.path import commonprefix
from typing import Any

from dope_bench.arguments import short_length
from dope_bench.kinds import default_generation
from dope_bench.prompts.options import Options
from dope_bench.report import paper, stats
from dope_bench.report.averages import Overview, overviews
from dope_bench.report.boards import Board, Standing, baseline_length, family_name, is_unscaled
from dope_bench.report.lengths import KEPT_SHARE, Chart, charts
from dope_bench.runs import compare
from dope_bench.runs.labels import label_for, with_details
from dope_bench.runs.metrics import GUESSED, contest, fault_shares, length_of, lengths, percent, unscored
from dope_bench.runs.run import UNKNOWN_PROCESSOR, Run
from dope_bench.tables import Best, Table, as_text, counted, joined

_MARKS = {"better": " ▲", "worse": " ▼"}
_TASK_NOTES = ("cut", "template", "short")  # sentences that hold for every row of a task
_FAULTS = {"no_words": "Empty replies", "hit_budget": "Hit token limit", "still_thinking": "Still thinking"}


def report_text(boards: Sequence[Board], width: int | None = None) -> str:
    """The tables for a terminal of `width` columns. A group replaces its members; summaries come last."""
    models = overviews(boards)
    groups = [group for own in models for group in own.groups]
    shown = [board for board in boards if not any(board in group.members for group in groups)]
    found = [table for board in shown + groups for table in board_tables(board)]
    found += [*map(chart_table, charts(boards)), *(summary_table(own) for own in models if own.boards[1:])]
    return "\n\n".join(as_text(table, width) for table in found)


def summary_table(overview: Overview) -> Table:
    """Each method's score on each task or group, longest first, with its averages and what it cost."""
    names = {board: task_name(board) for board in overview.columns}
    if len(set(names.values())) < len(names):
        names = {board: f"{name}, {board.first.metric}" for board, name in names.items()}
    columns = {name: board for board, name in names.items()} | overview.averages
    order = sorted(columns, key=lambda name: (-columns[name].length, not columns[name].measures_ability))
    rows, remarks = _grid({name: columns[name] for name in order})
    for name, average in overview.averages.items():
        remarks.append(f"{name}: the mean of {joined([names[own] for own in average.members])}.")
    remarks += [f"No average for {name}: some of its tasks have no score." for name in overview.incomplete]

    # Costs compare only over the same tasks.
    timed = [_named(own) for board in overview.compared for own in board.members or [board]]
    spent = {k: _cost([own[k].run for own in timed]) for k in rows if all(k in own for own in timed)}
    if any(spent.values()) and (others := [name for b, name in names.items() if b not in overview.compared]):
        remarks.append(f"Seconds and peak memory leave out {joined(others)}.")
    cells = [own | spent.get(name, {}) for name, own in rows.items()]
    return Table(f"Summary of {overview.model}", "methods by tasks", cells, (), remarks)


def board_tables(board: Board) -> list[Table]:
    """A board's ranking, its skills, and its second metric if that has verdicts to show."""
    second = board.second if board.clusters >= stats.MIN_CLUSTERS else None
    if second and not any(row.difference or row.drop for row in second.rows):
        second = None
    found = [_ranking(board, shown_elsewhere={*board.skills, second.first.metric if second else ""})]
    if board.skills or board.members:
        found.append(_skills(board) if board.skills else _members(board))
    if second:
        name, cells = second.first.metric, [_cells(row, second) for row in second.rows]
        about = _with_direction("more sensitive, but fluency alone can move it", second)
        found.append(Table(f"{title(board)}, {name}", about, cells, essential=("Method", name, "Verdict")))
    return found


def chart_table(chart: Chart) -> Table:
    """Each method's score at each length, and its effective length."""
    rows = []
    for name, points in chart.curves.items():
        row = {"Method": name} | dict.fromkeys(map(short_length, chart.lengths), "")
        row |= {short_length(point.length): point.qualified(f"{point.score:.3f}") for point in points}
        rows.append(row | {"Effective length": chart.effective_text(points)})
    run, remarks = chart.first, []
    if base := chart.baseline:
        level = f"the unscaled model's {base.score:.3f} at {short_length(base.length)}"
        if chart.threshold is None:
            remarks.append(f"No effective lengths: {level} is too low.")
        else:
            remarks.append(f"Effective length: the longest measured that keeps {KEPT_SHARE:.0%} of {level}.")
    elif chart.boards[0].measures_ability:
        short = f"{family_name(run)}_{short_length(baseline_length(run))}"
        remarks.append(f"For effective lengths, add a run of method=rope on {short}.")
    heading = f"{with_details(family_name(run), _task_options(run))}, {run.metric} against length"
    about = _with_direction(_setup(chart.runs), chart.boards[0])
    return Table(heading, about, rows, remarks=remarks, essential=("Method", "Effective length"))


def title(board: Board) -> str:
    """The task, with its split and its options where they are not the default."""
    split = [] if board.first.split == "test" else [f"{board.first.split} split"]
    return with_details(task_name(board), split + _task_options(board.first))


def task_name(board: Board) -> str:
    """The task, with its length where its name does not give that."""
    task, length = contest(run := board.first)
    size = short_length(length or run.options.get("length") or 0)
    return task if size == "0" or task.endswith(f"_{size}") else f"{task} at {size}"


def metric_name(run: Run) -> str:
    """The name of what `score_text` shows. RULER names its score after the length."""
    return "perplexity" if _is_log_perplexity(run) else "score" if length_of(run.metric) else run.metric


def score_text(run: Run, digits: int = 3) -> str:
    """The score. A loss on the perplexity task is ranked and tested as a loss, but read as a perplexity."""
    return f"{math.exp(run.score):.2f}" if _is_log_perplexity(run) else f"{run.score:.{digits}f}"


def score_words(run: Run) -> str:
    """As in `recall 0.52`."""
    return f"{metric_name(run)} {score_text(run, 2)}"


def hidden_method(run: Run) -> str:
    """The method and its settings, if the label is the user's own and does not name them."""
    if not run.method or re.match(rf"{re.escape(run.method)}( \(|,|$)|.*, exported", run.label):
        return ""
    return label_for(run.settings | {"train_length": None, "target_length": None})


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


def notes(run: Run, but: Sequence[str] = ()) -> str:
    """A run's free notes on one line."""
    given = {k.replace("_", " "): v for k, v in run.notes.items() if v not in (None, False) and k not in but}
    texts = (key if value is True else f"{key}: {value}" for key, value in given.items())
    return "; ".join(filter(None, (unscored(run), *texts)))


def missing_problems(run: Run) -> str:
    """Why a many-shot run's replies stand without their problems, if they do."""
    if run.kind.scorer != "problem" or run.questions or not run.samples:
        return ""
    return "The problems are not shown, since run files leave a data set's text out. Set DOPE_BENCH_MATH."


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


def _is_log_perplexity(run: Run) -> bool:
    return run.kind.name == "perplexity" and run.metric == run.kind.ranks


def _grid(columns: dict[str, Board]) -> tuple[dict[str, dict[str, str]], list[str]]:
    """Each method's cells, in the order of the first column with the most methods, and how to read them."""
    named = {board: _named(board) for board in columns.values()}
    leading = sorted(named, key=lambda b: (-len(named[b]), not b.measures_ability, -b.length, -b.first.size))
    runs = {name: row.run for board in leading for name, row in named[board].items()}
    rows = {name: {"Method": name} for name in runs}
    for heading, board in columns.items():
        heading += "" if board.scale.higher_is_better else " (lower is better)"
        heading += " †" if any("cut" in own.first.notes for own in board.members or [board]) else ""
        ranks, marks = {row.rank for row in board.contenders}, {} if board.uninformative else _MARKS
        for name, cells in rows.items():
            row = named[board].get(name)
            text = score_text(row.run) + marks.get(row.verdict, "") if row else ""
            is_best = row and row.rank == min(ranks) < max(ranks) and GUESSED not in row.run.notes
            cells[heading] = Best(text) if is_best else text

    tasks = {name: board for name, board in columns.items() if not name.startswith(("Average", "Overall"))}
    references = {name: b.reference.label for name, b in tasks.items() if b.reference and b.rows[1:]}
    metrics, warned = {name: metric_name(b.first) for name, b in tasks.items()}, dict[str, list[str]]()
    for name, board in tasks.items():
        for text in _warnings(board):
            warned.setdefault(text, []).append(name)
    legend = [
        *_by_column("▲ and ▼ mark what is clearly better and worse than", references),
        *_by_column("Metric:", {} if list(metrics) == list(metrics.values()) else metrics),
        *_by_column("Questions:", {name: str(board.first.size) for name, board in tasks.items()}),
        *_by_column("Methods are set for", {name: _other_target(board) for name, board in tasks.items()}),
        *(f"{joined(names)}: {text}" if len(names) < len(tasks) else text for text, names in warned.items()),
        *(f"{name} is {method}." for name, run in runs.items() if (method := hidden_method(run))),
    ]
    return rows, legend


def _by_column(opening: str, facts: dict[str, str]) -> list[str]:
    """As in `Questions: 160 on a and b; 32 on c.`, or with one fact for all, `Questions: 160.`"""
    places = {fact: [name for name in facts if facts[name] == fact] for fact in facts.values() if fact}
    parts = [fact if len(own) == len(facts) else f"{fact} on {joined(own)}" for fact, own in places.items()]
    return [f"{opening} {'; '.join(parts)}."] if parts else []


def _cost(runs: list[Run]) -> dict[str, str]:
    """The cells for the total seconds and the peak memory of `runs`, where those of all are known."""
    seconds, peaks = [run.seconds or 0 for run in runs], [(run.peak_bytes or 0) / 2**30 for run in runs]
    cells = {"Seconds": f"{sum(seconds):,.1f}"} if all(seconds) else {}
    return cells | ({"Peak GiB": f"{max(peaks):.2f}"} if all(peaks) else {})


def _other_target(board: Board) -> str:
    """The target length that every method's label names, unless that is the task's own."""
    found = {"".join(re.findall(r"\bT=(\w+)", row.label)) for row in board.rows if not is_unscaled(row.run)}
    return "".join(found - {short_length(board.length)}) if len(found) == 1 else ""


def _named(board: Board) -> dict[str, Standing]:
    """The contenders by their labels less the column's target length, so that a method has one row."""
    target = f"T={_other_target(board) or short_length(board.length)}"
    pattern = rf"(?<=\(){target}, |, {target}\b| \({target}\)"
    named = {re.sub(pattern, "", row.label): row for row in board.contenders}
    return named if len(named) == len(board.contenders) else {row.label: row for row in board.contenders}


def _ranking(board: Board, shown_elsewhere: set[str]) -> Table:
    faults = {row: fault_shares(row.run) for row in board.rows}
    seen = {name: heading for name, heading in _FAULTS.items() if any(f.get(name) for f in faults.values())}
    rows = []
    for row in board.rows:
        cells = {"#": str(row.rank)} | _cells(row, board)
        cells |= {k: f"{score:.3f}" for k, score in row.run.scores.items() if k not in shown_elsewhere}
        if _is_log_perplexity(row.run):
            cells["perplexity"] = score_text(row.run)
        cells |= {heading: percent(faults[row][k]) for k, heading in seen.items() if k in faults[row]}
        cells["Paper (reported)"] = "; ".join(map(str, paper.reported_for(row.run)))
        rows.append(cells | _cost([row.run]))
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
        f"vs {board.first.kind.clean_twin(board.first.task)}": difference_text(row.drop and -row.drop),
    }


def _skills(board: Board) -> Table:
    rows, remarks = _grid(board.skills)
    remarks += [f"{k} gets no verdict: {why}." for k, s in board.skills.items() if (why := s.uninformative)]
    if beside := [name for name in board.skills if all(name not in s.metrics for s in board.first.samples)]:
        remarks.append(f"Not part of {board.first.metric}: {', '.join(beside)}.")
    return Table(f"{title(board)}, skills", "each on its own", [*rows.values()], (), remarks)


def _members(board: Board) -> Table:
    names = {own: family_name(own.first) for own in board.members}
    shared = re.sub("[^_]*$", "", commonprefix(list(names.values())))
    rows, remarks = _grid({"Average": board} | {k.removeprefix(shared): own for own, k in names.items()})
    return Table(f"{title(board)}, by task", "averaged as its authors do", [*rows.values()], (), remarks)


def _warnings(board: Board) -> list[str]:
    """Why these scores must not be taken as they stand."""
    found = [f"Shown apart from the first {board.first.task} table: {board.apart}."] if board.apart else []
    if (cut := compare.truncation(board.first)) and cut != board.apart:
        found.append(f"Not a valid score: {cut}.")
    if board.first.split != "test":
        found.append("Tuning scores: the best of them is flattered by having been picked here.")
    if warning := no_sinks(board):
        found.append(warning)
    for key in _TASK_NOTES:
        if noted := [own.first for own in board.members or [board] if key in own.first.notes]:
            where = f"In {len(noted)} of its tasks, as in {noted[0].task}: " if board.members else ""
            found.append(f"{'† ' if key == 'cut' else ''}{where}{str(noted[0].notes[key]).rstrip('.')}.")
    return found


def _remarks(board: Board) -> list[str]:
    run, sinks = board.first, _sinks(board)
    found = [f"{row.label} is {method}." for row in board.rows if (method := hidden_method(row.run))]
    found += [f"{row.label}: {note}" for row in board.rows if (note := notes(row.run, but=_TASK_NOTES))]
    if board.contenders != board.rows:
        found.append("Rows on random heads are controls for DoPE, and no methods of their own.")
    found += filter(None, [missing_problems(run)])
    if not run.samples:
        found.append("No intervals or replies: run lm_eval with --log_samples.")
    elif not board.is_testable:
        found.append(f"No intervals: {run.metric} is not a mean of scores for each question.")
    elif board.clusters < stats.MIN_CLUSTERS:
        found.append(f"Too few samples: intervals and verdicts take {evidence(board, stats.MIN_CLUSTERS)}.")
    if board.reference is None and board.rows[1:]:
        found.append("No differences: --reference names none of these rows, or several.")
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
    """Those that are not the default, as `name=value`, but for the length."""
    defaults = vars(Options()) | {"length": run.options.get("length"), "num_fewshot": 0}
    return _changed(run.options | {"sink_token": run.sinks.get("token")}, defaults)


def _setup(runs: list[Run]) -> str:
    """The model, and the settings of it and of its decoding that all of `runs` share."""
    run = runs[0]
    windows = {other.settings.get("train_length") for other in runs}
    window = len(windows) == 1 and (length := windows.pop()) and f"train_length {short_length(length)}"
    shared = {k: v for k, v in run.model.args.items() if all(other.model.args.get(k) == v for other in runs)}
    parts = [run.model.name, run.model.dtype, window, *_changed(shared, {})]
    if (usual := default_generation(run.kind)) is not None:
        parts += _changed(run.generation, usual)
    return ", ".join(part for part in (*parts, run.chat_template and "chat template") if part)


def _changed(given: Mapping[str, Any], defaults: Mapping[str, Any]) -> list[str]:
    """What is not at its default, as `name=value`."""
    own = {name: value for name, value in given.items() if value != defaults.get(name)}
    return [f"{k}={v if isinstance(v, str) else json.dumps(v, ensure_ascii=False)}" for k, v in own.items()]
