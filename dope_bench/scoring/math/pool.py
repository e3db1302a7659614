"""Worker processes that compare answers within limits of time and memory: a line of JSON in, one line out.

They are plain subprocesses: multiprocessing would import the caller's script again, and cannot start children
from a daemonic process. A worker stops with no signal and no help. faulthandler's watchdog is a C thread, so
it ends the process on time even inside one long multiplication, and the end of input ends an idle worker.
"""

import atexit
import faulthandler
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from enum import Enum
from pathlib import Path
from queue import LifoQueue

from dope_bench.errors import DopeError

SECONDS = 2.5
MEMORY_BYTES = 512 * 2**20
_WORKERS = 4
_BOOTSTRAP = """
import faulthandler, sys
faulthandler.dump_traceback_later(120, exit=True)  # seconds to start
sys.path[:] = sys.argv[1:]
from dope_bench.scoring.math.pool import serve
serve()
"""


class Outcome(Enum):
    """A worker's reply, as it is sent."""

    READY = b"ready"
    EQUAL = b"="
    DIFFERENT = b"!"
    TOO_LARGE = b"L"
    FAILED = b"F"
    STOPPED = b""  # it ended itself at a limit


class Worker:
    """A process that starts when it is needed. Its pipes are unbuffered, so a fork copies no lock."""

    process: subprocess.Popen[bytes] | None = None

    def ask(self, answer: str, gold: str) -> Outcome:
        request, outcome = json.dumps([answer, gold, SECONDS]).encode() + b"\n", Outcome.STOPPED
        try:
            process = self.process if self.process and self.process.poll() is None else self._start()
            assert process.stdin and process.stdout
            with suppress(OSError):
                while request:
                    request = request[process.stdin.write(request) :]
                outcome = Outcome(process.stdout.readline().strip())
        finally:  # after an interrupt too, since the unread reply would answer the next request
            if outcome is Outcome.STOPPED:
                self.stop()
        return outcome

    def stop(self) -> None:
        if process := self.process:
            self.process = None
            with process:  # which closes its pipes and waits for it
                process.kill()

    def _start(self) -> subprocess.Popen[bytes]:
        """Wait out the imports. They count against no answer's time, or a busy machine would fail it."""
        self.stop()
        paths = [str(path) for path in sys.path if path]
        if (root := str(Path(__file__).parents[3])) not in paths:
            paths.insert(0, root)
        with tempfile.TemporaryFile() as errors:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _BOOTSTRAP, *paths],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                bufsize=0,
                env=os.environ | {"DOPE_BENCH_NO_AUTOLOAD": "1", "PYTHONHASHSEED": "0"},
            )
            # A start-up hook of the environment may print before the worker does.
            if any(line.endswith(Outcome.READY.value + b"\n") for line in self.process.stdout or ()):
                return self.process
            errors.seek(0)
            cause = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
        raise DopeError(
            f"The process that checks MATH answers did not start: {cause or 'it gave no reason'}. "
            f"Check that math-verify, sympy and psutil are installed for {sys.executable}."
        )


class Pool:
    """Lends each thread a worker. The last one back is lent first, so one thread only ever starts one."""

    def __init__(self) -> None:
        self.workers = [Worker() for _ in range(_WORKERS)]
        self.reset()

    def compare(self, answer: str, gold: str) -> Outcome:
        """Compare two tidy answers in a worker."""
        worker = self._idle.get()
        try:
            return worker.ask(answer, gold)
        finally:
            self._idle.put(worker)

    def close(self) -> None:
        for worker in self.workers:
            worker.stop()

    def reset(self) -> None:
        """A forked child calls this to let go of its parent's workers, so that they see the parent end."""
        self._idle: LifoQueue[Worker] = LifoQueue()
        for worker in self.workers:
            if worker.process:
                worker.process.returncode = 0  # not ours to kill or wait for
            worker.stop()
            self._idle.put(worker)


def serve() -> None:
    """In a worker: answer requests until the input ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    from dope_bench.scoring.math.algebra import TooLarge
    from dope_bench.scoring.math.compare import equivalent

    equivalent(r"\frac{\sqrt{8}}{2}", r"\sqrt{2}")  # loads what the parser and sympy import on first use
    _limit_memory(busy := threading.Event())
    faulthandler.cancel_dump_traceback_later()
    os.write(1, Outcome.READY.value + b"\n")
    for line in sys.stdin.buffer:
        answer, gold, seconds = json.loads(line)
        faulthandler.dump_traceback_later(seconds, exit=True)
        busy.set()
        try:
            outcome = Outcome.EQUAL if equivalent(answer, gold) else Outcome.DIFFERENT
        except (TooLarge, MemoryError, OverflowError, RecursionError):
            outcome = Outcome.TOO_LARGE
        except Exception:  # sympy raises many kinds on nonsense; the parent logs the pair
            outcome = Outcome.FAILED
        busy.clear()
        faulthandler.cancel_dump_traceback_later()
        os.write(1, outcome.value + b"\n")


def _limit_memory(busy: threading.Event) -> None:
    """Allocations past the cap fail on Linux. Other systems do not enforce that, so a thread watches too."""
    import psutil

    process = psutil.Process()

    def watch(cap: int) -> None:
        while busy.wait() and process.memory_info().rss <= cap:
            time.sleep(0.05)
        os._exit(1)

    threading.Thread(target=watch, args=(process.memory_info().rss + MEMORY_BYTES,), daemon=True).start()
    if sys.platform == "linux":
        with suppress(ValueError, OSError, psutil.Error):  # a lower limit is in force already
            process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + MEMORY_BYTES,) * 2)


POOL = Pool()
atexit.register(POOL.close)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=POOL.reset)
