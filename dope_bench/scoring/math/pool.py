"""Worker processes that compare answers within limits of time and memory.

They are plain subprocesses. multiprocessing would import the caller's script again, and cannot
start children from a daemonic process.
"""

import atexit
import json
import os
import subprocess
import sys
import tempfile
import threading
from enum import Enum
from pathlib import Path

from dope_bench.errors import DopeError

SECONDS = 2.5
MEMORY_BYTES = 512 * 2**20
_START_SECONDS = 120
_MAX_WORKERS = 4
_BOOTSTRAP = f"""
import faulthandler, sys
faulthandler.dump_traceback_later({_START_SECONDS}, exit=True)
sys.path[:] = sys.argv[1:]
from dope_bench.scoring.math.worker import serve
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
    """One process, used by one thread at a time. Its pipes are unbuffered, so a fork copies no lock."""

    def __init__(self) -> None:
        paths = [str(path) for path in sys.path if path]
        if (root := str(Path(__file__).parents[3])) not in paths:
            paths.insert(0, root)
        self.errors = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (lives as long as the process)
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _BOOTSTRAP, *paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.errors,
            bufsize=0,
            env=os.environ | {"DOPE_BENCH_NO_AUTOLOAD": "1", "PYTHONHASHSEED": "0"},
        )
        assert self.process.stdin and self.process.stdout
        self.requests, self.replies = self.process.stdin, self.process.stdout

    def await_start(self) -> None:
        """Wait out the imports. They count against no answer's time, or a busy machine would fail it."""
        # A start-up hook of the environment may print before the worker does.
        while (line := self.replies.readline()) and not line.endswith(Outcome.READY.value + b"\n"):
            pass
        if not line:
            self.errors.seek(0)
            cause = self.errors.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise DopeError(
                f"The process that checks MATH answers did not start: {cause or 'it gave no reason'}. "
                f"Check that math-verify, sympy and psutil are installed for {sys.executable}."
            )

    def ask(self, answer: str, gold: str, seconds: float) -> Outcome:
        request = json.dumps([answer, gold, seconds]).encode() + b"\n"
        try:
            while request:
                request = request[self.requests.write(request) :]
            return Outcome(self.replies.readline().strip())
        except OSError:
            return Outcome.STOPPED

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
        self.close_files()

    def close_files(self) -> None:
        for file in (self.requests, self.replies, self.errors):
            file.close()


class Pool:
    """Starts workers as threads need them, and keeps them for the next call."""

    def __init__(self) -> None:
        self._reset()

    def _reset(self) -> None:
        self._places = threading.Semaphore(_MAX_WORKERS)
        self._idle: list[Worker] = []
        self._living: set[Worker] = set()

    def compare(self, answer: str, gold: str) -> Outcome:
        """Compare two tidy answers in a worker."""
        with self._places:
            worker = self._take()
            outcome = Outcome.STOPPED
            try:
                outcome = worker.ask(answer, gold, SECONDS)
            finally:  # after an interrupt too, since the unread reply would answer the next request
                if outcome is Outcome.STOPPED:
                    self._discard(worker)
                else:
                    self._idle.append(worker)
            return outcome

    def close(self) -> None:
        """Stop the idle workers. A busy one stops by itself."""
        while (worker := self._pop_idle()) is not None:
            self._discard(worker)

    def forget(self) -> None:
        """In a forked child: let go of the parent's workers, so that they still see the parent end."""
        for worker in self._living:
            worker.close_files()
            worker.process.returncode = 0  # not ours to wait for
        self._reset()

    def _take(self) -> Worker:
        while (worker := self._pop_idle()) is not None:
            if worker.process.poll() is None:
                return worker
            self._discard(worker)
        worker = Worker()
        self._living.add(worker)
        try:
            worker.await_start()
        except BaseException:
            self._discard(worker)
            raise
        return worker

    def _pop_idle(self) -> Worker | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def _discard(self, worker: Worker) -> None:
        self._living.discard(worker)
        worker.stop()


POOL = Pool()
atexit.register(POOL.close)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=POOL.forget)
