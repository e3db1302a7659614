"""Short names for models and methods, with no machine paths or secrets in them."""

import json
import re
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import PureWindowsPath
from typing import Any

from dope_bench.arguments import short_length
from dope_bench.methods.registry import REGISTERED
from dope_bench.methods.settings import METHODS, Settings

PATH_SETTINGS = ("calibration", "plugin")
HEAD_SETTINGS = frozenset(
    {"heads", "order", "num_heads", "quantile", "criterion", "entropy", "spectrum"}
    | {"calibration", "calibration_length", "calibration_samples"}
)
"""Those that only say which heads a denoiser takes."""
DEFAULTS = Settings(catalogue={name: REGISTERED[name] for name in METHODS})
"""Settings that know the built-in methods alone. Any others would import the installed plug-ins."""

_HUB_ID = re.compile(r"[\w][\w.-]*(/[\w][\w.-]*)?")
_HUB_CACHE = re.compile(r"models--([^/\\]+?)--([^/\\]+)[/\\]snapshots[/\\]")
# Where one was run from, or as whom, says nothing about its replies.
_PRIVATE = re.compile(
    r"(^|_)(key|auth|secret|password|credentials?|headers?|url|proxies|cert\w*)($|_)|^(hf_)?token$"
)

_SPELLINGS: dict[str, Callable[[Any], str]] = {
    "base": lambda value: f"on {value}",
    "criterion": str,
    "entropy": lambda value: {"full": "full entropy", "bands": "band entropy"}.get(value, f"r={value}"),
    "num_heads": lambda value: f"{value} head{'' if value == 1 else 's'}",
    "order": lambda value: "random heads" if value == "random" else value,
    "heads": str,
    "target_length": lambda value: f"T={short_length(value)}",
    "train_length": lambda value: f"L={short_length(value)}",
    "calibration_length": lambda value: f"calibrated at {short_length(value)}",
    "calibration": lambda value: f"calibrated on {value}",
}


def model_name(source: str) -> str:
    """A Hub id as it is; of a local path, only the last part."""
    if cached := _HUB_CACHE.search(source):
        return f"{cached[1]}/{cached[2]}"
    return source if _HUB_ID.fullmatch(source) else PureWindowsPath(source).name or "model"


def public(value: Any) -> Any:
    """`value` as plain JSON, with each path cut to its last part and credentials left out."""
    if isinstance(value, Mapping):
        return {str(key): public(item) for key, item in value.items() if not _PRIVATE.search(str(key))}
    if isinstance(value, list | tuple):
        return [public(item) for item in value]
    if value is None or isinstance(value, int | float):
        return value
    # A Windows path splits at both kinds of slash.
    return PureWindowsPath(str(value)).name if re.search(r"[/\\]", str(value)) else str(value)


def public_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as a run stores them. Only paths are cut: a plug-in's fields may have any name or value."""
    plain = json.loads(json.dumps(dict(settings), default=str))
    return {name: public(value) if name in PATH_SETTINGS else value for name, value in plain.items()}


def changed_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are not at their default. A plug-in's defaults are in its code, so all its fields count."""
    defaults = DEFAULTS.as_dict()
    if settings.get("method", DEFAULTS.method) not in METHODS:
        defaults |= dict.fromkeys(("bands", "noise", "sigma"))  # a plug-in may have fields of these names
    return {k: v for k, v in settings.items() if k != "method" and v not in (defaults.get(k), None)}


def label_for(settings: Mapping[str, Any]) -> str:
    """The method and its non-default settings, as in `dope_all (post_ntk_key, r=8, 1 head, desc)`."""
    changed = {k: v for k, v in changed_settings(public_settings(settings)).items() if k != "plugin"}
    names = [name for name in _SPELLINGS if name in changed] + sorted(changed.keys() - _SPELLINGS.keys())
    parts = [_SPELLINGS[n](changed[n]) if n in _SPELLINGS else f"{n}={changed[n]}" for n in names]
    return with_details(settings.get("method", Settings.method), parts)


def with_details(name: str, parts: list[str]) -> str:
    """`name (a, b)`, or just the name."""
    return f"{name} ({', '.join(parts)})" if parts else name


def unique(name: str, seen: Counter[str], joint: str = ".") -> str:
    """`name`, with a number from its second use on."""
    seen[name] += 1
    return f"{name}{joint}{seen[name]}" if seen[name] > 1 else name


def slug(text: str) -> str:
    """`text` as a file name that every system accepts."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", text).strip("-")[:80] or "run"
