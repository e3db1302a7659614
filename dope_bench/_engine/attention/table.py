"""A pass's attention as a table: which queries read which slots of the pool.

An entry is one query, rotated for one region, on one range of slots. An item is the entries on one segment
of the pool, which are computed together. A token's entries are then merged by log-sum-exp. Shared prefixes,
regions, windows and drafts are all just entries.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dope_bench._engine.attention.pool import Indices, Slots
from dope_bench._engine.tree import Span
from dope_bench._methods.api.region import Region


@dataclass(frozen=True)
class Table:
    entries: Indices
    """[E, 3]: the query, numbered region × `tokens` + token, and its slots [low, high)."""
    firsts: Indices
    """The first entry of each item."""
    tokens: int

    @classmethod
    def of(cls, items: Sequence[Indices], tokens: int) -> Self:
        counts = np.array([len(item) for item in items], np.int64)
        return cls(np.concatenate([np.empty((0, 3), np.int64), *items]), counts.cumsum() - counts, tokens)

    @cached_property
    def counts(self) -> Indices:
        return np.concatenate((self.firsts[1:], [len(self.entries)])) - self.firsts

    def items(self) -> list[Indices]:
        return np.split(self.entries, self.firsts[1:]) if len(self.firsts) else []

    def extents(self) -> tuple[Indices, Indices]:
        """Each item's first slot, and the one past its last."""
        _, low, high = self.entries.T
        return np.minimum.reduceat(low, self.firsts), np.maximum.reduceat(high, self.firsts)


class Reads:
    """Pairs each token of a pass with each segment that its sequence has in the pool."""

    def __init__(self, spans: Sequence[Span], positions: Indices, slots: Slots) -> None:
        seen = [slots.seen_by(span.branch) for span in spans]
        segments, readers = np.concatenate(seen), np.arange(len(spans)).repeat([len(own) for own in seen])
        order = np.argsort(segments[:, 0] + segments[:, 2], kind="stable")
        firsts, counts = np.array([(span.first, span.stop - span.start) for span in spans])[readers[order]].T
        self._positions, self._token = positions, ranges(firsts, counts)
        self._start, self._stop, self._shift = segments[order].repeat(counts, 0).T
        own = positions[self._token]
        holds = (self._start <= own) & (own < self._stop)
        self.slots: Indices = np.full(len(positions), slots.size)
        """Where each token's own key goes."""
        self.slots[self._token[holds]] = (own + self._shift)[holds]

    def table(self, regions: Sequence[Region], rows: Sequence[int] | None = None) -> Table:
        """For all tokens, or only for those in `rows`."""
        count, bounds = (
            len(self._positions),
            np.array([region.keys_of(self._positions) for region in regions]),
        )
        low, high = (
            np.maximum(bounds[:, 0, self._token], self._start),
            np.minimum(bounds[:, 1, self._token], self._stop),
        )
        region, pair = kept = np.nonzero((low < high) & (rows is None or np.isin(self._token, rows)))
        shift = self._shift[pair]
        entries = np.array((region * count + self._token[pair], low[kept] + shift, high[kept] + shift)).T
        item = (self._start[pair] + shift) * len(regions) + region
        return Table(entries, np.concatenate(([True], item[1:] != item[:-1])).nonzero()[0], count)


def ranges(starts: Indices | int, counts: Indices) -> Indices:
    """`arange(start, start + count)` for each pair, joined."""
    return np.arange(counts.sum()) + (starts + counts - counts.cumsum()).repeat(counts)


def clipped(item: Indices, start: int, stop: int) -> Indices:
    """An item's entries on slots [start, stop) alone, without those that have none there."""
    item = np.column_stack((item[:, 0], item[:, 1:].clip(start, stop)))
    return item[item[:, 1] < item[:, 2]]


def by_token(queries: Indices, tokens: int) -> Indices:
    """[tokens, most]: where each token's queries stand in `queries`. Both are padded with −1."""
    places = np.flatnonzero(queries >= 0)
    places = places[np.argsort(queries[places] % tokens, kind="stable")]
    owners = queries[places] % tokens
    rank = np.arange(len(owners)) - np.searchsorted(owners, owners)
    table = np.full((tokens, rank.max() + 1), -1)
    table[owners, rank] = places
    return table
