"""A method's fields as model arguments: reading their values from text or numbers."""

import math
import re
from typing import Any

from dope_bench.errors import DopeError

MAX_LENGTH = 2**24
"""Past this, float32 cannot tell neighbouring positions apart."""


def parse_integer(name: str, value: Any, low: int = 1, high: int = MAX_LENGTH) -> int:
    """A whole number within bounds, from a number or its text."""
    if not re.fullmatch(r"-?\d{1,30}(\.0*)?", text := str(value).strip()):
        bounds = f" Give one from {low} to {high:,}." if low >= 0 else ""
        raise DopeError(f"{name}={value!r} is not a whole number.{bounds}")
    number = int(text.partition(".")[0])
    if not low <= number <= high:
        nearest = min(max(number, low), high)
        raise DopeError(
            f"{name}={number} is outside {low} to {high:,}. The nearest valid value is {nearest}."
        )
    return number


def parse_number(name: str, value: Any, high: float = math.inf, low: float = 0) -> float:
    """A finite number from `low` to `high`."""
    try:
        number = float(str(value))
    except ValueError:
        number = math.nan
    if not (low <= number <= high and math.isfinite(number)):
        least = "" if math.isinf(low) else f" of at least {low:g}"
        most = "" if math.isinf(high) else f" and at most {high:g}"
        raise DopeError(f"{name}={value!r} is not valid. Give a number{least}{most}.")
    return number
