"""What the engine is asked to generate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from dope_bench.engine.sampling import Sampling
from dope_bench.engine.tree import Tokens


@dataclass(frozen=True)
class Generation:
    prompt: Tokens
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
    def known(self) -> Tokens:
        return np.concatenate((self.prompt, self.begun)).astype(np.int32) if self.begun else self.prompt

    def take(self, reply: list[int], chosen: list[int], draft: list[int]) -> bool:
        """Extend `reply` by `chosen`, as far as those bear out `draft`. Returns whether it has ended."""
        for token, guess in zip(chosen, [*draft, None], strict=False):
            dictated = self.dictate(reply) if self.dictate else None
            reply.append(token if dictated is None else dictated)
            if self.finished(reply) or len(reply) == self.budget:
                return True
            if reply[-1] != guess:
                break
        return False
