"""All that exists only for programs written against 0.1.0 and 0.2.0, where every name was public.

A former module path imports as a stand-in, which finds each name where it lives now. Members and arguments
that a class has since lost are put back as its module loads. The package's own code uses none of this.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from dope_bench._importing import after_import

# A package of 0.2.0, a package of today, and the modules that went from one to the other ("former:present").
_MOVES = (
    ("", "", "errors:_errors registration:_registration aliases:_compat"),
    ("", "", "assets:_assets calibration:_calibration commands:_commands diagnostics:_diagnostics"),
    ("", "", "engine:_engine export:_export harness:_harness leaderboard:_leaderboard methods:_methods"),
    ("", "", "prompts:_prompts runs:_runs scoring:_scoring suites:_suites"),
    ("", "_files", "paths storage textfiles"),
    ("", "_methods", "settings"),
    ("assets", "_assets", "hub smollm2 store wheels"),
    ("calibration", "_calibration", "gram entropy selection spectra store"),
    ("commands", "_commands", "terminal check report compare flags export inspect doctor run"),
    ("diagnostics", "_diagnostics", "regions probes findings doctor inspection figures trials"),
    ("engine", "_engine", "engine schedule reuse tree memory"),
    ("engine", "_engine.attention", "encoding cache reads pages kernels onednn"),
    ("engine", "_engine.cpu", "linears widening"),
    ("engine", "_engine.decoding", "generation drafts sampling warpers requests"),
    ("engine", "_engine.model", "architecture plan:shape shipped support watching patch state"),
    ("engine", "_engine.passes", "runner prefill decode tally verify switching"),
    ("export", "_export", "checkpoint refusal rope weights"),
    ("export", "_vllm", "temporary linked"),
    ("harness", "_harness", "evaluation"),
    ("harness", "_harness.lm", "model loading arguments work serving reply_cache logs"),
    ("harness", "_harness.task", "tasks packed catalog task_replies:replies task_tokenizer:tokenizer"),
    ("harness", "_harness.text", "decoding stopping endings thinking control_tokens"),
    ("harness", "_resolving", "resolver computation fingerprint ranks checkpoints exported provenance"),
    ("harness", "_vllm", "vllm_process:process vllm_requests:requests vllm_worker:worker"),
    ("leaderboard", "_display", "layout text"),
    ("leaderboard", "_gate", "gate:checks gate_output:output"),
    ("leaderboard", "_leaderboard.output", "report plots page"),
    ("leaderboard", "_leaderboard.ranking", "stats standings verdicts boards paper"),
    ("leaderboard", "_leaderboard.views", "headings tables lengths heatmaps agreement conclusions"),
    ("methods", "_methods", "plugins method rotation"),
    ("methods", "_methods.api", "base region arguments registry"),
    ("methods", "_methods.builtin", "frequencies dca self_extend jet_long rerope string denoisers noise"),
    ("prompts", "_prompts", "calibration documents options ordering tokens"),
    ("prompts", "_prompts.micl", "manyshot math_data problems synth"),
    ("prompts", "_prompts.nih", "haystack needles generator nih:single packed"),
    ("runs", "_runs", "origin records compare results merge run replies stock labels"),
    ("scoring", "_scoring", "words affixes math"),
    ("scoring.math", "_scoring.math", "judge gold restating"),
    ("scoring.math", "_scoring.math.comparing", "algebra colons compare regions template values"),
    ("scoring.math", "_scoring.math.comparing", "reading worker pool"),
    ("scoring.math", "_scoring.math.finding", "extract reply prose"),
    ("scoring.math", "_scoring.math.text", "braces notation numerals units"),
    ("suites", "_suites", "folder"),
    ("suites", "_suites.cost", "workload speed estimate"),
    ("suites", "_suites.planning", "rows tasks race jobs plan comparison"),
    ("suites", "_suites.reading", "document arguments items suite spec backend"),
    ("suites", "_suites.running", "progress session tuning runner"),
    ("suites", "_vllm", "served"),
)
_MODULES = {
    f"{before}.{word.partition(':')[0]}".lstrip("."): f"{after}.{word.rpartition(':')[2]}".lstrip(".")
    for before, after, words in _MOVES
    for word in words.split()
}
_RUNS = "compare labels merge records results run stock"
MOVED = {
    "leaderboard.suite": "suites",
    **{f"leaderboard.{name}": f"runs.{name}" for name in _RUNS.split()},
    **{path.replace(".math", ""): path for path in _MODULES if path.startswith("scoring.math.")},
}
"""Paths of 0.1.0, and what they were in 0.2.0. A package takes its modules along."""

# Names that are not in their former module's successor, or not under that name: "module" or "module:name".
_NAMES: dict[str, dict[str, str]] = {
    "suites.backend": {
        "log": "_suites.running.loading",
        "SCRATCH": "_suites.running.loading",
        "load_model": "_suites.running.loading",
        "unserved": "_suites.planning.unserved",
    },
    "suites.runner": {"TUNING_FORMAT": "_suites.running.tuning"},
}


def install() -> None:
    """Serve the former paths, and mend each class as it loads."""
    if not any(isinstance(finder, _FormerPaths) for finder in sys.meta_path):
        sys.meta_path.insert(0, _FormerPaths())
        after_import("dope_bench.cli", lambda module: _falling_back(module, "_commands.main"))
        after_import("dope_bench.testing", lambda module: _falling_back(module, "_diagnostics.dense"))


def former_attribute(name: str) -> Any:
    """What `dope_bench.name` was, where it is no longer offered."""
    if name == "register":
        return _load("_registration").register
    if name in _MODULES:
        return _load(name)
    raise AttributeError(f"module 'dope_bench' has no attribute {name!r}")


def _load(path: str) -> Any:
    return import_module(f"dope_bench.{path}")


def _path_in_0_2(name: str) -> str | None:
    """A full module name of either release as a key of `_MODULES`, or None if there was no such module."""
    if not name.startswith("dope_bench."):
        return None
    path = name.removeprefix("dope_bench.")
    for old, new in MOVED.items():
        if f"{path}.".startswith(f"{old}."):
            path = new + path.removeprefix(old)
    return path if path in _MODULES else None


class _FormerPaths(Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if (former := _path_in_0_2(name)) is None:
            return None
        is_package = any(other.startswith(f"{former}.") for other in _MODULES)
        return ModuleSpec(name, self, loader_state=former, is_package=is_package)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        _load(_MODULES[module.__spec__.loader_state])
        module.__class__ = _StandIn


class _StandIn(ModuleType):
    """A former module. Reading, setting or deleting one of its names acts on the present one."""

    def _home(self, name: str) -> tuple[Any, str]:
        assert self.__spec__ is not None
        former = self.__spec__.loader_state
        module, _, present = _NAMES.get(former, {}).get(name, _MODULES[former]).partition(":")
        return _load(module), present or name

    def __getattr__(self, name: str) -> Any:
        if _path_in_0_2(f"{self.__name__}.{name}"):
            return import_module(f"{self.__name__}.{name}")
        if name == "__all__":
            return [own for own in dir(self) if not own.startswith("_")]
        if name == "__path__":
            raise AttributeError(name)
        return getattr(*self._home(name))

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, _StandIn) or name in vars(self):
            super().__setattr__(name, value)
        else:
            setattr(*self._home(name), value)

    def __delattr__(self, name: str) -> None:
        delattr(*self._home(name))

    def __dir__(self) -> list[str]:
        assert self.__spec__ is not None
        return [*dir(self._home("")[0]), *_NAMES.get(self.__spec__.loader_state, {})]


def _falling_back(module: Any, path: str) -> None:
    """For the two modules that are still there, and now hold one name each."""
    module.__getattr__ = lambda name: getattr(_load(path), name)
