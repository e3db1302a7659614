"""The flags that several commands share, and what `run`, `compare` and `extend` show while they work."""

import argparse
import logging
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from dope_bench.arguments import Count, parse
from dope_bench.errors import DopeError
from dope_bench.patching import override

if TYPE_CHECKING:
    from dope_bench.suites.document import Overrides


def add_shared(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--dry-run", "--dry_run", action="store_true", help="print the cost in tokens, memory and time; stop")
    add("--gpu", metavar="NAME", help="with --dry-run: estimate for this GPU, such as h100")
    add("--verbose", "-v", action="store_true", help="show every step, in place of one bar")
    for name, text in (
        ("model_args", "model arguments, and method settings for every row"),
        ("metadata", "task options, such as data_seed=1"),
        ("gen_kwargs", "generation arguments, such as max_gen_toks=64"),
    ):
        add(f"--{name}", action="append", default=[], metavar="K=V,...", help=f"{text}; JSON works too")
    add("--limit", metavar="N", help="score the first N documents of each task")
    add("--backend", metavar="dope|vllm", help="what computes the rows (default: dope)")
    add("--device", help="cpu, cuda, cuda:N or mps")
    add("--batch_size", metavar="N", help="decode at most N replies at once (default: as memory allows)")
    add("--apply_chat_template", nargs="?", const=True, metavar="true|false")
    add("--no_control", action="store_true", help="leave out the random-head controls")


def add_metric(parser: argparse.ArgumentParser, verb: str) -> None:
    text = f"{verb} the tasks that have this metric by it, as exact_match or RULER's 8192; may be repeated"
    parser.add_argument("--metric", action="append", default=[], metavar="NAME", help=text)


def overrides(args: argparse.Namespace) -> "Overrides":
    """The shared flags; and MODEL, `--haystacks` and `--include_path`, where the command has them."""
    from dope_bench.suites.document import Overrides, TaskOptions, parse_pairs

    if args.gpu and not args.dry_run:
        raise DopeError("--gpu only estimates, so it needs --dry-run. To run on a GPU, give --device cuda.")
    model_args, gen_kwargs, metadata = (
        parse_pairs(getattr(args, name), f"--{name}") for name in ("model_args", "gen_kwargs", "metadata")
    )
    for pairs, key, flag, value in (
        (model_args, "pretrained", "MODEL", getattr(args, "model", None)),
        (metadata, "haystacks", "--haystacks", count(args, "haystacks")),
    ):
        if value and pairs.setdefault(key, value) != value:
            raise DopeError(f"{flag} and {key}= say different things. Keep one of the two.")
    return Overrides(
        model_args | ({"batch_size": args.batch_size} if args.batch_size else {}),
        options=TaskOptions(limit=count(args, "limit"), gen_kwargs=gen_kwargs, metadata=metadata),
        device=args.device,
        apply_chat_template=parse(bool | None, args.apply_chat_template, "--apply_chat_template"),
        control=not args.no_control,
        backend=args.backend,
        include_path=getattr(args, "include_path", None),
    )


def count(args: argparse.Namespace, name: str) -> int | None:
    return None if (text := getattr(args, name, None)) is None else int(parse(Count, text, f"--{name}"))


def words(args: argparse.Namespace, name: str) -> tuple[str, ...]:
    """The values of a flag that may be repeated, and may part them by commas or spaces."""
    if not (found := re.findall(r"[^,\s]+", ",".join(getattr(args, name)))) and getattr(args, name):
        raise DopeError(f"--{name} names nothing.")
    return tuple(found)


_NO_NEWS = re.compile(r"Custom kwargs can be passed|No aggregation function defined for metric \d+\.")
"""What lm-eval says of each task that makes its own data, and of each length that RULER does not list."""


class _AboveTheBar(logging.Handler):
    """Unless `verbose`, shows only the suite's own steps, and each warning once."""

    def __init__(self, verbose: bool) -> None:
        super().__init__()
        self._verbose, self._said = verbose, set[str]()
        self.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        is_news = record.name.startswith("dope_bench.suites")
        if record.levelno >= logging.WARNING:  # A finished row's line says how its replies ended.
            is_news = record.getMessage() not in self._said and record.name != "dope_bench.harness.generation"
            self._said.add(record.getMessage())
        if self._verbose or (is_news and not _NO_NEWS.search(record.getMessage())):
            tqdm.write(self.format(record), file=sys.stderr)


@contextmanager
def terminal(verbose: bool) -> Iterator[None]:
    """Warnings and a line for each finished row; if `verbose`, every step and every library's bars."""
    from dope_bench.harness.evaluation import no_bars

    handler, ours = _AboveTheBar(verbose), logging.getLogger("dope_bench")
    with ExitStack() as stack:
        for log in (ours, logging.getLogger("lm_eval")):
            stack.enter_context(override(log, "handlers", [handler]))
            stack.enter_context(override(log, "propagate", False))
        stack.callback(ours.setLevel, ours.level)
        ours.setLevel(logging.INFO)
        if not verbose:
            stack.enter_context(no_bars())
        yield
