"""What comes of a pass's logits: log-likelihoods, and replies by speculative decoding with prompt lookup."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
import transformers
from torch import Tensor

from dope_bench.engine.device import send
from dope_bench.engine.requests import Branch, Generation, Request, Sampling, Scoring, Span, TokenIds, Tree

Read = Callable[[Tensor, Tensor], list[Any]]
"""Waits for some values, and checks the logits that they come from."""

_PASS_TOKENS_ON_CPU, _PASS_TOKENS = 24, 256
"""A decoding pass has a fixed cost, for its calls and for reading the weights: that of so many tokens."""


class Likelihoods:
    """Sums log-likelihoods as chunks are prefilled. One position's logits may serve many requests."""

    def __init__(self, requests: Sequence[Request], tree: Tree) -> None:
        self._requests = {n: request for n, request in enumerate(requests) if isinstance(request, Scoring)}
        self._results = {n: np.zeros((2, request.scored)) for n, request in self._requests.items()}
        """For each scored token, its log-probability and whether it is the likeliest."""
        self._wanted: dict[Branch, list[tuple[int, int, int]]] = defaultdict(list)
        for branch in tree.branches:
            if request := self._requests.get(branch.index):
                for owner, start, stop in branch.pieces(branch.stop - request.scored, branch.stop):
                    self._wanted[owner].append((branch.index, start, stop))

    def count(self, branches: list[Branch]) -> int:
        """An upper bound on the number of positions in `branches` that need logits."""
        return sum(stop - start for branch in branches for _, start, stop in self._wanted[branch])

    def rows(self, spans: list[Span]) -> list[int]:
        """The rows of a chunk that need logits."""
        return sorted({row for _, _, rows in self._overlaps(spans) for row in rows})

    def add(self, spans: list[Span], rows: list[int], logits: Tensor, read: Read) -> None:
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
            self._results[index][:, offset : offset + len(own)], found = np.split(found, [len(own)], 1)

    def result(self, index: int) -> tuple[float, bool]:
        logprobs, greedy = self._results[index]
        return float(logprobs.sum()), bool(greedy.all())

    def _overlaps(self, spans: list[Span]) -> list[tuple[int, int, range]]:
        """(request, first position, rows) for each run of wanted positions in the chunk."""
        found = []
        for span in spans:
            for index, start, stop in self._wanted[span.branch]:
                low, high, shift = max(start, span.start), min(stop, span.stop), span.first - span.start
                if low < high:
                    found.append((index, low, range(low + shift, high + shift)))
        return found


def draft_price(device: torch.device, rows: int) -> float:
    """What verifying a draft token costs, as a share of what its token would cost in a pass of its own.

    A row in a pass pays for its token, as much again to read its keys, and its share of the fixed cost.
    Nothing is timed, so that a job takes the same course, and rounds alike, on every run.
    """
    return 1 / (2 + (_PASS_TOKENS_ON_CPU if device.type == "cpu" else _PASS_TOKENS) / rows)


class Drafter:
    """Prompt lookup: drafts what followed the last earlier occurrence of the longest repeated suffix.

    The longer the match behind a draft, the longer the draft. A match counts in full until a draft is
    rejected. It is then held to a limit, which shrinks at each rejection and doubles at each acceptance.
    """

    def __init__(self, prompt: TokenIds, budget: int, longest: int) -> None:
        self._tokens = np.concatenate((prompt, np.zeros(budget, dtype=prompt.dtype)))
        self._length, self._longest, self._limit = len(prompt), longest, longest
        self._source = self._matched = 0

    def guess(self, most: int, price: float = 1 / 4) -> list[int]:
        """As many tokens as are likelier than `price` to be accepted, up to `most`.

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
        """Take the tokens of a pass, which had verified a draft of `drafted`."""
        if drafted:
            accepted = len(new) - 1
            self._limit = (
                min(2 * self._limit, self._longest)
                if accepted == drafted
                else (self._limit + accepted + 1) // 2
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


@dataclass
class _Row:
    request: Generation
    reply: list[int]
    drafter: Drafter
    number: int = 0
    """Its number in the sampler."""


class Decoder:
    """The replies that are being written. A pass is a `draft`, the model's logits, and then `accept`."""

    def __init__(self, device: torch.device, draft_tokens: int) -> None:
        self._device, self._draft_tokens = device, draft_tokens
        self._rows: dict[Branch, _Row] = {}
        self._drafts: dict[Branch, list[int]] = {}
        self._sampler: Sampler | None = None

    def add(self, branch: Branch, request: Generation) -> None:
        """Start a reply after a branch that has been prefilled."""
        drafter = Drafter(request.tokens, request.budget, self._draft_tokens)
        self._rows[branch], self._sampler = _Row(request, list(request.begun), drafter), None

    def draft(self, branches: Iterable[Branch], most_tokens: int) -> tuple[list[Span], list[int]]:
        """The spans and tokens of a pass for these rows: each one's newest token, and its draft."""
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
        numbers, replies = [row.number for row in rows], [row.reply for row in rows]
        tokens = self._sampler(by_row.float(), numbers, replies, padded)
        flat = read(tokens.flatten(), logits)
        return [flat[first : first + width] for first in range(0, len(flat), width)]


