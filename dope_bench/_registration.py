"""Make the `dope` model and our tasks known to lm-eval, without importing lm-eval for the purpose.

Each addition waits for the lm-eval module that it extends. The model follows `lm_eval.models` because
`get_model` loads the built-in models only into an empty registry: going first would hide `hf`.
"""

import functools
import inspect
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType
from typing import Any

from dope_bench._files.paths import tasks_dir
from dope_bench._importing import after_import

MODEL = "dope_bench._harness.lm.model:DopeLM"
_only_ours: ContextVar[bool] = ContextVar("only_ours", default=False)


def register() -> None:
    """Extend the parts of lm-eval that are loaded now, and the others when they load."""
    after_import("lm_eval.models", _add_model)
    after_import("lm_eval.tasks.manager", _add_tasks)
    after_import("lm_eval.config.evaluate_config", _skip_unused_index)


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
