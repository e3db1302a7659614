"""Measure the tables of docs/performance.md. Each row is printed, and added to results.md, as it comes."""

import argparse
import shlex
import sys
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path

import torch

from benchmarks import applied, breakdown, gpu, memory, overhead, peers, served
from benchmarks.common import WORK, Bench
from benchmarks.turns import SideFailed
from dope_bench.engine.device import processor_of

SECTIONS = {
    "peers": peers.report,
    "served": served.report,
    "methods": overhead.far_keys,
    "denoisers": overhead.denoisers,
    "mixed": overhead.mixed,
    "profile": breakdown.report,
    "memory": memory.report,
    "apply": applied.times,
    "apply_memory": applied.memory,
    "gpu": gpu.report,
    "gpu_tasks": gpu.tasks,
}


def _some_of(choices: Iterable[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        if unknown := set(text.split(",")) - set(choices):
            raise argparse.ArgumentTypeError(f"no {unknown.pop()!r}: choose from {', '.join(choices)}")
        return text.split(",")

    return parse


def parse(words: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all that this machine can run)")
    add("--output", type=Path, default=Path("runs/benchmarks"), help="for results.md and settings.json")
    add("--before", type=lambda text: Path(text).resolve(), help="a checkout of an earlier release")
    add("--vllm-python", help="the Python of an environment with vLLM")
    add("--model", help="in place of the publisher's SmolLM2 models; the gpu sections take its tokenizer")
    for name, choices, text in (
        ("rows", WORK, "the work of peers and profile"),
        ("sides", peers.SIDES, "who takes part in peers"),
        ("methods", overhead.FAR_KEYS, "who takes part in methods and served"),
        ("modes", ("eager", "compiled"), "how vLLM runs in served"),
        ("dtypes", ("bfloat16", "float32"), "for peers and apply; other sections take the first"),
    ):
        add(f"--{name}", type=_some_of(choices), default=list(choices), help=f"{text}: {','.join(choices)}")
    add("--hf-prompts", type=int, default=2, help="the fewest prompts from which hf's time is scaled")
    add("--repeats", type=int, default=3, help="runs of each row of peers; the median is given")
    add("--profile", action="store_true", help="in the section gpu, list each side's dearest kernels too")
    add("--smoke", action="store_true", help="tiny sizes, to see that everything starts")
    args = parser.parse_args(words)
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}: choose from {', '.join(SECTIONS)}")
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")
    return args


def main() -> None:
    args = parse()
    if args.before and not (args.before / "dope_bench").is_dir():
        sys.exit(f"--before: {args.before} is not a checkout of dope-bench.")
    bench = Bench(args)
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "transformers", "lm-eval"))
    bench.say(f"\n## python -m benchmarks {shlex.join(sys.argv[1:])}\n")
    bench.say(f"{processor_of(torch.device('cpu'))}, {torch.get_num_threads()} threads")
    bench.say(libraries)
    try:
        for name in args.sections or [n for n in SECTIONS if torch.cuda.is_available() or "gpu" not in n]:
            SECTIONS[name](bench)
    except SideFailed as error:
        sys.exit(f"A side stopped. Its log ends:\n{error}")


if __name__ == "__main__":
    main()
