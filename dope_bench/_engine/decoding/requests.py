"""What the engine is asked to generate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from dope_bench._engine.tree import TokenIds

_FOR_EVER = 2**31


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
        return early | dict.fromkeys(always, _FOR_EVER)


@dataclass(frozen=True)
class Generation:
    prompt: TokenIds
    budget: int
    finished: Callable[[list[int]], bool]
    """Whether the tokens so far end the reply. It is asked after every token."""
    choose: Callable[[Tensor, list[int]], int] | None = None
    """The next token, from the logits and the tokens so far. None leaves it to `sampling`."""
    sampling: Sampling | None = None
    """None is greedy, with no penalty."""
    dictate: Callable[[list[int]], int | None] | None = None
    """The next token where it is not the model's to choose, from the tokens so far."""
    begun: Sequence[int] = ()
    """The first tokens of the reply, if it has some already. `budget` counts them."""

    @property
    def known(self) -> TokenIds:
        return np.concatenate((self.prompt, self.begun)).astype(np.int32) if self.begun else self.prompt

    def take(self, reply: list[int], chosen: list[int], draft: list[int]) -> bool:
        """Append `chosen` to `reply`, up to the first that differs from `draft`. Returns whether it ended."""
        for token, guess in zip(chosen, [*draft, None], strict=False):
            dictated = self.dictate(reply) if self.dictate else None
            reply.append(token if dictated is None else dictated)
            if self.finished(reply) or len(reply) == self.budget:
                return True
            if reply[-1] != guess:
                break
        return False
