"""From logits to tokens for a whole batch, on its device.

A row with the warper's idle value keeps its scores, and every row keeps at least one token.

Each rule takes its parameters as a tensor with a value for each row, so the calls do not grow with the
rows, and nothing here waits for the device. A row's tokens depend on that row alone, and a draw on its
seed and its place in the reply alone, so neither the batch nor drafting can change a reply.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dope_bench.engine.device import send
from dope_bench.engine.requests import Generation, Sampling

# transformers' warpers, with a parameter for each row: scores [B, n, V] and values [B, 1, 1] to scores.


def top_k(scores: Tensor, k: Tensor, largest: int) -> Tensor:
    """Tokens that tie with the k-th stay. `largest` is the largest k, known on the host."""
    best = scores.topk(min(largest, scores.shape[-1])).values
    rank = (k - 1).clamp(0, best.shape[-1] - 1).expand(-1, scores.shape[1], -1)
    return scores.masked_fill((scores < best.gather(-1, rank)) & (k > 0), -math.inf)


def top_p(scores: Tensor, p: Tensor) -> Tensor:
    rising, order = scores.sort()
    dropped = (rising.softmax(-1).cumsum(-1) <= 1 - p) & (p < 1)
    dropped[..., -1].fill_(False)
    return scores.masked_fill(dropped.scatter(-1, order, dropped), -math.inf)


def min_p(scores: Tensor, p: Tensor) -> Tensor:
    chances = scores.softmax(-1)
    return scores.masked_fill(chances < p * chances.amax(-1, keepdim=True), -math.inf)


def typical_p(scores: Tensor, p: Tensor) -> Tensor:
    """Keep the tokens whose surprise is nearest the entropy, up to a mass of p."""
    logs = scores.log_softmax(-1)
    distance = (logs - (logs * logs.exp()).nansum(-1, keepdim=True)).abs()
    rising, order = distance.sort()
    last = (scores.gather(-1, order).softmax(-1).cumsum(-1) < p).sum(-1, keepdim=True)
    farthest = rising.gather(-1, last.clamp(max=scores.shape[-1] - 1))
    return scores.masked_fill((distance > farthest) & (p < 1), -math.inf)


def in_order(largest_k: int) -> dict[str, Callable[[Tensor, Tensor], Tensor]]:
    return {
        "temperature": torch.div,
        "top_k": partial(top_k, largest=largest_k),
        "top_p": top_p,
        "min_p": min_p,
        "typical_p": typical_p,
    }


def draw(scores: Tensor, uniforms: Tensor) -> Tensor:
    """[B, n]: the first possible token at which the cumulative probability reaches each of `uniforms`."""
    chances = scores.softmax(-1)
    mass = chances.cumsum(-1).masked_fill(chances == 0, -1)
    return (mass >= uniforms[..., None] * mass.amax(-1, keepdim=True)).byte().argmax(-1)


# From logits to tokens for a whole batch, on its device: transformers' penalties and warpers.


class Sampler:
    """Chooses for one batch of `requests`, whose replies only grow from call to call."""

    def __init__(self, requests: Sequence[Generation], device: torch.device) -> None:
        self._requests, self._device = requests, device
        self._specs = specs = [request.sampling or Sampling() for request in requests]
        self._plain = all(request.sampling is None for request in requests)
        self.greedy = self._plain and not any(request.choose for request in requests)
        """Whether every token is simply the likeliest, so that there is no need to call."""
        self._penalty = self._column("repetition_penalty")
        self._sizes = sorted({spec.no_repeat_ngram_size for spec in specs} - {0})
        self._size = self._column("no_repeat_ngram_size")
        self._words = self._banned_words()
        self._draws = self._uniforms()
        self._warpers = [
            (warp, column)
            for name, warp in in_order(max((spec.top_k for spec in specs), default=0)).items()
            if (column := self._column(name, True)) is not None
        ]
        self._told = [0] * len(requests)
        self._seen: Tensor | None = None
        self._history: Tensor | None = None

    def __call__(
        self, logits: Tensor, rows: Sequence[int], replies: Sequence[list[int]], drafts: Tensor
    ) -> Tensor:
        """[B, n]. Token j of a row follows its reply and its first j drafts.

        `logits` is [B, n, V], `rows` are numbers in `requests`, and `drafts` [B, n − 1] is padded with −1.
        """
        if self._plain:
            tokens = logits.argmax(-1)
        else:
            scores, live, steps = self._scores(logits, rows, replies, drafts)
            tokens = scores.argmax(-1)
            if self._draws is not None:
                draws = self._draws[live[:, None], steps.clamp(max=self._draws.shape[1] - 1)]
                tokens = torch.where(draws < 0, tokens, draw(scores, draws))
        for at, row in enumerate(rows):
            if choose := self._requests[row].choose:  # A caller's own function: one call for each token.
                draft = drafts[at].tolist()
                for j in range(logits.shape[1]):
                    tokens[at, j] = token = choose(logits[at, j], replies[at] + draft[:j])
                    if draft[j : j + 1] != [token]:
                        break
        return tokens

    def scores(
        self, logits: Tensor, rows: Sequence[int], replies: Sequence[list[int]], drafts: Tensor
    ) -> Tensor:
        """[B, n, V]: the logits after every penalty and warper."""
        return self._scores(logits, rows, replies, drafts)[0]

    def _scores(
        self, logits: Tensor, rows: Sequence[int], replies: Sequence[list[int]], drafts: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        scores, (_, count, vocabulary) = logits.float().to(self._device), logits.shape
        drafts = self._send(drafts.long())
        live, length, prompt, places, news = self._news(rows, replies)
        steps = length[:, None] + torch.arange(count, device=self._device)
        if self._penalty is not None:
            seen, penalty = self._seen_at(live, news, drafts, vocabulary), self._penalty[live]
            scores = torch.where(seen, torch.where(scores < 0, scores * penalty, scores / penalty), scores)
        if self._sizes or self._words:
            ends = prompt[:, None] + steps
            history = self._history_with(live, places, news, ends, drafts)
            banned = torch.zeros(len(rows), count, vocabulary + 1, dtype=torch.int32, device=self._device)
            for tokens, hit in self._bans(live, history, ends, steps):
                banned.scatter_add_(2, _or_spare(tokens, vocabulary).expand_as(hit), hit.int())
            scores = scores.masked_fill(banned[..., :vocabulary] > 0, -math.inf)
        for warp, column in self._warpers:
            scores = warp(scores, column[live])
        return scores, live, steps

    def _news(self, rows: Sequence[int], replies: Sequence[list[int]]) -> tuple[Tensor, ...]:
        """Send a step's changes to the device: rows and lengths [B]; new tokens' places and ids [B, k]."""
        width = max(len(reply) - self._told[row] for row, reply in zip(rows, replies, strict=True))
        table = np.full((len(rows), 3 + 2 * width), -1, dtype=np.int64)
        for line, row, reply in zip(table, rows, replies, strict=True):
            prompt, told, new = len(self._requests[row].prompt), self._told[row], reply[self._told[row] :]
            line[:3] = row, len(reply), prompt
            line[3 : 3 + len(new)] = range(prompt + told, prompt + len(reply))
            line[3 + width : 3 + width + len(new)] = new
            self._told[row] = len(reply)
        sent = self._send(table)
        return sent[:, 0], sent[:, 1], sent[:, 2], sent[:, 3 : 3 + width], sent[:, 3 + width :]

    def _seen_at(self, live: Tensor, news: Tensor, drafts: Tensor, vocabulary: int) -> Tensor:
        """[B, n, V]: whether a token stands anywhere before each position."""
        if self._seen is None:
            in_prompt = np.zeros((len(self._requests), vocabulary + 1), dtype=bool)
            for line, request in zip(in_prompt, self._requests, strict=True):
                line[np.minimum(request.prompt, vocabulary)] = True
            self._seen = self._send(in_prompt)
        seen = self._seen[live].scatter_(1, _or_spare(news, vocabulary), True)
        self._seen[live] = seen
        count = drafts.shape[1] + 1
        earlier = torch.ones(count, count - 1, dtype=torch.bool, device=self._device).tril(-1)
        guessed = _or_spare(torch.where(earlier, drafts[:, None], -1), vocabulary)
        return seen[:, None].repeat(1, count, 1).scatter_(2, guessed, True)[..., :vocabulary]

    def _history_with(
        self, live: Tensor, places: Tensor, news: Tensor, ends: Tensor, drafts: Tensor
    ) -> Tensor:
        """[B, S]: each row's prompt, reply and drafts."""
        if self._history is None:
            size = max(len(request.prompt) + request.budget for request in self._requests) + 1
            prompts = np.full((len(self._requests), size), -1, dtype=np.int64)
            for line, request in zip(prompts, self._requests, strict=True):
                line[: len(request.prompt)] = request.prompt
            self._history = self._send(prompts)
        spare = self._history.shape[1] - 1
        history = self._history[live].scatter_(1, _or_spare(places, spare), news)
        self._history[live] = history
        return history.scatter_(1, _or_spare(ends[:, :-1], spare), drafts)[:, :spare]

    def _bans(
        self, live: Tensor, history: Tensor, ends: Tensor, steps: Tensor
    ) -> list[tuple[Tensor, Tensor]]:
        """Tokens, each with whether it is banned [B, n, ·] at the positions that follow `ends` tokens."""
        bans = []
        for size in self._sizes:
            if self._size is None or (starts := history.shape[1] - size + 1) < 1:
                continue
            hit = torch.arange(size, starts + size, device=self._device) <= ends[..., None]
            hit &= self._size[live] == size
            for offset, token in enumerate(_last(history, ends, size - 1).unbind(-1)):
                hit &= history[:, None, offset : offset + starts] == token[..., None]
            bans.append((history[:, None, size - 1 :], hit))
        if self._words:
            words, until = self._words
            before, prefixes = _last(history, ends, words.shape[1] - 1)[:, :, None], words[:, :-1]
            begun = ((before == prefixes) | (prefixes < 0)).all(-1)
            bans.append((words[:, -1], begun & (steps[..., None] < until[live][:, None])))
        return bans

    def _column(self, name: str, of_draws: bool = False) -> Tensor | None:
        """[R, 1, 1]: a field of every request, or None if it does nothing in any."""
        idle = getattr(Sampling, name)
        values = [idle if of_draws and spec.seed is None else getattr(spec, name) for spec in self._specs]
        if all(value == idle for value in values):
            return None
        return self._send(np.array(values, np.int64 if isinstance(idle, int) else np.float32))[:, None, None]

    def _banned_words(self) -> tuple[Tensor, Tensor] | None:
        """Every row's words [W, K], padded on the left with −1, and until when a row bans each [R, W]."""
        bans = [spec.bans() for spec in self._specs]
        if not (words := list(dict.fromkeys(word for own in bans for word in own))):
            return None
        width = max(map(len, words))
        padded = [(-1,) * (width - len(word)) + word for word in words]
        until = [[own.get(word, 0) for word in words] for own in bans]
        return self._send(np.array(padded, np.int64)), self._send(np.array(until, np.int64))

    def _uniforms(self) -> Tensor | None:
        """[R, longest budget]: the draw for each token of each reply, or −1 where none is drawn."""
        if all(spec.seed is None for spec in self._specs):
            return None
        draws = np.full((len(self._specs), max(r.budget for r in self._requests)), -1, dtype=np.float32)
        for line, spec in zip(draws, self._specs, strict=True):
            if spec.seed is not None:
                line[:] = np.random.default_rng(spec.seed).random(len(line), dtype=np.float32)
        return self._send(draws)

    def _send(self, array: Any) -> Tensor:
        return send(array, self._device)


def _or_spare(indices: Tensor, spare: int) -> Tensor:
    """Map padding and other out-of-range indices to an extra last column, which is never read."""
    return torch.where((indices < 0) | (indices > spare), spare, indices)


def _last(history: Tensor, ends: Tensor, count: int) -> Tensor:
    """[B, n, count]: the tokens before each of `ends`, or −1 before the first."""
    places = ends[..., None] + torch.arange(-count, 0, device=ends.device)
    tokens = history.gather(1, places.clamp(0, history.shape[1] - 1).flatten(1)).view_as(places)
    return torch.where(places < 0, -1, tokens)
