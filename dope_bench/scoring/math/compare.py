"""Whether an answer equals the gold one. This may run long, so only the worker process calls it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce

import sympy

from dope_bench.scoring.math.algebra import Unreadable, constant, proportion, same_expression, same_number
from dope_bench.scoring.math.notation import squeeze
from dope_bench.scoring.math.quantities import THOUSANDS, plain_number, split_unit
from dope_bench.scoring.math.reading import (
    Based,
    Choice,
    Colons,
    Equation,
    Inequality,
    Matrix,
    Ordered,
    Scalar,
    SetOperation,
    Unordered,
    Value,
    Words,
    has_variable,
    read,
    split_outside_brackets,
)

_LINE = sympy.Interval(-sympy.oo, sympy.oo)
_OPERATIONS = {"cup": sympy.Union, "cap": sympy.Intersection, "setminus": sympy.Complement}
_SUBJECT = re.compile(r"(?:[a-zA-Z]+|\\[a-z]+)(?:_\{\w+\})?(?:\([a-z]\))?")


def equivalent(answer: str, gold: str) -> bool:
    """Whether two tidy answers say the same."""
    if answer.count("≈") == gold.count("≈") == 1 and not gold.startswith("≈"):
        return all(same(read(a), read(g)) for a, g in zip(answer.split("≈"), gold.split("≈"), strict=True))
    golds = _readings(gold)
    return any(same(a, g) for a in _readings(answer) for g in golds)


def same(answer: Value, gold: Value) -> bool:
    """Whether `answer` is `gold`. The order matters: an answer may name its value, or add a choice's text."""
    if answer == gold:
        return True
    try:
        if _is_region(answer) or _is_region(gold):
            with suppress(Unreadable):
                return _same_region(answer, gold)
        if isinstance(answer, Equation) or isinstance(gold, Equation):
            return _same_with_equation(answer, gold)
        if isinstance(answer, Unordered) or isinstance(gold, Unordered):
            return _same_with_list(answer, gold)
        return _same_single(answer, gold)
    except Unreadable:
        return False


def _readings(text: str) -> list[Value]:
    """The plain reading, then the rounding that follows ≈, and 120,240 as a list of two."""
    readings = [read(text)]
    parts, marks = split_outside_brackets(text, "≈")
    if len(marks) == 1 and parts[0] != "-" and isinstance(readings[0], Scalar | Equation):
        readings.append(read(parts[1]))
    if THOUSANDS.fullmatch(text.removeprefix("-")) and ",0" not in text:
        readings.append(read(text.replace(",", ", ")))
    return readings


def _is_region(value: Value) -> bool:
    if isinstance(value, Unordered):
        return any(map(_is_region, value.items))
    if isinstance(value, Ordered):
        return any(isinstance(item, Scalar) and r"\infty" in item.text for item in value.items)
    return isinstance(value, Inequality | SetOperation)


def _same_single(answer: Value, gold: Value) -> bool:
    match answer, gold:
        case Scalar(), Scalar():
            return _same_quantity(answer, gold)
        case Choice(), Choice():
            return answer.letter == gold.letter
        case Choice(content=content), _ if content:
            return same(content, gold)
        case Scalar(text), Choice(letter):
            return text.strip("() ").upper() == letter
        case (Scalar(text), Words(words)) | (Words(words), Scalar(text)):
            return text.lower() == words
        case (Based(digits), Scalar(text) | Words(text)) | (Scalar(text) | Words(text), Based(digits)):
            return text.upper() == digits
        case Colons(), Colons():
            return _same_colons(answer, gold)
        case (Colons((top, bottom), ""), Scalar(text)) | (Scalar(text), Colons((top, bottom), "")):
            return not top.startswith("0") and same_expression(f"({top})/({bottom})", text)
        case Ordered(), Ordered():
            alike = answer.brackets == gold.brackets or (len(gold.items) > 2 and answer.brackets == "[]")
            return alike and _same_in_order(answer.items, gold.items)
        case Matrix(), Matrix():
            return len(answer.rows) == len(gold.rows) and all(map(_same_in_order, answer.rows, gold.rows))
        case Ordered((Ordered(), *_)), Matrix(rows):
            return len(answer.items) == len(rows) and all(
                map(_same_in_order, map(_vector, answer.items), rows)
            )
        case (Matrix(), Ordered()) | (Ordered(), Matrix()):
            return _same_in_order(_vector(answer), _vector(gold))
        case Inequality(), Inequality():
            return _same_inequality(answer, gold)
        case SetOperation("cup"), SetOperation("cup"):
            return _same_in_any_order(answer.items, gold.items)
    return False


