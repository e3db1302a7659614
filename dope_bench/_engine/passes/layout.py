"""Where the pages of a decoding batch lie in their pool.

A call reads a slice of the pool, and each page of it for as many queries as the longest draft there. So rows
whose drafts run alike form a group, with calls of its own. Within a group, pages are sorted by their distance
from their row's newest token. A region, which is a range of distances, is then a slice, and the pages that no
reply has reached come last.
"""

import numpy as np
import torch
from torch import Tensor

from dope_bench._engine.attention.cache import SHORT
from dope_bench._engine.attention.pages import Pages
from dope_bench._engine.attention.reads import Indices
from dope_bench._engine.tree import Branch

PROMPT_IN_TAIL = SHORT
"""Shared keys this close to a row's own are copied into its pages. Each piece would cost a call."""
_PAGE_SIZES = (32, 512)
_PAGE_OVER_ROOT = 6
"""A row wastes about a page, and pays a little for each that it has. So the best size grows as a root."""
_READING, _MOVING = 5, 15
"""What it costs to read a page at all, and to move it, if each token that reads it costs 1."""
_SMOOTHING = 0.7
"""The weight of the earlier passes in a row's usual number of tokens."""


def paged_from(branch: Branch, window: int | None) -> int:
    """The first position of a row that is copied into its pages."""
    if window:
        return max(branch.stop - window + 1, 0)
    lineage, own = branch.lineage(), branch.last_fork
    edges = (edge for owner in lineage for edge in (owner.start, *owner.forks))
    return min((edge for edge in edges if own - PROMPT_IN_TAIL <= edge <= own), default=own)


def page_counts(prompts: Indices, budget: int) -> tuple[int, Indices, int]:
    """For rows with these many prompt tokens: the page size, each one's prompt pages, and its reply pages."""
    wanted = np.clip(_PAGE_OVER_ROOT * np.sqrt(prompts.mean() + budget), *_PAGE_SIZES)
    size = 2 ** int(np.log2(wanted))
    return size, -(-prompts // size), -(-budget // size)


class Layout:
    """For the layers of one window. Arguments have a value for every row, and a finished one counts 0."""

    def __init__(self, branches: list[Branch], budget: int, window: int | None) -> None:
        self.starts = np.array([paged_from(branch, window) for branch in branches])
        prompts = np.array([branch.stop for branch in branches]) - self.starts
        self.size, back, ahead = page_counts(prompts, budget)
        present = np.arange(back.max() + ahead)[:, None] * self.size < prompts + budget
        self._ages, self._rows = np.nonzero(present)
        self._origins = self.starts[self._rows] + self._ages * self.size
        self._numbers = np.zeros(present.shape, np.int64)
        self._cuts: list[int] = []
        self._usual: np.ndarray | None = None
        self._wasted = 0

    def __len__(self) -> int:
        return len(self._rows)

    def slots(self, rows: Indices | int, positions: Indices) -> Tensor:
        """Where these positions lie in the flattened pool."""
        age, within = np.divmod(positions - self.starts[rows], self.size)
        return torch.from_numpy(self._numbers[age, rows] * self.size + within)

    def pages(self, readers: Indices) -> Pages:
        return Pages(self.size, self._origins, self.starts[self._rows], readers[self._rows], self._cuts)

    def reached(self, ends: Indices, counts: Indices) -> np.ndarray:
        """Which pages a pass needs, if it gives each row `counts` tokens, up to position `ends`."""
        return (counts[self._rows] > 0) & (self._origins < ends[self._rows])

    def arrange(self, ends: Indices, counts: Indices, groups: int) -> Indices | None:
        """Before each pass: the pages' new order, without finished rows, or None if they stay.

        They move once the present order has wasted as much as moving costs, which at worst doubles the waste.
        """
        first, live = self._usual is None, np.flatnonzero(counts)
        usual = counts if self._usual is None else self._usual
        self._usual = _SMOOTHING * usual + (1 - _SMOOTHING) * counts
        group_of, groups = np.zeros_like(counts), min(groups, len(live))
        group_of[live[np.argsort(usual[live], kind="stable")]] = np.arange(len(live)) * groups // len(live)
        order = np.flatnonzero(counts[self._rows])
        rows = self._rows[order]
        order = order[np.lexsort((self._origins[order] - (ends - counts)[rows], group_of[rows]))]
        cuts = np.searchsorted(group_of[self._rows[order]], range(1, groups)).tolist()
        queries = self.reached(ends, counts) * counts[self._rows]
        self._wasted = max(self._wasted + _cost(queries, self._cuts) - _cost(queries[order], cuts), 0)
        if not first and self._wasted < _MOVING * len(order):
            return None
        self._ages, self._rows, self._origins = self._ages[order], self._rows[order], self._origins[order]
        self._numbers[self._ages, self._rows] = np.arange(len(order))
        self._cuts, self._wasted = cuts, 0
        return order


def _cost(queries: Indices, cuts: list[int]) -> int:
    """Of a pass that has this many queries for each page."""
    spans = ((np.flatnonzero(group), group) for group in np.split(queries, cuts))
    return sum(int((used[-1] + 1 - used[0]) * (_READING + group.max())) for used, group in spans if len(used))
