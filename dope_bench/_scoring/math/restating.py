"""Answers that have the right value only because they hand the question back."""

import re

from dope_bench._scoring.math.comparing.reading import has_variable, split_outside_brackets
from dope_bench._scoring.math.finding.prose import leading_value
from dope_bench._scoring.math.text.notation import FUNCTIONS, squeeze, tidy
from dope_bench._scoring.math.text.numerals import plain_number
from dope_bench._scoring.math.text.units import split_unit

_UNEVALUATED = re.compile(rf"\\(?:binom|lfloor|lceil|{FUNCTIONS})(?![a-z])")
_TASK = re.compile(
    r"\b(?:simplify|compute|evaluate|calculate|expand|factor|rationalize|express|what is|find)"
    r"(?: (?:the|value|of|expression|following|denominator|product|completely|fully|and|simplify))*:?\s+",
    re.I,
)


def is_unevaluated(answer: str, gold: str) -> bool:
    """Whether a plain number is due but the answer ends in a function call, or in a step of arithmetic."""
    sides, _ = split_outside_brackets(answer, "[=≈]")
    if not _is_plain(gold) or _is_plain(sides[-1]):
        return False
    working = len(sides) > 1 and bool(sides[0]) and not has_variable(sides[0]) and not _is_plain(sides[0])
    return working or bool(_UNEVALUATED.search(sides[-1]))


def restates(answer: str, question: str) -> bool:
    """Whether `answer` is the very expression that `question` asks to simplify, compute or the like."""
    exact = split_outside_brackets(split_outside_brackets(answer, "≈")[0][0], "=")[0][-1]
    if split_unit(exact)[0].isdigit():
        return False
    asked = (
        leading_value(question[task.end() :][:300].partition("\n")[0].rstrip("?"))
        for task in _TASK.finditer(question)
    )
    return any(squeeze(tidy(text.rstrip("?:"))) == squeeze(exact) for text in asked if text)


def _is_plain(text: str) -> bool:
    return plain_number(split_unit(text)[0]) is not None
