"""Find out which method helps a model most at a length, with no suite file; running it again resumes."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dope_bench.cli import flags
from dope_bench.cli.flags import terminal
from dope_bench.errors import DopeError
from dope_bench.kinds import COMPARED
from dope_bench.tables import echo, terminal_width

if TYPE_CHECKING:
    from dope_bench.runs.run import Run
    from dope_bench.suites.comparison import Comparison
    from dope_bench.suites.estimate import Estimate
    from dope_bench.suites.plan import Plan
    from dope_bench.suites.suite import Overrides

PREFILLS = 100
MANY_HOURS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", nargs="?", metavar="MODEL", help="a Hub id or a folder (default: SmolLM2-135M-Instruct)")
    many: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    add("--length", "--lengths", **many, metavar="N", help="as 24k,64k (default: 2 and 4 times the window)")
    add(
        "--methods", **many, metavar="A,B", help="as rope,yarn,self_extend (default: the strongest, and DoPE)"
    )
    add(
        "--task",
        type=str.lower,
        choices=COMPARED,
        help="needles to copy (the default), the same with sink tokens, or questions for several skills",
    )
    add("--questions", metavar="FILE", help="ask your own questions on your own documents instead")
    add(
        "--haystacks",
        type=flags.positive,
        metavar="N",
        help="of one prefill each (default: 10, or all of FILE)",
    )
    add(
        "--tune",
        nargs="?",
        const=PREFILLS,
        type=flags.positive,
        metavar="PREFILLS",
        help="add DoPE with the settings that win a race of this many prefills (default: %(const)s)",
    )
    add(
        "--output",
        type=Path,
        metavar="DIR",
        help="for runs, replies and the page (default: runs/compare-MODEL)",
    )
    flags.add_shared(parser, "as for dope-bench run")


def run(args: argparse.Namespace) -> int:
    for flag in ("length", "methods"):
        if getattr(args, flag) and not flags.words(getattr(args, flag)):
            raise DopeError(f"--{flag} names nothing.")
    if (questions := getattr(args, "questions", None)) == "":
        raise DopeError("--questions names nothing.")
    lengths = tuple(flags.length(word, ", and MODEL goes before it") for word in flags.words(args.length))
    overrides = named_overrides(args)

    from dope_bench.runs.labels import model_name
    from dope_bench.suites.comparison import Comparison, check_lengths, level_part
    from dope_bench.suites.estimate import Estimate
    from dope_bench.suites.plan import Plan
    from dope_bench.suites.runner import run_plan

    def interrupted(runs: list["Run"]) -> None:
        if level := level_part(runs, plan):
            _conclude(level, folder, plan)
            echo("\nThis is only what was finished. Run the same command again for the rest.")

    with terminal(args.verbose):
        task = getattr(args, "task", None) or ""
        asked = Comparison(overrides, lengths, flags.words(args.methods), args.tune, task, questions or "")
        check_lengths(plan := Plan(suite := asked.suite()))
        estimate = Estimate(plan, flags.gpu(args))
        if args.dry_run:
            echo(str(estimate) + _smaller_plan(asked, estimate))
            return 0
        name = model_name(suite.model_args["pretrained"])
        folder = (args.output or default_folder(plan)).expanduser()
        echo(f"Comparing methods on {name}, on {', '.join(task.name for task in suite.tasks)}.")
        echo(estimate.summary() + _smaller_plan(asked, estimate))
        echo(f"Writing to {folder}. Ctrl-C leaves a fair table, and the same command resumes.\n")
        runs = run_plan(plan, folder, quiet=not args.verbose, interrupted=interrupted)
    _conclude(runs, folder, plan)
    return 0


def _smaller_plan(asked: "Comparison", estimate: "Estimate") -> str:
    """A line of advice where a CPU would take many hours, and otherwise nothing."""
    from dope_bench.suites.estimate import Estimate, duration
    from dope_bench.suites.plan import Plan

    if estimate.gpu or estimate.device.type != "cpu" or estimate.seconds < MANY_HOURS * 3600:
        return ""
    less, words = asked.smaller(estimate.plan)
    seconds = Estimate(Plan(less.suite()), speed=estimate.speed).seconds
    if seconds > 0.8 * estimate.seconds:
        return "\nThat is long. A shorter length, a smaller model or a GPU would take less."
    return (
        f"\nThat is long. For a first verdict in up to {duration(seconds)}, give {words}. "
        "The whole plan can build on that later, in the same folder."
    )


def default_folder(plan: "Plan") -> Path:
    from dope_bench.runs.labels import model_name, slug

    return Path("runs", f"compare-{slug(model_name(plan.model_args['pretrained']))}")


def named_overrides(args: argparse.Namespace) -> "Overrides":
    """The shared flags, with MODEL and `--haystacks`."""
    given = flags.overrides(args)
    if args.model and "pretrained" in given.model_args:
        raise DopeError("MODEL and pretrained= in --model_args both name the model. Keep one of the two.")
    if args.haystacks and "haystacks" in given.options.metadata:
        raise DopeError("--haystacks and --metadata both set haystacks. Keep one of the two.")
    metadata = given.options.metadata | ({"haystacks": args.haystacks} if args.haystacks else {})
    return replace(
        given,
        model_args=({"pretrained": args.model} if args.model else {}) | given.model_args,
        options=replace(given.options, metadata=metadata),
    )


def _conclude(runs: Sequence["Run"], folder: Path, plan: "Plan") -> None:
    from dope_bench.methods.settings import SETTING_NAMES
    from dope_bench.report.boards import build_boards
    from dope_bench.report.conclusions import conclusions
    from dope_bench.report.write import report_text, write_report

    # A plug-in's fields are left out: they may be another row's, and the winner's run holds its own.
    typed = plan.model_args | {k: v for k, v in plan.suite.defaults.items() if k in SETTING_NAMES}
    boards = build_boards(runs)
    echo(f"\n{report_text(boards, terminal_width())}")
    echo(f"\nPage: {write_report(boards, folder / 'report').resolve()}\n")
    for line in conclusions(boards, typed, _can_export):
        echo(line)


def _can_export(run: "Run") -> bool:
    """Whether a checkpoint can hold this kind of method. `export` itself checks the model."""
    from dope_bench.export.rope import require_static
    from dope_bench.methods.settings import Settings

    if run.plugins:
        return False
    try:
        require_static(Settings.parse(run.settings | {"calibration": None}))  # a run keeps no file's path
    except DopeError:
        return False
    return True
