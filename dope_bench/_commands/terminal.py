"""What `run` and `compare` show while they work."""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

# Finished rows, and loading, which would otherwise look like a hang.
_HEARD = ("dope_bench._suites.running.progress", "dope_bench._suites.running.loading")
# A finished row's line says this once for the whole row.
_MUTED = ("dope_bench._harness.text.endings",)


class _AboveTheBar(logging.Handler):
    """A suite asks the model many times, so a warning is shown only the first time."""

    def __init__(self, verbose: bool) -> None:
        super().__init__()
        self._verbose, self._said = verbose, set[str]()
        self.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        if self._verbose or self._is_news(record):
            tqdm.write(self.format(record), file=sys.stderr)

    def _is_news(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return record.levelno >= logging.INFO and record.name.startswith(_HEARD)
        new = record.getMessage() not in self._said
        self._said.add(record.getMessage())
        return new and not record.name.startswith(_MUTED)


@contextmanager
def terminal(verbose: bool) -> Iterator[None]:
    """Warnings and a line for each finished row; if `verbose`, every step and every library's bars."""
    with ExitStack() as stack:
        handler = _AboveTheBar(verbose)
        for name in ("dope_bench", "lm_eval"):
            stack.enter_context(_routed(logging.getLogger(name), handler))
        stack.enter_context(_at_level(logging.getLogger("dope_bench"), logging.INFO))
        stack.enter_context(_at_level(logging.getLogger(_HEARD[0]), logging.DEBUG))
        if not verbose:
            from dope_bench._harness.evaluation import no_bars

            stack.enter_context(no_bars())
        yield


@contextmanager
def _routed(log: logging.Logger, handler: logging.Handler) -> Iterator[None]:
    before = log.handlers, log.propagate
    log.handlers, log.propagate = [handler], False
    try:
        yield
    finally:
        log.handlers, log.propagate = before


@contextmanager
def _at_level(log: logging.Logger, level: int) -> Iterator[None]:
    before = log.level
    log.setLevel(level)
    try:
        yield
    finally:
        log.setLevel(before)
