"""Print a leaderboard of runs, and write it as a web page, Markdown, LaTeX, CSV, JSON and figures."""

import argparse
from pathlib import Path

from dope_bench.cli.flags import add_metric


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "folders",
        nargs="+",
        type=Path,
        metavar="DIR",
        help="output of dope-bench run or lm_eval --output_path",
    )
    parser.add_argument(
        "--output", "-o", type=Path, metavar="DIR", help="where to write the files (default: only print)"
    )
    parser.add_argument(
        "--reference", metavar="LABEL", help="the row to compare with (default: dynamic_ntk, else rope)"
    )
    add_metric(parser, "rank")
    parser.add_argument(
        "--agreement",
        nargs=2,
        metavar="TASK",
        help="also print how far two tasks agree on the order of methods",
    )


def run(args: argparse.Namespace) -> int:
    """Print the tables, then the page's path."""
    from dope_bench.report.boards import build_boards
    from dope_bench.report.write import report_text, write_report
    from dope_bench.runs.records import require_runs
    from dope_bench.tables import as_text, echo, terminal_width

    boards = build_boards(require_runs(args.folders), args.reference, args.metric)
    text = report_text(boards, terminal_width())
    if args.agreement:
        from dope_bench.report.tables import agreement_table  # scipy.stats is slow to import

        text += f"\n\n{as_text(agreement_table(boards, *args.agreement), terminal_width())}"
    echo(text)
    if args.output is None:
        echo("\nAdd --output DIR for the page, with heat maps and replies.")
    else:
        echo(f"\nPage: {write_report(boards, args.output).resolve()}")
    return 0
