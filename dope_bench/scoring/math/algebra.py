"""Equality of expressions: exact for rationals, otherwise by a difference that survives more digits.

math-verify's parser hands each numeral to `sympify`, reads decimals as floats and words as products.
So it gets only a template: operators from a fixed list, with a numbered slot for each number and name.
Expressions of one shape share a template, which is parsed once.
"""

import math
import random
import re
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import accumulate

import sympy
from latex2sympy2_extended import latex2sympy

from dope_bench.scoring.math.notation import FUNCTIONS
from dope_bench.scoring.math.quantities import NUMERAL, drop_thousands_marks, is_word, numeral_value

MAX_DEPTH = 40
MAX_BITS = 500_000  # about 150,000 digits
MAX_FACTORIAL = 20_000

_OPERATOR = re.compile(
    rf"\\(?:frac|binom|sqrt|cdot|[lr]floor|[lr]ceil|{FUNCTIONS})(?![a-zA-Z])|[-+/^_!|()\[\]{{}}]"
)
_GREEK = (
    "alpha|beta|gamma|delta|epsilon|theta|lambda|mu|rho|sigma|tau|phi|varphi|psi|omega|ell|Delta|triangle"
)
_NAME = re.compile(
    rf"\\(?:pi|infty)(?![a-zA-Z])|\\(?:overline|bar|vec|hat)\{{[a-zA-Z]\}}"
    rf"|(?:\\(?:{_GREEK})(?![a-zA-Z])|[a-zA-Z])(?:_\{{[^{{}}]*\}})?"
)
_LETTERS = re.compile("[a-zA-Z]{3,}")
_REWRITES = [
    (r"\\(sin|cos|tan|cot|sec|csc) ?\^\{-1\}", r"\\arc\1 "),
    (r"([\d.]+)°", r"{\\frac{\1\\pi}{180}}"),
    (r"([\d.]+)%", r"{\\frac{\1}{100}}"),
    (r"(/ ?\d+) (?=[a-zA-Z(]|\\(?:pi|sqrt))", r"\1\\cdot "),  # 3/4 x is (3/4)x
]
_CONSTANTS = {r"\pi": sympy.pi, r"\infty": sympy.oo, "e": sympy.E, "i": sympy.I}
# The range that variables are drawn from in each trial. Negative values tell |x| from x.
_RANGES = ((0, 1), (1, 4), (4, 12), (12, 40), (-1, 0), (-40, -12), (-9, 9), (-9, 9), (-9, 9))


class Unreadable(Exception):
    """The text is not an expression, or has no value."""


class TooLarge(Exception):
    """The expression is too deep to parse, or its value has too many digits to compute."""


@dataclass(frozen=True)
class Expression:
    """A tree over the symbols s0, s1, … and what fills each: a number, or a constant's or variable's name."""

    tree: sympy.Expr
    slots: tuple[Fraction | str, ...]


@lru_cache(maxsize=256)
def parse_expression(text: str) -> Expression:
    """Parse tidy text. Nothing is evaluated yet."""
    text = drop_thousands_marks(text)
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    if re.search(r"\d \d|\.\d+\.\d|!!", text):
        raise Unreadable(text)
    if max(accumulate((c in "([{") - (c in ")]}") for c in text), default=0) > MAX_DEPTH:
        raise TooLarge
    pieces: list[str] = []
    slots: list[Fraction | str] = []
    while text := text.lstrip():
        if operator := _OPERATOR.match(text):
            pieces.append(operator[0])
            length = operator.end()
        else:
            pieces.append(rf"\variable{{s{len(slots)}}}")
            filling, length = _operand(text)
            slots.append(filling)
        text = text[length:]
    return Expression(_parse_template(" ".join(pieces)), tuple(slots))


def _operand(text: str) -> tuple[Fraction | str, int]:
    """The number or name that `text` starts with, and its length."""
    if (numeral := NUMERAL.match(text)) and (value := numeral_value(numeral)) is not None:
        return value, numeral.end()
    if (letters := _LETTERS.match(text)) and is_word(letters[0]):
        return letters[0], letters.end()
    if name := _NAME.match(text):
        return name[0], name.end()
    raise Unreadable(text)


@lru_cache(maxsize=4096)
def _parse_template(template: str) -> sympy.Expr:
    try:
        tree = latex2sympy(template, normalization_config=None)
    except (MemoryError, RecursionError):
        raise
    except Exception as error:  # the parser reports bad syntax as a bare Exception
        raise Unreadable(template) from error
    # The grammar may stop early without complaint, which would drop the end of an expression.
    if not isinstance(tree, sympy.Expr) or len(tree.free_symbols) != template.count(r"\variable"):
        raise Unreadable(template)
    return tree


def constant(text: str) -> sympy.Expr:
    """The exact value of an expression that has no variables."""
    expression = parse_expression(text)
    if _variables(expression):
        raise Unreadable(text)
    return _value(expression, trial=0)


