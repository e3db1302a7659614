"""What one row computes on one batch. The dry run and the progress bar both count it this way."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dope_bench._engine.model.shape import Shape
from dope_bench._engine.tree import build_tree
from dope_bench._harness.evaluation import Instance, new_tokens
from dope_bench._harness.text.thinking import Thinking
from dope_bench._prompts.sharing import SharingEncoder
from dope_bench._prompts.tokens import Tokens
from dope_bench._suites.planning.tasks import Batch, Tasks


@dataclass(frozen=True)
class Prompt:
    """`length` tokens, of which the first `shared` are computed for another prompt, and `new` to generate."""

    length: int
    shared: int
    new: int


@dataclass(frozen=True)
class Amount:
    """A share of a workload: the tokens that the engine will report, and their arithmetic."""

    tokens: float
    flops: float

    def __mul__(self, factor: float) -> "Amount":
        return Amount(self.tokens * factor, self.flops * factor)


@dataclass(frozen=True)
class Workload:
    prompts: list[Prompt]

    @staticmethod
    def of(prompts: list[Prompt], thinking: Thinking | None) -> "Workload":
        """With the budget for thinking added to each reply's."""
        return Workload(
            [replace(p, new=p.new + thinking.budget) if p.new and thinking else p for p in prompts]
        )

    @property
    def count(self) -> int:
        return len(self.prompts)

    @cached_property
    def tokens(self) -> int:
        return sum(prompt.length for prompt in self.prompts)

    @cached_property
    def unshared(self) -> int:
        return sum(prompt.length - prompt.shared for prompt in self.prompts)

    @cached_property
    def new(self) -> int:
        return sum(prompt.new for prompt in self.prompts)

    @cached_property
    def longest(self) -> int:
        return max(prompt.length + prompt.new for prompt in self.prompts)

    def amount(self, shape: Shape) -> Amount:
        """All of it, if every reply runs to its limit."""
        return Amount(
            self.unshared + self.new, sum(shape.flops(p.shared, p.length + p.new) for p in self.prompts)
        )


def counted(requests: list[Instance], tokens: Tokens, exact: bool = True) -> list[Prompt]:
    """The sizes of built prompts. A reply and its answer's likelihood share a prefill, and count as one.

    Tokenising every prompt can take minutes. Unless `exact`, four bytes stand for a token, and the counts
    are scaled to the longest prompt's true one.
    """
    own = [r for r in requests if r.request_type == "generate_until" or not _twins(r)]
    texts = list(map(_text, own))
    if exact:
        encode = SharingEncoder(tokens.encode, tokens.encode)
        sequences, rate = [np.asarray(encode(text), dtype=np.int32) for text in texts], 1.0
    else:
        encoded = (text.encode(errors="replace") for text in texts)
        sequences = [np.frombuffer(data, np.int32, len(data) // 4) for data in encoded]
        rate = tokens.count(max(texts, key=len)) / max(1, *map(len, sequences))
    return [
        Prompt(round(branch.stop * rate), round(branch.start * rate), _new_tokens(own[branch.index]))
        for branch in build_tree(sequences).walk()
    ]


def nominal(batch: Batch, tasks: Tasks) -> list[Prompt]:
    """The prompts of our tasks where they cannot be built, taken to fill their lengths."""
    prompts, computed = [], dict[int, int]()
    for name in batch.tasks:
        new = new_tokens(tasks.config(name)["generation_kwargs"] | tasks.options(name).gen_kwargs)
        for length, shared, trunk in tasks.outline(name, batch.split):
            prompts.append(Prompt(length, min(shared, computed.get(trunk, 0)), new))
            computed[trunk] = max(shared, computed.get(trunk, 0))
    return prompts


def _twins(request: Instance) -> list[Instance]:
    """Its companions for the same document."""
    return [other for other in getattr(request, "companions", ()) if other.doc is request.doc]


def _text(request: Instance) -> str:
    scored = next(iter(_twins(request)), request)
    return "".join(part for part in scored.args if isinstance(part, str))


def _new_tokens(request: Instance) -> int:
    return new_tokens(request.args[1]) if request.request_type == "generate_until" else 0
