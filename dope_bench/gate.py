"""The regression gate: is each score still within a tolerance of its baseline?

It guards a changed model or method, so weights and settings may differ. The prompts may not.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple
from xml.etree import ElementTree

from dope_bench.errors import DopeError, unknown
from dope_bench.runs import compare
from dope_bench.runs.metrics import GUESSED, by_metric, contest, known_metrics, scale_of
from dope_bench.runs.origin import how_to_keep
from dope_bench.runs.replies import rescored, unscored
from dope_bench.runs.run import Run
from dope_bench.tables import Cell, Column, Table, one_line

# How much worse than its baseline a score may be.


class Limit(NamedTuple):
    """An amount in the metric's own unit or, if `relative`, in percent of the baseline's score."""

    amount: float
    relative: bool = False

    def __str__(self) -> str:
        return f"{self.amount:g}{'%' * self.relative}"


@dataclass(frozen=True)
class Tolerance:
    """A limit for each metric that is named. The one under "" is for all others."""

    limits: dict[str, Limit]

    @classmethod
    def of(cls, given: "float | Tolerance") -> "Tolerance":
        return given if isinstance(given, Tolerance) else cls({"": Limit(given)})

    @classmethod
    def parse(cls, texts: Iterable[object]) -> "Tolerance":
        """From values such as `0.02`, `5%` and `loss=0.3`. Of two for one metric, the later counts."""
        limits = {}
        for text in map(str, texts):
            metric, _, value = text.strip().rpartition("=")
            try:
                amount = float(value.removesuffix("%"))
            except ValueError:
                amount = math.nan
            if not 0 <= amount < math.inf:
                raise DopeError(f"--tolerance must be at least 0, as in 0.02, 5% or METRIC=0.3, not {text}.")
            limits[metric.strip()] = Limit(amount, value.endswith("%"))
        return cls(limits)

    def __str__(self) -> str:
        return ", ".join(f"{limit} for {name}" if name else str(limit) for name, limit in self.limits.items())

    def allowed(self, baseline: Run) -> float:
        """How much worse a run may score, in the metric's unit."""
        limit = self._limit(baseline)
        return limit.amount / 100 * abs(baseline.score) if limit.relative else limit.amount

    def require_sense(self, gated: Sequence[Run]) -> None:
        """Refuse a limit for a metric that none of these runs is gated on, or one that none could exceed."""
        metrics = sorted({run.metric for run in gated})
        for name in self.limits.keys() - {"", *metrics}:
            raise DopeError(f"--tolerance: {unknown('gated metric', name, metrics)}")
        for run in gated:
            scale, limit, worst = scale_of([run]), self._limit(run), worst_score(run)
            most = Limit(100, True) if limit.relative else Limit(scale.span)
            if limit.amount >= most.amount and (worst == 0 if limit.relative else math.isfinite(worst)):
                raise DopeError(
                    f"--tolerance must be at least 0 and below {most}, not {limit}: {run.metric} on "
                    f"{run.task} runs from {scale.ends[0]:g} to {scale.ends[1]:g}, so two points are "
                    f"{scale.span / 50:g}. For another metric alone, write --tolerance METRIC=AMOUNT."
                )

    def _limit(self, run: Run) -> Limit:
        return self.limits.get(run.metric, self.limits[""])


def worst_score(run: Run) -> float:
    """The worst that its metric allows. Another suite's loss may just happen to be under 1, and has none."""
    low, high = scale_of([run]).ends
    return low if run.higher_is_better else high if run.kind.name else math.inf


# The regression gate: is each score still within a tolerance of its baseline?


_RENEW = (
    "To renew the baseline, run the model that you trust with this dope-bench, and replace the baseline's "
    "*.run.json files with that run's"
)


class Status(StrEnum):
    """How one check ended."""

    PASSED = "passed"
    REGRESSED = "regressed"
    MISSING = "missing"
    INCOMPARABLE = "not comparable"
    NEW = "new"
    UNGUARDED = "cannot fail"


@dataclass(frozen=True)
class Check:
    """A run set against its baseline. A missing run has no `run`, and a new one no `baseline`."""

    status: Status
    task: str
    run: Run | None
    baseline: Run | None
    detail: str = ""
    metric: str = ""  # named only where the task alone does not tell: a length, or the user's choice

    @property
    def name(self) -> str:
        """The row's label, or both where two different ones were paired."""
        labels = [found.label for found in (self.run, self.baseline) if found]
        return " against ".join(dict.fromkeys(labels))


