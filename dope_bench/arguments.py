"""The one reader of users' values: model arguments, task options, flags and suite files."""

import re
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, overload

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from dope_bench.errors import DopeError, unknown

T = TypeVar("T")

MAX_LENGTH = 2**24
"""Past this, float32 cannot tell neighbouring positions apart."""


def _not_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("Give a number")
    return value


def _expand_k(value: Any) -> Any:
    short = re.fullmatch(r"\s*(\d{1,9})[kK]\s*", value) if isinstance(value, str) else None
    return int(short[1]) * 1024 if short else _not_bool(value)


Integer = Annotated[int, BeforeValidator(_not_bool)]
Count = Annotated[Integer, Field(ge=1, le=MAX_LENGTH)]
Seed = Annotated[Integer, Field(ge=0, lt=2**63)]
Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_bool)]
Tokens = Annotated[int, BeforeValidator(_expand_k)]
"""A number of tokens, as 4096 or 4k."""
Length = Annotated[Tokens, Field(ge=1, le=MAX_LENGTH)]
LengthOrZero = Annotated[Tokens, Field(ge=0, le=MAX_LENGTH)]


def word_or(kind: Any, *words: str) -> PlainValidator:
    """For `Annotated`: a value that is one of `words`, or else a `kind`."""

    def read(value: Any) -> Any:
        try:
            return value if value in words else _adapter(kind).validate_python(value)
        except ValidationError as error:
            raise ValueError(f"{error.errors()[0]['msg']}. Or give one of: {', '.join(words)}") from None

    return PlainValidator(read)


def text_type(hint: Any) -> Any:
    """The type that reads a field with this annotation from text, or None if text cannot give one."""
    origin, inner = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return (kind := text_type(inner[0])) and Annotated[kind, *inner[1:]]
    if origin in (Union, UnionType):
        kinds = [kind for kind in inner if kind is not NoneType]
        return text_type(kinds[0]) if len(kinds) == 1 else None
    if origin is Literal:
        named = {str(choice): choice for choice in inner}
        return Annotated[Literal[*named], AfterValidator(lambda text: named[text])]
    return {int: Tokens, float: Number, bool: bool, str: str}.get(hint)


def short_length(length: int) -> str:
    """4096 as 4k, and 4000 as it is."""
    return f"{length // 1024}k" if length and length % 1024 == 0 else str(length)


@overload
def parse(kind: type[T], value: Any, name: str = "") -> T: ...
@overload
def parse(kind: Any, value: Any, name: str = "") -> Any: ...
def parse(kind: Any, value: Any, name: str = "") -> Any:
    """`value` as a `kind`: one of the types above, `bool`, a `Literal`, a dataclass or any annotation."""
    try:
        return _adapter(kind).validate_python(value)
    except ValidationError as error:
        raise explain(error.errors()[0], name) from None


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def explain(error: ErrorDetails, name: str = "") -> DopeError:
    """One of pydantic's errors as a line that names the argument. A validator's own `DopeError` is kept."""
    context, given = error.get("ctx", {}), error["input"]
    name = next((part for part in reversed(error["loc"]) if isinstance(part, str)), name)
    if isinstance(cause := context.get("error"), DopeError):
        return cause
    if error["type"] == "literal_error":
        return unknown(name, given, re.split(", | or ", context["expected"].replace("'", "")))
    if error["type"] == "missing":
        return DopeError(f"{name} is missing.")
    return DopeError(f"{name}={given!r} is not valid. {cause or error['msg']}.")
