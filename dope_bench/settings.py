"""The method arguments of `--model_args`, parsed once."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, Self

from dope_bench.errors import DopeError, unknown

Head = tuple[int, int]
"""A query head, as (layer, head), both counted from 0."""

BASES = ("rope", "dynamic_ntk", "pi", "ntk_by_parts", "yarn", "dca")
DENOISERS = ("dope_all", "dope_parts", "dope_gaussian", "dope_nope")
METHODS = BASES + DENOISERS
STAGES = ("pre_ntk", "post_ntk", "post_rope")
CRITERIA = tuple(f"{stage}_{side}" for stage in STAGES for side in ("query", "key", "both"))
CALIBRATION_SOURCES = ("auto", "nih", "math", "synth")
MAX_LENGTH = 2**24
"""Past this, float32 cannot tell neighbouring positions apart."""


@dataclass(frozen=True)
class Settings:
    """What the user asked for. `Method` is what that comes to for one request."""

    method: str = "dope_all"
    base: str = "dynamic_ntk"
    train_length: int | None = None
    target_length: int | None = None
    chunk_size: int | None = None
    local_window: int | None = None
    bands: str = "low"
    noise: str = "multiply"
    sigma: float = 1.0
    noise_seed: int = 42
    heads: tuple[Head, ...] | None = None
    criterion: str = "post_ntk_query"
    entropy: int | str = 1
    spectrum: str = "raw"
    order: str = "asc"
    num_heads: int = 5
    quantile: float | None = None
    calibration: str = "auto"
    calibration_length: int | None = None
    calibration_samples: int = 1

    @classmethod
    def parse(cls, arguments: Mapping[str, Any]) -> Self:
        """Check and convert arguments. `None` stands for the default."""
        for name in arguments:
            if name not in _PARSERS:
                raise unknown("argument", name, _PARSERS)
        given = {name: _PARSERS[name](name, value) for name, value in arguments.items() if value is not None}
        if "quantile" in given and "num_heads" in given:
            raise DopeError("num_heads and quantile both say how many heads to choose. Give only one.")
        return cls(**given)

    @property
    def is_dope(self) -> bool:
        return self.method in DENOISERS

    @property
    def scaling(self) -> str:
        """The method that places the tokens: `base` under a DoPE method, else `method`."""
        return self.base if self.is_dope else self.method

    @property
    def calibrates(self) -> bool:
        return self.is_dope and self.heads is None and self.order != "random"

    def as_dict(self) -> dict[str, Any]:
        """Every setting, in a form that `parse` and JSON both take."""
        values = asdict(self)
        if self.heads is not None:
            values["heads"] = "+".join(head_names(self.heads))
        if self.quantile is not None:
            values["num_heads"] = None
        return values

    def relevant(self) -> dict[str, Any]:
        """Only the settings that this method reads."""
        gaussian = self.method == "dope_gaussian"
        chooses = self.is_dope and self.heads is None
        read = {
            "method train_length target_length": True,
            "base": self.is_dope,
            "chunk_size local_window": self.scaling == "dca",
            "bands": self.method == "dope_parts",
            "noise sigma": gaussian,
            "noise_seed": gaussian or (chooses and self.order == "random"),
            "heads": self.is_dope and not chooses,
            "order num_heads quantile": chooses,
            "criterion entropy spectrum calibration calibration_length calibration_samples": self.calibrates,
        }
        names = {name for group, used in read.items() if used for name in group.split()}
        return {name: value for name, value in self.as_dict().items() if name in names}


SETTING_NAMES = tuple(field.name for field in fields(Settings))


def head_names(heads: Iterable[Head]) -> list[str]:
    return [f"L{layer}H{head}" for layer, head in heads]


def parse_integer(name: str, value: Any, low: int = 1, high: int = MAX_LENGTH) -> int:
    """A whole number within bounds, from a number or its text."""
    if not re.fullmatch(r"-?\d{1,30}(\.0*)?", text := str(value).strip()):
        raise DopeError(f"{name}={value!r} is not a whole number. Give one from {low} to {high:,}.")
    number = int(text.partition(".")[0])
    if not low <= number <= high:
        nearest = min(max(number, low), high)
        raise DopeError(
            f"{name}={number} is outside {low} to {high:,}. The nearest valid value is {nearest}."
        )
    return number


def parse_number(name: str, value: Any, high: float = math.inf) -> float:
    """A finite number from 0 to `high`."""
    try:
        number = float(str(value))
    except ValueError:
        number = math.nan
    if not (0 <= number <= high and math.isfinite(number)):
        bound = "" if math.isinf(high) else f" and at most {high:g}"
        raise DopeError(f"{name}={value!r} is not valid. Give a number of at least 0{bound}.")
    return number


def _length(name: str, value: Any) -> int:
    short = re.fullmatch(r"(\d{1,9})[kK]", str(value).strip())
    return parse_integer(name, int(short[1]) * 1024 if short else value)


def _one_of(*choices: str) -> Callable[[str, Any], str]:
    def parse(name: str, value: Any) -> str:
        if value not in choices:
            raise unknown(name, value, choices)
        return str(value)

    return parse


def _entropy(name: str, value: Any) -> int | str:
    if value == "full":
        return "full"
    if not re.fullmatch(r"-?\d+", str(value)):
        raise DopeError(f"Unknown entropy {value!r}. Give 'full', or a rank such as 1, 4, 8, 16 or 32.")
    return parse_integer(name, value)


def _heads(name: str, value: Any) -> tuple[Head, ...]:
    heads: list[Head] = []
    for item in value if isinstance(value, list | tuple) and value else str(value).split("+"):
        text = f"L{item[0]}H{item[1]}" if isinstance(item, list | tuple) and len(item) == 2 else str(item)
        if not (match := re.fullmatch(r"L(\d+)H(\d+)", text.strip(), re.IGNORECASE)):
            raise DopeError(f"{name}: {text!r} is not a head. Write heads=L5H11+L1H2, counting from 0.")
        if (head := (int(match[1]), int(match[2]))) in heads:
            raise DopeError(f"{name} names {text} twice. Name each head once.")
        heads.append(head)
    return tuple(heads)


def _calibration(name: str, value: Any) -> str:
    if value in CALIBRATION_SOURCES:
        return str(value)
    if not (path := Path(str(value)).expanduser()).is_file():
        raise DopeError(
            f"{unknown(name, str(value), CALIBRATION_SOURCES)} No text file has that path either."
        )
    return str(path)


_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    "method": _one_of(*METHODS),
    "base": _one_of(*BASES),
    "train_length": _length,
    "target_length": _length,
    "chunk_size": _length,
    "local_window": lambda name, value: 0 if str(value) == "0" else _length(name, value),
    "bands": _one_of("low", "high"),
    "noise": _one_of("multiply", "replace"),
    "sigma": parse_number,
    "noise_seed": lambda name, value: parse_integer(name, value, 0, 2**63 - 1),
    "heads": _heads,
    "criterion": _one_of(*CRITERIA),
    "entropy": _entropy,
    "spectrum": _one_of("raw", "normalized", "uncomp"),
    "order": _one_of("asc", "desc", "random"),
    "num_heads": lambda name, value: parse_integer(name, value, 0),
    "quantile": lambda name, value: parse_number(name, value, 1),
    "calibration": _calibration,
    "calibration_length": _length,
    "calibration_samples": lambda name, value: parse_integer(name, value, 1, 1024),
}
