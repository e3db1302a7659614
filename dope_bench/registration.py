"""Make the `dope` model and our tasks known to lm-eval, without importing lm-eval for the purpose.

Each addition waits for the lm-eval module that it extends. The model follows `lm_eval.models` because
`get_model` loads the built-in models only into an empty registry: going first would hide `hf`.
"""

import functools
import inspect
import sys
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from dope_bench.paths import tasks_dir

MODEL = "dope_bench.harness.model:DopeLM"
_only_ours: ContextVar[bool] = ContextVar("only_ours", default=False)


def register() -> None:
    """Extend the parts of lm-eval that are loaded now, and the others when they load."""
    for name, extend in _EXTENSIONS.items():
        if name in sys.modules:
            extend(sys.modules[name])
    if not any(isinstance(finder, _AfterImport) for finder in sys.meta_path):
        sys.meta_path.insert(0, _AfterImport())


def _add_model(_: ModuleType) -> None:
    from lm_eval.api.registry import model_registry

    if "dope" not in model_registry:  # A release that reads entry points has it already.
        model_registry.register("dope", target=MODEL)


def _add_tasks(module: ModuleType) -> None:
    """Have `TaskManager` search our folder after its own and before the user's, whose names win."""
    stock = module.TaskManager.__init__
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
        self.include_path = given

    with_our_tasks.adds_dope_tasks = True  # type: ignore[attr-defined]
    module.TaskManager.__init__ = with_our_tasks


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
    return set(",".join(entries).split(",")) <= {path.stem for path in tasks_dir().rglob("[!_]*.yaml")}


def _search_path(given: Any) -> list[str | Path]:
    theirs = list(given) if isinstance(given, list | tuple) else [given] if given else []
    ours = tasks_dir()
    return [ours, *(path for path in theirs if Path(path).resolve() != ours)]


_EXTENSIONS: dict[str, Callable[[ModuleType], None]] = {
    "lm_eval.models": _add_model,
    "lm_eval.tasks.manager": _add_tasks,
    "lm_eval.config.evaluate_config": _skip_unused_index,
}


class _AfterImport:
    """A finder that lets the others find a module of `_EXTENSIONS`, and extends it once it has run."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _EXTENSIONS:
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
                _EXTENSIONS[name](module)

        spec.loader.exec_module = execute_and_extend  # type: ignore[method-assign]
        return spec