def check_runs(
    runs: Sequence[Run], baselines: Sequence[Run], tolerance: float | Tolerance, metrics: Sequence[str] = ()
) -> list[Check]:
    """A check for every run and every baseline, task by task, and length by length on a RULER task.

    A task that has any of `metrics` is gated on each of those, in place of its own metric.
    """
    chosen = known_metrics(metrics, [*runs, *baselines])
    now, before = by_metric(runs, chosen, baselines), by_metric(baselines, chosen, runs)
    checks, tolerance = [], Tolerance.of(tolerance)
    for key in sorted(set(map(contest, now + before))):
        for check in _check_task(_scored(now, key), _scored(before, key), tolerance):
            side = check.run or check.baseline
            checks.append(replace(check, metric=side.metric) if side and (chosen or key[1]) else check)
    return checks


def exit_code(checks: Sequence[Check]) -> int:
    """1 for a regression, whatever else happened; 2 if a row or a task went unchecked; else 0."""
    statuses = {check.status for check in checks}
    if statuses & {Status.REGRESSED, Status.MISSING}:
        return 1
    # Where methods are compared, the weakest may well score 0. The task's other rows then guard it.
    passed, unguarded = (
        {contest(check.run) for check in checks if check.run and check.status is status}
        for status in (Status.PASSED, Status.UNGUARDED)
    )
    return 2 if Status.INCOMPARABLE in statuses or not passed or unguarded - passed else 0


def _scored(runs: Sequence[Run], key: tuple[str, int]) -> list[Run]:
    """One contest's runs. Beside test runs, tuning runs are only the way to them and are not gated."""
    found = sorted((run for run in runs if contest(run) == key), key=lambda run: run.label)
    return [run for run in found if run.split == "test"] or found


def _check_task(runs: list[Run], baselines: list[Run], tolerance: Tolerance) -> list[Check]:
    checks, checked = [], set()
    for run in runs:
        if not (partners := _partners(run, runs, baselines)):
            checks.append(Check(Status.NEW, run.task, run, None, "no baseline, so not checked"))
            continue
        # Where the baseline holds a row several times, the run must hold against all that are nearest to it.
        nearest = min(_distance(run, other) for other in partners)
        for baseline in (other for other in partners if _distance(run, other) == nearest):
            check = _check(run, baseline, tolerance)
            details = (check.detail, _which_copy(run, runs), _which_copy(baseline, baselines))
            checks.append(replace(check, detail="; ".join(filter(None, details))))
            checked.add(id(baseline))
    return checks + [
        Check(Status.MISSING, other.task, None, other, "in the baseline, but not in this run")
        for other in baselines
        if id(other) not in checked
    ]


def _which_copy(run: Run, side: list[Run]) -> str:
    copies = sum((other.label, other.metric) == (run.label, run.metric) for other in side)
    return f"{run.source} is one of {copies} runs of this row" if copies > 1 and run.source else ""


def _partners(run: Run, runs: list[Run], baselines: list[Run]) -> list[Run]:
    """Baselines with its label; else its settings; else the one of its method; else the only one."""
    if same := [other for other in baselines if other.label == run.label]:
        return same
    labels = {other.label for other in runs}
    free = [other for other in baselines if other.label not in labels]
    for pool in (free, baselines):
        if same := [other for other in pool if run.settings and other.settings == run.settings]:
            return same
    kinds: list[Callable[[Run], object]] = [
        lambda found: found.method or found.model.backend,
        lambda found: None,
    ]
    for kind in kinds:
        ours, theirs = ([found for found in side if kind(found) == kind(run)] for side in (runs, baselines))
        rows = [len({found.label for found in side}) for side in (ours, theirs)]
        if rows == [1, 1] and theirs[0].label not in labels:
            return theirs
    return []


def _distance(run: Run, baseline: Run) -> tuple[bool, ...]:
    return (
        run.metric != baseline.metric,
        bool(_obstacle(run, baseline)),
        compare.other_scorer(run, baseline),
        run.model.name != baseline.model.name,
        bool(compare.other_model(run.model, baseline.model)),
        run.settings != baseline.settings,
        run.sources != baseline.sources,
        run.options != baseline.options,
    )


