"""Sort runs into boards, each holding only runs that may be ranked together, and score them."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from dope_bench._errors import unknown
from dope_bench._leaderboard.ranking.anchors import shows_short_costs, unscaled_row
from dope_bench._leaderboard.ranking.paper import reported_for
from dope_bench._leaderboard.ranking.skills import set_aside, short_run
from dope_bench._leaderboard.ranking.standings import Board, Standing
from dope_bench._leaderboard.ranking.verdicts import judge
from dope_bench._runs import compare
from dope_bench._runs.labels import with_details
from dope_bench._runs.metrics import by_metric, contest, known_metrics, on_metric
from dope_bench._runs.replies import with_problems
from dope_bench._runs.run import Run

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