def same_expression(first: str, second: str) -> bool:
    """Whether two expressions have the same value, whatever their variables are."""
    a, b = parse_expression(first), parse_expression(second)
    trials = len(_RANGES) if _variables(a) or _variables(b) else 1
    complex_valued = "i" in a.slots + b.slots
    for trial in range(trials):
        x, y = _value(a, trial), _value(b, trial)
        outside_domain = _RANGES[trial][0] < 0 and not complex_valued and not (_is_real(x) and _is_real(y))
        if not outside_domain and not same_number(x, y):
            return False
    return True


def proportion(first: str, second: str) -> sympy.Expr | None:
    """The constant, not zero, that gives the first expression when it multiplies the second, if any."""
    a, b = parse_expression(first), parse_expression(second)
    if not _variables(a):
        return None
    pairs = [(_value(a, trial), _value(b, trial)) for trial in range(len(_RANGES))]
    x, y = pairs[0]
    if same_number(x, sympy.S.Zero) or same_number(y, sympy.S.Zero):
        return None
    return x / y if all(same_number(x * v, y * u) for u, v in pairs[1:]) else None


def same_number(a: sympy.Expr, b: sympy.Expr) -> bool:
    """Whether two exact numbers are equal. There is no tolerance.

    A true difference, however small, has the same leading digits at two working precisions; the
    rounding noise left by a hidden zero does not. The precision grows with the longest number written.
    """
    if a == b:
        return True
    difference = a - b
    if difference.is_Rational or difference.has(sympy.oo, -sympy.oo, sympy.zoo, sympy.nan):
        return difference == 0
    digits = 200 + _bits(difference)
    rough, fine = difference.evalf(30, maxn=digits), difference.evalf(60, maxn=2 * digits)
    return bool(fine == 0 or abs(rough - fine) > abs(fine) / 10**10)


def _variables(expression: Expression) -> bool:
    return any(isinstance(slot, str) and slot not in _CONSTANTS for slot in expression.slots)


def _is_real(number: sympy.Expr) -> bool:
    return bool(number.is_Rational or number.evalf(15).is_extended_real)


def _value(expression: Expression, trial: int) -> sympy.Expr:
    fillings = {f"s{index}": _fill(slot, trial) for index, slot in enumerate(expression.slots)}
    return _evaluate(expression.tree, fillings)


def _fill(slot: Fraction | str, trial: int) -> sympy.Expr:
    if isinstance(slot, Fraction):
        return sympy.Rational(slot.numerator, slot.denominator)
    if slot in _CONSTANTS:
        return _CONSTANTS[slot]
    low, high = _RANGES[trial]
    draw = random.Random(f"{slot} {trial}").random()
    return sympy.Rational(2 * int((low + (high - low) * draw) * 50_021) + 1, 2 * 50_021)  # never an integer


def _evaluate(tree: sympy.Expr, fillings: dict[str, sympy.Expr]) -> sympy.Expr:
    if tree.is_Symbol:
        return fillings[tree.name]
    if not tree.args:
        return tree
    arguments = [_evaluate(argument, fillings) for argument in tree.args]
    _check_size(tree.func, arguments)
    value = _power(*arguments) if tree.func is sympy.Pow else tree.func(*arguments)
    if value.has(sympy.nan, sympy.zoo, sympy.AccumBounds):
        raise Unreadable("undefined value")
    return value


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    """A power as schools read it: an odd root of a negative number is real."""
    if exponent.is_Rational and exponent.q % 2 and base.is_negative:
        return (-base) ** exponent * (-1 if exponent.p % 2 else 1)
    return base**exponent


def _check_size(function: type, arguments: list[sympy.Expr]) -> None:
    """Refuse a step whose result would be enormous, before it starts."""
    if function is sympy.Pow and arguments[0] not in (0, 1, -1, sympy.I, -sympy.I):
        too_large = _size(arguments[1]) * _bits(arguments[0]) > MAX_BITS
    elif function in (sympy.exp, sympy.sinh, sympy.cosh):
        too_large = _size(arguments[0]) > MAX_BITS
    elif function is sympy.factorial:
        too_large = _size(arguments[0]) > MAX_FACTORIAL
    elif function is sympy.binomial:
        top, bottom = arguments
        too_large = min(_size(bottom), _size(top - bottom)) * _bits(top) > MAX_BITS / 2
    else:
        too_large = sum(map(_bits, arguments)) > 2 * MAX_BITS
    if too_large:
        raise TooLarge


def _size(number: sympy.Expr) -> float:
    size = abs(number.evalf(5))
    return float(size) if size.is_finite else 0 if size.is_infinite else math.inf


def _bits(number: sympy.Expr) -> int:
    """The length of the longest integer written in `number`."""
    return max((max(abs(part.p), part.q).bit_length() for part in number.atoms(sympy.Rational)), default=2)
