"""Run a suite of methods and tasks on one model; running it again resumes."""

import argparse
import re
import shlex
from dataclasses import replace
from pathlib import Path

from dope_bench.arguments import Length, parse
from dope_bench.cli import flags
from dope_bench.errors import DopeError
from dope_bench.tables import echo


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("suite", metavar="SUITE", help="a YAML file, or a preset such as demo; flags overrule it")
    add("--output", type=Path, metavar="DIR", help="the folder for scores and cached replies")
    add("--shard", default="1/1", metavar="I/N", help="do only share I of N, counted from 1")
    add("--trust_remote_code", action="store_true", help="let the file name code to run, such as a plug-in")
    add("--tasks", action="append", default=[], metavar="A,B", help="run these tasks instead")
    add("--length", metavar="N", help="as 32k, for a task that is named without one, as in ci-long")
    flags.add_shared(parser)


def run(args: argparse.Namespace) -> int:
    from dope_bench.suites.document import read_suite

    shard = re.fullmatch(r"([0-9]+)/([0-9]+)", args.shard)
    if not shard or not 1 <= int(shard[1]) <= int(shard[2]):
        raise DopeError(f"{args.shard!r} is no shard. They count from 1, as in 1/3, 2/3 and 3/3.")
    length = None if args.length is None else parse(Length, args.length, "--length")
    given = replace(flags.overrides(args), tasks=flags.words(args, "tasks"), length=length)
    file = read_suite(args.suite, args.trust_remote_code)
    if args.output is None and not args.dry_run:
        raise DopeError("Name a folder for the results with --output DIR, or ask for --dry-run.")
    if file.description:
        echo(file.description)

    from dope_bench.suites.estimate import Estimate
    from dope_bench.suites.runner import run_suite
    from dope_bench.suites.suite import Suite

    with flags.terminal(args.verbose):
        suite = Suite(file, given, (int(shard[1]), int(shard[2])))
        if not suite.jobs:
            echo(f"This shard has nothing to do: the suite has only {len(suite.all_jobs)} jobs.")
        elif args.dry_run:
            echo(str(Estimate(suite, args.gpu)))
        else:
            runs = run_suite(suite, args.output.expanduser(), not args.verbose)
            name = shlex.quote(str(args.output))
            echo(f"Runs written to {name}: {len(runs)}. Next: dope-bench report {name} --output report")
    return 0
