"""Search for the best way to stretch a model to a length, test it, and write that model."""

import argparse
from pathlib import Path

from dope_bench.arguments import Count, Length, parse
from dope_bench.cli import compare, export, flags
from dope_bench.errors import DopeError
from dope_bench.tables import echo


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", nargs="?", metavar="MODEL", help="a Hub id or a folder (default: SmolLM2-135M-Instruct)")
    add("--length", required=True, metavar="N", help="the most tokens of a prompt and its reply, as 32k")
    add("--output", type=Path, metavar="FOLDER", help="a new or empty folder for the model")
    add("--prefills", default=60, metavar="N", help="the search's budget (default: %(default)s)")
    add("--servable", action="store_true", help="keep to a plain checkpoint, which needs no plug-in")
    add("--methods", action="append", default=[], metavar="A,B", help="search only these (default: all)")
    add("--haystacks", metavar="N", help="for the test (default: 10)")
    add("--runs", type=Path, metavar="DIR", help="for runs, replies and the page (default: compare's folder)")
    flags.add_shared(parser)


def run(args: argparse.Namespace) -> int:
    if args.output is None and not args.dry_run:
        raise DopeError("Name a folder for the model with --output FOLDER, or ask for --dry-run.")
    given, methods = flags.overrides(args), flags.words(args, "methods")
    length, prefills = parse(Length, args.length, "--length"), parse(Count, args.prefills, "--prefills")

    from dope_bench.export import SOURCES, write_export
    from dope_bench.export.checkpoint import check_output
    from dope_bench.export.rope import Inexact
    from dope_bench.models.exported import refuse_export
    from dope_bench.report import conclusions
    from dope_bench.runs.labels import PATH_SETTINGS
    from dope_bench.suites.comparison import Comparison, check_lengths, default_folder
    from dope_bench.suites.estimate import Estimate
    from dope_bench.suites.runner import run_suite

    with flags.terminal(args.verbose):
        suite = Comparison(given, [length], "mixed").extend(methods, prefills, args.servable)
        folder = (args.runs or default_folder(suite)).expanduser()
        sources = [suite.model_args.get(name) for name in SOURCES]
        if args.output and folder.resolve().is_relative_to(check_output(args.output, sources)):
            raise DopeError(f"The runs in {folder} would lie within the model. Choose another --output.")
        refuse_export(suite.config)
        check_lengths(suite)
        estimate = Estimate(suite, args.gpu)
        echo(str(estimate) if args.dry_run else estimate.summary())
        if args.dry_run:
            return 0
        echo(f"Runs go to {folder}. After Ctrl-C, the same command resumes.\n")
        try:
            evidence = conclusions.weigh(run_suite(suite, folder, not args.verbose), length)
        except DopeError as error:  # The folder's messages name it by the flag that it has elsewhere.
            raise DopeError(str(error).replace("--output", "--runs")) from error
        compare.show(evidence.boards, folder)
        echo("\n".join(evidence.sentences))
        [board] = (board for board in evidence.boards if board.first.length == length)
        if not conclusions.works(chosen := evidence.chosen, board):
            echo("\nNo model was written. Try a shorter --length, or more --prefills.")
            return 1
        # A run keeps only the last part of a path.
        typed = suite.arguments.defaults
        paths = {name: typed[name] for name in PATH_SETTINGS if name in typed and name in chosen.settings}
        arguments = suite.model_args | chosen.settings | paths | {"target_length": chosen.length}
        try:
            write_export(args.output, arguments, with_code := False, conclusions.model_card(evidence, False))
        except Inexact:
            write_export(args.output, arguments, with_code := True, conclusions.model_card(evidence, True))
    echo(f"\nThe model, with {chosen.label}, is in {args.output}.")
    echo(export.how_to_serve(args.output, arguments, with_code))
    return 0
