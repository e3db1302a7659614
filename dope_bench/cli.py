"""The `dope-bench` command."""

import argparse
import logging
import sys
from collections.abc import Sequence
from importlib import import_module

from dope_bench import __version__
from dope_bench.errors import DopeError

COMMANDS = ("compare", "run", "report", "check", "inspect", "export", "doctor")
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130


def build_parser(commands: Sequence[str] = COMMANDS) -> argparse.ArgumentParser:
    """The parser, with one subparser for each module of `dope_bench.commands` named."""
    parser = argparse.ArgumentParser(
        prog="dope-bench", description="Does a training-free long-context method help your model?"
    )
    parser.add_argument("--version", action="version", version=f"dope-bench {__version__}")
    subparsers = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for name in commands:
        module = import_module(f"dope_bench.commands.{name}")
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


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code. Bad input is a message on stderr and code 2."""
    words = list(sys.argv[1:] if argv is None else argv)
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


if __name__ == "__main__":
    sys.exit(main())