def _same_quantity(answer: Scalar, gold: Scalar) -> bool:
    if answer.unit and gold.unit and answer.unit != gold.unit:
        if answer.unit | gold.unit != {"dollar", "cent"}:
            return False
        cents, dollars = (answer, gold) if "cent" in answer.unit else (gold, answer)
        return same_expression(f"({cents.text})/100", dollars.text)
    if _same_text_or_value(answer.text, gold.text):
        return True
    if answer.unit | gold.unit == {"percent"} and answer.unit != gold.unit:
        percent, share = (answer, gold) if answer.unit else (gold, answer)
        return same_expression(f"({percent.text})/100", share.text)
    return False


def _same_text_or_value(first: str, second: str) -> bool:
    a, b = plain_number(first), plain_number(second)
    if a is not None and b is not None:
        return a == b
    return squeeze(first) == squeeze(second) or same_expression(first, second)


def _vector(value: Value) -> Sequence[Value]:
    if isinstance(value, Matrix) and (len(value.rows) == 1 or all(len(row) == 1 for row in value.rows)):
        return [entry for row in value.rows for entry in row]
    if isinstance(value, Ordered) and value.brackets in ("()", "[]"):
        return value.items
    raise Unreadable("not a vector")


def _same_in_order(answers: Sequence[Value], golds: Sequence[Value]) -> bool:
    return len(answers) == len(golds) and all(map(same, answers, golds))


def _same_in_any_order(answers: Sequence[Value], golds: Sequence[Value]) -> bool:
    if len(answers) != len(golds):
        return False
    unmatched = list(golds)
    for answer in answers:
        if (match := next((gold for gold in unmatched if same(answer, gold)), None)) is None:
            return False
        unmatched.remove(match)
    return True


def _same_with_list(answer: Value, gold: Value) -> bool:
    if not isinstance(answer, Unordered):
        return isinstance(gold, Unordered) and _same_in_order([answer], gold.items)
    if isinstance(gold, Unordered):
        return _same_in_any_order(answer.items, gold.items)
    if isinstance(gold, Ordered) and gold.brackets == "()" and (coordinates := _coordinates(answer)):
        return _same_in_order(coordinates, gold.items)
    # "1/2 or 0.5" says one thing twice; "1/2 or 2" hedges.
    return bool(answer.items) and all(same(item, gold) for item in answer.items)


def _coordinates(answer: Unordered) -> Sequence[Value]:
    """The items of "1, 2" or "y = 2, x = 1" as a point, or none if the list cannot be one."""
    if answer.braced or answer.either:
        return []
    if all(isinstance(item, Scalar) for item in answer.items):
        return answer.items
    named = {item.left: item.value for item in answer.items if isinstance(item, Equation)}
    if len(named) != len(answer.items):
        return []
    alphabetical = set(named) <= set("xyz") or set(named) <= set("abcd")
    return [named[name] for name in (sorted(named) if alphabetical else named)]


