"""Check every kernel and method on this machine's device, and print a report for a bug tracker."""

import argparse

DTYPES = ("float32", "bfloat16", "float16")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu, cuda, cuda:N or mps (default: a GPU if there is one)")
    parser.add_argument("--dtype", action="append", choices=DTYPES, help="may be repeated (default: all)")


def run(args: argparse.Namespace) -> int:
    from dope_bench.diagnostics.doctor import examine

    return 1 if examine(args.device, args.dtype or DTYPES) else 0
