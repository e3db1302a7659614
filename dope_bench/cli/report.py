"""Print a leaderboard of runs, and write it as a web page, Markdown, LaTeX, CSV, JSON and figures."""

import argparse
from pathlib import Path

from dope_bench.cli.flags import add_metric


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folders", nargs="+", type=Path, metavar="DIR", help="output of dope-bench run or lm_eval")
    add("--output", "-o", type=Path, metavar="DIR", help="where to write the files (default: only print)")
    add("--reference", metavar="NAME", help="the label or method to compare with (default: dynamic_ntk)")
    add_metric(parser, "rank")


def run(args: argparse.Namespace) -> int:
    """Print the tables and the conclusion, then the page's path."""
    from dope_bench.report.boards import build_boards
    from dope_bench.report.conclusions import conclude
    from dope_bench.report.tables import report_text
    from dope_bench.runs.records import require_runs
    from dope_bench.tables import echo, terminal_width

    boards = build_boards(require_runs(args.folders), args.reference, args.metric)
    echo("\n\n".join([report_text(boards, terminal_width()), *map(str, conclude(boards))]))
    if args.output is None:
        echo("\nAdd --output DIR for the page, with heat maps and replies.")
    else:
        from dope_bench.report.write import write_report  # matplotlib is slow to import

        echo(f"\nPage: {write_report(boards, args.output).resolve()}")
    return 0
