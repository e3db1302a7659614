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

evaluated: ContextVar[Any] = ContextVar("evaluated", default=None)
"""The backend that lm-eval is evaluating, which it does not show to a task."""
_only_ours: ContextVar[bool] = ContextVar("only_ours", default=False)


def register() -> None:
    """Extend the parts of lm-eval that are loaded now, and the others when they load."""
    for name, extend in _EXTENSIONS.items():
        if name in sys.modules:
            extend(sys.modules[name])
    if not any(isinstance(finder, _AfterImport) for finder in sys.meta_path):
        sys.meta_path.insert(0, _AfterImport())


def wrap(owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
    """From now on, a library's function `owner.name(...)` is `wrapper(the function, ...)`. Done only once."""
    stock = getattr(owner, name)

    @functools.wraps(stock)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return wrapper(stock, *args, **kwargs)

    if not hasattr(stock, "wrapped_by_dope_bench"):
        vars(wrapped)["wrapped_by_dope_bench"] = True
        setattr(owner, name, wrapped)


def family_file(name: str) -> tuple[Path, int] | None:
    """For a name such as `nih_mixed_3k`: the YAML of one of our tasks of that family, and the length."""
    if not (found := re.fullmatch(r"([a-z_]+)_([1-9][0-9]{0,8})(k?)", name)):
        return None
    path = min(tasks_dir().glob(f"*/{found[1]}_[0-9]*.yaml"), default=None)
    return (path, int(found[2]) * (1024 if found[3] else 1)) if path else None


class _AfterImport:
    """A finder that lets the others find a module of `_EXTENSIONS`, and extends it once it has run."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if name not in _EXTENSIONS:
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        specs = (finder.find_spec(name, path, target) for finder in later if hasattr(finder, "find_spec"))
        if (spec := next(filter(None, specs), None)) and spec.loader:
            wrap(spec.loader, "exec_module", _execute_and_extend)
        return spec


def _execute_and_extend(stock: Callable[..., None], module: ModuleType) -> None:
    stock(module)
    if module.__name__ in _EXTENSIONS:  # Some loaders serve many modules.
        _EXTENSIONS[module.__name__](module)


class _AnyLength(dict[str, Any]):
    """An index of tasks that also finds our tasks and groups at lengths that have no YAML."""

    def __missing__(self, name: str) -> Any:
        from lm_eval.tasks._yaml_loader import load_yaml

        if not (found := family_file(name)) or not super().__contains__(found[0].stem):
            raise KeyError(name)
        from dope_bench.arguments import short_length  # Not at the top, as it loads pydantic.

        path, length = found
        config, size = load_yaml(path), short_length(length)
        if "group" in config:
            config |= {"group": name, "task": [f"{own.rpartition('_')[0]}_{size}" for own in config["task"]]}
        else:
            config |= {"task": name, "dataset_kwargs": config["dataset_kwargs"] | {"length": length}}
        # Suites go by the entry's name, so that `…_3072` and `…_3k` are one task.
        entry = replace(self[path.stem], name=f"{name.rpartition('_')[0]}_{size}", yaml_path=None, cfg=config)
        return self.setdefault(name, entry)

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
        model_registry.register("dope", target="dope_bench.harness.lm:DopeLM")


def _add_tasks(module: ModuleType) -> None:
    wrap(module.TaskManager, "__init__", _search_our_folder)
    wrap(module.TaskManager, "match_tasks", _match_any_length)


def _search_our_folder(stock: Callable[..., None], manager: Any, *args: Any, **kwargs: Any) -> None:
    """Ours comes after lm-eval's own and before the user's, whose names win."""
    call = inspect.signature(stock).bind(manager, *args, **kwargs)
    given, ours = call.arguments.get("include_path"), tasks_dir()
    if call.arguments.get("include_defaults", True):
        theirs = given if isinstance(given, list | tuple) else [given] if given else []
        call.arguments["include_path"] = [ours, *(path for path in theirs if Path(path).resolve() != ours)]
        call.arguments["include_defaults"] = not _only_ours.get()
    stock(*call.args, **call.kwargs)
    manager.include_path, manager._index = given, _AnyLength(manager._index)


def _match_any_length(stock: Callable[..., list[str]], manager: Any, task_list: list[str]) -> list[str]:
    return sorted({*stock(manager, task_list), *(name for name in task_list if name in manager._index)})


def _skip_unused_index(stock: Callable[..., Any], config: Any, *args: Any, **kwargs: Any) -> Any:
    """Spare a command that names only our tasks the seconds it takes to index lm-eval's 14,000 files."""
    entries = [config.tasks] if isinstance(config.tasks, str) else config.tasks or [""]
    listed = {path.stem for path in tasks_dir().rglob("[!_]*.yaml")}
    ours = all(name in listed or family_file(name) for name in ",".join(map(str, entries)).split(","))
    # A user's folder could redefine one of our names as a group of lm-eval's tasks.
    token = _only_ours.set(ours and not config.include_path)
    try:
        return stock(config, *args, **kwargs)
    finally:
        _only_ours.reset(token)


def _note_backend(stock: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    token = evaluated.set(args[0] if args else kwargs.get("lm"))
    try:
        return stock(*args, **kwargs)
    finally:
        evaluated.reset(token)


_EXTENSIONS: dict[str, Callable[[ModuleType], None]] = {
    "lm_eval.models": _add_model,
    "lm_eval.tasks.manager": _add_tasks,
    "lm_eval.config.evaluate_config": lambda own: wrap(
        own.EvaluatorConfig, "process_tasks", _skip_unused_index
    ),
    "lm_eval.evaluator": lambda own: wrap(own, "evaluate", _note_backend),
}
