"""The items of a suite file's lists: tasks, methods and the plug-ins that they name."""

import logging
from collections.abc import Iterable
from itertools import product
from pathlib import Path
from typing import Any

from dope_bench._methods.settings import setting_names
from dope_bench._suites.reading.arguments import parse_pairs, unquoted
from dope_bench._suites.reading.document import Node, blamed_on, plain_key
from dope_bench._suites.reading.suite import MethodEntry, TaskEntry, TaskOptions, Tuning

log = logging.getLogger(__name__)

TASK_KEYS = ("task", "limit", "gen_kwargs", "metadata")
ITEM_KEYS = ("label", "control", "tune", "tasks")
TUNE_KEYS = ("prefills", "tasks", "also_try", "finalists", "keep_heads")


class Vocabulary:
    """The names of settings: ours, and those of each plug-in that has been named so far."""

    def __init__(self) -> None:
        self.plugins: list[str] = []
        self.names = {plain_key(name): name for name in setting_names({})}

    def learn(self, plugin: Any, node: Node | None = None) -> str | None:
        """Run a plug-in, and return its path. One that `node` names is found from the suite's folder."""
        if plugin is None or str(plugin).lower() == "none":
            return None
        path = str(node.path.parent / Path(str(plugin)).expanduser() if node else plugin)
        if path not in self.plugins:
            if node and Path(path).is_file():
                log.info("%s names the plug-in %s. Running it as Python code.", node.where, path)
            with blamed_on(node.where if node else "--model_args"):
                self.names = {plain_key(name): name for name in setting_names({"plugin": path})} | self.names
            self.plugins.append(path)
        return path

    def settings_in(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return {self.names[key]: value for key, value in arguments.items() if key in self.names}

    def others_in(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in arguments.items() if key not in self.names}


def stated(keys: dict[str, Node]) -> dict[str, Node]:
    return {name: node for name, node in keys.items() if not node.is_blank}


def flag(keys: dict[str, Node], name: str, default: bool) -> bool:
    return keys[name].flag(name) if name in keys else default


def pairs(keys: dict[str, Node], name: str) -> dict[str, Any]:
    """A mapping, which may also be written as on the command line: `a=1,b=2`."""
    if name not in keys:
        return {}
    node = keys[name]
    if node.is_mapping:
        return dict(unquoted(node.value()))
    text = node.text(f"{name}, unless it is `key: value` lines,")
    with blamed_on(node.where):
        return parse_pairs([text], name)


def task_options(keys: dict[str, Node]) -> TaskOptions:
    limit = keys["limit"].count("limit") if "limit" in keys else None
    return TaskOptions(limit, pairs(keys, "gen_kwargs"), pairs(keys, "metadata"))


def task_entries(keys: dict[str, Node]) -> tuple[TaskEntry, ...]:
    """What stands under `tasks:`, if that is among `keys`."""
    entries = []
    for item in keys["tasks"].items() if "tasks" in keys else ():
        own = stated(item.mapping("a task", TASK_KEYS)) if item.is_mapping else {"task": item}
        if "task" not in own:
            raise item.error("This item needs `task:`, the name of a task.")
        for names in own["task"].items():
            for name in filter(None, map(str.strip, names.text("A task's name").split(","))):
                entries.append(TaskEntry(name, names.where, task_options(own)))
    return tuple(entries)


def method_entry(node: Node, control: bool, vocabulary: Vocabulary) -> MethodEntry:
    grid, keys = _settings(node, "a method", vocabulary, ITEM_KEYS)
    detailed = "tune" in keys and keys["tune"].is_mapping
    return MethodEntry(
        grid=grid,
        where=node.where,
        label=keys["label"].text("label") if "label" in keys else None,
        control=flag(keys, "control", control),
        tune=detailed or flag(keys, "tune", False),
        tasks=task_entries(keys),
        tuning=_tuning(keys["tune"], vocabulary) if detailed else Tuning(),
    )


def _settings(
    node: Node, what: str, vocabulary: Vocabulary, others: Iterable[str] = ()
) -> tuple[dict[str, list[Any]], dict[str, Node]]:
    """The values of each setting in an item, and the item's keys."""
    if node.is_mapping:
        keys = stated(node.mapping(what))
        for name, values in keys.items():
            if not values.items():
                raise values.error(f"{name} is an empty list.")
        named = keys["plugin"].items() if "plugin" in keys else []
        plugins = [vocabulary.learn(item.value(), item) for item in named]
        node.mapping(what, (*others, *vocabulary.names))
        grid = {name: [item.value() for item in keys[name].items()] for name in keys if name not in others}
    else:
        text, keys = node.text(f"{what.capitalize()}, unless it is `key: value` lines,"), {}
        with blamed_on(node.where):
            given = parse_pairs([text], what) if "=" in text else {"method": text}
        plugins = [vocabulary.learn(given["plugin"], node)] if "plugin" in given else []
        grid = {name: [value] for name, value in given.items()}
    grid |= {"plugin": plugins} if plugins else {}
    return {vocabulary.names.get(name, name): values for name, values in grid.items()}, keys


def _tuning(node: Node, vocabulary: Vocabulary) -> Tuning:
    keys = stated(node.mapping("`tune:`", TUNE_KEYS))
    for name, needed in (("also_try", "prefills"), ("finalists", "also_try")):
        if name in keys and needed not in keys:
            raise keys[name].error(f"{name} has no effect without `{needed}:`. Add that, or remove this.")
    items = keys["also_try"].items() if "also_try" in keys else []
    grids = [_settings(item, "an item of also_try", vocabulary)[0] for item in items]
    return Tuning(
        prefills=keys["prefills"].count("prefills") if "prefills" in keys else None,
        tasks=task_entries(keys),
        also_try=tuple(dict(zip(g, values, strict=True)) for g in grids for values in product(*g.values())),
        finalists=keys["finalists"].count("finalists") if "finalists" in keys else Tuning.finalists,
        keep_heads=flag(keys, "keep_heads", False),
    )
