"""Parsing an expression without showing its text to the parser.

math-verify's parser hands each numeral to `sympify`, reads decimals as floats and words as products.
So it gets only a template: operators from a fixed list, with a numbered slot for each number and name.
Expressions of one shape share a template, which is parsed once.
"""

import re
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import accumulate

import sympy
from latex2sympy2_extended import latex2sympy

from dope_bench._scoring.math.text.notation import FUNCTIONS
from dope_bench._scoring.math.text.numerals import NUMERAL, drop_thousands_marks, numeral_value
from dope_bench._scoring.math.text.units import is_word

MAX_DEPTH = 40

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
