"""What the engine is asked, and the prefix tree over the prompts.

Each sequence owns one branch of the tree: its tokens past the point where it leaves the sequences before it.
The fullest subtree goes first, so a shared haystack stays in one piece and a branch has few ancestors.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

TokenIds = NDArray[np.int32]


@dataclass(frozen=True)
class Sampling:
    """How one request chooses its tokens. Names and meanings are transformers'; each default does nothing."""

    repetition_penalty: float = 1.0
    no_repeat_ngram_size: int = 0
    bad_words_ids: Sequence[Sequence[int]] = ()
    suppress_tokens: Sequence[int] = ()
    min_new_tokens: int = 0
    eos_token_id: Sequence[int] = ()
    """What `min_new_tokens` holds back."""
    seed: int | None = None
    """None takes the likeliest token, and then the fields below are not read."""
    temperature: float = 1.0
    top_k: int = 0
    top_p: float = 1.0
    min_p: float = 0.0
    typical_p: float = 1.0

    def bans(self) -> dict[tuple[int, ...], int]:
        """Each sequence of tokens that may not be completed, with the reply length from which it may."""
        early = {(token,): self.min_new_tokens for token in self.eos_token_id if self.min_new_tokens}
        always = [*map(tuple, self.bad_words_ids), *((token,) for token in self.suppress_tokens)]
        return early | dict.fromkeys(always, 2**31)


@dataclass(frozen=True)
class Generation:
    """Asks for a reply of up to `budget` tokens."""

    prompt: TokenIds
    budget: int
    finished: Callable[[list[int]], bool]
    """Whether the tokens so far end the reply. It is asked after every token."""
    choose: Callable[[Tensor, list[int]], int] | None = None
    """The next token, from the logits and the tokens so far. None leaves it to `sampling`."""
    sampling: Sampling | None = None
    """None is greedy, with no penalty."""
    force: Callable[[list[int]], int | None] | None = None
    """A token to force in place of the model's choice, or None, from the tokens so far."""
    begun: Sequence[int] = ()
    """The first tokens of the reply, if it has some already. `budget` counts them."""

    @property
    def tokens(self) -> TokenIds:
        return np.concatenate((self.prompt, self.begun)).astype(np.int32) if self.begun else self.prompt

    def take(self, reply: list[int], chosen: list[int], draft: list[int]) -> bool:
        """Append `chosen` to `reply`, up to the first that differs from `draft`. Returns whether it ended."""
        for token, guess in zip(chosen, [*draft, None], strict=False):
            forced = self.force(reply) if self.force else None
            reply.append(token if forced is None else forced)
            if self.finished(reply) or len(reply) == self.budget:
                return True
            if reply[-1] != guess:
                break
        return False


@dataclass(frozen=True)
class Scoring:
    """Asks for the log-likelihood of the last `scored` tokens, and whether greedy decoding gives them."""

    tokens: TokenIds
    scored: int


Request = Generation | Scoring
Done = Callable[[int, Any], None]
"""Is given a request's number and its result."""


@dataclass(eq=False)
class Branch:
    """Positions [start, stop) of sequence number `index`. `parent` owns position start − 1."""

    index: int
    tokens: TokenIds = field(default_factory=lambda: np.empty(0, np.int32))  # none, if the caller keeps them
    start: int = 0
    parent: "Branch | None" = None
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


@dataclass(frozen=True)
class Tree:
    branches: list[Branch]
    """Depth first: a branch comes before its descendants, and they follow it without a gap."""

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
