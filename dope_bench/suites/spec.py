"""What a suite file says, checked for form. Settings and task names are checked by `rows` and `tasks`."""

import logging
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

from dope_bench.assets import TEST_MODEL, chosen_model
from dope_bench.errors import DopeError, unknown
from dope_bench.paths import data_dir
from dope_bench.settings import SETTING_NAMES
from dope_bench.suites.arguments import parse_pairs
from dope_bench.suites.document import Node, blamed_on, read_document
from dope_bench.suites.folder import stored_runs

log = logging.getLogger(__name__)

FORMAT = 1
TASK_KEYS = ("task", "limit", "gen_kwargs", "metadata")
TUNE_KEYS = ("prefills", "tasks", "also_try", "finalists", "keep_heads")
ENTRY_KEYS = ("label", "control", "tune", "tasks", *SETTING_NAMES)
SUITE_KEYS = (
    *("format", "description", "model_args", "device", "batch_size", "apply_chat_template"),
    *("tasks", "include_path", "limit", "gen_kwargs", "metadata"),
    *("methods", "control", "tune_limit", "calibrate_at_task_length", "model_config"),
)


@dataclass(frozen=True)
class TaskOptions:
    """What may be said of one task, of all a suite's tasks, or on the command line."""

    limit: int | None = None
    gen_kwargs: dict[str, Any] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)

    def __or__(self, other: "TaskOptions") -> "TaskOptions":
        """These options, overruled by `other`."""
        return TaskOptions(
            other.limit or self.limit, self.gen_kwargs | other.gen_kwargs, self.metadata | other.metadata
        )


@dataclass(frozen=True)
class TaskEntry:
    """A task or group, as named."""

    name: str
    where: str
    options: TaskOptions = TaskOptions()


@dataclass(frozen=True)
class Tuning:
    """How a grid's winner is chosen. The defaults are those of `tune: true`."""

    prefills: int | None = None  # the budget of a race; without one, every setting is scored in full
    tasks: tuple[TaskEntry, ...] = ()  # if any, tune on these and not on the item's own
    also_try: tuple[dict[str, Any], ...] = ()  # other denoisers, for the heads of a race's best few
    finalists: int = 3  # how many those are
    keep_heads: bool = False  # score the very heads that won, without calibrating for each task


@dataclass(frozen=True)
class MethodEntry:
    """One item of `methods:`: a grid of settings, most often of one point."""

    grid: dict[str, list[Any]]
    where: str
    label: str | None = None
    control: bool = True
    tune: bool = False
    tasks: tuple[TaskEntry, ...] = ()  # if any, in place of the suite's
    tuning: Tuning = Tuning()


@dataclass(frozen=True)
class Overrides:
    """What the command line says. It overrules the file."""

    model_args: dict[str, Any] = field(default_factory=dict)
    tasks: tuple[str, ...] = ()
    options: TaskOptions = TaskOptions()
    device: str | None = None
    batch_size: str | None = None
    apply_chat_template: bool | None = None
    control: bool = True


@dataclass(frozen=True)
class Suite:
    """A suite file together with the command line."""

    path: Path
    methods: tuple[MethodEntry, ...]
    overrides: Overrides
    model_args: dict[str, Any]  # what loads the model: no method settings
    forced: dict[str, Any]  # method settings over every row's own
    defaults: dict[str, Any] = field(default_factory=dict)  # and those under them
    description: str = ""
    apply_chat_template: bool = False
    tasks: tuple[TaskEntry, ...] = ()
    options: TaskOptions = TaskOptions()
    include_path: str | None = None
    tune_limit: int | None = None
    calibrate_at_task_length: bool = False
    model_config: dict[str, Any] = field(default_factory=dict)  # for a dry run that cannot reach the model


def preset_names() -> list[str]:
    return sorted(path.stem for path in (data_dir() / "presets").glob("*.yaml"))


