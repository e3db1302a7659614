"""The regression gate: is each score still within a tolerance of its baseline?

It guards a changed model or method, so weights and settings may differ. The prompts may not.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from dope_bench.errors import DopeError, unknown
from dope_bench.runs import compare
from dope_bench.runs.metrics import GUESSED, by_metric, contest, known_metrics, scale_of, unscored
from dope_bench.runs.migrate import how_to_keep, rescored
from dope_bench.runs.run import Run
from dope_bench.tables import Table, one_line

_EPSILON = 1e-9
_RENEW = "To renew the baseline, run the model that you trust again, and replace the baseline's run files"


class Tolerance:
    """How much worse a score may be, from values such as `0.02`, `5%` and `loss=0.3`."""

    def __init__(self, texts: Iterable[str]) -> None:
        self.limits: dict[str, tuple[float, str]] = {}  # an amount and "%" or "", by metric; "" is any metric
        for text in texts:
            metric, _, value = text.strip().rpartition("=")
            try:
                amount = float(value.removesuffix("%"))
            except ValueError:
                amount = math.nan
            if not 0 <= amount < math.inf:
                raise DopeError(f"--tolerance must be at least 0, as in 0.02, 5% or METRIC=0.3, not {text}.")
            self.limits[metric.strip()] = amount, "%" if value.endswith("%") else ""

    def __str__(self) -> str:
        return ", ".join(f"{name}={n:g}{unit}".lstrip("=") for name, (n, unit) in self.limits.items())

    def allowed(self, baseline: Run) -> float:
        """How much worse a run may score, in the metric's unit."""
        amount, percent = self.limits.get(baseline.metric, self.limits[""])
        return amount / 100 * abs(baseline.score) if percent else amount

    def validate(self, gated: Sequence[Run]) -> None:
        """Refuse a limit for a metric that none of these runs is gated on, or one that none could exceed."""
        metrics = sorted({run.metric for run in gated})
        for name in self.limits.keys() - {"", *metrics}:
            raise DopeError(f"--tolerance: {unknown('gated metric', name, metrics)}")
        for run in gated:
            (amount, percent), scale = self.limits.get(run.metric, self.limits[""]), scale_of([run])
            most, worst = 100 if percent else scale.span, _worst_score(run)
            if amount >= most and (worst == 0 if percent else math.isfinite(worst)):
                raise DopeError(
                    f"--tolerance must be below {most:g}{percent}: {run.metric} on {run.task} runs from "
                    f"{scale.ends[0]:g} to {scale.ends[1]:g}. For another metric alone, write METRIC=AMOUNT."
                )


def _worst_score(run: Run) -> float:
    """The worst that its metric allows. Another suite's loss may just happen to be under 1, and has none."""
    low, high = scale_of([run]).ends
    return low if run.higher_is_better else high if run.kind.name else math.inf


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
    """A run compared with its baseline. A missing run has no `run`, and a new one no `baseline`."""

    status: Status
    run: Run | None
    baseline: Run | None
    detail: str
    task: str = ""
    metric: str = ""  # named only where the task alone does not tell: a length, or the user's choice

    @property
    def name(self) -> str:
        """The row's label, or both where two different ones were paired."""
        return " against ".join(dict.fromkeys(side.label for side in (self.run, self.baseline) if side))


def check_runs(
    runs: list[Run], baselines: list[Run], tolerance: Tolerance, metrics: list[str]
) -> list[Check]:
    """A check for every run and every baseline, task by task, and length by length on a RULER task.

    A task that has any of `metrics` is gated on each of those, in place of its own metric.
    """
    chosen = known_metrics(metrics, runs + baselines)
    now, before = by_metric(runs, chosen, baselines), by_metric(baselines, chosen, runs)
    checks = []
    for key in sorted(set(map(contest, now + before))):
        for check in _check_task(_gated(now, key), _gated(before, key), tolerance):
            side = check.run or check.baseline
            checks.append(
                replace(check, task=key[0], metric=side.metric if side and (chosen or key[1]) else "")
            )
    tolerance.validate([side for check in checks for side in (check.baseline, check.run) if side])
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


