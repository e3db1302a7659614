"""The method arguments of `--model_args`, parsed once."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

from dope_bench.errors import DopeError, unknown
from dope_bench.methods import registry
from dope_bench.methods import registry as plugins
from dope_bench.methods.arguments import (
    MAX_LENGTH,
    Argument,
    Parser,
    one_of,
    parse_integer,
    parse_length,
    parse_number,
)
from dope_bench.methods.base import Head
from dope_bench.methods.registry import Catalogue, Entry

__all__ = ["MAX_LENGTH", "Head", "Settings", "head_names", "parse_integer", "parse_number", "setting_names"]

_BUILT_IN = {name: entry for name, entry in registry.REGISTERED.items() if entry.source is None}
BASES, DENOISERS = registry.scalings(_BUILT_IN), registry.denoisers(_BUILT_IN)
METHODS = BASES + DENOISERS
STAGES = ("pre_ntk", "post_ntk", "post_rope")
CRITERIA = tuple(f"{stage}_{side}" for stage in STAGES for side in ("query", "key", "both"))
CALIBRATION_SOURCES = ("auto", "nih", "math", "synth")
_LENT = ("train_length", "target_length", "noise_seed")
"""A method's field of one of these names is given that setting."""


class RanksNothing(DopeError):
    """Two values that are each fine, and so may well meet in a grid."""


@dataclass(frozen=True)
class Settings:
    """What the user asked for. `Method` is what that comes to for one request."""

    method: str = "dope_all"
    base: str = "dynamic_ntk"
    train_length: int | None = None
    target_length: int | None = None
    # These five belong to single methods, like those in `arguments`. Programs use them as attributes.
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
    logit_scale: str | float = "none"
    plugin: str | None = None
    arguments: tuple[tuple[str, Any], ...] = ()
    """The methods' own arguments, where they are not at their defaults."""
    catalogue: Catalogue | None = field(default=None, compare=False, repr=False)
    """The methods on offer when this was parsed, so that editing a plug-in cannot change a run midway."""

    @classmethod
    def parse(cls, arguments: Mapping[str, Any]) -> Self:
        """Check and convert arguments. `None` stands for the default. Runs the file that `plugin` names."""
        catalogue = _catalogue(arguments)
        known = _names(catalogue)
        for name in arguments:
            if name not in known:
                raise unknown("argument", name, known)
        given = {name: value for name, value in arguments.items() if value is not None}
        if "quantile" in given and "num_heads" in given:
            raise DopeError("num_heads and quantile both say how many heads to choose. Give only one.")
        parsers = _PARSERS | {"method": one_of(*catalogue), "base": one_of(*registry.scalings(catalogue))}
        values = {name: parsers[name](name, value) for name, value in given.items() if name in parsers}
        entries = cls(**values, catalogue=catalogue).entries
        _refuse_clashes(entries)
        own = {}
        for name in sorted(given.keys() - parsers.keys()):
            entry, argument, value = _parse_own(name, given[name], entries, catalogue)
            if entry.source is None and name in _FIELDS:
                values[name] = value
            elif value != argument.default:
                own[name] = value
        parsed = cls(**values, arguments=tuple(own.items()), catalogue=catalogue)
        if parsed.calibrates and (parsed.spectrum, parsed.entropy) == ("top", 1):
            raise RanksNothing(
                "spectrum=top with entropy=1 gives every head a score of 0, and so ranks none. "
                "Give an entropy of 2 or more."
            )
        return parsed

    @property
    def entries(self) -> tuple[Entry, ...]:
        """The scaling, and then the denoiser if there is one."""
        catalogue = self.catalogue or plugins.catalogue(self.plugin)
        entry = catalogue[self.method]
        return (catalogue[self.base], entry) if entry.denoises else (entry,)

    @property
    def is_dope(self) -> bool:
        return self.entries[-1].denoises

    @property
    def scaling(self) -> str:
        """The method that places the tokens: `base` under a DoPE method, else `method`."""
        return self.entries[0].name

    @property
    def calibrates(self) -> bool:
        return self.is_dope and self.heads is None and self.order != "random"

    def fields_of(self, entry: Entry, train_length: int, target_length: int) -> dict[str, Any]:
        """What a method's class is called with."""
        lengths = {"train_length": train_length, "target_length": target_length}
        return {a.field: lengths.get(a.name, self._value(entry, a)) for a in entry.arguments}

    def _value(self, entry: Entry, argument: Argument) -> Any:
        if argument.name in _LENT or (entry.source is None and argument.name in _FIELDS):
            return getattr(self, argument.name)
        return dict(self.arguments).get(argument.name, argument.default)

    def _own(self) -> dict[str, Any]:
        return {a.name: self._value(entry, a) for entry in self.entries for a in entry.arguments}

    def as_dict(self) -> dict[str, Any]:
        """Every setting, in a form that `parse` and JSON both take."""
        values = {name: getattr(self, name) for name in _FIELDS} | dict(self.arguments) | self._own()
        if self.heads is not None:
            values["heads"] = "+".join(head_names(self.heads))
        if self.quantile is not None:
            values["num_heads"] = None
        return values

    def relevant(self) -> dict[str, Any]:
        """Only the settings that this method reads."""
        chooses = self.is_dope and self.heads is None
        read = {
            "method train_length target_length": True,
            "base": self.is_dope,
            "logit_scale": self.logit_scale != "none",
            "plugin": self.plugin and any(entry.name not in registry.REGISTERED for entry in self.entries),
            "noise_seed": chooses and self.order == "random",
            "heads": self.is_dope and not chooses,
            "order num_heads quantile": chooses,
            "criterion entropy spectrum calibration calibration_length calibration_samples": self.calibrates,
        }
        names = {name for group, used in read.items() if used for name in group.split()} | self._own().keys()
        return {name: value for name, value in self.as_dict().items() if name in names}

    def plugin_record(self) -> dict[str, dict[str, str]]:
        """The file's name and a hash of the code, for each method in use that is not built in."""
        return {
            entry.name: {"file": source.file, "sha256": source.sha256}
            for entry in self.entries
            if (source := entry.source)
        }


