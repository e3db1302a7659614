"""The task options that `--metadata` sets."""

import json
import logging
import os
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from difflib import get_close_matches
from functools import cache
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator, StringConstraints

from dope_bench.arguments import Integer, Number, Seed, Tokens, parse
from dope_bench.errors import DopeError

log = logging.getLogger(__name__)

MAX_LENGTH = 2048 * 1024
MAX_DEPTHS = 101
MAX_DOCUMENTS = 20_000
FILE_OPTIONS = ("needles", "haystack", "questions", "skill_file", "texts")
"""Results know these files by a hash of their content."""

# Names that people reach for, too unlike the option for a spelling check to catch.
_MISNAMED = {
    "sinks": "sink_tokens",
    "needle_file": "needles",
    "math_path": "math_dir",
    "num_needles": "needle_count",
}
_HINTS = {
    "depths": " A number counts depths; percents go in a list, as [0, 50, 100].",
    "needles": " It names a file; a count goes in needle_count.",
    "haystack": " It names a file or a folder; a count goes in haystacks.",
    "haystacks": " It is a count; a text to hide needles in goes in haystack.",
    "sink_tokens": " It is a count; the token's name goes in sink_token.",
    "sink_token": " It names a special token; a count goes in sink_tokens.",
}


def even_depths(count: int) -> tuple[float, ...]:
    """`count` whole percents from 0 to 100; a single depth is the middle."""
    return (50,) if count == 1 else tuple(round(100 * i / (count - 1)) for i in range(count))


_DepthCount = Annotated[Integer, Field(ge=1, le=MAX_DEPTHS)]
_Percent = Annotated[Number, Field(ge=0, le=100)]


def _depths(value: Any) -> tuple[float, ...]:
    if isinstance(value, str) and re.search("[,+]", value):
        value = re.split("[,+]", value.strip("[] "))
    if not isinstance(value, list | tuple):
        return even_depths(parse(_DepthCount, value, "depths"))
    depths = [parse(_Percent, str(item).strip(" %"), "depths") for item in value]
    if not 1 <= len(depths) <= MAX_DEPTHS or len(set(depths)) < len(depths):
        raise ValueError(f"List 1 to {MAX_DEPTHS} percents, and none twice")
    if max(depths) <= 1 and any(0 < depth < 1 for depth in depths):
        raise ValueError("These look like fractions")
    return tuple(int(depth) if depth.is_integer() else depth for depth in depths)  # ids spell 50, not 50.0


def _names(value: Any) -> tuple[str, ...]:
    listed = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    if not (names := re.findall(r"[^,+\s]+", listed.lower())):
        raise ValueError("It names nothing. Leave it out, or list some, as copy+lookup")
    return tuple(sorted(set(names)))


_Count = Annotated[Integer, Field(ge=1, le=MAX_DOCUMENTS)]
_Path = Annotated[
    str, Field(min_length=1), BeforeValidator(lambda v: os.fspath(v) if isinstance(v, os.PathLike) else v)
]


@dataclass(frozen=True)
class Options:
    """None leaves a choice to the task. Each task reads the options that concern it."""

    length: Annotated[Tokens, Field(ge=1, le=MAX_LENGTH)] | None = None
    depths: Annotated[tuple[float, ...], PlainValidator(_depths)] | None = None
    needles: _Path | None = None
    haystack: _Path | None = None
    sink_tokens: Annotated[Integer, Field(ge=0, le=4096)] = 4
    data_seed: Seed = 0
    split: Annotated[Literal["test", "dev"], BeforeValidator(lambda v: str(v).lower())] = "test"
    math_dir: _Path | None = None
    needle_count: _Count | None = None
    haystacks: _Count | None = None
    likelihood: bool = True
    sink_token: Annotated[str, StringConstraints(strip_whitespace=True, pattern=r"\D")] | None = None
    skills: Annotated[tuple[str, ...], PlainValidator(_names)] | None = None
    questions: _Path | None = None
    skill_file: _Path | None = None
    texts: _Path | None = None

    @classmethod
    def parse(cls, metadata: Mapping[str, Any] | None) -> "Options":
        """Our options out of `metadata`, where lm-eval also puts any backend's model arguments."""
        given = {}
        for key, value in (metadata or {}).items():
            if key == "context_length":
                _warn_of_context_length(str(value))
            elif key not in OPTION_NAMES:
                _refuse_near_miss(str(key), metadata or {})
            elif value is not None:
                try:
                    given[key] = parse(cls.__annotations__[key], value, key)
                except DopeError as error:
                    raise DopeError(f"{error}{_HINTS.get(key, '')}") from None
        return cls(**given)

    def to_json(self) -> str:
        """The options in force, as `parse` takes them back."""
        unset = {name for name in _LATER if getattr(self, name) == getattr(Options, name)}
        said = {k: v for k, v in asdict(self).items() if v is not None and k not in unset}
        return json.dumps(said, sort_keys=True)

    def keeping(self, *names: str) -> "Options":
        """These options with all of `_LATER` at their defaults, but for `names`."""
        return replace(self, **{name: getattr(Options, name) for name in _LATER if name not in names})


OPTION_NAMES = tuple(Options.__annotations__)
# Stored runs are matched by `to_json`, so options that came later appear in it only when they are set.
_LATER = OPTION_NAMES[OPTION_NAMES.index("needle_count") :]


class TooShort(DopeError):
    """A length under the `least` that works. A command with a length flag of its own rewords the `cause`."""

    cause: str
    least: int


def too_short(length: int, least: int, what: str) -> TooShort:
    cause = f"A length of {length} tokens cannot hold {what}."
    option = json.dumps({"length": least})
    error = TooShort(f"{cause} The nearest valid length is {least}: pass --metadata '{option}'.")
    error.cause, error.least = cause, least
    return error


@cache
def _warn_of_context_length(value: str) -> None:
    log.warning("context_length=%s is left to the backend (SGLang). The option length sizes prompts.", value)


def _refuse_near_miss(key: str, metadata: Mapping[str, Any]) -> None:
    name = key.lower().replace("-", "_")
    meant = _MISNAMED.get(name) or next(iter(get_close_matches(name, OPTION_NAMES, n=1, cutoff=0.8)), None)
    if meant and ("method" in metadata or "plugin" in metadata):
        from dope_bench.methods.settings import setting_names

        if key in setting_names(metadata):  # A plug-in may call its arguments anything.
            return
    if meant:
        raise DopeError(
            f"Unknown task option {key!r}. Did you mean {meant!r}? Options: {', '.join(OPTION_NAMES)}."
        )
