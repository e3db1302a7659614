"""Sides of a comparison, each in a process of its own, timed in turns.

A shared machine's speed drifts by more than the differences that we look for. So only one side runs at a
time, for a slice of half a second, while the others are stopped by a signal. A side's time is the sum of its
slices. All meet the same drift, and none needs to know that it is being timed.
"""

import json
import os
import select
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import torch

Json = dict[str, Any]

SLICE_SECONDS = 0.5
CHECKOUT = Path(__file__).resolve().parents[1]
WARM_UP = {"prompts": ["Warm up. " * 100], "length": 1024, "generation": {"until": [], "max_gen_toks": 8}}
_VLLM_ENVIRONMENT = {
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_CPU_KVCACHE_SPACE": "3",
    # By default vLLM keeps a core for its scheduler. In one process it computes on as many as we do.
    "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
    # Our engine has the allocator keep freed memory, so vLLM's does too.
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(512 * 2**20),
}


class SideFailed(Exception):
    """A side's process ended. The message is the end of its log."""


class Side:
    """Starts loading at once, so that several load together. `ready` waits for it."""

    def __init__(self, kind: str, settings: Json, python: str | None = None, checkout: Path = CHECKOUT):
        self.settings, self._log = settings, tempfile.TemporaryFile("w+")  # noqa: SIM115 (closed in `close`)
        own = {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": str(torch.get_num_threads())}
        worker = CHECKOUT / "benchmarks" / "sides" / "worker.py"
        self._process = subprocess.Popen(
            [python or sys.executable, str(worker), kind, json.dumps(settings)],
            env=os.environ | own | (_VLLM_ENVIRONMENT if kind == "vllm" else {}),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
            process_group=0,  # In our session: if we die while it is stopped, the system ends it.
        )
        self._warming = kind != "counting"
        if self._warming:
            self.send(WARM_UP)

    def ready(self) -> Self:
        if self._warming:
            self.answer(None)
            self._warming = False
        return self

    def settle(self) -> None:
        """Wait until it has stopped loading, whether or not that went well."""
        if self._warming:
            select.select([self._process.stdout], [], [])

    def send(self, job: Json) -> None:
        with suppress(BrokenPipeError):
            print(json.dumps(job), file=self._process.stdin, flush=True)

    def answer(self, timeout: float | None) -> Json | None:
        if not select.select([self._process.stdout], [], [], timeout)[0]:
            return None
        if line := self._process.stdout.readline():
            return json.loads(line)
        self._log.seek(0)
        raise SideFailed(self._log.read()[-3000:])

    def signal(self, number: int) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, number)

    def close(self) -> None:
        if self._process.returncode is None:
            self.signal(signal.SIGKILL)
            self._process.wait()
        self._log.close()


@dataclass
class Timed:
    seconds: float = 0.0
    result: Json | None = None


def in_turns(jobs: dict[str, tuple[Side, Json]]) -> dict[str, Timed]:
    """Run each named job on its side. Jobs that share a side follow one another."""
    times, queues = {name: Timed() for name in jobs}, {}
    for name, (side, _) in jobs.items():
        queues.setdefault(side.ready(), []).append(name)
    while queues:
        for side, names in list(queues.items()):
            timed, start = times[names[0]], time.perf_counter()
            side.signal(signal.SIGCONT)
            if not timed.seconds:
                side.send(jobs[names[0]][1])
            timed.result = side.answer(SLICE_SECONDS)
            side.signal(signal.SIGSTOP)
            timed.seconds += time.perf_counter() - start
            if timed.result is not None:
                names.pop(0)
            if not names:
                del queues[side]
    return times
