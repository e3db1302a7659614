"""What comes of a pass: speculative decoding with drafts from the prompt, and log-likelihoods."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from dope_bench.engine.device import send
from dope_bench.engine.requests import Branch, Generation, Span, TokenIds, Tree
from dope_bench.engine.sampling import Sampler

# Log-likelihoods over a prefix tree, where one position's logits may serve many requests.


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


# Guessing a reply's next tokens from its prompt and its own past. The model checks every guess.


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


# Decoding: draft, run one pass, and keep the tokens that the model itself would have given.


Read = Callable[[Tensor, Tensor], list[int]]
"""Waits for some tokens, and checks the logits that they were chosen from."""


@dataclass
class _Row:
    request: Generation
    reply: list[int]
    drafter: Drafter
    number: int = 0
    """Its place in the sampler."""


class Decoder:
    """The replies that are being written. A pass is a `draft`, the model's logits, and then `accept`."""

    def __init__(self, device: torch.device, draft_tokens: int) -> None:
        self._device, self._draft_tokens = device, draft_tokens
        self._rows: dict[Branch, _Row] = {}
        self._drafts: dict[Branch, list[int]] = {}
        self._sampler: Sampler | None = None

    def add(self, branch: Branch, request: Generation) -> None:
        """Start a reply after a branch that has been prefilled."""
        drafter = Drafter(request.known, request.budget, self._draft_tokens)
        self._rows[branch], self._sampler = _Row(request, list(request.begun), drafter), None

    def draft(self, branches: Iterable[Branch], most_tokens: int) -> tuple[list[Span], list[int]]:
        """The spans and tokens of a pass for these rows: each one's newest token, and its guesses."""
        rows, spans, fed = {branch: self._rows[branch] for branch in branches}, [], list[int]()
        price, longest, self._drafts = draft_price(self._device, len(rows)), most_tokens // len(rows) - 1, {}
        for branch, row in rows.items():
            draft = row.drafter.guess(min(row.request.budget - len(row.reply) - 1, longest), price)
            start, self._drafts[branch] = len(row.request.prompt) + len(row.reply) - 1, draft
            spans.append(Span(branch, start, start + 1 + len(draft), len(fed)))
            fed += row.reply[-1] if row.reply else int(row.request.prompt[-1]), *draft
        return spans, fed

    def accept(
        self, logits: Tensor, read: Read, progress: Callable[[int], None]
    ) -> Iterator[tuple[Branch, list[int]]]:
        """Add to the replies from that pass's logits [tokens, vocabulary], and yield those that end."""
        rows, written = [self._rows[branch] for branch in self._drafts], 0
        choices = self._choose(logits, read, rows, list(self._drafts.values()))
        for (branch, draft), row, chosen in zip(self._drafts.items(), rows, choices, strict=True):
            before = len(row.reply)
            if row.request.take(row.reply, chosen, draft):
                progress(row.request.budget - before)
                yield branch, self._rows.pop(branch).reply
            else:
                row.drafter.extend(row.reply[before:], len(draft))
                written += len(row.reply) - before
        progress(written)

    def _choose(
        self, logits: Tensor, read: Read, rows: list[_Row], drafts: list[list[int]]
    ) -> list[list[int]]:
        """For each row, the token after each that it was fed."""
        if self._sampler is None:
            self._sampler = Sampler([row.request for row in self._rows.values()], logits.device)
            for number, row in enumerate(self._rows.values()):
                row.number = number
        ends = list(pairwise(accumulate((1 + len(draft) for draft in drafts), initial=0)))
        if self._sampler.greedy:
            best = read(logits.argmax(-1), logits)
            return [best[first:last] for first, last in ends]
        width = 1 + max(map(len, drafts))
        padded = torch.tensor([draft + [-1] * (width - 1 - len(draft)) for draft in drafts], dtype=torch.long)
        places = [[min(first + step, last - 1) for step in range(width)] for first, last in ends]
        by_row = logits[send(places, logits.device)] if width > 1 else logits[:, None]
        tokens = self._sampler(
            by_row.float(), [row.number for row in rows], [row.reply for row in rows], padded
        )
        flat = read(tokens.flatten(), logits)
        return [flat[first : first + width] for first in range(0, len(flat), width)]
