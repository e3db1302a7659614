"""Accuracy and time of the MATH scorer, beside math-verify and lm-eval's two scorers.

    python benchmarks/scoring.py FOLDER [--unboxed]

FOLDER holds .jsonl files whose rows have `gold`, `response` and `verdict` (or `correct`). The scorers
take turns on each row, so load on the machine falls on all alike. CPU time includes worker processes.
"""

import argparse
import logging
import platform
import random
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

import jsonlines
import math_verify
import psutil
from lm_eval.tasks.hendrycks_math import utils as hendrycks
from lm_eval.tasks.minerva_math import utils as minerva

from dope_bench import grade_math
from dope_bench.scoring.math.notation import find_boxes

BASELINE = "math-verify"
# Not timed: an input that hangs math-verify would flatter the ratio.
MADE_UP = ("reported", "found", "found-2")


def boxed(gold: str) -> str:
    return rf"$\boxed{{{gold}}}$"


def by_math_verify(response: str, gold: str) -> bool:
    return math_verify.verify(math_verify.parse(boxed(gold)), math_verify.parse(response))


def by_hendrycks(response: str, gold: str) -> bool:
    return bool(hendrycks.process_results({"solution": boxed(gold)}, [response])["exact_match"])


def by_minerva(response: str, gold: str) -> bool:
    """The task's `exact_match` metric. Its other metric is math-verify."""
    answer = minerva.normalize_final_answer(minerva.get_unnormalized_answer(response))
    return minerva.is_equiv(answer, minerva.normalize_final_answer(gold))


@dataclass
class Scorer:
    name: str
    grade: Callable[[str, str], bool]
    right: Counter[str] = field(default_factory=Counter)
    false_accepts: int = 0
    false_rejects: int = 0
    wall: float = 0
    cpu: float = 0

    def score(self, file: str, row: dict) -> None:
        wall, cpu = time.perf_counter(), time.process_time()
        verdict = self.grade(row["response"], row["gold"])
        if file not in MADE_UP:
            self.wall += time.perf_counter() - wall
            self.cpu += time.process_time() - cpu
        self.right[file] += verdict == row["verdict"]
        self.false_accepts += verdict and not row["verdict"]
        self.false_rejects += row["verdict"] and not verdict


def workers_cpu() -> float:
    """CPU seconds of this process's children, living or ended."""
    process = psutil.Process()
    ended = process.cpu_times()
    return (
        ended.children_user + ended.children_system + sum(sum(c.cpu_times()[:2]) for c in process.children())
    )


def load(folder: Path, limit: int | None) -> list[tuple[str, dict]]:
    """(file, row) pairs, real outputs first so that they bear each scorer's start-up."""
    rows = []
    for path in sorted(folder.glob("*.jsonl")):
        with jsonlines.open(path) as file:
            labelled = ({"verdict": row.get("correct")} | row for row in file.iter(skip_empty=True))
            rows += [(path.stem, row) for row in labelled][:limit]
    return sorted(rows, key=lambda pair: pair[0] in MADE_UP)


def unboxed(rows: list[tuple[str, dict]]) -> list[tuple[str, dict]]:
    """The real outputs whose boxes all hold one answer, each box replaced by its content."""
    kept = []
    for file, row in rows:
        boxes, text = find_boxes(row["response"]), row["response"]
        if file not in MADE_UP and len({box.content for box in boxes}) == 1:
            for box in reversed(boxes):
                text = text[: box.start] + box.content + text[box.end :]
            kept.append(("unboxed", row | {"response": text}))
    return kept


def print_table(scorers: list[Scorer], sizes: Counter[str]) -> None:
    timed = sizes.total() - sum(sizes[file] for file in MADE_UP)
    baseline = next(scorer for scorer in scorers if scorer.name == BASELINE)
    columns = [f"{file} ({size:,})" for file, size in sizes.items()]
    columns += ["false accepts", "false rejects", "wall ms (ratio)", "CPU ms (ratio)"]
    print("| scorer |", " | ".join(columns), "|\n|---" + "|--:" * len(columns) + "|")
    for scorer in scorers:
        counts = [*(scorer.right[file] for file in sizes), scorer.false_accepts, scorer.false_rejects]
        times = [(scorer.wall, baseline.wall), (scorer.cpu, baseline.cpu)]
        cells = [f"{n:,}" for n in counts] + [f"{1000 * t / timed:.2f} ({t / base:.2f})" for t, base in times]
        print(f"| {scorer.name} |", " | ".join(cells), "|")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--limit", type=int, help="rows to take from each file")
    parser.add_argument(
        "--unboxed", action="store_true", help="take the boxes off, to test finding an answer"
    )
    args = parser.parse_args()
    rows = load(args.folder, args.limit)
    rows = unboxed(rows) if args.unboxed else rows
    if all(file in MADE_UP for file, _ in rows):
        parser.error(f"{args.folder} holds no .jsonl file of real outputs.")
    logging.disable(logging.ERROR)
    ours = Scorer("dope-bench", grade_math)
    others = {
        BASELINE: by_math_verify,
        "lm-eval `minerva_math`": by_minerva,
        "lm-eval `hendrycks_math`": by_hendrycks,
    }
    if args.unboxed:  # lm-eval's two read only their own prompts' formats.
        others = {BASELINE: by_math_verify}
    scorers = [ours, *(Scorer(name, grade) for name, grade in others.items())]
    turns, cpu_before = random.Random(0), workers_cpu()
    for file, row in rows:
        for scorer in turns.sample(scorers, len(scorers)):
            scorer.score(file, row)
    ours.cpu += workers_cpu() - cpu_before
    print_table(scorers, Counter(file for file, _ in rows))
    libraries = ", ".join(f"{name} {version(name)}" for name in ("math-verify", "lm-eval", "sympy"))
    print(
        f"\n{libraries}; Python {platform.python_version()}; {psutil.cpu_count()} {platform.machine()} cores"
    )


if __name__ == "__main__":
    main()
