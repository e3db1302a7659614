"""Cut the tree's branches into batches that fit in memory, and shrink them if one does not."""

import gc
import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from dope_bench._engine.attention.cache import SHORT, Cache
from dope_bench._engine.attention.encoding import is_placed
from dope_bench._engine.memory import GIB, free_bytes, is_out_of_memory, release
from dope_bench._engine.model.architecture import Architecture
from dope_bench._engine.passes.layout import page_counts, paged_from
from dope_bench._engine.tree import Branch, Tree
from dope_bench._errors import DopeError
from dope_bench._methods.api.base import Rewrite
from dope_bench._methods.method import Method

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
    """The most tokens that are guessed for a row in one pass."""


class Schedule:
    """Splits a prefix tree into batches that fit. `budgets[i]` tokens will be decoded after sequence i."""

    def __init__(
        self, architecture: Architecture, method: Method, limits: Limits, tree: Tree, budgets: list[int]
    ) -> None:
        self.architecture, self.tree, self.budgets = architecture, tree, budgets
        self.chunk, self.rows = limits.prefill_chunk, limits.max_rows
        self.cache = Cache()
        shape = architecture.shape
        rewritten = Counter(layer for layer, _ in method.heads if isinstance(method.denoiser, Rewrite))
        self._token_bytes: Counter[int | None] = Counter()
        for index, layer in enumerate(architecture.layers):
            copies = 1 + (len(method.key_maps) if is_placed(layer) else 1)
            own = 1 + len(method.regions) if method.rewrites_by_region and is_placed(layer) else copies
            vectors = copies * layer.key_heads + own * rewritten[index] if layer.attends else 0
            self._token_bytes[layer.window] += vectors * layer.width * shape.dtype_bytes
        self._paged = {
            (branch, window): branch.stop - paged_from(branch, window)
            for branch in tree.branches
            if budgets[branch.index]
            for window in self._token_bytes
        }
        self.least_bytes = max(self._bytes([branch]) for branch in tree.branches)
        self.budget_bytes = self._budget(limits.max_cache_gb)
        self.most_bytes = min(self._bytes(tree.branches), self.budget_bytes)
        """No batch of this job needs more cache."""

    def spare_bytes(self) -> int:
        """The main memory that may be spent on speed: half of what the job's cache leaves free."""
        return (free_bytes(torch.device("cpu")) - self.most_bytes) // 2

    def run(self, work: Callable[[list[Branch]], None]) -> None:
        """Call `work` on each batch. After running out of memory it is called again, on a part."""
        done = 0
        while done < len(self.tree.branches):
            batch = self._next_batch(done)
            try:
                self.cache.keep(_extents(batch))
                work(batch)
                done += len(batch)
                continue
            except (RuntimeError, MemoryError, DopeError) as error:
                # What a plug-in raises arrives as the cause of an error that names it.
                if not any(map(is_out_of_memory, (error, error.__cause__ or error))):
                    raise
            # Outside the handler, so that the traceback no longer holds the failed batch's tensors.
            self._shrink(len(batch))

    def _next_batch(self, first: int) -> list[Branch]:
        candidates = self.tree.branches[first : first + self.rows]
        fits, too_many = 1, len(candidates) + 1
        while too_many - fits > 1:
            middle = (fits + too_many) // 2
            if self._bytes(candidates[:middle]) <= self.budget_bytes:
                fits = middle
            else:
                too_many = middle
        return candidates[:fits]

    def _bytes(self, batch: list[Branch]) -> int:
        extents = _extents(batch)
        rows = [branch for branch in batch if self.budgets[branch.index]]
        states = sum(1 + len(branch.forks) for branch in extents) + 2 * len(batch)
        total = states * self.architecture.shape.state_bytes
        for window, size in self._token_bytes.items():
            held = sum(_held(branch, end, window) for branch, end in extents.items())
            if rows:
                prompts = np.array([self._paged[branch, window] for branch in rows])
                page, back, ahead = page_counts(prompts, max(self.budgets[branch.index] for branch in rows))
                moved = sum(own for b in rows if not window and (own := b.stop - b.last_fork) >= SHORT)
                held += page * int((back + ahead).sum()) - moved
            total += size * held
        return total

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
        useful = self.least_bytes + max(
            _CACHE_PER_WEIGHT * self.architecture.shape.weight_bytes, _SMALL_CACHE
        )
        return max(self.least_bytes, min(useful, int(free * _SHARE_OF_FREE_MEMORY)))

    def _shrink(self, rows: int) -> None:
        if rows > 1:
            self.rows = rows // 2
        elif self.chunk > _MIN_CHUNK:
            self.chunk = max(self.chunk // 2, _MIN_CHUNK)
        else:
            raise DopeError(
                "Out of memory on a single prompt, even in the smallest chunks. Free the device, or use a "
                "shorter task, dtype=bfloat16, or parallelize=True over more devices."
            )
        log.warning(
            "Out of memory. Going on with %d prompts at a time, in chunks of %d.", self.rows, self.chunk
        )
        self.cache.keep({branch: branch.stop for branch in self.cache.complete})
        gc.collect()
        for device in {layer.device for layer in self.architecture.layers}:
            release(device)


def _held(branch: Branch, end: int, window: int | None) -> int:
    """How many of a branch's positions before `end` stay in the cache."""
    if window is None or branch.stop - branch.start < SHORT:
        return end - branch.start
    return min(end - branch.start, window * (1 + len(branch.forks)))


def _extents(batch: list[Branch]) -> dict[Branch, int]:
    """The branches that a batch reads, each with the position at which it stops reading."""
    extents: dict[Branch, int] = {}
    for branch in batch:
        for owner, _, stop in branch.pieces(0, branch.stop):
            extents[owner] = max(stop, extents.get(owner, 0))
    return extents