def _gated(runs: Sequence[Run], key: tuple[str, int]) -> list[Run]:
    """The runs of one task and length. Tuning runs are gated only where there are no test runs."""
    found = sorted((run for run in runs if contest(run) == key), key=lambda run: run.label)
    return [run for run in found if run.split == "test"] or found


def _check_task(runs: list[Run], baselines: list[Run], tolerance: Tolerance) -> Iterator[Check]:
    checked = set()
    for run in runs:
        if not (partners := _partners(run, runs, baselines)):
            yield Check(Status.NEW, run, None, "no baseline, so not checked")
        # Where the baseline holds a row several times, the run must hold against all that are nearest to it.
        distances = [_distance(run, other) for other in partners]
        for baseline, distance in zip(partners, distances, strict=True):
            if distance == min(distances):
                check = _check(run, baseline, tolerance)
                details = (check.detail, _which_copy(run, runs), _which_copy(baseline, baselines))
                yield replace(check, detail="; ".join(filter(None, details)))
                checked.add(id(baseline))
    for baseline in baselines:
        if id(baseline) not in checked:
            yield Check(Status.MISSING, None, baseline, "in the baseline, but not in this run")


def _which_copy(run: Run, side: list[Run]) -> str:
    copies = sum((other.label, other.metric) == (run.label, run.metric) for other in side)
    return f"{run.source} is one of {copies} runs of this row" if copies > 1 else ""


def _partners(run: Run, runs: list[Run], baselines: list[Run]) -> list[Run]:
    """Baselines with its label; else its settings; else the only row of its method; else the only row."""
    if same := [other for other in baselines if other.label == run.label]:
        return same
    labels = {other.label for other in runs}
    if same := [other for other in baselines if run.settings and other.settings == run.settings]:
        return [other for other in same if other.label not in labels] or same
    method = run.method or run.model.backend
    alike = [[r for r in side if (r.method or r.model.backend) == method] for side in (runs, baselines)]
    for ours, theirs in (alike, (runs, baselines)):
        if (
            len({r.label for r in ours}) == len({r.label for r in theirs}) == 1
            and theirs[0].label not in labels
        ):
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
    ids = baseline.ids
    samples, unranked = (tuple(s for s in own if s.id in ids) for own in (run.samples, run.unranked))
    return replace(run, samples=samples, unranked=unranked)


def _obstacle(run: Run, baseline: Run) -> str | None:
    """Why the two cannot be compared, or None."""
    if reason := compare.other_requests(run, baseline):
        if keep := how_to_keep(baseline, run):
            reason += f". To keep the baseline, {keep} to the run. {_RENEW}"
        elif run.task_version != baseline.task_version:
            reason += f", and task version {run.task_version}. {_RENEW}"
        return f"this run has {reason}"
    if bool(run.samples) != bool(baseline.samples):
        side = "the baseline" if run.samples else "this run"
        return f"{side} has no samples, so the prompts cannot be compared (use --log_samples)"
    if cut := compare.truncation(baseline):
        return f"the baseline's {cut}"
    if cause := unscored(run):
        return f"this run's {cause}"
    shared = _on_documents_of(baseline, run)
    lacking, files = compare.other_documents(shared, baseline), compare.other_files(run, baseline)
    if files and (lacking or any(run.answer(s) != baseline.answer(s) for s in shared.samples)):
        return f"this run has {files}"
    return lacking and f"this run scored {shared.size} documents where the baseline has {baseline.size}"


def _scored_alike(run: Run, baseline: Run) -> tuple[Run, Run]:
    """Both under the installed scorer, since either may be the older one."""
    replies = [{sample.id: sample.reply for sample in side.samples} for side in (run, baseline)]
    if run.kind.scorer == "problem" and run.samples and replies[0] == replies[1]:
        return run, replace(baseline, samples=run.samples)  # no need to fetch the problems
    return rescored(run, run.task_version), rescored(baseline, run.task_version)


