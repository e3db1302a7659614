"""Draw the paper's diagnostics for a model: head scores, spectra, and attention before and after."""

import argparse
from pathlib import Path

from dope_bench.errors import DopeError
from dope_bench.tables import echo


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--output", type=Path, required=True, metavar="DIR", help="for the figures and inspect.json")
    for name, text in (
        ("model_args", "as for `lm_eval --model dope`, with a DoPE method"),
        ("metadata", "task options, such as length=4096"),
    ):
        add(f"--{name}", action="append", default=[], metavar="K=V,...", help=f"{text}; JSON works too")
    add("--task", "--tasks", default="nih_noisy_2k", help="the prompt's task (default: %(default)s)")
    add("--depth", type=float, default=50, metavar="PERCENT", help="the needle's depth (default: 50)")
    add("--heads", metavar="L5H11+L1H2", help="heads to draw (default: the first chosen and the last ranked)")
    add("--device", help="cpu, cuda, cuda:N or mps")
    add("--apply_chat_template", action="store_true", help="put the prompt in the model's chat template")


def run(args: argparse.Namespace) -> int:
    from dope_bench.suites.document import Overrides, TaskOptions, parse_pairs

    if not 0 <= args.depth <= 100:
        raise DopeError(f"--depth is a percent from 0 to 100, not {args.depth:g}.")
    overrides = Overrides(
        model_args=parse_pairs(args.model_args, "--model_args"),
        tasks=tuple(args.task.split(",")),
        options=TaskOptions(metadata=parse_pairs(args.metadata, "--metadata")),
        device=args.device,
        apply_chat_template=args.apply_chat_template,
    )

    from dope_bench.diagnostics.inspection import inspect_model

    for path in inspect_model(overrides, args.depth, args.heads, args.output.expanduser()):
        echo(str(path))
    return 0
