"""Module paths of earlier releases. Each imports as the very module that took its place."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

_MATH = (
    "algebra braces colons compare extract gold judge notation numerals pool prose reading regions "
    "restating template units values worker"
)
_RUNS = "compare labels merge records results run stock"

MOVED = {
    "leaderboard.suite": "suites",
    **{f"leaderboard.{name}": f"runs.{name}" for name in _RUNS.split()},
    **{f"scoring.{name}": f"scoring.math.{name}" for name in _MATH.split()},
}
"""Old path → new path, below `dope_bench`. A package takes its modules along."""


def install() -> None:
    if not any(isinstance(finder, _Aliases) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Aliases())


class _Aliases(Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        for old, new in MOVED.items():
            if f"{name}.".startswith(prefix := f"dope_bench.{old}."):
                moved = f"dope_bench.{new}.{name[len(prefix) :]}".rstrip(".")
                return ModuleSpec(name, self, loader_state=moved) if find_spec(moved) else None
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = import_module(module.__spec__.loader_state)
