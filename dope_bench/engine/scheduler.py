"""Continuous batching: admit the tree's branches as rows of the batch and memory come free."""

import gc
import logging
from bisect import bisect
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, islice

import numpy as np

from dope_bench.engine.architecture import Architecture
from dope_bench.engine.device import GIB, free_bytes, is_out_of_memory, release
from dope_bench.engine.encoding import cached_numbers
from dope_bench.engine.pool import Indices, Pool, Range, SlotAllocator
from dope_bench.engine.requests import Branch, Span, Tree, pack
from dope_bench.errors import DopeError
from dope_bench.methods.method import Method

log = logging.getLogger(__name__)

_SHARE_OF_FREE_MEMORY = 0.7
_CACHE_PER_WEIGHT = 8
"""Batching saves reading the weights. Once a step reads this much more cache than that, little is left."""
_SMALL_CACHE = 32 * 2**20
_MIN_CHUNK = 64


@dataclass(frozen=True)
class Limits:
    prefill_chunk: int = 2048
    max_rows: int = 256
    max_cache_gb: float | None = None
    draft_tokens: int = 8
    """The longest draft of speculative decoding."""


class Scheduler:
    """Decides which branches are in the pool. `budgets[i]` tokens will be decoded after sequence i.

    Branches are admitted in the tree's order, from its deepest forks back. So whatever a later one needs of
    the pool, the last to be admitted needs too, and no prefix is computed twice.
    """

    def __init__(
        self, architecture: Architecture, method: Method, limits: Limits, tree: Tree, budgets: list[int]
    ) -> None:
        self.architecture, self.limits, self.tree, self.budgets = architecture, limits, tree, budgets
        self.chunk, self.rows, self._tokens = limits.prefill_chunk, limits.max_rows, tree.size
        self._waiting = dict.fromkeys(tree.branches)
        self.finished = self._out_of_memory = self._full = False
        self._filled: dict[Branch, int] = {}
        """The position up to which each branch in the pool has been prefilled."""
        self.running: dict[Branch, None] = {}
        """Admitted and unfinished. The first `rows` of them decode, and the rest wait for a row."""
        by_window = _token_bytes(architecture, method)
        # A need is the slots of each window, and last a number of states. This is the bytes of one of each.
        self._windows, self._bytes = list(by_window), [*by_window.values(), architecture.shape.state_bytes]
        self._least = np.max([self._need([branch]) for branch in tree.branches], 0)
        self._all = np.maximum(self._need(tree.branches), self._least)
        self.least_bytes = int(self._least @ self._bytes)
        self.most_bytes = min(int(self._all @ self._bytes), self._budget(limits.max_cache_gb))
        """The size of the pool."""

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """The block serves the unfinished branches from an empty pool, and then all is `finished`.

        If memory runs out, it ends quietly, and the next attempt has a smaller batch or chunk.
        """
        if self._out_of_memory:  # Not in the handler, whose traceback holds the failed pass's tensors.
            self._shrink()
        spare, extra = self.most_bytes - self.least_bytes, self._all - self._least
        self._room = self._least + (extra * min(spare / max(extra @ self._bytes, 1), 1)).astype(np.int64)
        sizes = zip(self._windows, self._room[:-1], strict=True)
        self.pool = Pool({window: SlotAllocator(int(size)) for window, size in sizes})
        self._waiting, self.running, self._filled, self._full = self.running | self._waiting, {}, {}, False
        try:
            yield
            self.finished = True
        except (RuntimeError, MemoryError, DopeError) as error:
            # What a plug-in raises arrives as the cause of an error that names it.
            self._out_of_memory = any(map(is_out_of_memory, (error, error.__cause__ or error)))
            if not self._out_of_memory:
                raise
        finally:
            self.pool.tensors.clear()

    def admit(self) -> list[Branch]:
        """Take in as many branches as fit the free rows, and more if they fill the same chunk."""
        if self._full or (free := self.rows - len(self.running)) < 1 or not self._waiting:
            return []
        upcoming = list(islice(self._waiting, free + self.rows - 1))
        in_chunk = bisect(list(accumulate(branch.stop - branch.start for branch in upcoming)), self.chunk)

        def too_many(count: int) -> bool:
            return bool((self._need([*self.running, *upcoming[:count]]) > self._room).any())

        counts = range(1, min(max(free, in_chunk), len(upcoming)) + 1)
        batch = upcoming[: bisect(counts, False, key=too_many) if too_many(counts[-1]) else counts[-1]]
        self._full = len(batch) < len(counts)
        for branch in batch:
            self.running[branch] = self._waiting.pop(branch)
        return batch

    def chunks(self, size: int) -> Iterator[list[Span]]:
        """The prefill that the running branches still need. Each chunk has its slots as it is given out."""
        extents = _extents(self.running)
        self._filled = {
            branch: min(self._filled.get(branch, branch.start), end) for branch, end in extents.items()
        }
        self.pool.states.keep(extents)
        held = {window: self._held(self.running, window) for window in self._windows}
        for window, wanted in held.items():
            self.pool.slots[window].allocate(wanted)
        for spans in pack((Span(branch, self._filled[branch], end) for branch, end in extents.items()), size):
            for window in filter(None, self._windows):  # A sliding layer holds the rest only for a chunk.
                passing = {s.branch: (max(s.start - window, s.branch.start), s.stop) for s in spans}
                both = {branch: _joined([*held[window][branch], own]) for branch, own in passing.items()}
                self.pool.slots[window].allocate(held[window] | both)
            yield spans
            self._filled |= {span.branch: span.stop for span in spans}

    def finish(self, branch: Branch) -> None:
        """Free its row. Its slots go to the next branch that is admitted, unless that reads them."""
        del self.running[branch]
        self._full = False

    def _held(self, branches: Iterable[Branch], window: int | None) -> dict[Branch, list[Range]]:
        """The positions to keep while these run: in a sliding layer, a window before each fork and reply."""
        held, running = {}, dict.fromkeys(branches)
        for branch, end in _extents(running).items():
            forks = [fork for fork in branch.forks if fork < end] if window else []
            kept = [(max(at - (window or at), branch.start), at) for at in (*forks, end)]
            held[branch] = _joined([*kept, (end, end + self.budgets[branch.index] * (branch in running))])
        return held

    def _need(self, branches: list[Branch]) -> Indices:
        held = [self._held(branches, window) for window in self._windows]
        slots = [sum(stop - start for ranges in own.values() for start, stop in ranges) for own in held]
        passing = [min(self.chunk + window, self._tokens) if window else 0 for window in self._windows]
        states = sum(1 + len(branch.forks) for branch in held[0]) + 2 * len(branches)
        return np.array([*np.add(slots, passing), states * self.architecture.stateful])

    def _budget(self, max_cache_gb: float | None) -> int:
        need = f"One prompt needs {self.least_bytes / GIB:.3g} GiB of cache"
        if max_cache_gb is not None:
            if self.least_bytes > max_cache_gb * GIB:
                enough = self.least_bytes * 1.01 / GIB
                raise DopeError(
                    f"{need}, over max_cache_gb={max_cache_gb:g}. Give max_cache_gb={enough:.3g}."
                )
            return int(max_cache_gb * GIB)
        layers = self.architecture.layers
        homes = Counter(layer.device for layer in layers)
        free = min(free_bytes(device) * len(layers) // count for device, count in homes.items())
        if self.least_bytes > free:
            raise DopeError(
                f"{need}, and {free / GIB:.3g} GiB is free. Use a shorter task, dtype=bfloat16, "
                "or parallelize=True over more devices."
            )
        batch = min(
            _CACHE_PER_WEIGHT * self.architecture.shape.weight_bytes, (self.rows - 1) * self.least_bytes
        )
        useful = self.least_bytes + max(batch, _SMALL_CACHE)
        return max(self.least_bytes, min(useful, int(free * _SHARE_OF_FREE_MEMORY)))

    def _shrink(self) -> None:
        if (rows := min(self.rows, len(self.running))) > 1:
            self.rows = rows // 2
        elif self.chunk > _MIN_CHUNK or self.most_bytes > self.least_bytes:
            self.rows, self.chunk = 1, max(self.chunk // 2, min(self.chunk, _MIN_CHUNK))
        else:
            raise DopeError(
                "Out of memory on a single prompt, even in the smallest chunks. Free the device, or use a "
                "shorter task, dtype=bfloat16, or parallelize=True over more devices."
            )
        self.most_bytes = self.least_bytes + (self.most_bytes - self.least_bytes) // 2 * (self.rows > 1)
        log.warning(
            "Out of memory. Going on with %d prompts at a time, in chunks of %d.", self.rows, self.chunk
        )
        gc.collect()
        for device in self.architecture.devices:
            release(device)


def _token_bytes(architecture: Architecture, method: Method) -> Counter[int | None]:
    """What one token takes in the layers of each window."""
    chosen = Counter(layer for layer, _ in method.heads)
    sizes: Counter[int | None] = Counter()
    for index, layer in enumerate(architecture.layers):
        numbers = cached_numbers(layer, method, chosen[index]) if layer.attends else 0
        sizes[layer.window] += numbers * architecture.shape.dtype_bytes
    return +sizes


def _extents(branches: Iterable[Branch]) -> dict[Branch, int]:
    """These branches and all that they read, ancestors first, each with the position where reading stops."""
    extents: dict[Branch, int] = {}
    for branch in branches:
        for owner, _, stop in branch.pieces(0, branch.start):
            extents[owner] = max(stop, extents.get(owner, 0))
        extents[branch] = branch.stop
    return extents


def _joined(ranges: list[Range]) -> list[Range]:
    """The same positions, as ranges that neither overlap nor touch."""
    joined: list[Range] = []
    for start, stop in sorted(ranges):
        if joined and start <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(stop, joined[-1][1])
        else:
            joined.append((start, stop))
    return joined
