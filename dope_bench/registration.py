"""Make the `dope` model and our tasks known to lm-eval, without importing lm-eval for the purpose.

Each addition waits for the lm-eval module that it extends. The model follows `lm_eval.models` because
`get_model` loads the built-in models only into an empty registry: going first would hide `hf`.
"""

import functools
import inspect
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from dope_bench.paths import tasks_dir

MODEL = "dope_bench.harness.model:DopeLM"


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
        stock(*call.args, **call.kwargs)
        self.include_path = given

    with_our_tasks.adds_dope_tasks = True  # type: ignore[attr-defined]
    module.TaskManager.__init__ = with_our_tasks


def _search_path(given: Any) -> list[str | Path]:
    theirs = list(given) if isinstance(given, list | tuple) else [given] if given else []
    ours = tasks_dir()
    return [ours, *(path for path in theirs if Path(path).resolve() != ours)]


_EXTENSIONS: dict[str, Callable[[ModuleType], None]] = {
    "lm_eval.models": _add_model,
    "lm_eval.tasks.manager": _add_tasks,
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
