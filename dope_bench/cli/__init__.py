"""The `dope-bench` command."""

import argparse
import logging
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr, redirect_stdout, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, TextIO

from dope_bench.errors import DopeError
from dope_bench.version import __version__

COMMANDS = ("compare", "extend", "run", "report", "check", "inspect", "export", "doctor")
__all__ = ["main"]

EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130


def build_parser(commands: Sequence[str] = COMMANDS) -> argparse.ArgumentParser:
    """The parser, with one subparser for each module of this package named."""
    parser = argparse.ArgumentParser(
        prog="dope-bench", description="Does a training-free long-context method help your model?"
    )
    parser.add_argument("--version", action="version", version=f"dope-bench {__version__}")
    subparsers = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for name in commands:
        module = import_module(f"dope_bench.cli.{name}")
        summary = (module.__doc__ or "").strip().partition("\n")[0]
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        module.add_arguments(subparser)
        subparser.set_defaults(handler=module.run)
    return parser


def _show_progress() -> None:
    """Send the package's own log to stderr, unless the caller has set up logging."""
    log = logging.getLogger("dope_bench")
    if not log.hasHandlers():
        handler = logging.StreamHandler()
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
        log.addHandler(handler)
        log.setLevel(logging.INFO)
        log.propagate = False  # libraries add a root handler later, which would print each line twice


class _Outliving:
    """An output stream that drops its text once its reader has left, as `head` does."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._try(lambda: self._stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._try(self._stream.flush)

    def _try(self, action: Callable[[], object]) -> None:
        try:
            action()
        except BrokenPipeError:
            # Child processes write to the descriptor too, and Python flushes it once more at exit.
            with suppress(OSError), Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code. Bad input is a message on stderr and code 2.

    A command whose output is no longer read still does all its work, and ends with the same code.
    """
    streams = [stream and _Outliving(stream) for stream in (sys.stdout, sys.stderr)]  # None if closed
    with redirect_stdout(streams[0]), redirect_stderr(streams[1]):
        try:
            return _dispatch(list(sys.argv[1:] if argv is None else argv))
        finally:
            for stream in filter(None, streams):
                stream.flush()


def _dispatch(words: list[str]) -> int:
    named = [word for word in words[:1] if word in COMMANDS]
    args = build_parser(named or COMMANDS).parse_args(words)
    _show_progress()
    try:
        return int(args.handler(args))
    except DopeError as error:
        print(f"dope-bench {args.command}: {error}", file=sys.stderr)
        return EXIT_BAD_INPUT
    except KeyboardInterrupt:
        print(f"dope-bench {args.command}: interrupted.", file=sys.stderr)
        return EXIT_INTERRUPTED
