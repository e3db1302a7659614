"""Gate runs on a baseline: exit 0 if they hold, 1 on a regression, 2 if they cannot be compared."""

import argparse
from pathlib import Path

from dope_bench.cli.flags import add_metric
from dope_bench.errors import DopeError
from dope_bench.files import write_atomic

DEFAULT_TOLERANCE = 0.02


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("folder", type=Path, metavar="DIR", help="the runs to check")
    parser.add_argument(
        "--baseline", type=Path, required=True, metavar="DIR", help="the runs they must match"
    )
    parser.add_argument(
        "--tolerance",
        action="append",
        metavar="[METRIC=]AMOUNT",
        help="how much worse a score may be: in its own unit, as 0.02, or as 5%% of the baseline's; "
        f"may be repeated, as loss=0.3 (default: {DEFAULT_TOLERANCE})",
    )
    add_metric(parser, "gate")
    parser.add_argument("--junit", type=Path, metavar="FILE", help="write JUnit XML")
    parser.add_argument("--markdown", type=Path, metavar="FILE", help="write a Markdown summary")


def run(args: argparse.Namespace) -> int:
    """Print each check and return the gate's exit code."""
    from dope_bench import gate as output
    from dope_bench.gate import Tolerance, check_runs, exit_code
    from dope_bench.runs.records import require_runs
    from dope_bench.tables import as_markdown, as_text, echo, markdown, terminal_width

    try:
        given = args.tolerance if isinstance(args.tolerance, list) else [args.tolerance]
        tolerance = Tolerance.parse([DEFAULT_TOLERANCE, *(text for text in given if text is not None)])
        if args.folder.resolve() == args.baseline.resolve():
            raise DopeError("The runs are their own baseline, so no check could fail. Run into a new folder.")
        # One folder may lie inside the other; neither may count as part of it.
        runs = require_runs([args.folder], skip=args.baseline, keep_all=True)
        baselines = require_runs([args.baseline], skip=args.folder, keep_all=True)
        checks = check_runs(runs, baselines, tolerance, args.metric)
        tolerance.require_sense([side for check in checks for side in (check.baseline, check.run) if side])
    except DopeError as error:
        # An earlier run's green files must not stand for this one.
        summary = f"## dope-bench check\n\nGate could not compare: {markdown(str(error))}"
        _write(args, output.junit_error(str(error)), summary)
        raise
    table = output.gate_table(checks, tolerance)
    echo(as_text(table, terminal_width()))
    _write(args, output.junit_xml(checks), as_markdown(table))
    return exit_code(checks)


def _write(args: argparse.Namespace, junit: str, summary: str) -> None:
    if args.junit:
        write_atomic(args.junit, junit)
    if args.markdown:
        write_atomic(args.markdown, summary + "\n")
