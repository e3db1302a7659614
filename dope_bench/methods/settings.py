"""`Settings`: the method arguments of `--model_args`, as the user asked for them."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_type_hints

from pydantic import AfterValidator, Field, PlainValidator

from dope_bench.arguments import Count, Length, Number, Seed, parse, word_or
from dope_bench.errors import DopeError, unknown
from dope_bench.methods.base import Head
from dope_bench.methods.registry import REGISTERED, Catalogue, Entry, catalogue

_BUILT_IN = {name: entry for name, entry in REGISTERED.items() if entry.source is None}
METHODS = tuple(_BUILT_IN)
BASES = tuple(name for name in METHODS if not _BUILT_IN[name].denoises)
DENOISERS = tuple(name for name in METHODS if _BUILT_IN[name].denoises)
STAGES = ("pre_ntk", "post_ntk", "post_rope")
CRITERIA = tuple(f"{stage}_{side}" for stage in STAGES for side in ("query", "key", "both"))
CALIBRATION_SOURCES = ("auto", "nih", "math", "synth")
_SHARED = ("train_length", "target_length", "noise_seed")
"""A method's field of one of these names is given that setting."""
_ALWAYS_STORED = {"chunk_size": None, "local_window": None, "bands": "low", "noise": "multiply", "sigma": 1.0}
"""Arguments of single methods that the format of `config.dope` has under every method."""


class InvalidCombination(DopeError):
    """spectrum=top with entropy=1 scores every head 0. Grids skip it."""


def head_names(heads: Iterable[Head]) -> list[str]:
    return [f"L{layer}H{head}" for layer, head in heads]


def _heads(value: Any) -> tuple[Head, ...]:
    """From `L5H11+L1H2`, or a list of such names or of (layer, head) pairs."""
    heads: list[Head] = []
    for item in value if isinstance(value, list | tuple) and value else str(value).split("+"):
        text = f"L{item[0]}H{item[1]}" if isinstance(item, list | tuple) and len(item) == 2 else str(item)
        if not (match := re.fullmatch(r"L(\d+)H(\d+)", text.strip(), re.IGNORECASE)):
            raise DopeError(f"heads: {text!r} is not a head. Write heads=L5H11+L1H2, counting from 0.")
        if (head := (int(match[1]), int(match[2]))) in heads:
            raise DopeError(f"heads names {text} twice. Name each head once.")
        heads.append(head)
    return tuple(heads)


def _calibration(value: str) -> str:
    if value in CALIBRATION_SOURCES:
        return value
    if not (path := Path(value).expanduser()).is_file():
        raise DopeError(f"{unknown('calibration', value, CALIBRATION_SOURCES)} No file has that path either.")
    return str(path)


