"""Make the `dope` model and our tasks known to lm-eval, without importing lm-eval for the purpose.

Each addition waits for the lm-eval module that it extends. The model follows `lm_eval.models` because
`get_model` loads the built-in models only into an empty registry: going first would hide `hf`.
"""

import functools
import inspect
import re
import sys
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import replace
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from dope_bench.files import tasks_dir

# Extend a module as soon as it is loaded, without being the one to load it.


Extension = Callable[[ModuleType], None]
_extensions: dict[str, Extension] = {}


def after_import(name: str, extend: Extension) -> None:
    """Call `extend` on the module `name`: now if it is loaded, and whenever it is imported anew."""
    _extensions[name] = extend
    if name in sys.modules:
        extend(sys.modules[name])
    if not any(isinstance(finder, _AfterImport) for finder in sys.meta_path):
        sys.meta_path.insert(0, _AfterImport())


class _AfterImport:
    """A finder that lets the others find a module of `_extensions`, and extends it once it has run."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _extensions:
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        specs = (finder.find_spec(name, path, target) for finder in later if hasattr(finder, "find_spec"))
        spec = next(filter(None, specs), None)
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def execute_and_extend(module: ModuleType) -> None:
            execute(module)
            if module.__name__ == name:  # Some loaders serve many modules.
                _extensions[name](module)

        spec.loader.exec_module = execute_and_extend  # type: ignore[method-assign]
        return spec


# Make the `dope` model and our tasks known to lm-eval, without importing lm-eval for the purpose.


MODEL = "dope_bench.harness.lm:DopeLM"
_only_ours: ContextVar[bool] = ContextVar("only_ours", default=False)
evaluated: ContextVar[Any] = ContextVar("evaluated", default=None)
"""The backend that lm-eval is evaluating, which it does not show to a task."""


def register() -> None:
    """Extend the parts of lm-eval that are loaded now, and the others when they load."""
    after_import("lm_eval.models", _add_model)
    after_import("lm_eval.tasks.manager", _add_tasks)
    after_import("lm_eval.config.evaluate_config", _skip_unused_index)
    after_import("lm_eval.evaluator", _show_backend)


def family_file(name: str) -> tuple[Path, int] | None:
    """For a name such as `nih_mixed_3k`: the YAML of one of our tasks of that family, and the length."""
    if not (found := re.fullmatch(r"([a-z_]+)_([1-9][0-9]{0,8})(k?)", name)):
        return None
    path = min(tasks_dir().glob(f"*/{found[1]}_[0-9]*.yaml"), default=None)
    return (path, int(found[2]) * (1024 if found[3] else 1)) if path else None


def at_length(entry: Any, name: str, length: int) -> Any:
    """The index entry of one of our tasks or groups under a new name, for a length that has no YAML."""
    from lm_eval.tasks._yaml_loader import load_yaml

    config, size = load_yaml(entry.yaml_path), f"{length // 1024}k" if length % 1024 == 0 else length
    if "group" in config:
        config |= {"group": name, "task": [f"{own.rpartition('_')[0]}_{size}" for own in config["task"]]}
    else:
        config |= {"task": name, "dataset_kwargs": config["dataset_kwargs"] | {"length": length}}
    # Suites go by the entry's name, so that `…_3072` and `…_3k` are one task.
    return replace(entry, name=f"{name.rpartition('_')[0]}_{size}", yaml_path=None, cfg=config)


class AnyLength(dict[str, Any]):
    """An index of tasks that also finds ours at lengths that it does not list."""

    def __missing__(self, name: str) -> Any:
        if not (found := family_file(name)) or not super().__contains__(found[0].stem):
            raise KeyError(name)
        self[name] = at_length(replace(self[found[0].stem], yaml_path=found[0]), name, found[1])
        return self[name]

    def get(self, name: Any, default: Any = None) -> Any:
        try:
            return self[name]
        except KeyError:
            return default

    def __contains__(self, name: object) -> bool:
        return self.get(name) is not None


def _add_model(_: ModuleType) -> None:
    from lm_eval.api.registry import model_registry

    if "dope" not in model_registry:  # A release that reads entry points has it already.
        model_registry.register("dope", target=MODEL)


def _add_tasks(module: ModuleType) -> None:
    """Have `TaskManager` search our folder after its own and before the user's, whose names win."""
    stock, listed = module.TaskManager.__init__, module.TaskManager.match_tasks
    if hasattr(stock, "adds_dope_tasks"):
        return
    signature = inspect.signature(stock)

    @functools.wraps(stock)
    def with_our_tasks(self: Any, *args: Any, **kwargs: Any) -> None:
        call = signature.bind(self, *args, **kwargs)
        given = call.arguments.get("include_path")
        if call.arguments.get("include_defaults", True):
            call.arguments["include_path"] = _search_path(given)
            call.arguments["include_defaults"] = not _only_ours.get()
        stock(*call.args, **call.kwargs)
        self.include_path, self._index = given, AnyLength(self._index)

    @functools.wraps(listed)
    def match_tasks(self: Any, task_list: list[str]) -> list[str]:
        return sorted({*listed(self, task_list), *(name for name in task_list if name in self._index)})

    with_our_tasks.adds_dope_tasks = True  # type: ignore[attr-defined]
    module.TaskManager.__init__, module.TaskManager.match_tasks = with_our_tasks, match_tasks


def _show_backend(module: ModuleType) -> None:
    stock = module.evaluate
    if hasattr(stock, "shows_backend"):
        return

    @functools.wraps(stock)
    def evaluate(*args: Any, **kwargs: Any) -> Any:
        token = evaluated.set(args[0] if args else kwargs.get("lm"))
        try:
            return stock(*args, **kwargs)
        finally:
            evaluated.reset(token)

    evaluate.shows_backend = True  # type: ignore[attr-defined]
    vars(module)["evaluate"] = evaluate


def _skip_unused_index(module: ModuleType) -> None:
    """Spare a command that names only our tasks the seconds it takes to index lm-eval's 14,000 files."""
    stock = module.EvaluatorConfig.process_tasks
    if hasattr(stock, "skips_unused_index"):
        return

    @functools.wraps(stock)
    def process_tasks(self: Any, *args: Any, **kwargs: Any) -> Any:
        # A user's folder could redefine one of our names as a group of lm-eval's tasks.
        token = _only_ours.set(not self.include_path and _all_ours(self.tasks))
        try:
            return stock(self, *args, **kwargs)
        finally:
            _only_ours.reset(token)

    process_tasks.skips_unused_index = True  # type: ignore[attr-defined]
    module.EvaluatorConfig.process_tasks = process_tasks


def _all_ours(tasks: Any) -> bool:
    """Each of our files is named after its task."""
    entries = [tasks] if isinstance(tasks, str) else list(tasks or ())
    if not entries or not all(isinstance(entry, str) for entry in entries):
        return False
    listed = {path.stem for path in tasks_dir().rglob("[!_]*.yaml")}
    return all(name in listed or family_file(name) for name in ",".join(entries).split(","))


def _search_path(given: Any) -> list[str | Path]:
    theirs = list(given) if isinstance(given, list | tuple) else [given] if given else []
    ours = tasks_dir()
    return [ours, *(path for path in theirs if Path(path).resolve() != ours)]
