"""The flags that several commands share."""

import argparse
import re
from typing import TYPE_CHECKING

from dope_bench._errors import DopeError

if TYPE_CHECKING:
    from dope_bench._suites.reading.suite import Overrides


def add_shared(parser: argparse.ArgumentParser, title: str) -> "argparse._ArgumentGroup":
    """Returns the group, under `title`, of the flags that `overrides` reads."""
    add = parser.add_argument
    add("--dry-run", "--dry_run", action="store_true", help="print the cost in tokens, memory and time; stop")
    add(
        "--gpu",
        metavar="NAME",
        help="with --dry-run: estimate for this GPU, such as h100, from published rates",
    )
    add("--verbose", "-v", action="store_true", help="show every step, in place of one bar")
    group = parser.add_argument_group(title)
    add = group.add_argument
    for name, text in (
        ("model_args", "model arguments, and method settings for every row"),
        ("metadata", "task options, such as data_seed=1"),
        ("gen_kwargs", "generation arguments, such as max_gen_toks=64"),
    ):
        add(f"--{name}", action="append", default=[], metavar="K=V,...", help=f"{text}; JSON works too")
    add("--limit", type=positive, metavar="N", help="score the first N documents of each task")
    add("--backend", type=str.lower, metavar="dope|vllm", help="vllm serves each row that can be exported")
    add("--device", help="cpu, cuda, cuda:N or mps")
    add("--batch_size", metavar="N", help="decode at most N replies at once (default: as memory allows)")
    add("--apply_chat_template", nargs="?", const=True, type=_yes_or_no, metavar="true|false")
    add("--no_control", action="store_true", help="leave out the random-head controls")
    return group


def add_metric(parser: argparse.ArgumentParser, verb: str) -> None:
    parser.add_argument(
        "--metric",
        action="append",
        default=[],
        metavar="NAME",
        help=f"{verb} the tasks that have this metric by it, as exact_match or RULER's 8192; may be repeated",
    )


def overrides(args: argparse.Namespace, tasks: tuple[str, ...] = ()) -> "Overrides":
    from dope_bench._suites.reading.arguments import parse_pairs
    from dope_bench._suites.reading.suite import Overrides, TaskOptions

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
        backend=args.backend,
    )


def gpu(args: argparse.Namespace) -> str | None:
    if args.gpu and not args.dry_run:
        raise DopeError("--gpu only estimates, so it needs --dry-run. To run on a GPU, give --device cuda.")
    return args.gpu or None


def words(texts: list[str]) -> tuple[str, ...]:
    """The names in a flag that may be repeated, and may part them by commas or spaces."""
    return tuple(re.findall(r"[^,\s]+", ",".join(texts)))


def length(text: str, hint: str = "") -> int:
    from dope_bench._prompts.options import Options

    try:
        return Options.parse({"length": text}).length or 0
    except DopeError as error:
        raise DopeError(f"--length takes tokens, as 24k or 5000{hint}. {error}") from error


def positive(text: str) -> int:
    if not re.fullmatch(r"0*[1-9][0-9]*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _yes_or_no(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError(f"{text!r} is neither true nor false")
    return text.lower() == "true"
