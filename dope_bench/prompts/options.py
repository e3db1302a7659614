"""The task options that `--metadata` sets."""

import json
import logging
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from difflib import get_close_matches
from functools import cache
from typing import Any

from dope_bench.errors import DopeError, unknown

log = logging.getLogger(__name__)

MAX_LENGTH = 2048 * 1024
MAX_DEPTHS = 101
MAX_SINK_TOKENS = 4096
MAX_DOCUMENTS = 20_000
HAYSTACKS = 10
SPLITS = ("test", "dev")

# Names that people reach for, too unlike the option for a spelling check to catch.
_MISNAMED = {
    "sinks": "sink_tokens",
    "needle_file": "needles",
    "math_path": "math_dir",
    "num_needles": "needle_count",
}
_EXTRAS = ("needle_count", "haystacks", "likelihood", "sink_token", "skills", "questions")


@dataclass(frozen=True)
class Options:
    """None leaves a choice to the task. Each task reads the options that concern it."""

    length: int | None = None
    depths: tuple[float, ...] | None = None
    needles: str | None = None
    haystack: str | None = None
    sink_tokens: int = 4
    data_seed: int = 0
    split: str = "test"
    math_dir: str | None = None
    needle_count: int | None = None
    haystacks: int | None = None
    likelihood: bool = True
    sink_token: str | None = None
    skills: tuple[str, ...] | None = None
    questions: str | None = None

    @classmethod
    def parse(cls, metadata: Mapping[str, Any] | None) -> "Options":
        """Our options out of `metadata`, where lm-eval also puts any backend's model arguments."""
        given = {}
        for key, value in (metadata or {}).items():
            if key == "context_length":
                _note_backends_length(str(value))
            elif key not in _PARSERS:
                _refuse_near_miss(str(key), metadata or {})
            elif value is not None:
                given[key] = _PARSERS[key](key, value)
        return cls(**given)

    def to_json(self) -> str:
        """The options in force, as `parse` takes them back.

        Stored runs are matched by this text, so each of `_EXTRAS` stands in it only when it is set.
        """
        unset = {name for name in _EXTRAS if getattr(self, name) == getattr(Options, name)}
        said = {k: v for k, v in asdict(self).items() if v is not None and k not in unset}
        return json.dumps(said, sort_keys=True)

    def keeping(self, *extras: str) -> "Options":
        """These options with all of `_EXTRAS` at their defaults, but for `extras`."""
        return replace(self, **{name: getattr(Options, name) for name in _EXTRAS if name not in extras})


def even_depths(count: int) -> tuple[float, ...]:
    """`count` whole percents from 0 to 100; a single depth is the middle."""
    return (50,) if count == 1 else tuple(round(100 * i / (count - 1)) for i in range(count))


class TooShort(DopeError):
    """Keeps the parts of its message, for a command that takes the length in another way."""

    cause: str
    least: int


def too_short(length: int, least: int, what: str) -> DopeError:
    """The error for a length under the `least` that holds `what`."""
    cause = f"A length of {length} tokens cannot hold {what}."
    error = TooShort(
        f"{cause} The nearest valid length is {least}: pass --metadata '{{\"length\": {least}}}'."
    )
    error.cause, error.least = cause, least
    return error


@cache
def _note_backends_length(value: str) -> None:
    log.warning(
        "context_length=%s is left to the backend (it is SGLang's argument) and sizes no prompt. "
        "To change a task's length, use the option length.",
        value,
    )


def _is_setting(key: str, metadata: Mapping[str, Any]) -> bool:
    """Whether the run's method takes this argument; a plug-in may call its own anything."""
    if "method" not in metadata and "plugin" not in metadata:
        return False
    from dope_bench.methods.settings import setting_names

    return key in setting_names(metadata)


def _refuse_near_miss(key: str, metadata: Mapping[str, Any]) -> None:
    name = key.lower().replace("-", "_")
    meant = _MISNAMED.get(name) or next(iter(get_close_matches(name, list(_PARSERS), n=1, cutoff=0.8)), None)
    if meant and not _is_setting(key, metadata):
        raise DopeError(
            f"Unknown task option {key!r}. Did you mean {meant!r}? Options: {', '.join(_PARSERS)}."
        )


