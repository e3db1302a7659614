"""Worked problems, dealt into test problems, tuning problems and shots."""

from collections.abc import Sequence
from dataclasses import dataclass

from dope_bench._errors import DopeError
from dope_bench._prompts.ordering import digest

SCORED_PROBLEMS = 100


@dataclass(frozen=True)
class Problem:
    id: str
    text: str
    solution: str
    answer: str


@dataclass(frozen=True)
class ProblemSet:
    """Three disjoint lists. `source` names their origin in messages."""

    source: str
    test: Sequence[Problem]
    dev: Sequence[Problem]
    shots: Sequence[Problem]

    def scored(self, split: str) -> Sequence[Problem]:
        if problems := self.dev if split == "dev" else self.test:
            return problems
        raise DopeError(
            f"{self.source} has too few usable test problems for split={split}: the first {SCORED_PROBLEMS} "
            f"are scored and the next {SCORED_PROBLEMS} are for tuning. Use the whole data set."
        )


def squeezed(text: str) -> str:
    """`text` without case and spaces, in which copies of one problem differ."""
    return "".join(text.lower().split())


def problem_id(text: str) -> str:
    """A name for a problem that is the same in every copy of its data set."""
    return digest(squeezed(text))[:12]