def _on_documents_of(baseline: Run, run: Run) -> Run:
    """`run` without the documents that the baseline lacks."""
    if not (run.values and baseline.values):
        return run
    ids = {sample.id for sample in baseline.samples + baseline.unranked}
    samples, unranked = (tuple(s for s in own if s.id in ids) for own in (run.samples, run.unranked))
    return replace(run, samples=samples, unranked=unranked)


def _obstacle(run: Run, baseline: Run) -> str | None:
    if reason := compare.other_requests(run, baseline):
        if keep := how_to_keep(baseline, run):
            return f"this run has {reason}. To keep the baseline, {keep} to the run. {_RENEW}"
        upgraded = run.task_version != baseline.task_version
        return f"this run has {reason}" + (
            f", and task version {run.task_version}. {_RENEW}" if upgraded else ""
        )
    if bool(run.samples) != bool(baseline.samples):
        side = "the baseline" if run.samples else "this run"
        return f"{side} has no samples, so the prompts cannot be compared (use --log_samples)"
    if cut := compare.truncation(baseline):
        return f"the baseline's {cut}"
    if cause := unscored(run):
        return f"this run's {cause}"
    shared = _on_documents_of(baseline, run)
    if (files := compare.other_files(run, baseline)) and (
        compare.other_documents(shared, baseline)
        or any(run.answer(s) != baseline.answer(s) for s in shared.samples)
    ):
        return f"this run has {files}"
    if compare.other_documents(shared, baseline):
        return f"this run scored {shared.size} documents where the baseline has {baseline.size}"
    return None


def _scored_alike(run: Run, baseline: Run) -> tuple[Run, Run]:
    """Both under the installed scorer, since either may be the older one."""
    replies = [{sample.id: sample.reply for sample in side.samples} for side in (run, baseline)]
    if run.kind.scorer == "problem" and run.samples and replies[0] == replies[1]:
        return run, replace(baseline, samples=run.samples)  # no need to fetch the problems
    return rescored(run, run.task_version), rescored(baseline, run.task_version)


def _other_changes(run: Run, baseline: Run) -> str:
    """Unless asked for, skills and the second metric are shown and not gated."""
    now, before = run.scores, baseline.scores
    shown = (name for name in (*run.kind.skills, run.kind.second) if name != run.metric)
    return ", ".join(
        f"{name} {now[name] - before[name]:+z.3f}" for name in shown if name in now.keys() & before
    )


def _check(whole: Run, baseline: Run, tolerance: Tolerance) -> Check:
    if reason := _obstacle(whole, baseline):
        return Check(Status.INCOMPARABLE, whole.task, whole, baseline, reason)
    run, scored_again = _on_documents_of(baseline, whole), None
    if compare.other_scorer(run, baseline):
        versions = f"this run has task version {run.task_version}, and the baseline {baseline.task_version}"
        try:
            run, baseline = _scored_alike(run, baseline)
        except DopeError as error:
            detail = f"{versions}, which cannot be scored again: {str(error).rstrip('.')}. {_RENEW}"
            return Check(Status.INCOMPARABLE, whole.task, whole, baseline, detail)
        scored_again = f"replies scored again, since {versions}"
    scale, allowed = scale_of([baseline]), tolerance.allowed(baseline)
    direction = scale.direction
    loss = direction * (baseline.score - run.score)
    regressed = loss > allowed + 1e-9
    unguarded = abs(baseline.score - worst_score(baseline)) <= allowed + 1e-9
    if GUESSED in baseline.notes and -loss > allowed + 1e-9:
        detail = f"{run.metric} rose, and neither side's file says whether more is better. {_RENEW}"
        return Check(Status.INCOMPARABLE, whole.task, whole, baseline, detail)
    before = {sample.id: value for sample, value in zip(baseline.samples, baseline.values, strict=False)}
    scores = zip(run.samples, run.values, strict=False)
    worse = sum(direction * (before.get(sample.id, value) - value) > 0 for sample, value in scores)
    name = f"the score at {length} tokens" if (length := contest(run)[1]) else run.metric
    remarks = [
        regressed and f"{name} is worse by {loss:.3f}, beyond the tolerance of {allowed:g}",
        worse and f"worse on {worse} of {run.size} documents",
        run.size < whole.size and f"compared on the baseline's {run.size} documents",
        unguarded
        and f"the baseline is too {'low' if direction > 0 else 'high'} for any run to fail, so lower "
        "--tolerance, or gate a task or --metric that the model can do",
        not run.samples and "no samples, so the prompts were not verified",
        _other_changes(run, baseline),
        scored_again,
        compare.other_model(run.model, baseline.model),
        run.plugins and baseline.plugins and run.sources != baseline.sources and "another plug-in source",
        compare.truncation(run),
        run.notes.get("rerun"),
        baseline.notes.get(GUESSED),
    ]
    detail = "; ".join(str(remark) for remark in remarks if remark)
    status = Status.REGRESSED if regressed else Status.UNGUARDED if unguarded else Status.PASSED
    return Check(status, run.task, run, baseline, detail)


