"""One bar for a whole suite; or where output goes to a file, a line now and then."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from dope_bench._suites.cost.workload import Amount

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 30


class Progress:
    """A suite's progress, in arithmetic. Cached or skipped work leaves the total, and is not done."""

    def __init__(self, total: float, bar: bool) -> None:
        self._total, self._done, self._settled, self._seconds = total, 0.0, 0.0, 0.0
        self._step, self._moved, self._since = Amount(0, 0), 0.0, time.monotonic()
        layout = "{percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
        self._bar = tqdm(
            total=1.0,
            bar_format=layout,
            leave=False,
            miniters=0,
            dynamic_ncols=True,
            disable=None if bar else True,
        )
        self._doing, self._last_line = "", time.monotonic()

    def close(self) -> None:
        self._bar.close()

    @contextmanager
    def part(self, expected: float) -> Iterator[None]:
        """Steps that were counted in the total as `expected`, and may come to more or less."""
        before = self._settled
        yield
        self._total += self._settled - before - expected

    @contextmanager
    def step(self, doing: str, work: Amount) -> Iterator[None]:
        log.debug("%s", doing)
        self._doing, self._step, self._moved, self._since = doing, work, 0.0, time.monotonic()
        self._draw()
        yield
        if self._moved:
            self.advance(work.tokens)
        else:
            self._total -= work.flops
        self._settled += work.flops
        self._step = Amount(0, 0)

    def advance(self, tokens: float) -> None:
        """The engine has done this many more tokens of the present step."""
        share = min(tokens / max(self._step.tokens, 1), 1 - self._moved)
        self._moved += share
        self._done += share * self._step.flops
        now = time.monotonic()
        self._seconds, self._since = self._seconds + now - self._since, now
        self._draw()
        if now - self._last_line >= _SECONDS_BETWEEN_LINES:
            self.milestone(f"{min(self._done / max(self._total, 1), 1):.0%} done: {self._doing}")

    def spare(self, share: float) -> None:
        """This share of the present step's arithmetic turns out not to be needed."""
        self._total -= share * self._step.flops
        self._step = Amount(self._step.tokens, (1 - share) * self._step.flops)

    def milestone(self, text: str) -> None:
        """A line for a log file, where there is no bar to watch."""
        if self._bar.disable:
            log.info("%s (%s)", text, self._time_left())
            self._last_line = time.monotonic()

    def _time_left(self) -> str:
        if not self._done:
            return "time left unknown"
        return f"{tqdm.format_interval(max(self._total - self._done, 0) * self._seconds / self._done)} left"

    def _draw(self) -> None:
        self._bar.set_postfix_str(f"{self._time_left()}: {self._doing}", refresh=not self._moved)
        self._bar.update(min(self._done / max(self._total, 1), 1) - self._bar.n)