@dataclass(frozen=True)
class Settings:
    """What the user asked for. `Method` is what that comes to for one model and target length."""

    method: str = "dope_all"
    base: str = "dynamic_ntk"
    train_length: Length | None = None
    target_length: Length | None = None
    noise_seed: Seed = 42
    heads: Annotated[tuple[Head, ...] | None, PlainValidator(_heads)] = None
    criterion: str = "post_ntk_query"
    entropy: Annotated[int | str, word_or(Count, "full", "bands")] = 1
    spectrum: Literal["raw", "normalized", "uncomp", "top"] = "raw"
    order: Literal["asc", "desc", "random"] = "asc"
    num_heads: Annotated[int, Field(ge=0)] = 5
    quantile: Annotated[Number, Field(ge=0, le=1)] | None = None
    calibration: Annotated[str, AfterValidator(_calibration)] = "auto"
    calibration_length: Length | None = None
    calibration_samples: Annotated[int, Field(ge=1, le=1024)] = 1
    logit_scale: Annotated[
        str | float,
        word_or(Annotated[Number, Field(ge=0.01, le=100)], "none", "logn", "yarn"),
        AfterValidator(lambda scale: "none" if scale == 1 else scale),
    ] = "none"
    plugin: str | None = None
    arguments: tuple[tuple[str, Any], ...] = ()
    """The methods' own arguments, where they are not at their defaults."""
    catalogue: Catalogue | None = field(default=None, compare=False, repr=False)
    """The methods on offer when this was parsed, so that editing a plug-in cannot change a run midway."""

    @classmethod
    def parse(cls, arguments: Mapping[str, Any]) -> Self:
        """Check and convert arguments. `None` stands for the default. Runs the file that `plugin` names."""
        methods = catalogue(arguments.get("plugin"))
        if strange := arguments.keys() - (known := _names(methods)):
            raise unknown("argument", min(strange, key=str), known)
        # Values are read from their text, so that 2, 2.0, "2" and NumPy's 2 all give the same cache key.
        given = {name: v if name == "heads" else str(v) for name, v in arguments.items() if v is not None}
        if "quantile" in given and "num_heads" in given:
            raise DopeError("num_heads and quantile both say how many heads to choose. Give only one.")
        bases = [name for name, entry in methods.items() if not entry.denoises]
        choices = {"method": methods, "base": bases, "criterion": CRITERIA}
        kinds = _KINDS | {name: Literal[tuple(names)] for name, names in choices.items()}
        values = {name: parse(kinds[name], value, name) for name, value in given.items() if name in kinds}
        entries = cls(**values, catalogue=methods).entries
        _refuse_shared_names(entries)
        own = []
        for name in sorted(given.keys() - kinds.keys()):
            value, default = _parse_own(name, given[name], entries, methods)
            if value != default:
                own.append((name, value))
        settings = cls(**values, arguments=tuple(own), catalogue=methods)
        if settings.calibrates and (settings.spectrum, settings.entropy) == ("top", 1):
            raise InvalidCombination(
                "spectrum=top with entropy=1 scores every head 0. Give a higher entropy."
            )
        return settings

    @property
    def entries(self) -> tuple[Entry, ...]:
        """The scaling, and then the denoiser if there is one."""
        methods = self.catalogue or catalogue(self.plugin)
        entry = methods[self.method]
        return (methods[self.base], entry) if entry.denoises else (entry,)

    @property
    def is_dope(self) -> bool:
        return self.entries[-1].denoises

    @property
    def scaling(self) -> str:
        """The method that sets the positions: `base` under a DoPE method, else `method`."""
        return self.entries[0].name

    @property
    def calibrates(self) -> bool:
        return self.is_dope and self.heads is None and self.order != "random"

    @property
    def own_arguments(self) -> dict[str, Any]:
        """Every argument of the scaling and the denoiser in use."""
        given = dict(self.arguments) | {name: getattr(self, name) for name in _SHARED}
        return {a.name: given.get(a.name, a.default) for entry in self.entries for a in entry.arguments}

    def as_dict(self) -> dict[str, Any]:
        """Every setting, in the stored order and in a form that `parse` and JSON both take."""
        values = dict.fromkeys(("method", "base", "train_length", "target_length")) | _ALWAYS_STORED
        values |= {name: getattr(self, name) for name in _KINDS} | dict(self.arguments) | self.own_arguments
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
            "plugin": self.plugin and any(entry.name not in REGISTERED for entry in self.entries),
            "noise_seed": chooses and self.order == "random",
            "heads": self.is_dope and not chooses,
            "order num_heads quantile": chooses,
            "criterion entropy spectrum calibration calibration_length calibration_samples": self.calibrates,
        }
        names = {name for group, used in read.items() if used for name in group.split()}
        names.update(self.own_arguments)
        return {name: value for name, value in self.as_dict().items() if name in names}

    def plugin_record(self) -> dict[str, dict[str, str]]:
        """The file's name and a hash of the code, for each method in use that is not built in."""
        return {e.name: {"file": e.source.file, "sha256": e.source.sha256} for e in self.entries if e.source}


_KINDS = get_type_hints(Settings, include_extras=True)
del _KINDS["arguments"], _KINDS["catalogue"]


def _names(methods: Catalogue) -> tuple[str, ...]:
    own = (argument.name for entry in methods.values() for argument in entry.arguments)
    return tuple(dict.fromkeys((*_KINDS, *own)))


SETTING_NAMES = _names(_BUILT_IN)


def setting_names(arguments: Mapping[str, Any]) -> tuple[str, ...]:
    """Every method argument, with those of installed methods and of the file in `arguments["plugin"]`."""
    return _names(catalogue(arguments.get("plugin")))


def require_method(arguments: Mapping[str, Any]) -> None:
    """No method suits every model, so a model that is to be used gets none by default."""
    if arguments.get("method") is None:
        raise DopeError(
            f"Name a method with method=. Choices: {', '.join(catalogue(arguments.get('plugin')))}. "
            "`dope-bench compare` ranks them on your model."
        )


def _refuse_shared_names(entries: tuple[Entry, ...]) -> None:
    owners = dict.fromkeys(_KINDS, "dope-bench itself")
    for entry in entries:
        for name in (argument.name for argument in entry.arguments if argument.name not in _SHARED):
            if name in owners:
                both = f"method={entry.name} and {owners[name]}"
                raise DopeError(f"{name}= is an argument of both {both}. Rename the plug-in's field.")
            owners[name] = f"base={entry.name}"


def _parse_own(name: str, text: str, entries: tuple[Entry, ...], methods: Catalogue) -> tuple[Any, Any]:
    """A method's own argument, and its default. One that no method in use reads must suit some other."""
    owners = [a for entry in entries for a in entry.arguments if a.name == name]
    *others, last = owners or [a for entry in methods.values() for a in entry.arguments if a.name == name]
    for argument in others:
        with suppress(DopeError):
            return parse(argument.kind, text, name), argument.default
    return parse(last.kind, text, name), last.default
