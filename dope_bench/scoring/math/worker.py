"""The process that compares answers: a line of JSON in, one line out.

It needs no signals and no help from its parent to stop. faulthandler's watchdog is a C thread, so it
ends the process on time even inside one long multiplication, and the end of input ends an idle worker.
"""

import faulthandler
import json
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

from dope_bench.scoring.math.algebra import TooLarge
from dope_bench.scoring.math.compare import equivalent
from dope_bench.scoring.math.pool import MEMORY_BYTES, Outcome


def serve() -> None:
    """Answer requests until the input ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    equivalent(r"\frac{\sqrt{8}}{2}", r"\sqrt{2}")  # loads what the parser and sympy import on first use
    busy = threading.Event()
    threading.Thread(target=_watch_memory, args=(busy,), daemon=True).start()
    _cap_address_space()
    faulthandler.cancel_dump_traceback_later()
    _send(Outcome.READY)
    with Path(os.devnull).open("w") as nowhere:
        for line in sys.stdin.buffer:
            answer, gold, seconds = json.loads(line)
            faulthandler.dump_traceback_later(seconds, exit=True, file=nowhere)
            busy.set()
            outcome = _compare(answer, gold)
            busy.clear()
            faulthandler.cancel_dump_traceback_later()
            _send(outcome)


def _compare(answer: str, gold: str) -> Outcome:
    try:
        return Outcome.EQUAL if equivalent(answer, gold) else Outcome.DIFFERENT
    except (TooLarge, MemoryError, OverflowError, RecursionError):
        return Outcome.TOO_LARGE
    except Exception:  # sympy raises many kinds on nonsense; the parent logs the pair
        return Outcome.FAILED


def _send(outcome: Outcome) -> None:
    sys.stdout.buffer.write(outcome.value + b"\n")
    sys.stdout.buffer.flush()


def _cap_address_space() -> None:
    """Make allocations past the cap fail. Only Linux enforces this, hence `_watch_memory`."""
    if sys.platform == "linux":
        import resource

        cap = psutil.Process().memory_info().vms + MEMORY_BYTES
        with suppress(ValueError, OSError):  # a lower limit is in force already
            resource.setrlimit(resource.RLIMIT_AS, (cap, cap))


def _watch_memory(busy: threading.Event) -> None:
    process = psutil.Process()
    cap = process.memory_info().rss + MEMORY_BYTES
    while busy.wait():
        if process.memory_info().rss > cap:
            os._exit(1)
        time.sleep(0.05)
