"""The decoding loop: draft, run one pass, and keep the tokens that the model itself would have given."""

from collections.abc import Callable, Mapping
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from dope_bench._engine.attention.cache import Cache
from dope_bench._engine.costs import costs_on
from dope_bench._engine.decoding.drafts import Drafter
from dope_bench._engine.decoding.requests import Generation
from dope_bench._engine.decoding.sampling import Sampler
from dope_bench._engine.passes.decode import DecodingPass
from dope_bench._engine.passes.runner import Runner
from dope_bench._engine.tree import Branch
from dope_bench._methods.method import Method


def decode(
    runner: Runner,
    method: Method,
    rows: Mapping[Branch, Generation],
    cache: Cache,
    draft_tokens: int,
    done: Callable[[int, list[int]], None],
    progress: Callable[[int], None],
) -> None:
    """Write a reply after each prefilled branch, and call `done(its index, the reply)` as it ends."""
    branches, requests = list(rows), list(rows.values())
    batch = DecodingPass(branches, max(request.budget for request in requests), cache)
    drafters = [Drafter(request.known, request.budget, draft_tokens) for request in requests]
    replies = [list(request.begun) for request in requests]
    live, sampler = list(range(len(requests))), None
    costs = costs_on(runner.architecture.layers[0].device)
    while live:
        price = costs.draft_price(len(live))
        drafts = [drafters[row].guess(requests[row].budget - len(replies[row]) - 1, price) for row in live]
        latest = [replies[row][-1] if replies[row] else int(requests[row].prompt[-1]) for row in live]
        batch.feed([1 + len(draft) for draft in drafts])
        fed = [token for first, draft in zip(latest, drafts, strict=True) for token in (first, *draft)]
        logits = runner.logits(method, batch, torch.tensor(fed))
        sampler = sampler or Sampler(requests, logits.device)
        choices = _choose(sampler, logits, live, [replies[row] for row in live], drafts)
        kept, counts = [], []
        for at, row in enumerate(live):
            request, reply, before = requests[row], replies[row], len(replies[row])
            if request.take(reply, choices[at], drafts[at]):
                progress(request.budget - before)
                done(branches[row].index, reply)
            else:
                drafters[row].extend(reply[before:], len(drafts[at]))
                kept.append(at)
                counts.append(len(reply) - before)
        progress(sum(counts))
        batch.advance(kept, counts)
        live = [live[at] for at in kept]


def _choose(
    sampler: Sampler, logits: Tensor, rows: list[int], replies: list[list[int]], drafts: list[list[int]]
) -> list[list[int]]:
    """For each row, the token after each that it was fed. `logits` is [all those tokens, vocabulary]."""
    ends = list(pairwise(accumulate((1 + len(draft) for draft in drafts), initial=0)))
    if sampler.greedy:
        best = logits.argmax(-1).tolist()
        return [best[first:last] for first, last in ends]
    most = max(map(len, drafts))
    padded = torch.tensor([draft + [-1] * (most - len(draft)) for draft in drafts], dtype=torch.long)
    places = torch.tensor([[min(first + step, last - 1) for step in range(most + 1)] for first, last in ends])
    by_row = logits[places.to(logits.device)] if most else logits[:, None]
    return sampler(by_row, rows, replies, padded).tolist()
