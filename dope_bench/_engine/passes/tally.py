"""Log-likelihoods over a prefix tree, where one position's logits may serve many requests."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dope_bench._engine.memory import send
from dope_bench._engine.tree import Branch, Span, TokenIds, Tree


@dataclass(frozen=True)
class Scoring:
    tokens: TokenIds
    scored: int
    """How many of the last tokens are the continuation."""


class Tally:
    """Sums log-likelihoods as chunks are prefilled. `tree` holds each request's tokens but the last."""

    def __init__(self, requests: Sequence[Scoring], tree: Tree) -> None:
        self._requests = requests
        self._logprobs = [np.zeros(request.scored) for request in requests]
        self._greedy = [np.ones(request.scored, dtype=bool) for request in requests]
        self._wanted: dict[Branch, list[tuple[int, int, int]]] = defaultdict(list)
        for branch in tree.walk():
            for owner, start, stop in branch.pieces(branch.stop - requests[branch.index].scored, branch.stop):
                self._wanted[owner].append((branch.index, start, stop))

    def count(self, branches: list[Branch]) -> int:
        """An upper bound on the number of positions in `branches` that need logits."""
        return sum(stop - start for branch in branches for _, start, stop in self._wanted[branch])

    def rows(self, spans: list[Span]) -> list[int]:
        """The rows of a chunk that need logits."""
        return sorted({row for _, _, rows in self._overlaps(spans) for row in rows})

    def add(
        self,
        spans: list[Span],
        rows: list[int],
        logits: Tensor,
        read: Callable[[Tensor, Tensor], list[float]],
    ) -> None:
        """Take the logits [rows, vocabulary]. Adding a chunk twice changes nothing."""
        overlaps = self._overlaps(spans)
        places = np.searchsorted(rows, [row for _, _, own in overlaps for row in own])
        tokens = [self._requests[index].tokens[at + 1 : at + 1 + len(own)] for index, at, own in overlaps]
        place, target = send(np.stack((places, np.concatenate(tokens))), logits.device)
        logprobs = logits[place, target] - logits.logsumexp(-1)[place]
        found = np.reshape(read(torch.cat((logprobs, logits.argmax(-1)[place] == target)), logits), (2, -1))
        for index, start, own in overlaps:
            request = self._requests[index]
            offset = start + 1 - (len(request.tokens) - request.scored)
            there = slice(offset, offset + len(own))
            (self._logprobs[index][there], self._greedy[index][there]), found = np.split(found, [len(own)], 1)

    def result(self, index: int) -> tuple[float, bool]:
        return float(self._logprobs[index].sum()), bool(self._greedy[index].all())

    def _overlaps(self, spans: list[Span]) -> list[tuple[int, int, range]]:
        """(request, first position, rows) for each run of wanted positions in the chunk."""
        found = []
        for span in spans:
            for index, start, stop in self._wanted[span.branch]:
                low, high = max(start, span.start), min(stop, span.stop)
                if low < high:
                    found.append(
                        (index, low, range(span.first + low - span.start, span.first + high - span.start))
                    )
        return found
