"""Gate runs on a baseline: exit 0 if they hold, 1 on a regression, 2 if they cannot be compared."""

import argparse
from pathlib import Path

from dope_bench.cli.flags import add_metric
from dope_bench.errors import DopeError
from dope_bench.files import write_atomic

DEFAULT_TOLERANCE = "0.02"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("folder", type=Path, metavar="DIR", help="the runs to check")
    parser.add_argument("--baseline", type=Path, required=True, metavar="DIR", help="the runs to match")
    parser.add_argument(
        "--tolerance",
        action="append",
        default=[DEFAULT_TOLERANCE],
        metavar="[METRIC=]AMOUNT",
        help="how much worse a score may be: in its own unit, as 0.02, or as 5%% of the baseline's; "
        f"may be repeated, as loss=0.3 (default: {DEFAULT_TOLERANCE})",
    )
    add_metric(parser, "gate")
    parser.add_argument("--junit", type=Path, metavar="FILE", help="write JUnit XML")
    parser.add_argument("--markdown", type=Path, metavar="FILE", help="write a Markdown summary")


def run(args: argparse.Namespace) -> int:
    """Print each check and return the gate's exit code."""
    from dope_bench import gate, tables
    from dope_bench.runs.records import require_runs

    def write(checks: list[gate.Check], summary: str) -> None:
        if args.junit:
            write_atomic(args.junit, gate.junit_xml(checks))
        if args.markdown:
            write_atomic(args.markdown, summary + "\n")

    try:
        tolerance = gate.Tolerance(args.tolerance)
        if args.folder.resolve() == args.baseline.resolve():
            raise DopeError("The runs are their own baseline, so no check could fail. Run into a new folder.")
        # One folder may lie inside the other; neither may count as part of it.
        runs = require_runs([args.folder], skip=args.baseline, keep_all=True)
        baselines = require_runs([args.baseline], skip=args.folder, keep_all=True)
        checks = gate.check_runs(runs, baselines, tolerance, args.metric)
    except DopeError as error:  # An earlier run's green files must not stand for this one.
        failure = gate.Check(gate.Status.INCOMPARABLE, None, None, str(error), "dope-bench", "read the runs")
        write([failure], f"## dope-bench check\n\nGate could not compare: {tables.markdown(str(error))}")
        raise
    table = gate.gate_table(checks, tolerance)
    tables.echo(tables.as_text(table, tables.terminal_width()))
    write(checks, tables.as_markdown(table))
    return gate.exit_code(checks)