# The gate's findings for a terminal, a job summary and a JUnit reader.


_OUTCOMES = ("Gate passed", "Gate failed", "Gate could not compare")
_JUNIT_TAGS = {
    Status.REGRESSED: "failure",
    Status.MISSING: "failure",
    Status.INCOMPARABLE: "error",
    Status.NEW: "skipped",
    Status.UNGUARDED: "skipped",
}


def gate_table(checks: Sequence[Check], tolerance: float | Tolerance) -> Table:
    """A row for each check, and the outcome."""
    outcome = _OUTCOMES[exit_code(checks)]
    counts = ", ".join(f"{count} {status}" for status, count in Counter(c.status for c in checks).items())
    columns = [
        Column("Task", "label", [Cell(check.task) for check in checks]),
        Column("Method", "label", [Cell(check.name) for check in checks]),
        Column("Metric", "metric", [Cell(check.metric) for check in checks]),
        Column("Baseline", "score", [_score(check.baseline) for check in checks]),
        Column("Now", "score", [_score(check.run) for check in checks]),
        Column("Change", "score", [_change(check) for check in checks]),
        Column("Result", "verdict", [Cell(check.status) for check in checks]),
        Column("Detail", "notes", [Cell(check.detail) for check in checks]),
    ]
    filled = [column for column in columns if any(cell.text for cell in column.cells)]
    return Table(
        "dope-bench check", f"tolerance {Tolerance.of(tolerance)}", filled, remarks=[f"{outcome}: {counts}."]
    )


def junit_xml(checks: Sequence[Check]) -> str:
    """A test case for each check."""
    cases = []
    tags = _JUNIT_TAGS | ({Status.UNGUARDED: "error"} if exit_code(checks) == 2 else {})
    for check in checks:
        name = ": ".join(filter(None, (check.name, check.metric)))
        case = ElementTree.Element("testcase", classname=one_line(check.task), name=one_line(name))
        if tag := tags.get(check.status):
            ElementTree.SubElement(case, tag, type=check.status.value, message=one_line(check.detail))
        scores = f"baseline {_score(check.baseline).text or 'none'}, now {_score(check.run).text or 'none'}"
        ElementTree.SubElement(case, "system-out").text = scores
        cases.append(case)
    return _suite(cases)


def junit_error(message: str) -> str:
    """One erring test case, for when the runs could not even be read."""
    case = ElementTree.Element("testcase", classname="dope-bench", name="read the runs")
    ElementTree.SubElement(case, "error", message=one_line(message))
    return _suite([case])


def _suite(cases: list[ElementTree.Element]) -> str:
    tags = Counter(child.tag for case in cases for child in case)
    counts = {
        "tests": len(cases),
        "failures": tags["failure"],
        "errors": tags["error"],
        "skipped": tags["skipped"],
    }
    root = ElementTree.Element("testsuites", {name: str(count) for name, count in counts.items()})
    ElementTree.SubElement(root, "testsuite", root.attrib, name="dope-bench check").extend(cases)
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, encoding="unicode")}\n'


def _score(run: Run | None) -> Cell:
    return Cell(f"{run.score:.3f}", run.score) if run else Cell()


def _change(check: Check) -> Cell:
    if not (check.run and check.baseline) or check.status is Status.INCOMPARABLE:
        return Cell()
    change = check.run.score - check.baseline.score
    return Cell(f"{change:+z.3f}", change)
