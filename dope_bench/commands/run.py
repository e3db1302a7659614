"""Run a suite of methods and tasks on one model; running it again resumes."""

import argparse
import re
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from dope_bench.errors import DopeError
from dope_bench.leaderboard.text import echo

if TYPE_CHECKING:
    from dope_bench.suites.spec import Overrides


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("suite", metavar="SUITE", help="a YAML file, or a preset: demo, ci, paper-table1 to paper-table4")
    add("--output", type=Path, metavar="DIR", help="the folder for scores and cached replies")
    add(
        "--dry-run",
        "--dry_run",
        action="store_true",
        help="print prompts, tokens, memory and time; run nothing",
    )
    add("--shard", type=_shard, default=(1, 1), metavar="I/N", help="do only share I of N, counted from 1")
    add = parser.add_argument_group("overruling the suite file").add_argument
    for name, text in (
        ("model_args", "model arguments, and method settings for every row"),
        ("metadata", "task options, such as length=2048"),
        ("gen_kwargs", "generation arguments, such as max_gen_toks=64"),
    ):
        add(f"--{name}", action="append", default=[], metavar="K=V,...", help=f"{text}; JSON works too")
    add("--tasks", action="append", default=[], metavar="A,B", help="run these tasks instead")
    add("--limit", type=_positive, metavar="N", help="score the first N documents of each task")
    add("--device", help="cpu, cuda, cuda:N or mps")
    add("--batch_size", metavar="N", help="decode at most N replies at once (default: as memory allows)")
    add("--apply_chat_template", nargs="?", const=True, type=_yes_or_no, metavar="true|false")
    add("--no_control", action="store_true", help="leave out the random-head controls")


def run(args: argparse.Namespace) -> int:
    from dope_bench.suites.spec import load_suite

    suite = load_suite(args.suite, _overrides(args))
    if args.output is None and not args.dry_run:
        raise DopeError("Name a folder for the results with --output DIR, or ask for --dry-run.")
    if suite.description:
        echo(suite.description)

    from dope_bench.suites.estimate import Estimate
    from dope_bench.suites.plan import Plan
    from dope_bench.suites.runner import run_plan

    plan = Plan(suite, args.shard)
    if not plan.jobs:
        echo(f"This shard has nothing to do: the suite has only {len(plan.whole)} jobs.")
    if args.dry_run:
        echo(str(Estimate(plan)) if plan.jobs else "")
    elif runs := run_plan(plan, args.output.expanduser()):
        folder = shlex.quote(str(args.output))
        echo(f"Runs written to {folder}: {len(runs)}. Next: dope-bench report {folder} --output report")
    return 0


def _overrides(args: argparse.Namespace) -> "Overrides":
    from dope_bench.suites.arguments import parse_pairs
    from dope_bench.suites.spec import Overrides, TaskOptions

    tasks = tuple(re.findall(r"[^,\s]+", ",".join(args.tasks)))
    if args.tasks and not tasks:
        raise DopeError("--tasks names no task.")
    return Overrides(
        model_args=parse_pairs(args.model_args, "--model_args"),
        tasks=tasks,
        options=TaskOptions(
            args.limit, parse_pairs(args.gen_kwargs, "--gen_kwargs"), parse_pairs(args.metadata, "--metadata")
        ),
        device=args.device,
        batch_size=args.batch_size,
        apply_chat_template=args.apply_chat_template,
        control=not args.no_control,
    )


def _positive(text: str) -> int:
    if not re.fullmatch(r"0*[1-9][0-9]*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]+)/([0-9]+)", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is no shard. They count from 1, as in 1/3, 2/3 and 3/3")
    return int(match[1]), int(match[2])


def _yes_or_no(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError(f"{text!r} is neither true nor false")
    return text.lower() == "true"
