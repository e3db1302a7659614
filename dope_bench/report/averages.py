"""A model's boards taken together: each group's average, and the averages over all its tasks."""

from collections.abc import Iterable, Sequence
from statistics import fmean

from dope_bench.arguments import short_length
from dope_bench.kinds import Kind
from dope_bench.report.boards import Board, partition, shows_short_costs
from dope_bench.runs import compare
from dope_bench.runs.metrics import GUESSED, by_metric, contest
from dope_bench.runs.run import Group, Run, Sample


class Overview:
    """The boards of one model, with its groups and its averages. No average counts a task twice."""

    def __init__(self, boards: list[Board]) -> None:
        self.boards, self.model = boards, boards[0].first.model.name
        named = {group.name: group for board in boards for row in board.rows for group in row.run.groups}
        found = {name: _group_average(group, boards) for name, group in named.items()}
        self.groups = list(filter(None, found.values()))
        self.incomplete = [name for name, board in found.items() if board is None]
        members = {task for group in self.groups for task in _tasks(group)}
        self.columns = self.groups + [board for board in boards if not _tasks(board) & members]

        long = [board for board in self.columns if not shows_short_costs([row.run for row in board.rows])]
        self.compared: list[Board] = []  # the columns that rank methods, no two of which share a task
        for board in sorted([b for b in long if b.rows[1:]] or long, key=lambda b: -len(b.members)):
            if not any(_tasks(board) & _tasks(other) for other in self.compared):
                self.compared.append(board)
        scores = [b for b in self.compared if b.measures_ability and GUESSED not in b.first.notes]
        sets = partition(scores, lambda a, b: a.length == b.length)
        wanted = {f"Average at {short_length(own[0].length)}".removesuffix(" at 0"): own for own in sets}
        wanted |= {"Overall average": scores} if sets[1:] else {}
        found = {name: _average(f"{len(own)} tasks", own) for name, own in wanted.items() if own[1:]}
        self.averages = {name: board for name, board in found.items() if board}


def overviews(boards: Iterable[Board]) -> list[Overview]:
    """For each model, the first board of each task and metric. No tuning scores, and no cut prompts."""

    def same_model(a: Board, b: Board) -> bool:  # in any dtype, though that changes the fingerprint
        one, other = a.first.model, b.first.model
        return not compare.other_model(one, other) or (one.name == other.name and one.dtype != other.dtype)

    valid = [b for b in boards if b.first.split == "test" and not compare.truncation(b.first)]
    found = []
    for own in partition(valid, same_model):
        tasks = partition(own, lambda a, b: (a.first.task, a.first.metric) == (b.first.task, b.first.metric))
        found.append(Overview([same[0] for same in tasks]))
    return found


def _tasks(board: Board) -> set[tuple[str, int]]:
    return {contest(own.first) for own in board.members or [board]}


def _group_average(group: Group, boards: list[Board]) -> Board | None:
    """The authors' average, on their metric, or None if a member is missing."""
    members = []
    for task in group.weights:
        if (board := next((board for board in boards if board.first.task == task), None)) is None:
            return None
        if group.metric not in ("", board.first.metric.partition(",")[0]):
            metric = next((name for name in board.first.scores if name.partition(",")[0] == group.metric), "")
            if any(metric not in row.run.scores for row in board.rows):
                return None
            runs = {row.label: by_metric([row.run], [metric])[0] for row in board.rows}
            board = Board(runs, board.reference.label if board.reference else None)
        members.append(board)
    shares = [board.first.size for board in members] if group.by_size else list(group.weights.values())
    return _average(group.name, members, shares)


def _average(name: str, members: list[Board], shares: Sequence[float] = ()) -> Board | None:
    """The methods that ran on every member, ranked by their weighted mean. None if that leaves no contest."""
    runs = {}
    for label in (row.label for row in members[0].rows):
        own = [row.run for board in members if (row := board.row(label))]
        one_method = all((run.sources, run.model.args) == (own[0].sources, own[0].model.args) for run in own)
        if len(own) == len(members) and one_method:
            runs[label] = _as_one_run(name, own, members, shares or [1] * len(own))
    directions = {board.scale.direction for board in members}
    if len(runs) < min(2, max(len(board.rows) for board in members)) or len(directions) > 1:
        return None
    references = (board.reference.label for board in members if board.reference)
    return Board(runs, next((label for label in references if label in runs), None), members)


def _as_one_run(name: str, runs: list[Run], members: list[Board], shares: Sequence[float]) -> Run:
    """One method's `runs` on `members` as one run, which is never stored.

    Tasks may share their problems or seeds, so the n-th cluster of every task goes into one cluster. There
    are as many as the smallest task has, so that a large task lends a small one no certainty.
    """
    samples, count = [], min(board.clusters for board in members)
    for number, run in enumerate(runs if all(board.is_testable for board in members) else ()):
        clusters = sorted({sample.cluster for sample in run.samples}, key=lambda name: (len(name), name))
        shared = {cluster: str(index % count) for index, cluster in enumerate(clusters)}
        total = sum(sample.weight for sample in run.samples)
        for own in run.samples:
            key, metrics = f"{number}/{own.id}", {"average": own.metrics[run.metric]}
            weight = own.weight * shares[number] / total
            samples.append(Sample(id=key, cluster=shared[own.cluster], metrics=metrics, weight=weight))
    first, lengths = runs[0], {board.length for board in members}
    fields = {key: getattr(first, key) for key in ("label", "model", "settings", "plugins", "chat_template")}
    return Run(
        **fields,
        task=name,
        stated_kind=Kind(cluster="cluster", pooled=True),
        options={"length": max(lengths)} if len(lengths) == 1 and max(lengths) else {},
        heads=first.heads if all(run.heads == first.heads for run in runs) else (),
        targets=tuple(sorted({target for run in runs for target in run.targets})),
        notes={key: note for run in runs for key, note in run.notes.items() if key == GUESSED},
        metric="average",
        higher_is_better=first.higher_is_better,
        summary={} if samples else {"average": fmean([run.score for run in runs], shares)},
        count=sum(run.size for run in runs),
        samples=tuple(samples),
    )
