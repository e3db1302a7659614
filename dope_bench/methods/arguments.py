"""A method's fields as model arguments: reading their values from text or numbers."""

import dataclasses
import math
import re
import typing
from collections.abc import Callable
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Any, Literal, Union

from dope_bench.errors import DopeError, unknown

MAX_LENGTH = 2**24
"""Past this, float32 cannot tell neighbouring positions apart."""

Parser = Callable[[str, Any], Any]
"""(the argument's name, what was given) → its value."""


@dataclass(frozen=True)
class Argument:
    name: str
    field: str
    default: Any
    parse: Parser


def argument(default: Any, parse: Parser | None = None, name: str | None = None) -> Any:
    """A field with a parser of its own, or whose argument has another name."""
    return dataclasses.field(default=default, metadata={"parse": parse, "name": name})


def arguments_of(method: type) -> tuple[Argument, ...]:
    """One for each field. The annotation says how it is read."""
    hints = typing.get_type_hints(method) if dataclasses.fields(method) else {}
    found = []
    for field in dataclasses.fields(method):
        if field.default is dataclasses.MISSING or not field.init:
            raise DopeError(f"The field {field.name} of {method.__name__} needs a plain default value.")
        parse = field.metadata.get("parse") or _parser_for(hints[field.name])
        if parse is None:
            raise DopeError(
                f"The field {field.name} of {method.__name__} cannot be given in --model_args. "
                "Make it an int, float, bool, str or Literal, with or without None."
            )
        found.append(Argument(field.metadata.get("name") or field.name, field.name, field.default, parse))
    return tuple(found)


def _parser_for(hint: Any) -> Parser | None:
    if typing.get_origin(hint) in (Union, UnionType):
        kinds = [kind for kind in typing.get_args(hint) if kind is not NoneType]
        return _parser_for(kinds[0]) if len(kinds) == 1 else None
    if typing.get_origin(hint) is Literal:
        return one_of(*typing.get_args(hint))
    by_type: dict[Any, Parser] = {
        int: lambda name, value: parse_length(name, value, -(2**63), 2**63 - 1),
        float: lambda name, value: parse_number(name, value, low=-math.inf),
        bool: lambda name, value: one_of("true", "false")(name, str(value).lower()) == "true",
        str: lambda name, value: str(value),
    }
    return by_type.get(hint)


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


def parse_length(name: str, value: Any, low: int = 1, high: int = MAX_LENGTH) -> int:
    """A number of tokens, as 4096 or 4k."""
    short = re.fullmatch(r"(\d{1,9})[kK]", str(value).strip())
    return parse_integer(name, int(short[1]) * 1024 if short else value, low, high)


def parse_length_or_zero(name: str, value: Any) -> int:
    return parse_length(name, value, 0)


def one_of(*choices: Any) -> Parser:
    named = {str(choice): choice for choice in choices}

    def parse(name: str, value: Any) -> Any:
        if str(value) not in named:
            raise unknown(name, value, named)
        return named[str(value)]

    return parse
