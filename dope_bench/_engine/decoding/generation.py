"""Decoding: draft, run one pass, and keep the tokens that the model itself would have given."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from dope_bench._engine.decoding.drafts import Drafter, draft_price
from dope_bench._engine.decoding.requests import Generation
from dope_bench._engine.decoding.sampling import Sampler
from dope_bench._engine.memory import send
from dope_bench._engine.tree import Branch, Span


@dataclass
class _Row:
    request: Generation
    reply: list[int]
    drafter: Drafter
    number: int = 0
    """Its place in the sampler."""


class Decoder:
    """The replies that are being written. `forward` gives a pass's logits, and `read` waits for a result."""

    def __init__(
        self,
        forward: Callable[[list[Span], list[int]], Tensor],
        read: Callable[[Tensor, Tensor], list[int]],
        device: torch.device,
        draft_tokens: int,
        progress: Callable[[int], None],
    ) -> None:
        self._forward, self._read, self._device = forward, read, device
        self._draft_tokens, self._progress = draft_tokens, progress
        self._rows: dict[Branch, _Row] = {}
        self._sampler: Sampler | None = None

    def add(self, requests: Mapping[Branch, Generation]) -> None:
        """Start a reply after each of these branches, which have been prefilled."""
        for branch, request in requests.items():
            drafter = Drafter(request.known, request.budget, self._draft_tokens)
            self._rows[branch], self._sampler = _Row(request, list(request.begun), drafter), None

    def step(self, branches: list[Branch], most_tokens: int) -> Iterator[tuple[Branch, list[int]]]:
        """Run one pass for these rows, with drafts that keep it within `most_tokens`. Yields ended replies."""
        rows, price = [self._rows[branch] for branch in branches], draft_price(self._device, len(branches))
        longest, drafts, spans, fed = most_tokens // len(rows) - 1, [], [], list[int]()
        for branch, row in zip(branches, rows, strict=True):
            drafts.append(row.drafter.guess(min(row.request.budget - len(row.reply) - 1, longest), price))
            start = len(row.request.prompt) + len(row.reply) - 1
            spans.append(Span(branch, start, start + 1 + len(drafts[-1]), len(fed)))
            fed += row.reply[-1] if row.reply else int(row.request.prompt[-1]), *drafts[-1]
        choices, written = self._choose(self._forward(spans, fed), rows, drafts), 0
        for branch, row, chosen, draft in zip(branches, rows, choices, drafts, strict=True):
            before = len(row.reply)
            if row.request.take(row.reply, chosen, draft):
                self._progress(row.request.budget - before)
                yield branch, self._rows.pop(branch).reply
            else:
                row.drafter.extend(row.reply[before:], len(draft))
                written += len(row.reply) - before
        self._progress(written)

    def _choose(self, logits: Tensor, rows: list[_Row], drafts: list[list[int]]) -> list[list[int]]:
        """For each row, the token after each that it was fed. `logits` is [all those tokens, vocabulary]."""
        if self._sampler is None:
            self._sampler = Sampler([row.request for row in self._rows.values()], logits.device)
            for number, row in enumerate(self._rows.values()):
                row.number = number
        ends = list(pairwise(accumulate((1 + len(draft) for draft in drafts), initial=0)))
        if self._sampler.greedy:
            best = self._read(logits.argmax(-1), logits)
            return [best[first:last] for first, last in ends]
        width = 1 + max(map(len, drafts))
        padded = torch.tensor([draft + [-1] * (width - 1 - len(draft)) for draft in drafts], dtype=torch.long)
        places = [[min(first + step, last - 1) for step in range(width)] for first, last in ends]
        by_row = logits[send(places, logits.device)] if width > 1 else logits[:, None]
        tokens = self._sampler(
            by_row.float(), [row.number for row in rows], [row.reply for row in rows], padded
        )
        flat = self._read(tokens.flatten(), logits)
        return [flat[first : first + width] for first in range(0, len(flat), width)]