def warpers(temperature: float, top_k: int, top_p: float, min_p: float, typical_p: float) -> list[Any]:
    """Those that change anything, in the order of transformers' `generate`."""
    steps = [
        (temperature != 1, transformers.TemperatureLogitsWarper, float(temperature)),
        (top_k > 0, transformers.TopKLogitsWarper, top_k),
        (top_p < 1, transformers.TopPLogitsWarper, top_p),
        (min_p > 0, transformers.MinPLogitsWarper, min_p),
        (typical_p < 1, transformers.TypicalLogitsWarper, max(typical_p, 1e-30)),  # It refuses 0.
    ]
    return [warper(value) for acts, warper, value in steps if acts]


def draw(scores: Tensor, uniforms: Tensor) -> Tensor:
    """[B, n]: the first possible token at which the cumulative probability reaches each of `uniforms`."""
    chances = scores.softmax(-1)
    mass = chances.cumsum(-1).masked_fill(chances == 0, -1)
    return (mass >= uniforms[..., None] * mass.amax(-1, keepdim=True)).byte().argmax(-1)


class Sampler:
    """Chooses for one batch of R `requests`, whose replies only grow from call to call.

    Nothing here waits for the device. The warpers are transformers'. Its penalties are not used: they take
    one position at a time, and some wait. A row's tokens depend on that row alone, and a draw on its seed
    and its position in the reply, so neither batching nor speculative decoding can change a reply.
    """

    def __init__(self, requests: Sequence[Generation], device: torch.device) -> None:
        self._requests, self._device = requests, device
        self._specs = [request.sampling or Sampling() for request in requests]
        self._plain = all(request.sampling is None for request in requests)
        self.greedy = self._plain and not any(request.choose for request in requests)
        """Whether every token is simply the likeliest, so that there is no need to call."""
        self._penalty, self._size = self._column("repetition_penalty"), self._column("no_repeat_ngram_size")
        self._sizes = sorted({spec.no_repeat_ngram_size for spec in self._specs} - {0})
        self._words, self._draws = self._banned_words(), self._uniforms()
        self._sent = [0] * len(requests)
        """How many tokens of each reply the device has."""
        self._seen: Tensor | None = None
        self._history: Tensor | None = None

    def __call__(
        self, logits: Tensor, rows: Sequence[int], replies: Sequence[list[int]], drafts: Tensor
    ) -> Tensor:
        """[B, n]. Token j of a row follows its reply and its first j draft tokens.

        `logits` is [B, n, V], `rows` are numbers in `requests`, and `drafts` [B, n − 1] is padded with −1.
        """
        if self._plain:
            tokens = logits.argmax(-1)
        else:
            scores, live, steps = self.penalised(logits, rows, replies, drafts)
            tokens = scores.argmax(-1)
            for chain, uniforms in self._draws:
                warped = scores.flatten(0, 1)
                for warper in chain:
                    warped = warper(None, warped)
                draws = uniforms[live[:, None], steps.clamp(max=uniforms.shape[1] - 1)]
                tokens = torch.where(draws < 0, tokens, draw(warped.view_as(scores), draws))
        for at, row in enumerate(rows):
            if choose := self._requests[row].choose:  # A caller's own function: one call for each token.
                draft = drafts[at].tolist()
                for j in range(logits.shape[1]):
                    tokens[at, j] = token = choose(logits[at, j], replies[at] + draft[:j])
                    if draft[j : j + 1] != [token]:
                        break
        return tokens

    def penalised(
        self, logits: Tensor, rows: Sequence[int], replies: Sequence[list[int]], drafts: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The scores after penalties and bans; and on the device, `rows` and the reply's lengths [B, n]."""
        scores, (_, count, vocabulary) = logits.float().to(self._device), logits.shape
        drafts = self._send(drafts.long())
        live, length, prompt, places, new = self._send_new_tokens(rows, replies)
        steps = length[:, None] + torch.arange(count, device=self._device)
        if self._penalty is not None:
            seen, penalty = self._seen_before(live, new, drafts, vocabulary), self._penalty[live]
            scores = torch.where(seen, torch.where(scores < 0, scores * penalty, scores / penalty), scores)
        if self._sizes or self._words:
            ends = prompt[:, None] + steps
            history = self._history_with(live, places, new, ends, drafts)
            banned = torch.zeros(len(rows), count, vocabulary + 1, dtype=torch.int32, device=self._device)
            for tokens, hit in self._bans(live, history, ends, steps):
                banned.scatter_add_(2, _or_spare(tokens, vocabulary).expand_as(hit), hit.int())
            scores = scores.masked_fill(banned[..., :vocabulary] > 0, -math.inf)
        return scores, live, steps

    def _send_new_tokens(self, rows: Sequence[int], replies: Sequence[list[int]]) -> tuple[Tensor, ...]:
        """Send a step's changes to the device: rows and lengths [B]; new tokens' places and ids [B, k]."""
        width = max(len(reply) - self._sent[row] for row, reply in zip(rows, replies, strict=True))
        table = np.full((len(rows), 3 + 2 * width), -1, dtype=np.int64)
        for line, row, reply in zip(table, rows, replies, strict=True):
            prompt, known, new = len(self._requests[row].prompt), self._sent[row], reply[self._sent[row] :]
            line[:3] = row, len(reply), prompt
            line[3 : 3 + len(new)] = range(prompt + known, prompt + len(reply))
            line[3 + width : 3 + width + len(new)] = new
            self._sent[row] = len(reply)
        sent = self._send(table)
        return sent[:, 0], sent[:, 1], sent[:, 2], sent[:, 3 : 3 + width], sent[:, 3 + width :]

    def _seen_before(self, live: Tensor, new: Tensor, drafts: Tensor, vocabulary: int) -> Tensor:
        """[B, n, V]: whether a token stands anywhere before each position."""
        if self._seen is None:
            in_prompt = np.zeros((len(self._requests), vocabulary + 1), dtype=bool)
            for line, request in zip(in_prompt, self._requests, strict=True):
                line[np.minimum(request.prompt, vocabulary)] = True
            self._seen = self._send(in_prompt)
        seen = self._seen[live].scatter_(1, _or_spare(new, vocabulary), True)
        self._seen[live] = seen
        count = drafts.shape[1] + 1
        earlier = torch.ones(count, count - 1, dtype=torch.bool, device=self._device).tril(-1)
        guessed = _or_spare(torch.where(earlier, drafts[:, None], -1), vocabulary)
        return seen[:, None].repeat(1, count, 1).scatter_(2, guessed, True)[..., :vocabulary]

    def _history_with(
        self, live: Tensor, places: Tensor, new: Tensor, ends: Tensor, drafts: Tensor
    ) -> Tensor:
        """[B, S]: each row's prompt, reply and drafts."""
        if self._history is None:
            size = max(len(request.prompt) + request.budget for request in self._requests) + 1
            prompts = np.full((len(self._requests), size), -1, dtype=np.int64)
            for line, request in zip(prompts, self._requests, strict=True):
                line[: len(request.prompt)] = request.prompt
            self._history = self._send(prompts)
        spare = self._history.shape[1] - 1
        history = self._history[live].scatter_(1, _or_spare(places, spare), new)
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

    def _column(self, name: str) -> Tensor | None:
        """[R, 1, 1]: a field of every request, or None if it does nothing in any."""
        idle, values = getattr(Sampling, name), [getattr(spec, name) for spec in self._specs]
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

    def _uniforms(self) -> list[tuple[list[Any], Tensor]]:
        """Each distinct chain of warpers, with its rows' draws [R, longest budget]. Other rows hold −1."""
        tables: dict[tuple[Any, ...], Any] = {}
        longest = max(request.budget for request in self._requests)
        for row, spec in enumerate(self._specs):
            if spec.seed is not None:
                key = spec.temperature, spec.top_k, spec.top_p, spec.min_p, spec.typical_p
                if key not in tables:
                    tables[key] = np.full((len(self._specs), longest), -1, dtype=np.float32)
                tables[key][row] = np.random.default_rng(spec.seed).random(longest, dtype=np.float32)
        return [(warpers(*key), self._send(table)) for key, table in tables.items()]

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
