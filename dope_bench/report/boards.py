"""Sort runs into boards, each holding only runs that may be ranked together, and score them."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from dope_bench.errors import unknown
from dope_bench.report.paper import reported_for
from dope_bench.report.standings import Board, Standing, against_the_best, judge
from dope_bench.runs import compare
from dope_bench.runs.labels import changed_settings, tokens, with_details
from dope_bench.runs.metrics import by_metric, contest, known_metrics, on_metric
from dope_bench.runs.origin import tokens_of
from dope_bench.runs.replies import with_problems
from dope_bench.runs.run import Run
from dope_bench.tables import joined

# The unscaled model's runs that others are measured by: on short prompts, and at its own window.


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


# Which of a board's skills get a verdict, and where those verdicts disagree.


CEILING = 0.95
_WORDS = {1: "better", 0: "unclear", -1: "worse"}


def short_run(board: Board, boards: Sequence[Board]) -> Run | None:
    """The unscaled model's run of this board's task on short prompts, if any of `boards` has it."""
    run = board.first
    short = (other for other in boards if other.first.length == short_length(run) and akin(other.first, run))
    rows = (unscaled_row(other) for other in short if other.first.split == run.split)
    return max((row.run for row in rows if row), key=lambda found: found.size, default=None)


def set_aside(board: Board, short: Run | None) -> None:
    """Note why a skill says nothing about these methods, where that is so."""
    board.skills_checked = short is not None
    for name, own in board.skills.items():
        if not measures_ability(own):
            continue
        if short and (score := short.scores.get(name, 1)) < own.scale.able_from:
            own.aside = (
                f"the unscaled model cannot do it even at {tokens(short.length)}, where it has {score:.2f}"
            )
        elif own.rows[1:] and all(row.run.score >= CEILING for row in own.contenders):
            own.aside = f"all methods reach {CEILING}"


def aside_sentence(board: Board) -> str | None:
    reasons = [f"{name}, since {own.aside}" for name, own in board.skills.items() if own.aside]
    return f"Set aside: {'; '.join(reasons)}." if reasons else None


def skill_disagreement(board: Board) -> str | None:
    """A sentence on the methods whose verdicts differ by skill, and on any skill that has another winner."""
    skills = {name: own for name, own in board.skills.items() if not own.aside}
    patterns: dict[str, list[str]] = {}
    for row in board.contenders:
        verdicts: dict[int, list[str]] = {}
        for name, own in skills.items():
            if (found := own.row(row.label)) and found.difference and found.difference.interval:
                verdicts.setdefault(found.difference.sign * own.scale.direction, []).append(name)
        if len(verdicts) > 1:
            parts = [
                f"{word} in {joined(verdicts[sign])}" for sign, word in _WORDS.items() if sign in verdicts
            ]
            patterns.setdefault(f"{parts[0]} but {' and '.join(parts[1:])}", []).append(row.label)
    clauses = [f"{joined(labels)} {'are' if labels[1:] else 'is'} {how}" for how, labels in patterns.items()]
    if clauses and board.reference:
        clauses[0] = f"against {board.reference.label}, {clauses[0]}"
    leader = board.contenders[0].label
    behind = [
        f"{own.contenders[0].label} in {name}"
        for name, own in skills.items()
        if any(row.label == leader and clear for row, _, clear in against_the_best(own))
    ]
    if behind:
        clauses.append(f"{leader} leads in {board.first.metric}, but is clearly behind {joined(behind)}")
    return f"The skills disagree: {'; '.join(clauses)}." if clauses else None


# Sort runs into boards, each holding only runs that may be ranked together, and score them.


REFERENCE_METHOD = "dynamic_ntk"


def build_boards(
    runs: Sequence[Run], reference: str | None = None, metrics: Sequence[str] = ()
) -> list[Board]:
    """Boards in reading order. `reference` is the label to compare with, by default Dynamic NTK's.

    A task that has any of `metrics` gets a board for each of those, in place of the one for its own metric.
    """
    if reference is not None and reference not in (labels := sorted({run.label for run in runs})):
        raise unknown("reference", reference, labels)
    runs = by_metric(list(map(with_problems, runs)), chosen := known_metrics(metrics, runs))
    contests: dict[tuple[str, int, int], list[Run]] = {}
    for run in runs:
        place = chosen.index(run.metric) if run.metric in chosen else len(chosen)
        contests.setdefault((*contest(run), place), []).append(run)
    boards = []
    for key in sorted(contests, key=lambda key: (_natural(contests[key][0]), key)):
        main, *others = _groups(contests[key])
        boards.append(_board(main, None, reference))
        boards += [_board(group, _reason_apart(group, main), reference) for group in others]
    for board in boards:
        judge(board, runs)
        if board.second:
            judge(board.second, [found for run in runs if (found := _by_second(run))])
        for own in board.skills.values():
            judge(own, ())
        if board.skills:
            set_aside(board, short_run(board, boards))
    return boards


def _natural(run: Run) -> tuple[list[int | str], bool]:
    """By suite, then length, with a clean task before its noisy twin."""
    twin = run.kind.clean_twin(run.task)
    parts = re.split(r"(\d+)", re.sub(r"(?<=_)\d+k$", lambda k: str(int(k[0][:-1]) * 1024), twin or run.task))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], bool(twin)


def _obstacle(a: Run, b: Run) -> str | None:
    if compare.truncation(a) != compare.truncation(b):
        return compare.truncation(a) or "the other's prompts were cut"
    return (
        compare.other_model(a.model, b.model)
        or compare.other_protocol(a, b)
        or compare.other_files(a, b)
        or compare.unverified(a, b)
        or compare.other_documents(a, b)
    )


def _groups(runs: list[Run]) -> list[list[Run]]:
    """Sets of runs that are all comparable with each other; the soundest and largest comes first."""
    groups: list[list[Run]] = []
    for run in sorted(runs, key=lambda run: (run.model.id is None, run.model.name, run.label, -run.size)):
        home = next((group for group in groups if not any(_obstacle(run, other) for other in group)), None)
        if home is None:
            groups.append(home := [])
        home.append(run)

    def standing(group: list[Run]) -> tuple[bool | int, ...]:
        run = group[0]
        return run.split != "test", bool(compare.truncation(run)), not run.samples, -len(group), -run.size

    return sorted(groups, key=standing)


def _reason_apart(group: list[Run], main: list[Run]) -> str:
    return next(reason for run in group for other in main if (reason := _obstacle(run, other)))


def _traits(run: Run) -> dict[str, Any]:
    sources = {"source": "+".join(digest[:8] for digest in run.sources.values())} if run.plugins else {}
    return run.settings | run.model.args | sources | {"backend": run.model.backend}


def _distinct_labels(runs: list[Run]) -> list[str]:
    """Runs that share a label are told apart by what they differ in, or else by a number.

    A method's label says nothing of model arguments, so those that not all rows share are added to it.
    """
    seen: Counter[str] = Counter()
    labels = []
    for run in runs:
        namesakes = [_traits(other) for other in runs if other.label == run.label]
        details = {k: v for k, v in _traits(run).items() if any(other.get(k) != v for other in namesakes)}
        if run.settings:
            details |= {
                k: v for k, v in run.model.args.items() if any(o.model.args.get(k) != v for o in runs)
            }
        label = with_details(run.label, [f"{k}={v}" for k, v in details.items()])
        seen[label] += 1
        labels.append(label if seen[label] == 1 else f"{label} #{seen[label]}")
    return labels


def _board(runs: list[Run], apart: str | None, reference: str | None) -> Board:
    rows = _ranked(runs, _distinct_labels(runs))
    base = _reference(rows, reference)
    if reference is None and shows_short_costs(unsorted := Board(rows)):
        base = unscaled_row(unsorted)
    board = _in_order(rows, apart, base)
    if smooth := [Standing(run, row.label, row.rank) for row in board.rows if (run := _by_second(row.run))]:
        board.second = Board(smooth, apart)
        board.second.reference = board.second.row(base.label) if base else None
    kind = board.first.kind
    for skill in kind.skills if board.first.metric == kind.ranks else ():
        own = [run for row in rows if (run := on_metric(row.run, skill))]
        # A row that was cut short, or asked for other skills, may lack some of this skill's documents.
        if len(own) == len(rows) and not any(compare.other_documents(run, own[0]) for run in own):
            board.skills[skill] = _in_order(_ranked(own, [row.label for row in rows]), apart, base)
    return board


def _ranked(runs: list[Run], labels: list[str]) -> list[Standing]:
    merits = [round(run.score if run.higher_is_better else -run.score, 9) for run in runs]
    return [
        Standing(run, label, rank=1 + sum(other > merit for other in merits), paper=reported_for(run))
        for run, label, merit in zip(runs, labels, merits, strict=True)
    ]


def _in_order(rows: list[Standing], apart: str | None, base: Standing | None) -> Board:
    """A board of `rows`, whose reference is the one with the label of `base`."""
    own = next((row for row in rows if base and row.label == base.label), None)
    return Board(sorted(rows, key=lambda row: (row.rank, row is not own, row.label)), apart, own)


def _reference(rows: list[Standing], label: str | None) -> Standing | None:
    """The plainest row that fits, never the best: picking by score would bias every difference."""
    if label is not None:
        wanted = [row for row in rows if row.run.label == label]
    else:
        wanted = [row for row in rows if row.run.method == REFERENCE_METHOD]
        if not wanted and len(rows) > 1:
            wanted = [row for row in rows if row.run.method == "rope"] or rows
    return min(wanted, key=lambda row: (bool(row.run.heads), len(row.label), row.label), default=None)


def _by_second(run: Run) -> Run | None:
    """`run` with its kind's second metric as its score, if every document has one and the usual one ranks."""
    kind = run.kind
    if run.metric != kind.ranks or not run.samples or any(kind.second not in s.metrics for s in run.samples):
        return None
    return on_metric(run, kind.second)
