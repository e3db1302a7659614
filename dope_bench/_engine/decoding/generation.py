"""Decoding: draft, run one pass, and keep the tokens that the model itself would have given."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from dope_bench._engine.decoding.drafts import Drafter, draft_price
from dope_bench._engine.decoding.requests import Generation
from dope_bench._engine.decoding.sampling import Sampler
from dope_bench._engine.memory import send
from dope_bench._engine.tree import Branch, Span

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
