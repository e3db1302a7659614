"""The kinds of answer, as `reading` builds them and `compare` matches them."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Scalar:
    """A number or an expression, as tidy LaTeX, with the measures of its unit."""

    text: str
    unit: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Words:
    """Words or a date, in lower case."""

    text: str


@dataclass(frozen=True)
class Choice:
    """A choice letter, with the option's content if that follows it."""

    letter: str
    content: Value | None = None


@dataclass(frozen=True)
class Based:
    """Digits in a stated base."""

    digits: str
    base: int


@dataclass(frozen=True)
class Colons:
    """A ratio or a time of day. `half` is "a" or "p" after a time that says a.m. or p.m."""

    parts: tuple[str, ...]
    half: str = ""


@dataclass(frozen=True)
class Ordered:
    """A tuple or an interval: (1, 2) may be either."""

    items: tuple[Value, ...]
    brackets: str = "()"


@dataclass(frozen=True)
class Unordered:
    """A set in braces or a bare list. `either` marks a list joined by "or"."""

    items: tuple[Value, ...]
    braced: bool = False
    either: bool = False


@dataclass(frozen=True)
class Matrix:
    rows: tuple[tuple[Value, ...], ...]


@dataclass(frozen=True)
class SetOperation:
    """Sets joined by "cup", "cap" or "setminus"."""

    operator: str
    items: tuple[Value, ...]


@dataclass(frozen=True)
class Equation:
    """The first and last sides of a chain of equalities, and the last one's value. Also x ∈ S."""

    left: str
    right: str
    value: Value


@dataclass(frozen=True)
class Inequality:
    """A chain of sides with a sign between each two, turned so that it rises."""

    sides: tuple[str, ...]
    signs: tuple[str, ...]


Value = (
    Scalar
    | Words
    | Choice
    | Based
    | Colons
    | Ordered
    | Unordered
    | Matrix
    | SetOperation
    | Equation
    | Inequality
)
