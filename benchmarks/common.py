"""What the benchmarks share: timers, requests and tables."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import torch
from lm_eval.api.instance import Instance
from lm_eval.tasks import TaskManager

from dope_bench import DopeLM
from dope_bench.engine import widening
from dope_bench.paths import tasks_dir


def seconds(work: Callable[..., object], *arguments: Any) -> float:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def default_lm(**arguments: Any) -> DopeLM:
    lm = DopeLM(dtype="bfloat16", device="cpu", **arguments)
    lm.engine.quiet = True
    return lm


def requests_of(name: str, limit: int, new_tokens: int) -> list[Instance]:
    task = TaskManager(include_path=str(tasks_dir()), include_defaults=False).load([name])["tasks"][name]
    task.set_config("generation_kwargs", {"max_gen_toks": new_tokens}, update=True)
    task.build_all_requests(limit=limit)
    return list(task.instances)


def run(command: list[str]) -> str:
    """A command's output. Its log is shown only if it fails."""
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{done.stderr[-4000:]}")
    return done.stdout


def matmul_rate() -> float:
    """The best FLOP/s of ten large matrix products: in bfloat16 if the CPU has that, else float32."""
    a = torch.randn(2048, 2048, dtype=torch.float32 if widening.suits(torch.bfloat16) else torch.bfloat16)
    return 2 * 2048**3 / min(seconds(torch.mm, a, a) for _ in range(10))


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
