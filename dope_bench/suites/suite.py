"""What a suite file says, checked for form."""

import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

from dope_bench.assets import chosen_model
from dope_bench.errors import DopeError, unknown
from dope_bench.files import data_dir
from dope_bench.methods.arguments import parse_integer
from dope_bench.methods.settings import CALIBRATION_SOURCES, SETTING_NAMES, Settings, setting_names
from dope_bench.suites.document import Node, blamed_on, parse_pairs, plain_key, read_document, unquoted

log = logging.getLogger(__name__)


# Which backend serves a suite's rows: our engine, or vLLM for each row that a checkpoint can hold.


BACKENDS = ("dope", "vllm")
_SIZES = ("tensor_parallel_size", "data_parallel_size", "pipeline_parallel_size")
VLLM_ARGUMENTS = (
    "vllm_python",
    *_SIZES,
    "disable_custom_all_reduce",
    "distributed_executor_backend",
    "enable_expert_parallel",
    "enforce_eager",
    "gpu_memory_utilization",
    "kv_cache_memory_bytes",
    "max_num_batched_tokens",
    "max_num_seqs",
)
"""Those that say where and how fast vLLM runs. None of them changes the model."""


def split_arguments(backend: str, model_args: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model arguments for our engine, and those for vLLM alone."""
    if backend not in BACKENDS:
        raise unknown("backend", backend, BACKENDS)
    theirs = {name: value for name, value in model_args.items() if name in VLLM_ARGUMENTS}
    if theirs and backend != "vllm":
        raise DopeError(f"{', '.join(theirs)}: only vLLM reads this. Add --backend vllm, or leave it out.")
    theirs |= {name: parse_integer(name, theirs[name]) for name in _SIZES if name in theirs}
    return {name: value for name, value in model_args.items() if name not in theirs}, theirs


# A suite, once it has been read: its tasks, its methods and the command line.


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
    search: bool = False  # go beyond the grid, whose points are then the defaults to start from
    denoisers: tuple[str, ...] = ()  # those that a search tries on its leader
    servable: bool = False  # whether it keeps to what a plain checkpoint holds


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
    backend: str | None = None
    length: int | None = None  # of the tasks that are named without one
    trust_remote_code: bool = False  # whether the file may name code to run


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
    backend: str = "dope"
    plugins: tuple[str, ...] = ()  # every file that the suite or the command line names
    short: tuple[str, int] | None = (
        None  # a short task for every row, and the length that it is set for there
    )

    def parse_shared(self, settings: dict[str, Any]) -> Settings:
        """Settings for every row. They may be meant for any one of the plug-ins."""
        errors = []
        for plugin in self.plugins or [None]:
            try:
                return Settings.parse(tidy({"plugin": plugin} | settings))
            except DopeError as error:
                errors.append(error)
        raise errors[0]


def tidy(settings: dict[str, Any]) -> dict[str, Any]:
    """Our own words in lower case, and `none` as the default. Paths and a plug-in's values stay as typed."""

    def tidied(name: str, value: Any) -> Any:
        if not isinstance(value, str) or name not in SETTING_NAMES:
            return value
        if value.lower() == "none":
            return None
        is_path = name == "plugin" or (name == "calibration" and value.lower() not in CALIBRATION_SOURCES)
        return value if is_path else value.lower()

    return {name: tidied(name, value) for name, value in settings.items()}


# The items of a suite file's lists: tasks, methods and the plug-ins that they name.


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


# What in a suite file would run code. A file may come from anyone, so that takes the user's consent.


def _is_set(value: Any) -> bool:
    return value is not None and value is not False


_RUNS_CODE: dict[str, Callable[[Any], bool]] = {
    **dict.fromkeys(
        ("include_path", "trust_remote_code", "vllm_python", "use_kernels", "custom_generate"), _is_set
    ),
    "skill_file": _is_set,
    "plugin": lambda value: str(value).lower() != "none",
    "weights_only": lambda value: value is not True,  # torch then unpickles the checkpoint
    # transformers fetches a kernel that is named by its Hub id, and vLLM imports a class by its dotted name.
    **dict.fromkeys(("attn_implementation", "experts_implementation"), lambda value: "/" in str(value)),
    "distributed_executor_backend": lambda value: "." in str(value),
}


def refuse_code(node: Node) -> None:
    """Stop at the first key that would run code, however deep it stands and however it is written."""
    if node.is_mapping:
        for key, value in node.mapping("This value").items():
            _check({key: unquoted(value.value())} if key.lstrip("_") in _RUNS_CODE else {}, value)
            refuse_code(value)
    elif node.is_list:
        for item in node.items():
            refuse_code(item)
    else:
        pairs = {}
        with suppress(DopeError):  # Then no reader takes this text for settings either.
            pairs = parse_pairs([node.node.value], "This value")
        _check(pairs, node)


def _check(pairs: dict[str, Any], node: Node) -> None:
    for key, value in pairs.items():
        if (runs := _RUNS_CODE.get(plain_key(key).lstrip("_"))) and runs(value):
            raise node.error(f"{key} runs code. If you trust this suite, add --trust_remote_code.")
        if isinstance(value, dict):
            _check(value, node)


# What a suite file says, checked for form. Settings and task names are checked by `rows` and `tasks`.


FORMAT = 1
_ALSO_MODEL_ARGS = ("device", "batch_size", "plugin")
SUITE_KEYS = (
    *("format", "description", "model_args", *_ALSO_MODEL_ARGS, "backend", "apply_chat_template"),
    *("tasks", "include_path", "limit", "gen_kwargs", "metadata"),
    *("methods", "control", "tune_limit", "calibrate_at_task_length", "model_config"),
)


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


def load_suite(name: str, overrides: Overrides | None = None) -> Suite:
    """Read a suite file or preset, and lay the command line over it.

    This runs the code of every plug-in that either names. The file may name code only if it is trusted.
    """
    overrides = overrides or Overrides()
    root = read_document(find_suite(name))
    _check_format(root)
    keys = stated(root.mapping("a suite", SUITE_KEYS))
    if not overrides.trust_remote_code:
        refuse_code(root)
    for needed in ("methods",) if overrides.tasks else ("methods", "tasks"):
        if needed not in keys or not keys[needed].items():
            raise root.error(f"A suite needs `{needed}:`, with at least one item.")
    vocabulary = Vocabulary()
    given, written = _given(overrides, vocabulary), _written(keys, vocabulary)
    same_model = given.get("pretrained", written.get("pretrained")) == written.get("pretrained")
    control, chat = flag(keys, "control", True), flag(keys, "apply_chat_template", False)
    methods = tuple(method_entry(item, control, vocabulary) for item in keys["methods"].items())
    if "tune_limit" in keys and not any(method.tune for method in methods):
        raise keys["tune_limit"].error("tune_limit is set, but no item of `methods:` has `tune: true`.")
    for setting, value in vocabulary.settings_in(written).items():
        if isinstance(value, list):
            raise keys["model_args"].error(f"{setting} is a list here. A grid belongs under `methods:`.")
    return Suite(
        path=root.path,
        description=keys["description"].text("description") if "description" in keys else "",
        defaults=vocabulary.settings_in(written),
        forced=vocabulary.settings_in(given),
        apply_chat_template=chat if overrides.apply_chat_template is None else overrides.apply_chat_template,
        tasks=task_entries(keys),
        options=task_options(keys),
        include_path=keys["include_path"].text("include_path") if "include_path" in keys else None,
        methods=methods,
        tune_limit=keys["tune_limit"].count("tune_limit") if "tune_limit" in keys else None,
        calibrate_at_task_length=flag(keys, "calibrate_at_task_length", False),
        model_config=pairs(keys, "model_config") if same_model else {},
        overrides=overrides,
        backend=overrides.backend or _backend(keys),
        plugins=tuple(vocabulary.plugins),
        model_args=_with_model(vocabulary.others_in(written | given)),
    )


def one_method(name: str, overrides: Overrides) -> Suite:
    """The suite that the command line alone describes: one row, with no control."""
    vocabulary = Vocabulary()
    given = _given(overrides, vocabulary)
    return Suite(
        path=Path(name),
        model_args=_with_model(vocabulary.others_in(given)),
        methods=(MethodEntry({}, "--model_args", control=False),),
        forced=vocabulary.settings_in(given),
        apply_chat_template=bool(overrides.apply_chat_template),
        overrides=overrides,
        backend=overrides.backend or Suite.backend,
        plugins=tuple(vocabulary.plugins),
    )


def _with_model(arguments: dict[str, Any]) -> dict[str, Any]:
    return arguments | {"pretrained": chosen_model(str(arguments.get("pretrained") or ""))}


def _check_format(root: Node) -> None:
    """Refuse a newer format. This comes first, or its new keys would be reported as unknown."""
    node = root.mapping("A suite").get("format")
    if node and (found := node.count("format")) > FORMAT:
        raise node.error(f"This suite has format {found}; this version reads {FORMAT}. Upgrade dope-bench.")


def _given(overrides: Overrides, vocabulary: Vocabulary) -> dict[str, Any]:
    """The command line's model arguments."""
    vocabulary.learn(overrides.model_args.get("plugin"))
    flags = {"device": overrides.device, "batch_size": overrides.batch_size}
    return overrides.model_args | {name: value for name, value in flags.items() if value is not None}


def _written(keys: dict[str, Node], vocabulary: Vocabulary) -> dict[str, Any]:
    """The file's model arguments."""
    arguments = pairs(keys, "model_args")
    for name in _ALSO_MODEL_ARGS:
        if name in keys:
            if name in arguments:
                raise keys[name].error(f"{name} is also in model_args. Keep one of the two.")
            arguments[name] = keys[name].text(name)
    if "plugin" in arguments and not isinstance(arguments["plugin"], list):
        arguments["plugin"] = vocabulary.learn(arguments["plugin"], keys.get("plugin") or keys["model_args"])
    return arguments


def _backend(keys: dict[str, Node]) -> str:
    name = keys["backend"].text("backend").lower() if "backend" in keys else Suite.backend
    if name not in BACKENDS:
        raise keys["backend"].error(unknown("backend", name, BACKENDS))
    return name