def _same_with_equation(answer: Value, gold: Value) -> bool:
    if isinstance(answer, Equation) and isinstance(gold, Equation):
        if not has_variable(gold.left):
            sound = has_variable(answer.left) or same(read(answer.left), gold.value)
            return sound and same(answer.value, gold.value)
        if squeeze(answer.left) == squeeze(gold.left) and same(answer.value, gold.value):
            return True
        if _is_solved(gold) and not has_variable(gold.right):
            return False  # 2x = 8 is a step short of x = 4
        if _is_solved(gold) and {answer.left, gold.left} == {"y", "f(x)"}:
            return same(answer.value, gold.value)
        factor = proportion(_difference(answer.left, answer.right), _difference(gold.left, gold.right))
        return factor is not None
    if isinstance(gold, Equation):
        return (_is_solved(gold) or not has_variable(gold.left)) and same(answer, gold.value)
    assert isinstance(answer, Equation)
    return _names_a_value(answer) and same(answer.value, gold)


def _is_solved(equation: Equation) -> bool:
    """Whether the left side is one name that the right side does not use."""
    name = re.fullmatch(
        r"(?:[a-zA-Z]|[A-Z]+|\\[a-z]+ ?[A-Z]*)(?:_\{\w+\})?(?:\([a-z]\))?|\([a-z, ]+\)", equation.left
    )
    return bool(name) and not re.search(
        rf"(?<![\\a-zA-Z]){re.escape(equation.left)}(?![a-z])", equation.right
    )


def _names_a_value(equation: Equation) -> bool:
    """Whether the left side says what is found, as in a + b = 5; 2x = 6 and x - 3 = 0 are still to solve."""
    if not has_variable(equation.left):
        return True
    terms, _ = split_outside_brackets(equation.left, "[-+]")
    has_constant = any(plain_number(term) is not None for term in terms)
    if equation.right == "0" and (has_constant or re.search(r"\d[a-z]|[a-z]\^|\)\(", equation.left)):
        return False
    return not re.fullmatch(r"-?\d+ ?[a-z](?: ?[-+] ?\d+)?|[a-z] ?[-+] ?\d+", equation.left)


def _same_inequality(answer: Inequality, gold: Inequality) -> bool:
    if answer.signs != gold.signs:
        return False
    if all(map(_same_text_or_value, answer.sides, gold.sides)):
        return True
    if len(gold.signs) > 1:
        return False
    factor = proportion(_difference(*answer.sides), _difference(*gold.sides))
    return factor is not None and (gold.signs == ("≠",) or bool(factor.evalf().is_positive))


def _difference(left: str, right: str) -> str:
    return f"({left})-({right})"


def _same_colons(answer: Colons, gold: Colons) -> bool:
    """Whether both are the same time of day or, if either cannot be one, the same ratio."""
    a, b = _seconds(answer), _seconds(gold)
    if a is not None and b is not None:
        if bool(answer.half) != bool(gold.half) and max(int(v.parts[0]) for v in (answer, gold)) <= 12:
            return (a - b) % (12 * 3600) == 0  # one of them does not say which half of the day
        return a == b
    if answer.half or gold.half or "00" in gold.parts or len(answer.parts) != len(gold.parts):
        return False
    return all(
        same_expression(f"({x})/({answer.parts[0]})", f"({y})/({gold.parts[0]})")
        for x, y in zip(answer.parts[1:], gold.parts[1:], strict=True)
    )


def _seconds(time: Colons) -> int | None:
    """The time since midnight, if the parts can be a time of day."""
    if not re.fullmatch(r"(?:[01]?\d|2[0-4])(?::[0-5]\d){0,2}", ":".join(time.parts)):
        return None
    hour, minute, second = (*map(int, time.parts), 0, 0)[:3]
    if time.half and 0 < hour <= 12:
        hour = hour % 12 + 12 * (time.half == "p")
    return 3600 * hour + 60 * minute + second


def _same_region(first: Value, second: Value) -> bool:
    """Whether intervals, inequalities or their unions are the same real numbers. May raise `Unreadable`."""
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
