"""python -m benchmarks [--vllm-python PATH] [SECTION ...]: print the tables of docs/performance.md."""

import argparse
import os
import platform
from importlib.metadata import version

import torch

from benchmarks import breakdown, memory, overhead, peers

SECTIONS = ("hf", "vllm", "profile", "overhead", "memory")


def parse(words: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--vllm-python", help="the Python of an environment with vLLM")
    parser.add_argument("--hf-batch-sizes", default="1,2,4", help="the sizes from which hf gets its best")
    parser.add_argument("--repeats", type=int, default=3, help="turns against vLLM")
    parser.add_argument("--rounds", type=int, default=9, help="runs of each job in overhead")
    args = parser.parse_args(words)
    sections = args.sections = args.sections or SECTIONS
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}: choose from {', '.join(SECTIONS)}")
    if args.repeats < 1 or args.rounds < 2:
        parser.error("--repeats must be at least 1, and --rounds at least 2")
    if "vllm" in sections and not args.vllm_python:
        parser.error("the vllm section needs --vllm-python (see docs/performance.md); or name other sections")
    return args


def main() -> None:
    args = parse()
    sections = args.sections
    if {"hf", "vllm"} & set(sections) and not os.environ.get("DOPE_BENCH_MATH"):
        print("DOPE_BENCH_MATH is not set, so MATH comes from the Hub.")

    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "transformers", "lm-eval"))
    print(f"{platform.machine()}, {torch.get_num_threads()} threads; {libraries}", flush=True)
    if "vllm" in sections:
        peers.against_vllm(args.vllm_python, args.repeats)
    if "hf" in sections:
        peers.against_hf([int(size) for size in args.hf_batch_sizes.split(",")])
    if "profile" in sections:
        breakdown.report()
    if "overhead" in sections:
        overhead.report(args.rounds)
    if "memory" in sections:
        memory.report()


if __name__ == "__main__":
    main()
