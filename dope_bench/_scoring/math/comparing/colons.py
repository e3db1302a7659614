"""Answers written with colons: times of day, else ratios."""

import re

from dope_bench._scoring.math.comparing.algebra import same_expression
from dope_bench._scoring.math.comparing.values import Colons


def same_colons(answer: Colons, gold: Colons) -> bool:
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
