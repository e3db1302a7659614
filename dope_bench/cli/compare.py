"""Find out which method helps a model most at a length, with no suite file; running it again resumes."""

import argparse
from pathlib import Path
from typing import Any

from dope_bench.arguments import Length, parse
from dope_bench.cli import export, flags
from dope_bench.errors import DopeError
from dope_bench.tables import echo, terminal_width

MANY_HOURS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", nargs="?", metavar="MODEL", help="a Hub id or a folder (default: SmolLM2-135M-Instruct)")
    many: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    add("--length", "--lengths", **many, metavar="N", help="as 24k,64k (default: 2 and 4 times the window)")
    add("--methods", **many, metavar="A,B", help="as rope,yarn (default: the strongest, and DoPE)")
    tasks = "packed (the default), noisy, mixed, perplexity, or any of lm-eval's, as ruler,longbench"
    add("--task", "--tasks", action="append", default=[], metavar="A,B", help=tasks)
    add("--include_path", metavar="DIR", help="a folder of your own lm-eval tasks")
    add("--questions", metavar="FILE", help="ask your own questions on your own documents instead")
    add("--haystacks", metavar="N", help="of one prefill each (default: 10, or all of FILE)")
    add("--tune", nargs="?", const=100, metavar="PREFILLS", help="add DoPE, tuned within this budget (100)")
    add("--output", type=Path, metavar="DIR", help="for runs and the page (default: runs/compare-MODEL)")
    flags.add_shared(parser)


def run(args: argparse.Namespace) -> int:
    if args.questions == "":
        raise DopeError("--questions names nothing.")
    try:
        lengths = [parse(Length, word, "--length") for word in flags.words(args, "length")]
    except DopeError as error:
        raise DopeError(f"{error} Give tokens, as 24k or 5000. MODEL goes before --length.") from None
    given = flags.overrides(args)

    from dope_bench.models.exported import built_in
    from dope_bench.report.boards import build_boards
    from dope_bench.report.conclusions import conclude as conclusions
    from dope_bench.runs.run import Run
    from dope_bench.suites.comparison import Comparison, check_lengths, default_folder
    from dope_bench.suites.estimate import Estimate
    from dope_bench.suites.runner import run_suite

    def conclude(runs: list[Run], page: bool = True) -> None:
        show(boards := build_boards(runs), folder if page else None)
        for own in conclusions(boards, suite.model_args | suite.arguments.defaults):
            echo(str(own))
            if own.settings and not built_in(suite.config):  # An export cannot be exported again.
                echo(export.how_to_export(suite.model_args, own.settings))

    def interrupted(runs: list[Run]) -> None:
        conclude(runs, page=not (folder / "report").exists())  # An earlier page may hold more.
        echo("\nThis is only what was finished. Run the same command again for the rest.")

    with flags.terminal(args.verbose):
        comparison = Comparison(given, lengths, ",".join(flags.words(args, "task")), args.questions or "")
        check_lengths(suite := comparison.compare(flags.words(args, "methods"), flags.count(args, "tune")))
        estimate, folder = Estimate(suite, args.gpu), (args.output or default_folder(suite)).expanduser()
        echo(str(estimate) if args.dry_run else estimate.summary())
        if estimate.device == "cpu" and estimate.seconds >= MANY_HOURS * 3600:
            echo("That is long. Start with one --length, few --methods, and --haystacks 6 or a --limit.")
        if args.dry_run:
            return 0
        echo(f"Writing to {folder}. Ctrl-C leaves a fair table, and the same command resumes.\n")
        runs = run_suite(suite, folder, not args.verbose, interrupted)
    conclude(runs)
    return 0


def show(boards: Any, folder: Path | None) -> None:
    """Print the tables, and write the page if there is a folder for it."""
    from dope_bench.report.tables import report_text
    from dope_bench.report.write import write_report

    echo(f"\n{report_text(boards, terminal_width())}")
    echo(f"\nPage: {write_report(boards, folder / 'report').resolve()}\n" if folder else "")
