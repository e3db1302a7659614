"""Where shipped files and the cache live."""

import os
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def _shipped(name: str) -> Path:
    """A top-level folder of the project: inside the package in a wheel, beside it in a checkout."""
    inside = _PACKAGE / f"_{name}"
    return inside if inside.is_dir() else _PACKAGE.parent / name


def tasks_dir() -> Path:
    """The lm-eval task YAML."""
    return _shipped("tasks")


def data_dir() -> Path:
    """Needles, presets and the paper's figures."""
    return _shipped("data")


def cache_dir() -> Path:
    """`DOPE_BENCH_CACHE`, or the platform's cache folder. It may not exist yet."""
    if chosen := os.environ.get("DOPE_BENCH_CACHE"):
        return Path(chosen).expanduser()
    from platformdirs import user_cache_path

    return user_cache_path("dope-bench")
