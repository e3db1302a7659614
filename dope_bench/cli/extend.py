"""Search for the best way to stretch a model to a length, test it, and write that model."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dope_bench.cli import compare, flags
from dope_bench.cli.flags import terminal
from dope_bench.errors import DopeError
from dope_bench.tables import echo, terminal_width

if TYPE_CHECKING:
    from dope_bench.report.conclusions import Evidence
    from dope_bench.suites.plan import Plan

PREFILLS = 60
EXIT_NOTHING_WORKS = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", nargs="?", metavar="MODEL", help="a Hub id or a folder (default: SmolLM2-135M-Instruct)")
    add("--length", required=True, metavar="N", help="the most tokens of a prompt and its reply, as 32k")
    add("--output", type=Path, metavar="FOLDER", help="a new or empty folder for the model")
    add(
        "--prefills",
        type=flags.positive,
        default=PREFILLS,
        metavar="N",
        help="for the search (default: %(default)s)",
    )
    add("--servable", action="store_true", help="keep to what a plain checkpoint holds, as vLLM needs")
    add("--methods", action="append", default=[], metavar="A,B", help="search only these (default: all)")
    add("--haystacks", type=flags.positive, metavar="N", help="for the test (default: 10)")
    add("--runs", type=Path, metavar="DIR", help="for runs, replies and the page (default: compare's folder)")
    flags.add_shared(parser, "as for dope-bench run")


def run(args: argparse.Namespace) -> int:
    if args.output is None and not args.dry_run:
        raise DopeError("Name a folder for the model with --output FOLDER, or ask for --dry-run.")
    if args.methods and not flags.words(args.methods):
        raise DopeError("--methods names nothing.")
    length, overrides = flags.length(args.length), compare.named_overrides(args)

    from dope_bench.export import SOURCES
    from dope_bench.export.checkpoint import check_output
    from dope_bench.models.exported import refuse_export
    from dope_bench.report import conclusions
    from dope_bench.report.conclusions import weigh
    from dope_bench.report.write import report_text, write_report
    from dope_bench.suites.comparison import check_lengths, extension
    from dope_bench.suites.estimate import Estimate
    from dope_bench.suites.plan import Plan
    from dope_bench.suites.runner import run_plan

    with terminal(args.verbose):
        plan = Plan(extension(overrides, length, flags.words(args.methods), args.prefills, args.servable))
        folder = (args.runs or compare.default_folder(plan)).expanduser()
        if args.output:
            sources = [plan.model_args.get(name) for name in SOURCES]
            if folder.resolve().is_relative_to(check_output(args.output, sources)):
                raise DopeError(f"The runs in {folder} would lie within the model. Choose another --output.")
        check_lengths(plan)
        estimate = Estimate(plan, flags.gpu(args))
        refuse_export(estimate.config)
        echo(str(estimate) if args.dry_run else estimate.summary())
        if args.dry_run:
            return 0
        echo(f"Runs go to {folder}. After Ctrl-C, the same command resumes.\n")
        try:
            runs = run_plan(plan, folder, quiet=not args.verbose)
        except DopeError as error:  # The folder's messages name it by the flag that it has elsewhere.
            raise DopeError(str(error).replace("--output", "--runs")) from error
        evidence = weigh(runs, length)
        echo(f"\n{report_text(evidence.boards, terminal_width())}")
        echo(f"\nPage: {write_report(evidence.boards, folder / 'report').resolve()}\n")
        echo("\n".join(evidence.sentences))
        [board] = (board for board in evidence.boards if board.first.length == length)
        if not conclusions.works(evidence.chosen, board):
            echo("\nNo model was written. Try a shorter --length, or more --prefills.")
            return EXIT_NOTHING_WORKS
        with_code = _write(plan, evidence, args.output)
    loading = (
        "Load it with trust_remote_code=True, where dope-bench is installed."
        if with_code
        else "It needs no code."
    )
    echo(f"\nThe model, with {evidence.chosen.label}, is in {args.output}. {loading}")
    return 0


def _write(plan: "Plan", evidence: "Evidence", output: Path) -> bool:
    """Export the chosen method with its card, as a plain checkpoint if one holds it. Whether it has code."""
    from dope_bench.export import write_export
    from dope_bench.export.rope import Inexact
    from dope_bench.report.conclusions import model_card
    from dope_bench.runs.labels import PATH_SETTINGS

    run = evidence.chosen
    paths = {
        name: plan.suite.defaults[name]
        for name in PATH_SETTINGS
        if name in plan.suite.defaults.keys() & run.settings
    }
    arguments: dict[str, Any] = plan.model_args | run.settings | paths | {"target_length": run.length}
    try:
        write_export(output, arguments, False, model_card(evidence, False))
    except Inexact:
        write_export(output, arguments, True, model_card(evidence, True))
        return True
    return False
