"""Gate runs on a baseline: exit 0 if they hold, 1 on a regression, 2 if they cannot be compared."""

import argparse
from pathlib import Path

from dope_bench._commands.flags import add_metric
from dope_bench._errors import DopeError
from dope_bench._files.storage import write_atomic

DEFAULT_TOLERANCE = 0.02


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("folder", type=Path, metavar="DIR", help="the runs to check")
    parser.add_argument(
        "--baseline", type=Path, required=True, metavar="DIR", help="the runs they must match"
    )
    parser.add_argument(
        "--tolerance",
        type=float,
        default=DEFAULT_TOLERANCE,
        help="how far a score may fall, on its scale of 0 to 1 (default: %(default)s)",
    )
    add_metric(parser, "gate")
    parser.add_argument("--junit", type=Path, metavar="FILE", help="write JUnit XML")
    parser.add_argument("--markdown", type=Path, metavar="FILE", help="write a Markdown summary")


def run(args: argparse.Namespace) -> int:
    """Print each check and return the gate's exit code."""
    from dope_bench._display.text import echo, markdown
    from dope_bench._gate import checks as gate
    from dope_bench._gate import output as gate_output
    from dope_bench._leaderboard.views import tables
    from dope_bench._runs.records import require_runs

    try:
        _check_tolerance(args.tolerance)
        # One folder may lie inside the other; neither may count as part of it.
        runs = require_runs([args.folder], skip=args.baseline, keep_all=True)
        baselines = require_runs([args.baseline], skip=args.folder, keep_all=True)
        checks = gate.check_runs(runs, baselines, args.tolerance, args.metric)
    except DopeError as error:
        # An earlier run's green files must not stand for this one.
        summary = f"## dope-bench check\n\nGate could not compare: {markdown(str(error))}"
        _write(args, gate_output.junit_error(str(error)), summary)
        raise
    table = gate_output.gate_table(checks, args.tolerance)
    if args.folder.resolve() == args.baseline.resolve():
        table.warnings.append("The runs and the baseline are the same files, so this check cannot fail.")
    echo(tables.as_text(table))
    _write(args, gate_output.junit_xml(checks), tables.as_markdown(table))
    return gate.exit_code(checks)


def _check_tolerance(tolerance: float) -> None:
    if not 0 <= tolerance < 1:
        raise DopeError(
            f"--tolerance must be at least 0 and below 1, not {tolerance:g}. "
            "Scores run from 0 to 1, so two points are 0.02."
        )


def _write(args: argparse.Namespace, junit: str, summary: str) -> None:
    if args.junit:
        write_atomic(args.junit, junit)
    if args.markdown:
        write_atomic(args.markdown, summary + "\n")