def _whole(low: int, high: int) -> Callable[[str, Any], int]:
    def parse(name: str, value: Any) -> int:
        if not re.fullmatch(r"-?\d{1,30}(\.0)?", str(value).strip()):
            raise DopeError(f"The task option {name} must be a whole number, not {value!r}.")
        number = int(str(value).strip().removesuffix(".0"))
        if not low <= number <= high:
            raise DopeError(
                f"The task option {name} must be from {low} to {high}, not {number}. "
                f"The nearest valid value is {min(max(number, low), high)}."
            )
        return number

    return parse


def _length(name: str, value: Any) -> int:
    in_k = re.fullmatch(r"(\d{1,30})k", str(value).strip().lower())
    return _whole(1, MAX_LENGTH)(name, int(in_k[1]) * 1024 if in_k else value)


def _depths(name: str, value: Any) -> tuple[float, ...]:
    if isinstance(value, str) and re.search("[,+]", value):
        value = re.split("[,+]", value.strip("[] "))
    if not isinstance(value, list | tuple):
        try:
            return even_depths(_whole(1, MAX_DEPTHS)(name, value))
        except DopeError as error:
            raise DopeError(f"{error} A number counts depths; percents go in a list, as [0, 50].") from None
    if not 1 <= len(value) <= MAX_DEPTHS:
        raise DopeError(f"The task option depths must list 1 to {MAX_DEPTHS} percents, not {len(value)}.")
    depths = tuple(map(_percent, value))
    if len(set(depths)) < len(depths):
        raise DopeError(f"The task option depths lists a depth twice: {list(depths)}. List each once.")
    if max(depths) <= 1 and any(0 < depth < 1 for depth in depths):
        raise DopeError(f"depths={list(depths)} look like fractions. Give percents, such as [0, 50, 100].")
    return depths


def _percent(value: Any) -> float:
    text = str(value).strip().removesuffix("%")
    if not re.fullmatch(r"\d+(\.\d+)?", text) or float(text) > 100:
        raise DopeError(f"Each of depths must be a percent from 0 to 100, not {value!r}.")
    return int(float(text)) if float(text).is_integer() else float(text)


def _path(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not str(value).strip():
        counts = {"needles": "needle_count", "haystack": "haystacks"}
        hint = f" A count goes in {counts[name]}." if name in counts else ""
        raise DopeError(f"The task option {name} must be a path, not {value!r}.{hint}")
    return os.fspath(value)


def _haystacks(name: str, value: Any) -> int:
    try:
        return _whole(1, MAX_DOCUMENTS)(name, value)
    except DopeError as error:
        raise DopeError(f"{error} It is a count; a text to hide needles in goes in haystack.") from None


def _sink_count(name: str, value: Any) -> int:
    try:
        return _whole(0, MAX_SINK_TOKENS)(name, value)
    except DopeError as error:
        raise DopeError(f"{error} It is a count; the token's name goes in sink_token.") from None


def _token(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or value.strip().isdigit():
        raise DopeError(
            f"The task option {name} must name a special token, such as <|endoftext|>, not {value!r}. "
            "A count goes in sink_tokens."
        )
    return value.strip()


def _names(name: str, value: Any) -> tuple[str, ...]:
    listed = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    if not (names := re.findall(r"[^,+\s]+", listed.lower())):
        raise DopeError(f"The task option {name} names nothing. Leave it out, or list some, as copy+lookup.")
    return tuple(sorted(set(names)))


def _switch(name: str, value: Any) -> bool:
    text = str(value).strip().lower()
    if text not in ("true", "false", "1", "0"):
        raise DopeError(f"The task option {name} must be true or false, not {value!r}.")
    return text in ("true", "1")


def _split(name: str, value: Any) -> str:
    if str(value).lower() not in SPLITS:
        raise unknown(name, value, SPLITS)
    return str(value).lower()


_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    "length": _length,
    "depths": _depths,
    "needles": _path,
    "haystack": _path,
    "sink_tokens": _sink_count,
    "data_seed": _whole(0, 2**63 - 1),
    "split": _split,
    "math_dir": _path,
    "needle_count": _whole(1, MAX_DOCUMENTS),
    "haystacks": _haystacks,
    "likelihood": _switch,
    "sink_token": _token,
    "skills": _names,
    "questions": _path,
}
OPTION_NAMES = tuple(_PARSERS)
