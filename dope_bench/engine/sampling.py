"""Choosing the next tokens of a batch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from dope_bench.engine.requests import Generation


class Sampler:
    def __init__(self, requests: Sequence[Generation], device: torch.device) -> None:
        self._requests = requests
        self.greedy = not any(request.choose for request in requests)
        """Whether every token is simply the likeliest. If so, the sampler is not called."""

    def __call__(self, logits: Tensor, rows: list[int], replies: list[list[int]], drafts: Tensor) -> Tensor:
        """Logits [B, n, V] → tokens [B, n]. Token j of a row follows its reply and its first j drafts.

        `rows` are numbers in `requests`. `drafts` [B, n − 1] is on the CPU, padded with −1. Tokens past a
        draft's first miss are not read.
        """
        tokens = logits.argmax(-1).cpu()
        for at, (row, reply, draft) in enumerate(zip(rows, replies, drafts.tolist(), strict=True)):
            for step in range(logits.shape[1]) if (choose := self._requests[row].choose) else ():
                tokens[at, step] = token = choose(logits[at, step], reply + draft[:step])
                if draft[step : step + 1] != [token]:
                    break
        return tokens
