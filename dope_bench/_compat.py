"""All that exists only for programs written against 0.1.0 and 0.2.0, where every name was public.

A former module path imports as a stand-in, which finds each name where it lives now. Members and arguments
that a class has since lost are put back as its module loads. The package's own code uses none of this.
"""

import inspect
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, wraps
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from operator import attrgetter
from types import ModuleType, SimpleNamespace
from typing import Any

from dope_bench._importing import after_import

# A package of 0.2.0, a package of today, and the modules that went from one to the other ("former:present").
_MOVES = (
    ("", "", "errors:_errors registration:_registration aliases:_compat"),
    ("", "", "calibration:_calibration commands:_commands diagnostics:_diagnostics"),
    ("", "", "export:_export harness:_harness leaderboard:_leaderboard methods:_methods"),
    ("", "", "prompts:_prompts runs:_runs scoring:_scoring suites:_suites"),
    ("", "_files", "paths storage textfiles"),
    ("", "_methods", "settings"),
    ("calibration", "_calibration", "gram entropy selection spectra store"),
    ("commands", "_commands", "terminal check report compare flags export inspect doctor run"),
    ("diagnostics", "_diagnostics", "regions probes findings doctor inspection figures trials"),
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

_STANDINGS = {"Row": "_leaderboard.ranking.standings:Standing", "has_statistics": "_runs.metrics:is_share"}
# Names that are not in their former module's successor, or not under that name: "module" or "module:name".
_NAMES: dict[str, dict[str, str]] = {
    "calibration.gram": {"Site": "_calibration.gram:GramKey"},
    "export": {"export": "_export:export_model"},
    "harness.serving": dict.fromkeys(
        ("Job", "generating", "scoring_windows", "serve", "log_plan"), "_compat"
    ),
    "leaderboard.boards": _STANDINGS,
    "leaderboard.lengths": {"ABLE_FROM": "_compat"},
    "leaderboard.standings": _STANDINGS,
    "leaderboard.tables": dict.fromkeys(("as_markdown", "as_text"), "_display.layout"),
    "methods.method": {"placed": "_methods.hooks"},
    "runs.compare": {"nominal_length": "_compat"},
    "runs.records": {"runs_from_results": "_runs.results"} | dict.fromkeys(("Model", "Sample"), "_runs.run"),
    "runs.run": {"nominal_length": "_compat"},
    "suites.backend": dict.fromkeys(("SCRATCH", "load_model", "log"), "_suites.running.loading")
    | {"unserved": "_suites.planning.unserved"},
    "suites.progress": {"Work": "_suites.cost.workload:Amount"},
    "suites.runner": {"TUNING_FORMAT": "_suites.running.tuning"},
    "suites.spec": dict.fromkeys(("TaskEntry", "TaskOptions"), "_suites.reading.suite")
    | {"TASK_KEYS": "_suites.reading.items"},
}


def install() -> None:
    """Serve the former paths, and mend each class as it loads."""
    if not any(isinstance(finder, _FormerPaths) for finder in sys.meta_path):
        sys.meta_path.insert(0, _FormerPaths())
        for path, mend in _MENDS.items():
            after_import(f"dope_bench.{path}", mend)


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
        former = module.__spec__.loader_state
        if module.__name__ != f"dope_bench.{former}":
            sys.modules[module.__name__] = _load(former)
            return
        _load(_MODULES[former])
        vars(module)["_overwritten"] = defaultdict(list)
        module.__class__ = _StandIn


class _StandIn(ModuleType):
    """A former module. Reading or setting one of its names acts on the present one.

    A mock ends its patch by deleting the name, so deleting one that was set brings its old value back.
    """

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
            if hasattr(*(home := self._home(name))):
                self._overwritten[name].append(getattr(*home))
            setattr(*home, value)

    def __delattr__(self, name: str) -> None:
        if earlier := self._overwritten[name]:
            setattr(*self._home(name), earlier.pop())
        else:
            delattr(*self._home(name))

    def __dir__(self) -> list[str]:
        assert self.__spec__ is not None
        return [*dir(self._home("")[0]), *_NAMES.get(self.__spec__.loader_state, {})]


# Functions and classes that have no successor.

ABLE_FROM = 0.5


def nominal_length(task: str) -> int:
    return _load("_kinds").kind_of(task).length(task)


@dataclass(frozen=True)
class Job:
    """Has all that `serve` reads of a `Work`."""

    request: Any
    target: Any
    tokens: Sequence[Any]
    details: str | None = ""
    overruns: bool = False
    kind: str | None = None
    restore: Callable[[Any], Any] = lambda stored: stored


def serve(kind: str, jobs: list[Job], methods: Any, compute: Any, hook: Any, model: Any) -> list[Any]:
    works = [replace(job, kind=job.kind or kind) for job in jobs]
    return _load("_harness.lm.serving").serve(works, methods, compute, hook, model)


def log_plan(jobs: list[Job], train_length: int, shape: Any) -> None:
    _load("_harness.lm.serving").log_plan(jobs, train_length, shape)


def generating(engine: Any, generations: list[Any], text: Callable[[int, list[int]], str]) -> Any:
    parts = [[one] for one in generations]
    return _load("_harness.lm.serving").computing(engine, parts, lambda index, own: text(index, own[0]))


def scoring_windows(engine: Any, windows: list[list[Any]], combine: Callable[[list[Any]], Any]) -> Any:
    return _load("_harness.lm.serving").computing(engine, windows, lambda _, own: combine(own))


# What is put back on a present module, or on its classes, as it loads.

_MENDS: dict[str, Callable[[Any], None]] = {}


def _mends(path: str) -> Callable[[Callable[[Any], None]], None]:
    return partial(_MENDS.__setitem__, path)


def _accept(owner: Any, name: str, former: str, present: str | None = None) -> None:
    """Give a function a last, optional argument `former`. It is passed on as `present`, or else ignored."""
    stock = getattr(owner, name)
    own = inspect.signature(stock)
    extra = inspect.Parameter(former, inspect.Parameter.POSITIONAL_OR_KEYWORD, default=None)

    @wraps(stock)
    def accepting(*args: Any, **kwargs: Any) -> Any:
        if (value := kwargs.pop(former, None)) is not None and present:
            kwargs[present] = value
        return stock(*args[: len(own.parameters)], **kwargs)

    accepting.__signature__ = own.replace(parameters=[*own.parameters.values(), extra])  # type: ignore[attr-defined]
    setattr(owner, name, accepting)


def _alias(owner: type, former: str, present: str) -> None:
    setattr(owner, former, property(attrgetter(present), lambda self, value: setattr(self, present, value)))


@_mends("cli")
def _(module: Any) -> None:
    module.__getattr__ = partial(getattr, _load("_commands.main"))


@_mends("testing")
def _(module: Any) -> None:
    module.__getattr__ = partial(getattr, _load("_diagnostics.dense"))


@_mends("_methods.builtin.frequencies")
def _(module: Any) -> None:
    rules = {name: getattr(module, name) for name in ("dynamic_ntk", "ntk_by_parts", "yarn")}
    module.SCALINGS = {"rope": module.unscaled, "pi": module.interpolate, "dca": module.unscaled} | rules


@_mends("_methods.builtin.dca")
def _(module: Any) -> None:
    def key_ranges(self: Any, index: int) -> list[tuple[int, int]]:
        own = index - index % self.period
        previous = max(own - self.period, 0)
        return [(own, own + self.period), (previous, own), (0, previous)]

    module.DualChunk.key_ranges = key_ranges


@_mends("_methods.method")
def _(module: Any) -> None:
    chunks = _load("_methods.builtin.dca").DualChunk
    module.Method.dca = property(lambda self: self.resolved if isinstance(self.resolved, chunks) else None)
    _accept(module.Method, "__init__", "dca", "rule")


@_mends("_harness.lm.work")
def _(module: Any) -> None:
    module.Work.job = lambda self, target: replace(self, target=target)


@_mends("_runs.run")
def _(module: Any) -> None:
    module.Run.is_packed = property(attrgetter("kind.pooled"))


@_mends("_leaderboard.ranking.standings")
def _(module: Any) -> None:
    _alias(module.Board, "likelihood", "second")
    _accept(module.Board, "__init__", "likelihood", "second")


@_mends("_suites.reading.spec")
def _(module: Any) -> None:
    module.ENTRY_KEYS = (*module.items.ITEM_KEYS, *_load("_methods.settings").SETTING_NAMES)


@_mends("_suites.planning.tasks")
def _(module: Any) -> None:
    module.Tasks.kind = module.Tasks.calibration_source
    module.Tasks.is_packed = lambda self, name: self.is_ours(name) and self.kind_of(name).pooled


@_mends("_suites.cost.workload")
def _(module: Any) -> None:
    def of(requests: list[Any], tokens: Any, shape: Any, thinking: int = 0) -> Any:
        prompts = module.counted(requests, tokens, exact=False)
        return module.Workload.of(prompts, SimpleNamespace(budget=thinking)).amount(shape)

    module.Amount.of = staticmethod(of)


@_mends("_suites.cost.estimate")
def _(module: Any) -> None:
    module.Estimate.computed = lambda self: [call.batch for call in self._computing]


@_mends("_suites.running.session")
def _(module: Any) -> None:
    session = module.Session
    session.kin, session.score_kin, session.likelihood = session.groups, session.score_group, session.trial
