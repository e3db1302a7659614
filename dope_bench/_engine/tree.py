"""The prefix tree over token sequences.

Each sequence owns one branch: its tokens past the point where it leaves the sequences before it.
The fullest subtree goes first, so a shared haystack stays in one piece and lineages stay short.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

TokenIds = NDArray[np.int32]


@dataclass(eq=False)
class Branch:
    """Positions [start, stop) of sequence number `index`. `parent` owns position start − 1."""

    index: int
    tokens: TokenIds
    start: int
    parent: "Branch | None"
    forks: set[int] = field(default_factory=set)
    """The positions at which other branches leave this one."""

    @property
    def stop(self) -> int:
        return len(self.tokens)

    def pieces(self, start: int, stop: int) -> list[tuple["Branch", int, int]]:
        """Who owns positions [start, stop) of this sequence, as (owner, start, stop), in order."""
        found = []
        owner: Branch | None = self
        while owner is not None and stop > start:
            if owner.start < stop:
                found.append((owner, max(owner.start, start), stop))
                stop = owner.start
            owner = owner.parent
        return found[::-1]


class Span(NamedTuple):
    """Positions [start, stop) of a branch, from row `first` of a forward pass."""

    branch: Branch
    start: int
    stop: int
    first: int = 0

    @property
    def last(self) -> int:
        return self.first + self.stop - self.start


def pack(spans: Iterable[Span], size: int) -> Iterator[list[Span]]:
    """Cut and join spans into chunks of at most `size` tokens."""
    chunk: list[Span] = []
    for branch, start, end, _ in spans:
        while start < end:
            used = chunk[-1].last if chunk else 0
            chunk.append(Span(branch, start, start := min(end, start + size - used), used))
            if chunk[-1].last == size:
                yield chunk
                chunk = []
    if chunk:
        yield chunk


def tokens_of(spans: Iterable[Span]) -> TokenIds:
    return np.concatenate([span.branch.tokens[span.start : span.stop] for span in spans])


@dataclass(frozen=True)
class Tree:
    branches: list[Branch]
    """Depth first: a branch comes before its descendants, and they follow it without a gap."""

    def walk(self) -> Iterator[Branch]:
        return iter(self.branches)

    @property
    def size(self) -> int:
        """The number of tokens to compute."""
        return sum(branch.stop - branch.start for branch in self.branches)


def build_tree(sequences: Sequence[Sequence[int] | TokenIds]) -> Tree:
    arrays = [np.asarray(sequence, dtype=np.int32) for sequence in sequences]
    branches: list[Branch] = []
    for index, start in _depth_first(arrays):
        parent = branches[-1].pieces(start - 1, start)[0][0] if start else None
        if parent is not None:
            parent.forks.add(start)
        branches.append(Branch(index, arrays[index], start, parent))
    return Tree(branches)


def _depth_first(arrays: list[TokenIds]) -> Iterator[tuple[int, int]]:
    """Each sequence's number, with the length that it shares with the one yielded before it."""
    order = sorted(range(len(arrays)), key=lambda index: arrays[index].tobytes())
    shared = np.array([_common_length(arrays[a], arrays[b]) for a, b in zip(order, order[1:], strict=False)])
    pending = [(0, len(order), 0)] if order else []
    while pending:
        first, last, start = pending.pop()
        if last - first == 1:
            yield order[first], start
            continue
        gaps = shared[first : last - 1]
        depth = int(gaps.min())
        cuts = [first, *(first + 1 + np.flatnonzero(gaps == depth)).tolist(), last]
        *others, fullest = sorted(zip(cuts, cuts[1:], strict=False), key=lambda cut: cut[1] - cut[0])
        pending += [(*cut, depth) for cut in others] + [(*fullest, start)]


def _common_length(a: TokenIds, b: TokenIds) -> int:
    length = min(len(a), len(b))
    differences = np.flatnonzero(a[:length] != b[:length])
    return int(differences[0]) if len(differences) else length
