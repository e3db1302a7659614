"""Intervals, inequalities and their unions, compared as sets of real numbers."""

import re
from functools import reduce

import sympy

from dope_bench._scoring.math.comparing.algebra import constant, same_number
from dope_bench._scoring.math.comparing.reading import has_variable
from dope_bench._scoring.math.comparing.template import Unreadable
from dope_bench._scoring.math.comparing.values import (
    Equation,
    Inequality,
    Ordered,
    Scalar,
    SetOperation,
    Unordered,
    Value,
)
from dope_bench._scoring.math.text.units import split_unit

_LINE = sympy.Interval(-sympy.oo, sympy.oo)
_OPERATIONS = {"cup": sympy.Union, "cap": sympy.Intersection, "setminus": sympy.Complement}
_SUBJECT = re.compile(r"(?:[a-zA-Z]+|\\[a-z]+)(?:_\{\w+\})?(?:\([a-z]\))?")


def same_region(first: Value, second: Value) -> bool:
    """Whether both describe the same real numbers. Raises `Unreadable` if either is no such description."""
    if len(_subjects(first) | _subjects(second)) > 1:
        raise Unreadable("different variables")
    a, b = _pieces(_region(first)), _pieces(_region(second))
    return len(a) == len(b) and all(
        x[2:] == y[2:] and same_number(x[0], y[0]) and same_number(x[1], y[1])
        for x, y in zip(a, b, strict=True)
    )


def _subjects(value: Value) -> set[str]:
    if isinstance(value, Inequality):
        return {side for side in value.sides if has_variable(side)}
    if isinstance(value, Equation):
        return {value.left}
    if isinstance(value, Unordered | SetOperation):
        return {subject for item in value.items for subject in _subjects(item)}
    return set()


def _region(value: Value) -> sympy.Set:
    match value:
        case Ordered((Scalar(low), Scalar(high)), brackets):
            return _interval(_real(low), _real(high), brackets[0] == "(", brackets[1] == ")")
        case Inequality():
            return _solutions(value)
        case SetOperation(operator, items):
            return reduce(_OPERATIONS[operator], map(_region, items))
        case Equation(value=inner):
            return _region(inner)
        case Scalar(text):
            return sympy.FiniteSet(_real(text))
        case Unordered():
            return _joined(value)
    raise Unreadable("not a set of real numbers")


def _joined(conditions: Unordered) -> sympy.Set:
    """A list's region. Conditions joined by "and" all hold, unless they cannot: then they list cases."""
    items = conditions.items
    if items and isinstance(items[0], Inequality) and items[0].signs == ("≠",) and not conditions.either:
        subject = items[0].sides[0]  # x ≠ 1, 2
        items = tuple(Inequality((subject, v.text), ("≠",)) if isinstance(v, Scalar) else v for v in items)
    if conditions.braced and not all(isinstance(item, Scalar) for item in items):
        raise Unreadable("a set of sets")
    regions = [_region(item) for item in items]
    if not conditions.either and any(isinstance(item, Inequality) for item in items):
        common = sympy.Intersection(*regions)
        if common != sympy.EmptySet:
            return common
    return sympy.Union(*regions)


def _solutions(chain: Inequality) -> sympy.Set:
    places = [index for index, side in enumerate(chain.sides) if has_variable(side)]
    if len(places) != 1 or not _SUBJECT.fullmatch(chain.sides[places[0]]):
        raise Unreadable("not solved for one variable")
    place = places[0]
    if chain.signs == ("≠",):
        return _LINE - sympy.FiniteSet(_real(chain.sides[1 - place]))
    sides, signs = list(chain.sides), list(chain.signs)
    if place == len(sides) - 1:
        sides, signs = [*sides, r"\infty"], [*signs, "<"]
    if place == 0:
        sides, signs = [r"-\infty", *sides], ["<", *signs]
    if len(sides) != 3 or not set(signs) <= {"<", "≤"}:
        raise Unreadable("not an interval")
    return _interval(_real(sides[0]), _real(sides[2]), signs[0] == "<", signs[1] == "<")


def _real(text: str) -> sympy.Expr:
    number = constant(split_unit(text)[0])
    if not number.is_extended_real:
        raise Unreadable(text)
    return number


def _interval(low: sympy.Expr, high: sympy.Expr, left_open: bool, right_open: bool) -> sympy.Set:
    interval = sympy.Interval(low, high, left_open, right_open)
    if interval == sympy.EmptySet:
        raise Unreadable("the ends are in the wrong order")
    return interval


def _pieces(region: sympy.Set) -> list[tuple[sympy.Expr, sympy.Expr, bool, bool]]:
    """The region's intervals and points from left to right, as (start, end, left open, right open)."""
    pieces = []
    for part in region.args if isinstance(region, sympy.Union) else [region]:
        if isinstance(part, sympy.Interval):
            pieces.append((part.start, part.end, bool(part.left_open), bool(part.right_open)))
        elif isinstance(part, sympy.FiniteSet):
            pieces += [(point, point, False, False) for point in part]
        elif part != sympy.EmptySet:
            raise Unreadable("not a union of intervals")
    return sorted(pieces, key=lambda piece: piece[0].evalf(50))