_FIELDS = tuple(field.name for field in fields(Settings) if field.name not in ("arguments", "catalogue"))


def _names(catalogue: Catalogue) -> tuple[str, ...]:
    own = (argument.name for entry in catalogue.values() for argument in entry.arguments)
    return tuple(dict.fromkeys((*_FIELDS, *own)))


SETTING_NAMES = _names(_BUILT_IN)


def setting_names(arguments: Mapping[str, Any]) -> tuple[str, ...]:
    """Every method argument, with those of installed methods and of the file in `arguments["plugin"]`."""
    return _names(_catalogue(arguments))


def require_method(arguments: Mapping[str, Any]) -> None:
    """For whatever changes a model that is then used. No method suits every model, so none is a default."""
    if arguments.get("method") is None:
        raise DopeError(
            f"Name a method with method=. Choices: {', '.join(_catalogue(arguments))}. "
            "`dope-bench compare` ranks them on your model."
        )


def head_names(heads: Iterable[Head]) -> list[str]:
    return [f"L{layer}H{head}" for layer, head in heads]


def _catalogue(arguments: Mapping[str, Any]) -> Catalogue:
    return plugins.catalogue(None if (plugin := arguments.get("plugin")) is None else str(plugin))


def _refuse_clashes(entries: tuple[Entry, ...]) -> None:
    owners = dict.fromkeys(("method", "base", *_PARSERS), "dope-bench itself")
    for entry in entries:
        for name in (argument.name for argument in entry.arguments if argument.name not in _LENT):
            if name in owners:
                raise DopeError(
                    f"{name}= is an argument of both method={entry.name} and {owners[name]}. "
                    "Rename the plug-in's field."
                )
            owners[name] = f"base={entry.name}"


def _parse_own(
    name: str, value: Any, entries: tuple[Entry, ...], catalogue: Catalogue
) -> tuple[Entry, Argument, Any]:
    """By the method in use. An argument that it does not read must suit some other."""

    def owners(among: Iterable[Entry]) -> list[tuple[Entry, Argument]]:
        return [(entry, argument) for entry in among for argument in entry.arguments if argument.name == name]

    errors = []
    for entry, argument in owners(entries) or owners(catalogue.values()):
        try:
            return entry, argument, argument.parse(name, value)
        except DopeError as error:
            errors.append(error)
    raise errors[0]


def _entropy(name: str, value: Any) -> int | str:
    if value in ("full", "bands"):
        return str(value)
    if not re.fullmatch(r"-?\d+", str(value)):
        raise DopeError(
            f"Unknown entropy {value!r}. Give 'full', 'bands', or a rank such as 1, 4, 8, 16 or 32."
        )
    return parse_integer(name, value)


def _logit_scale(name: str, value: Any) -> str | float:
    if value in (rules := ("none", "logn", "yarn")):
        return str(value)
    try:
        number = parse_number(name, value, 100, 0.01)
    except DopeError as error:
        raise DopeError(f"{error} Or name a rule: {', '.join(rules)}.") from None
    return "none" if number == 1 else number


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


_PARSERS: dict[str, Parser] = {
    "train_length": parse_length,
    "target_length": parse_length,
    "noise_seed": lambda name, value: parse_integer(name, value, 0, 2**63 - 1),
    "heads": _heads,
    "criterion": one_of(*CRITERIA),
    "entropy": _entropy,
    "spectrum": one_of("raw", "normalized", "uncomp", "top"),
    "order": one_of("asc", "desc", "random"),
    "num_heads": lambda name, value: parse_integer(name, value, 0),
    "quantile": lambda name, value: parse_number(name, value, 1),
    "calibration": _calibration,
    "calibration_length": parse_length,
    "calibration_samples": lambda name, value: parse_integer(name, value, 1, 1024),
    "logit_scale": _logit_scale,
    "plugin": lambda name, value: str(value),
}