def find_suite(name: str) -> Path:
    """A file, or else the preset of that name."""
    path = Path(name).expanduser()
    if path.is_file():
        return path
    if name.lower() in preset_names():
        return data_dir() / "presets" / f"{name.lower()}.yaml"
    if path.suffix or len(path.parts) > 1 or path.is_dir():
        raise DopeError(f"There is no suite file {path}. The presets are {', '.join(preset_names())}.")
    raise unknown("preset", name, preset_names())


def load_suite(name: str, overrides: Overrides | None = None, folder: Path | None = None) -> Suite:
    """Read a suite file or preset, and lay the command line over it. `folder` is where it will run."""
    overrides = overrides or Overrides()
    root = read_document(find_suite(name))
    _check_format(root)
    keys = _stated(root.mapping("a suite", SUITE_KEYS))
    for needed in ("methods",) if overrides.tasks else ("methods", "tasks"):
        if needed not in keys or not keys[needed].items():
            raise root.error(f"A suite needs `{needed}:`, with at least one item.")
    written = _model_args(keys)
    given = overrides.model_args | _without_none(device=overrides.device, batch_size=overrides.batch_size)
    same_model = given.get("pretrained", written.get("pretrained")) == written.get("pretrained")
    control, chat = _flag(keys, "control", True), _flag(keys, "apply_chat_template", False)
    methods = tuple(_method_entry(item, control) for item in keys["methods"].items())
    if "tune_limit" in keys and not any(method.tune for method in methods):
        raise keys["tune_limit"].error("tune_limit is set, but no item of `methods:` has `tune: true`.")
    return Suite(
        path=root.path,
        description=keys["description"].text("description") if "description" in keys else "",
        model_args=_loading(written | given, folder),
        defaults={key: value for key, value in written.items() if key in SETTING_NAMES},
        forced={key: value for key, value in given.items() if key in SETTING_NAMES},
        apply_chat_template=chat if overrides.apply_chat_template is None else overrides.apply_chat_template,
        tasks=_task_entries(keys["tasks"]) if "tasks" in keys else (),
        options=_task_options(keys),
        include_path=keys["include_path"].text("include_path") if "include_path" in keys else None,
        methods=methods,
        tune_limit=keys["tune_limit"].count("tune_limit") if "tune_limit" in keys else None,
        calibrate_at_task_length=_flag(keys, "calibrate_at_task_length", False),
        model_config=_pairs(keys, "model_config") if same_model else {},
        overrides=overrides,
    )


def one_method(name: str, overrides: Overrides) -> Suite:
    """The suite that the command line alone describes: one row, with no control."""
    given = overrides.model_args | _without_none(device=overrides.device)
    return Suite(
        path=Path(name),
        model_args=_loading(given),
        methods=(MethodEntry({}, "--model_args", control=False),),
        forced={key: value for key, value in given.items() if key in SETTING_NAMES},
        apply_chat_template=bool(overrides.apply_chat_template),
        overrides=overrides,
    )


def _loading(arguments: dict[str, Any], folder: Path | None = None) -> dict[str, Any]:
    """The arguments that load the model. With none named, a folder begun on the test model keeps it."""
    kept = {key: value for key, value in arguments.items() if key not in SETTING_NAMES}
    name = kept.get("pretrained")
    if not name and folder and any(run.model.name == TEST_MODEL for run in stored_runs(folder)):
        log.warning("No model is named, and %s holds runs of %s: going on with that one.", folder, TEST_MODEL)
        name = TEST_MODEL
    return kept | {"pretrained": chosen_model(str(name) if name else None)}


def _check_format(root: Node) -> None:
    """First, since a newer format may have keys that this version would call unknown."""
    node = root.mapping("A suite").get("format")
    if node and (found := node.count("format")) > FORMAT:
        raise node.error(f"This suite has format {found}; this version reads {FORMAT}. Upgrade dope-bench.")


def _stated(keys: dict[str, Node]) -> dict[str, Node]:
    return {name: node for name, node in keys.items() if not node.is_blank}