def _check(whole: Run, baseline: Run, tolerance: Tolerance) -> Check:
    if reason := _obstacle(whole, baseline):
        return Check(Status.INCOMPARABLE, whole, baseline, reason)
    run = _on_documents_of(baseline, whole)
    versions = f"this run has task version {run.task_version}, and the baseline {baseline.task_version}"
    if scored_again := compare.other_scorer(run, baseline):
        try:
            run, baseline = _scored_alike(run, baseline)
        except DopeError as error:
            detail = f"{versions}, which cannot be scored again: {str(error).rstrip('.')}. {_RENEW}"
            return Check(Status.INCOMPARABLE, whole, baseline, detail)
    now, before, allowed = run.scores, baseline.scores, tolerance.allowed(baseline)
    loss = scale_of([baseline]).direction * (baseline.score - run.score)
    if GUESSED in baseline.notes and -loss > allowed + _EPSILON:
        detail = f"{run.metric} rose, and neither side's file says whether more is better. {_RENEW}"
        return Check(Status.INCOMPARABLE, whole, baseline, detail)
    regressed = loss > allowed + _EPSILON
    unguarded = abs(baseline.score - _worst_score(baseline)) <= allowed + _EPSILON
    shown = [name for name in (*run.kind.skills, run.kind.second) if name in now.keys() & before]
    remarks = [
        regressed and f"{run.metric} is worse by {loss:.3f}, beyond the tolerance of {allowed:g}",
        run.size < whole.size and f"compared on the baseline's {run.size} documents",
        unguarded
        and "no run could fail, so lower --tolerance, or gate a task or --metric that the model can do",
        not run.samples and "no samples, so the prompts were not verified",
        ", ".join(f"{name} {now[name] - before[name]:+z.3f}" for name in shown if name != run.metric),
        scored_again and f"replies scored again, since {versions}",
        compare.other_model(run.model, baseline.model),
        run.plugins and baseline.plugins and run.sources != baseline.sources and "another plug-in source",
        compare.truncation(run),
        run.notes.get("rerun"),
        baseline.notes.get(GUESSED),
    ]
    status = Status.REGRESSED if regressed else Status.UNGUARDED if unguarded else Status.PASSED
    return Check(status, run, baseline, "; ".join(str(remark) for remark in remarks if remark))


def _row(check: Check) -> dict[str, str]:
    row = {"Task": check.task, "Method": check.name, "Metric": check.metric}
    for heading, side in (("Baseline", check.baseline), ("Now", check.run)):
        row[heading] = f"{side.score:.3f}" if side else ""
    row["Change"] = ""
    if check.run and check.baseline and check.status is not Status.INCOMPARABLE:
        row["Change"] = f"{check.run.score - check.baseline.score:+z.3f}"
    return row | {"Result": check.status}


def gate_table(checks: Sequence[Check], tolerance: Tolerance) -> Table:
    """A row for each check, with their details and the outcome below."""
    outcome = ("Gate passed", "Gate failed", "Gate could not compare")[exit_code(checks)]
    counts = ", ".join(f"{count} {status}" for status, count in Counter(c.status for c in checks).items())
    remarks = []
    for check in checks:
        if check.detail:
            place = ", ".join(filter(None, (check.task, check.name, check.metric)))
            remarks.append(f"{place} ({check.status}): {check.detail}.")
    remarks.append(f"{outcome}: {counts}.")
    return Table("dope-bench check", f"tolerance {tolerance}", list(map(_row, checks)), remarks=remarks)


def junit_xml(checks: Sequence[Check]) -> str:
    """A test case for each check."""
    tags = {Status.REGRESSED: "failure", Status.MISSING: "failure", Status.INCOMPARABLE: "error"}
    tags |= {Status.NEW: "skipped", Status.UNGUARDED: "error" if exit_code(checks) == 2 else "skipped"}
    suite = Element("testsuite", name="dope-bench check")
    for check in checks:
        name, row = ": ".join(filter(None, (check.name, check.metric))), _row(check)
        case = SubElement(suite, "testcase", classname=one_line(check.task), name=one_line(name))
        if tag := tags.get(check.status):
            SubElement(case, tag, type=check.status.value, message=one_line(check.detail))
        SubElement(
            case, "system-out"
        ).text = f"baseline {row['Baseline'] or 'none'}, now {row['Now'] or 'none'}"
    found = Counter(child.tag for case in suite for child in case)
    counts = {
        "tests": len(suite),
        "failures": found["failure"],
        "errors": found["error"],
        "skipped": found["skipped"],
    }
    root = Element("testsuites", {name: str(count) for name, count in counts.items()})
    suite.attrib |= root.attrib
    root.append(suite)
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, encoding="unicode")}\n'
