"""Find out which method helps a model most at a length, with no suite file; running it again resumes."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dope_bench._commands import flags
from dope_bench._commands.terminal import terminal
from dope_bench._display.layout import terminal_width
from dope_bench._display.text import echo
from dope_bench._errors import DopeError

if TYPE_CHECKING:
    from dope_bench._runs.run import Run
    from dope_bench._suites.planning.plan import Plan
    from dope_bench._suites.reading.suite import Overrides

PREFILLS = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", nargs="?", metavar="MODEL", help="a Hub id or a folder (default: SmolLM2-135M-Instruct)")
    many: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    add("--length", "--lengths", **many, metavar="N", help="as 24k,64k (default: 2 and 4 times the window)")
    add(
        "--methods", **many, metavar="A,B", help="as rope,yarn,self_extend (default: the strongest, and DoPE)"
    )
    add("--haystacks", type=flags.positive, metavar="N", help="of ten needles each (default: 10)")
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
    from dope_bench._assets import fetching
    from dope_bench._prompts.nih.packed import PackedPrompts
    from dope_bench._prompts.options import Options

    for flag in ("length", "methods"):
        if getattr(args, flag) and not flags.words(getattr(args, flag)):
            raise DopeError(f"--{flag} names nothing.")
    try:
        lengths = tuple(Options.parse({"length": word}).length or 0 for word in flags.words(args.length))
    except DopeError as error:
        raise DopeError(
            f"--length takes tokens, as 24k or 5000, and MODEL goes before it. {error}"
        ) from error
    overrides = _overrides(args)
    for length in lengths:  # before any model is fetched
        PackedPrompts.outline(Options.parse(overrides.options.metadata), length)

    from dope_bench._runs.labels import model_name, slug
    from dope_bench._suites.cost.estimate import Estimate
    from dope_bench._suites.planning.comparison import Comparison, check_lengths, level_part
    from dope_bench._suites.planning.plan import Plan
    from dope_bench._suites.running.runner import run_plan

    def interrupted(runs: list["Run"]) -> None:
        if level := level_part(runs, plan):
            _conclude(level, folder, plan)
            echo("\nThis is only what was finished. Run the same command again for the rest.")

    with terminal(args.verbose), fetching(weights=not args.dry_run):
        suite = Comparison(overrides, lengths, flags.words(args.methods), args.tune).suite()
        check_lengths(plan := Plan(suite))
        estimate = Estimate(plan, flags.gpu(args))
        plan.warn_of_window(estimate.config)
        if args.dry_run:
            echo(str(estimate))
            return 0
        name = model_name(suite.model_args["pretrained"])
        folder = (args.output or Path("runs", f"compare-{slug(name)}")).expanduser()
        echo(f"Comparing methods on {name}, on {', '.join(task.name for task in suite.tasks)}.")
        echo(estimate.summary())
        echo(f"Writing to {folder}. Ctrl-C leaves a fair table, and the same command resumes.\n")
        runs = run_plan(plan, folder, quiet=not args.verbose, interrupted=interrupted)
    _conclude(runs, folder, plan)
    return 0


def _overrides(args: argparse.Namespace) -> "Overrides":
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
    from dope_bench._leaderboard.output.report import report_text, write_report
    from dope_bench._leaderboard.ranking.boards import build_boards
    from dope_bench._leaderboard.views.conclusions import conclusions
    from dope_bench._methods.settings import SETTING_NAMES

    # A plug-in's fields are left out: they may be another row's, and the winner's run holds its own.
    typed = plan.model_args | {k: v for k, v in plan.suite.defaults.items() if k in SETTING_NAMES}
    boards = build_boards(runs)
    echo(f"\n{report_text(boards, terminal_width())}")
    echo(f"\nPage: {write_report(boards, folder / 'report').resolve()}\n")
    for line in conclusions(boards, typed, _can_export):
        echo(line)


def _can_export(run: "Run") -> bool:
    """Whether a checkpoint can hold this kind of method. `export` itself checks the model."""
    from dope_bench._export.refusal import require_static
    from dope_bench._methods.settings import Settings

    if run.plugins:
        return False
    try:
        require_static(Settings.parse(run.settings | {"calibration": None}))  # a run keeps no file's path
    except DopeError:
        return False
    return True
