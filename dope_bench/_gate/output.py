"""The gate's findings for a terminal, a job summary and a JUnit reader."""

from collections import Counter
from collections.abc import Sequence
from xml.etree import ElementTree

from dope_bench._display.layout import Cell, Column, Table
from dope_bench._display.text import one_line
from dope_bench._gate.checks import Check, Status, exit_code
from dope_bench._gate.tolerance import Tolerance
from dope_bench._runs.run import Run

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
