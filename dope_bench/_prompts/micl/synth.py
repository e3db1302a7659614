"""Generated arithmetic and algebra: offline, unseen in training, and within reach of small models."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import product, zip_longest
from typing import Any

from dope_bench._prompts.micl.problems import SCORED_PROBLEMS, Problem, ProblemSet, problem_id
from dope_bench._prompts.ordering import digest


@dataclass(frozen=True)
class Draft:
    text: str
    working: str  # the solution, with @ in place of its answer
    answer: int
    equation: Callable[[Any], Any]  # the problem as an expression in x that is zero at the answer


def _sum(a: int, b: int) -> Draft:
    return Draft(f"What is ${a} + {b}$?", f"We add: ${a} + {b} = @$.", a + b, lambda x: x - a - b)


def _difference(a: int, b: int) -> Draft:
    return Draft(f"What is ${a} - {b}$?", f"We subtract: ${a} - {b} = @$.", a - b, lambda x: x + b - a)


def _product(a: int, b: int) -> Draft:
    return Draft(
        f"What is ${a} \\times {b}$?", f"We multiply: ${a} \\times {b} = @$.", a * b, lambda x: x / a - b
    )


def _shifted(a: int, b: int) -> Draft:
    working = f"Subtract {b} from both sides: $x = {a + b} - {b} = @$."
    return Draft(f"Solve $x + {b} = {a + b}$ for $x$.", working, a, lambda x: x + b - (a + b))


def _scaled(a: int, b: int) -> Draft:
    working = f"Divide both sides by {b}: $x = {a * b} / {b} = @$."
    return Draft(f"Solve ${b}x = {a * b}$ for $x$.", working, a, lambda x: b * x - a * b)


def _value(a: int, b: int, c: int) -> Draft:
    text = f"What is the value of ${a}n + {b}$ when $n = {c}$?"
    working = f"Substitute: ${a} \\times {c} + {b} = {a * c} + {b} = @$."
    return Draft(text, working, a * c + b, lambda x: (x - b) / a - c)


def _basket(a: int, b: int) -> Draft:
    text = f"A basket holds {a} pears, and {b} more are put in. How many pears does it hold now?"
    return Draft(text, f"It holds ${a} + {b} = @$ pears.", a + b, lambda x: x - b - a)


def _shelf(a: int, b: int) -> Draft:
    text = f"A shelf has {a} books, and {b} are taken away. How many books are left?"
    return Draft(text, f"There are ${a} - {b} = @$ books left.", a - b, lambda x: x + b - a)


def _area(a: int, b: int) -> Draft:
    text = f"A rectangle is {a} cm long and {b} cm wide. What is its area in square centimetres?"
    return Draft(text, f"The area is ${a} \\times {b} = @$.", a * b, lambda x: x / b - a)


def _next_term(a: int, b: int) -> Draft:
    text = f"What is the next term of the arithmetic sequence ${a}, {a + b}, {a + 2 * b}$?"
    working = f"The terms go up by {b}, so the next is ${a + 2 * b} + {b} = @$."
    return Draft(text, working, a + 3 * b, lambda x: (x - (a + 2 * b)) - ((a + b) - a))


# Each kind of problem, with the range of each of its numbers.
_KINDS: tuple[tuple[Callable[..., Draft], tuple[range, ...]], ...] = (
    (_sum, (range(13, 90), range(2, 13))),
    (_difference, (range(13, 90), range(2, 13))),
    (_product, (range(10, 31), range(2, 10))),
    (_shifted, (range(2, 50), range(2, 13))),
    (_scaled, (range(2, 21), range(2, 11))),
    (_value, (range(2, 10), range(1, 21), range(2, 10))),
    (_basket, (range(5, 60), range(2, 13))),
    (_shelf, (range(13, 60), range(2, 13))),
    (_area, (range(9, 31), range(2, 9))),
    (_next_term, (range(1, 60), range(2, 11))),
)


@lru_cache(maxsize=2)
def load_synth(seed: int) -> ProblemSet:
    """Every problem of every kind, shuffled, and dealt a kind at a time so that the lists are mixed alike."""
    piles = [
        sorted((make(*numbers) for numbers in product(*ranges)), key=lambda d: digest("synth", seed, d.text))
        for make, ranges in _KINDS
    ]
    drafts = [draft for hand in zip_longest(*piles) for draft in hand if draft]
    scored = 2 * SCORED_PROBLEMS
    _check(drafts[:scored])
    problems = [_finish(draft) for draft in drafts]
    return ProblemSet(
        "The synthetic set", problems[:SCORED_PROBLEMS], problems[SCORED_PROBLEMS:scored], problems[scored:]
    )


def _finish(draft: Draft) -> Problem:
    # Small models compute better outside a box, so the box only repeats the result.
    solution = f"{draft.working.replace('@', str(draft.answer))} The answer is $\\boxed{{{draft.answer}}}$."
    return Problem(problem_id(draft.text), draft.text, solution, str(draft.answer))


def _check(drafts: list[Draft]) -> None:
    """Have sympy solve each problem's equation, and compare with the answer that will be scored."""
    import sympy

    x = sympy.Symbol("x")
    for draft in drafts:
        if sympy.Poly(draft.equation(x), x).all_roots() != [draft.answer]:
            raise AssertionError(f"sympy rejects the answer {draft.answer} to: {draft.text}")
