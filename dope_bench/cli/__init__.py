"""The `dope-bench` command."""

import argparse
import io
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from typing import Any

from dope_bench.errors import DopeError
from dope_bench.version import __version__

__all__ = ["main"]

COMMANDS = ("compare", "extend", "run", "report", "check", "inspect", "export", "doctor")
"""Each is a module of this package, with `add_arguments(parser)` and `run(args)`."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code. Bad input is a message on stderr and code 2.

    A command whose output is no longer read still does all its work, and ends with the same code.
    """
    words = list(sys.argv[1:] if argv is None else argv)
    with redirect_stdout(_guarded(sys.stdout)), redirect_stderr(_guarded(sys.stderr)):
        args = _parser([word for word in words[:1] if word in COMMANDS] or COMMANDS).parse_args(words)
        if not (log := logging.getLogger("dope_bench")).hasHandlers():  # unless the caller has set up logging
            log.addHandler(handler := logging.StreamHandler())
            handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
            log.setLevel(logging.INFO)
            log.propagate = False  # libraries add a root handler later, which would print each line twice
        try:
            return int(args.handler(args))
        except DopeError as error:
            print(f"dope-bench {args.command}: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print(f"dope-bench {args.command}: interrupted.", file=sys.stderr)
            return 130


def _parser(commands: Sequence[str]) -> argparse.ArgumentParser:
    question = "Does a training-free long-context method help your model?"
    parser = argparse.ArgumentParser(prog="dope-bench", description=question)
    parser.add_argument("--version", action="version", version=f"dope-bench {__version__}")
    subparsers = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for name in commands:
        module = import_module(f"dope_bench.cli.{name}")
        summary = (module.__doc__ or "").strip().partition("\n")[0]
        module.add_arguments(subparser := subparsers.add_parser(name, help=summary, description=summary))
        subparser.set_defaults(handler=module.run)
    return parser


class IgnoreBrokenPipe(io.FileIO):
    """Drops its output once the reader has left, as `head` does."""

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:  # Child processes write to the descriptor too.
            os.dup2(os.open(os.devnull, os.O_WRONLY), self.fileno())
            return len(data)


def _guarded(stream: Any) -> Any:
    if stream is None or stream not in (sys.__stdout__, sys.__stderr__) or stream.isatty():
        return stream
    stream.flush()
    pipe = IgnoreBrokenPipe(stream.fileno(), "w", closefd=False)
    return io.TextIOWrapper(pipe, stream.encoding, stream.errors, write_through=True)
