"""What a skill of the mixed task consists of."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from dope_bench._prompts.nih.needles import Needle
from dope_bench._prompts.options import Options
from dope_bench._prompts.ordering import Item, shuffled
from dope_bench._scoring.metrics import skill_metrics


class Fact(NamedTuple):
    """A sentence to hide, at `place` percent of the haystack."""

    place: float
    text: str
    asked: Needle | None = None  # the question that it answers, if there is one


@dataclass(frozen=True)
class Lot:
    """What one haystack's facts are drawn from."""

    options: Options
    number: int
    depths: tuple[float, ...]  # a skill asks as many questions as there are depths
    needles: list[Needle]  # those of the packed task's haystack of this number

    @property
    def seed(self) -> tuple[str, int, int]:
        return self.options.split, self.options.data_seed, self.number

    def shuffled(self, items: Iterable[Item], purpose: str) -> list[Item]:
        return shuffled(items, purpose, *self.seed)

    def places(self, count: int, purpose: str) -> list[float]:
        """`count` evenly spaced percents, shuffled."""
        return [100 * (slot + 0.5) / count for slot in self.shuffled(range(count), purpose)]

    def fact(self, place: float, text: str, question: str, lead_in: str, answer: str) -> Fact:
        """A fact with its question. `lead_in` starts the reply."""
        name = f"{self.options.split}-{self.number:04}-{place:.0f}"
        return Fact(place, text, Needle(name, self.options.split, text, question, lead_in, answer))


@dataclass(frozen=True)
class Skill:
    """A way to hide facts and ask about them. Its score is the share of right replies."""

    name: str  # also that of its metric, which tasks/_nih_mixed.yml must list
    facts: Callable[[Lot], list[Fact]]
    short: bool = True
    """Whether the answer must open the reply, so that listing candidates earns nothing."""
    counts: bool = True
    """Whether its questions are part of `score` and `likelihood`."""

    def metrics(self, reply: str, answer: str, others: Mapping[str, float]) -> dict[str, float]:
        """A reply's metrics. `others` are those that its text does not tell, such as the likelihood."""
        found = {**others, **skill_metrics(reply, answer, self.name, self.short)}
        return found if self.counts else {self.name: found[self.name]}
