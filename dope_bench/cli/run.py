"""Run a suite of methods and tasks on one model; running it again resumes."""

import argparse
import re
import shlex
from dataclasses import replace
from pathlib import Path

from dope_bench.cli import flags
from dope_bench.cli.flags import terminal
from dope_bench.errors import DopeError
from dope_bench.tables import echo


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("suite", metavar="SUITE", help="a YAML file, or a preset such as demo, ci-packed or paper-table1")
    add("--output", type=Path, metavar="DIR", help="the folder for scores and cached replies")
    add("--shard", type=_shard, default=(1, 1), metavar="I/N", help="do only share I of N, counted from 1")
    add("--trust_remote_code", action="store_true", help="let the file name code to run, such as a plug-in")
    add = flags.add_shared(parser, "overruling the suite file").add_argument
    add("--tasks", action="append", default=[], metavar="A,B", help="run these tasks instead")
    add("--length", metavar="N", help="as 32k, for a task that is named without one, as in ci-long")


def run(args: argparse.Namespace) -> int:
    from dope_bench.suites.suite import load_suite

    if args.tasks and not flags.words(args.tasks):
        raise DopeError("--tasks names no task.")
    folder, gpu = args.output and args.output.expanduser(), flags.gpu(args)
    length = None if (typed := getattr(args, "length", None)) is None else flags.length(typed)
    given = flags.overrides(args, flags.words(args.tasks))
    trusted = getattr(args, "trust_remote_code", False)
    suite = load_suite(args.suite, replace(given, length=length, trust_remote_code=trusted))
    if folder is None and not args.dry_run:
        raise DopeError("Name a folder for the results with --output DIR, or ask for --dry-run.")
    if suite.description:
        echo(suite.description)

    from dope_bench.suites.estimate import Estimate
    from dope_bench.suites.plan import Plan
    from dope_bench.suites.runner import run_plan

    with terminal(args.verbose):
        plan = Plan(suite, args.shard)
        if not plan.jobs:
            echo(f"This shard has nothing to do: the suite has only {len(plan.whole)} jobs.")
        if args.dry_run:
            if plan.jobs:
                echo(str(Estimate(plan, gpu)))
        elif runs := run_plan(plan, folder, quiet=not args.verbose):
            name = shlex.quote(str(args.output))
            echo(f"Runs written to {name}: {len(runs)}. Next: dope-bench report {name} --output report")
    return 0


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]+)/([0-9]+)", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is no shard. They count from 1, as in 1/3, 2/3 and 3/3")
    return int(match[1]), int(match[2])
