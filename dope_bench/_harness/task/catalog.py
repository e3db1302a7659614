"""lm-eval's index of tasks, and tasks built from its entries with no `simple_evaluate` around them."""

from pathlib import Path
from typing import Any

from lm_eval.api.task import Task
from lm_eval.defaults import DEFAULT_OTHER_SEED
from lm_eval.tasks import TaskManager
from lm_eval.tasks._factory import GROUP_FIELD_NAMES, TaskFactory
from lm_eval.tasks._index import Entry
from lm_eval.tasks._yaml_loader import load_yaml

from dope_bench._errors import DopeError
from dope_bench._registration import at_length as at_length


def index_of(folder: Path) -> dict[str, Entry]:
    """The tasks, groups and tags that the YAML below `folder` defines."""
    if not folder.is_dir():
        raise DopeError(f"The task folder {folder} does not exist (looking from {Path.cwd()}).")
    return TaskManager(include_path=folder, include_defaults=False).task_index


def stock_index() -> dict[str, Entry]:
    """lm-eval's own. This takes seconds."""
    return dict(TaskManager().task_index)


def members_of(entry: Entry) -> list[str] | None:
    """The names in a group or under a tag; None for a task."""
    if entry.kind.name == "TAG":
        return sorted(entry.tags)
    if entry.kind.name != "GROUP":
        return None
    members = entry.cfg["task"]
    if not all(isinstance(name, str) for name in members) or entry.cfg.keys() - GROUP_FIELD_NAMES - {
        "include"
    }:
        raise DopeError(f"The group {entry.name} changes its tasks' settings. Name the tasks themselves.")
    return list(members)


def builder_of(entry: Entry) -> Any:
    """The class that builds the prompts of one of our tasks."""
    return (load_yaml(entry.yaml_path) if entry.yaml_path else entry.cfg)["class"].builder_class


def build_task(entry: Entry, metadata: dict[str, Any]) -> Task:
    """The task, with its data loaded."""
    try:
        task = TaskFactory(meta=metadata).build(entry, registry={})
    except OSError as error:  # what `datasets` raises for a missing file or Hub
        raise DopeError(f"Could not load the task's data: {error}") from error
    if task.get_config("num_fewshot") is None:
        task.set_config("num_fewshot", 0)
    return task


def rewound(task: Task) -> Task:
    """`task`, about to draw the few-shot examples that `simple_evaluate` would."""
    task.set_fewshot_seed(seed=DEFAULT_OTHER_SEED)
    return task
