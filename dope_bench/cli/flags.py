"""The flags that several commands share, and what they show while they work."""

import argparse
import logging
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from dope_bench.errors import DopeError

if TYPE_CHECKING:
    from dope_bench.suites.suite import Overrides


# The flags that several commands share.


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
    from dope_bench.suites.document import parse_pairs
    from dope_bench.suites.suite import Overrides, TaskOptions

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
    from dope_bench.prompts.options import Options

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


# What `run` and `compare` show while they work.


# Finished rows, and loading, which would otherwise look like a hang.
_HEARD = ("dope_bench.suites.session",)
# A finished row's line says this once for the whole row.
_MUTED = ("dope_bench.harness.generation",)


class _AboveTheBar(logging.Handler):
    """A suite asks the model many times, so a warning is shown only the first time."""

    def __init__(self, verbose: bool) -> None:
        super().__init__()
        self._verbose, self._said = verbose, set[str]()
        self.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        if self._verbose or self._is_news(record):
            tqdm.write(self.format(record), file=sys.stderr)

    def _is_news(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return record.levelno >= logging.INFO and record.name.startswith(_HEARD)
        new = record.getMessage() not in self._said
        self._said.add(record.getMessage())
        return new and not record.name.startswith(_MUTED)


@contextmanager
def terminal(verbose: bool) -> Iterator[None]:
    """Warnings and a line for each finished row; if `verbose`, every step and every library's bars."""
    with ExitStack() as stack:
        handler = _AboveTheBar(verbose)
        for name in ("dope_bench", "lm_eval"):
            stack.enter_context(_routed(logging.getLogger(name), handler))
        stack.enter_context(_at_level(logging.getLogger("dope_bench"), logging.INFO))
        stack.enter_context(_at_level(logging.getLogger(_HEARD[0]), logging.DEBUG))
        if not verbose:
            from dope_bench.harness.evaluation import no_bars

            stack.enter_context(no_bars())
        yield


@contextmanager
def _routed(log: logging.Logger, handler: logging.Handler) -> Iterator[None]:
    before = log.handlers, log.propagate
    log.handlers, log.propagate = [handler], False
    try:
        yield
    finally:
        log.handlers, log.propagate = before


@contextmanager
def _at_level(log: logging.Logger, level: int) -> Iterator[None]:
    before = log.level
    log.setLevel(level)
    try:
        yield
    finally:
        log.setLevel(before)
