"""Guessing a reply's next tokens from its prompt and its own past. The model checks every guess."""

import math

import numpy as np
import torch

from dope_bench._engine.tree import TokenIds

_PASS_TOKENS_ON_CPU, _PASS_TOKENS = 24, 256
"""A decoding pass has a fixed cost, for its calls and for reading the weights: that of so many tokens."""


def draft_price(device: torch.device, rows: int) -> float:
    """What checking a guess costs, as a share of what its token would cost in a pass of its own.

    A row in a pass pays for its token, as much again to read its keys, and its share of the fixed cost.
    Nothing is timed, so that a job takes the same course, and rounds alike, on every run.
    """
    return 1 / (2 + (_PASS_TOKENS_ON_CPU if device.type == "cpu" else _PASS_TOKENS) / rows)


class Drafter:
    """Guesses what followed the last earlier occurrence of the longest ending that occurs twice.

    The longer the match behind a draft, the longer the draft. A match counts in full until a draft fails.
    It is then held to a limit, which shrinks with each draft that fails and doubles with each that holds.
    """

    def __init__(self, prompt: TokenIds, budget: int, longest: int) -> None:
        self._tokens = np.concatenate((prompt, np.zeros(budget, dtype=prompt.dtype)))
        self._length, self._longest, self._limit = len(prompt), longest, longest
        self._source = self._matched = 0

    def guess(self, most: int, price: float = 1 / 4) -> list[int]:
        """As many tokens as are likelier than `price` to hold, up to `most`.

        In real replies a match of m tokens goes on about m times in m + 2. So j more follow it with a
        probability near (m / (m + j))².
        """
        if min(most, self._longest) < 1:
            return []
        if self._matched <= self._longest:
            self._search()
        trusted = self._matched if self._limit == self._longest else min(self._matched, self._limit + 1)
        count = min(most, self._longest, math.ceil(trusted * (price**-0.5 - 1)) - 1)
        known = self._tokens[self._source : min(self._source + max(count, 0), self._length)].tolist()
        return (known * count)[:count]  # A loop that is shorter than the draft goes round again.

    def extend(self, new: list[int], drafted: int) -> None:
        """Take the tokens of a pass, which had checked a draft of `drafted`."""
        if drafted:
            held = len(new) - 1
            self._limit = (
                min(2 * self._limit, self._longest) if held == drafted else (self._limit + held + 1) // 2
            )
        for token in new:
            self._tokens[self._length] = token
            follows = self._matched and self._tokens[self._source] == token
            self._source, self._matched = (self._source + 1, self._matched + 1) if follows else (0, 0)
            self._length += 1

    def _search(self) -> None:
        tokens = self._tokens[: self._length]
        ends, self._matched = np.flatnonzero(tokens[:-1] == tokens[-1]), 0
        while len(ends):
            self._source, self._matched = int(ends[-1]) + 1, self._matched + 1
            if self._matched > self._longest or self._matched == len(tokens):
                return
            ends = ends[ends >= self._matched]
            ends = ends[tokens[ends - self._matched] == tokens[-1 - self._matched]]