def _without_none(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _flag(keys: dict[str, Node], name: str, default: bool) -> bool:
    return keys[name].flag(name) if name in keys else default


def _pairs(keys: dict[str, Node], name: str) -> dict[str, Any]:
    """A mapping, which may also be written as on the command line: `a=1,b=2`."""
    if name not in keys:
        return {}
    node = keys[name]
    if node.is_mapping:
        return dict(node.value())
    text = node.text(f"{name}, unless it is `key: value` lines,")
    with blamed_on(node.where):
        return parse_pairs([text], name)


def _model_args(keys: dict[str, Node]) -> dict[str, Any]:
    arguments = _pairs(keys, "model_args")
    for name, value in arguments.items():
        if name in SETTING_NAMES and isinstance(value, list):
            raise keys["model_args"].error(f"{name} is a list here. A grid belongs under `methods:`.")
    for name in ("device", "batch_size"):
        if name in keys:
            if name in arguments:
                raise keys[name].error(f"{name} is also in model_args. Keep one of the two.")
            arguments[name] = keys[name].text(name)
    return arguments


def _task_options(keys: dict[str, Node]) -> TaskOptions:
    limit = keys["limit"].count("limit") if "limit" in keys else None
    return TaskOptions(limit, _pairs(keys, "gen_kwargs"), _pairs(keys, "metadata"))


def _task_entries(node: Node) -> tuple[TaskEntry, ...]:
    entries = []
    for item in node.items():
        keys = _stated(item.mapping("a task", TASK_KEYS)) if item.is_mapping else {"task": item}
        if "task" not in keys:
            raise item.error("This item needs `task:`, the name of a task.")
        for names in keys["task"].items():
            for name in filter(None, map(str.strip, names.text("A task's name").split(","))):
                entries.append(TaskEntry(name, names.where, _task_options(keys)))
    return tuple(entries)


def _tuning(node: Node) -> Tuning:
    keys = _stated(node.mapping("`tune:`", TUNE_KEYS))
    for name, needed in (("also_try", "prefills"), ("finalists", "also_try")):
        if name in keys and needed not in keys:
            raise keys[name].error(f"{name} has no effect without `{needed}:`. Add that, or remove this.")
    grids = []
    for item in keys["also_try"].items() if "also_try" in keys else ():
        if item.is_mapping:
            item.mapping("an item of also_try", SETTING_NAMES)
        grids.append(_method_entry(item, False).grid)
    return Tuning(
        prefills=keys["prefills"].count("prefills") if "prefills" in keys else None,
        tasks=_task_entries(keys["tasks"]) if "tasks" in keys else (),
        also_try=tuple(dict(zip(g, values, strict=True)) for g in grids for values in product(*g.values())),
        finalists=keys["finalists"].count("finalists") if "finalists" in keys else Tuning.finalists,
        keep_heads=_flag(keys, "keep_heads", False),
    )


def _method_entry(node: Node, control: bool) -> MethodEntry:
    if not node.is_mapping:
        text = node.text("A method, unless it is `key: value` lines,")
        with blamed_on(node.where):
            settings = parse_pairs([text], "a method") if "=" in text else {"method": text}
        return MethodEntry({name: [value] for name, value in settings.items()}, node.where, control=control)
    keys = _stated(node.mapping("a method", ENTRY_KEYS))
    for name, values in keys.items():
        if not values.items():
            raise values.error(f"{name} is an empty list.")
    detailed = "tune" in keys and keys["tune"].is_mapping
    return MethodEntry(
        grid={name: [item.value() for item in keys[name].items()] for name in keys if name in SETTING_NAMES},
        where=node.where,
        label=keys["label"].text("label") if "label" in keys else None,
        control=_flag(keys, "control", control),
        tune=detailed or _flag(keys, "tune", False),
        tuning=_tuning(keys["tune"]) if detailed else Tuning(),
        tasks=_task_entries(keys["tasks"]) if "tasks" in keys else (),
    )
