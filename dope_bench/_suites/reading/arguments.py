"""`key=value` lists, as lm-eval's flags take them."""

import json
import re
from collections.abc import Iterable
from typing import Any

from dope_bench._errors import DopeError
from dope_bench._suites.reading.document import plain_key

_LITERAL = re.compile(r"true|false|-?(0|[1-9][0-9]{0,18})(\.[0-9]+)?")
# These hold names, paths or text, whatever that looks like.
_TEXTS = (
    *("pretrained", "tokenizer", "peft", "delta", "revision", "tokenizer_revision", "subfolder", "plugin"),
    *("calibration", "needles", "haystack", "questions", "math_dir", "until"),
)


def parse_pairs(texts: Iterable[str], what: str) -> dict[str, Any]:
    """Merge texts that are each `a=1,b=2` or a JSON object. Unlike lm-eval, drop nothing unsaid."""
    pairs: dict[str, Any] = {}
    for text in texts:
        for key, value in _json(text, what) if text.lstrip().startswith("{") else _assignments(text, what):
            if plain_key(key) in pairs:
                raise DopeError(f"{what} sets {key.strip()!r} twice. Keep one of the two.")
            pairs[plain_key(key)] = value
    return pairs


def unquoted(value: Any) -> Any:
    """`value` with quoted booleans and numbers as such. The libraries that get them take "false" for true."""
    if isinstance(value, dict):
        return {key: item if plain_key(key) in _TEXTS else unquoted(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(unquoted, value))
    is_literal = isinstance(value, str) and _LITERAL.fullmatch(value.strip().lower())
    return json.loads(value.strip().lower()) if is_literal else value


def _json(text: str, what: str) -> list[tuple[str, Any]]:
    try:
        return list(unquoted(json.loads(text)).items())
    except json.JSONDecodeError as error:
        raise DopeError(f"{what} is not valid JSON ({error}). `key=value,key=value` works too.") from error


def _assignments(text: str, what: str) -> list[tuple[str, Any]]:
    from dope_bench._harness.evaluation import handle_arg_string

    pairs = []
    for part in filter(str.strip, text.split(",")):
        key, equals, value = part.partition("=")
        if not (equals and key.strip() and value.strip()):
            raise DopeError(
                f"{what} takes `key=value,key=value`, but holds {part.strip()!r}. For a list, write JSON."
            )
        pairs.append((key, handle_arg_string(value)))
    return pairs
