"""Check every kernel and method on this machine's device, and print a report for a bug tracker."""

import argparse

EXIT_FAULT = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu, cuda, cuda:N or mps (default: a GPU if there is one)")
    parser.add_argument(
        "--dtype",
        action="append",
        choices=("float32", "bfloat16", "float16"),
        help="check only this one; may be repeated (default: all three)",
    )


def run(args: argparse.Namespace) -> int:
    from dope_bench.diagnostics.doctor import examine

    faults = examine(args.device, args.dtype, lambda line: print(line, flush=True))
    return EXIT_FAULT if faults else 0
