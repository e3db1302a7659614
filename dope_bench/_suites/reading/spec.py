"""What a suite file says, checked for form. Settings and task names are checked by `rows` and `tasks`."""

import logging
from pathlib import Path
from typing import Any

from dope_bench._assets import chosen_model
from dope_bench._errors import DopeError, unknown
from dope_bench._files.paths import data_dir
from dope_bench._suites.reading import items
from dope_bench._suites.reading.backend import BACKENDS
from dope_bench._suites.reading.document import Node, read_document
from dope_bench._suites.reading.items import Vocabulary
from dope_bench._suites.reading.suite import MethodEntry, Overrides, Suite
from dope_bench._suites.reading.trust import refuse_code

log = logging.getLogger(__name__)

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
    keys = items.stated(root.mapping("a suite", SUITE_KEYS))
    if not overrides.trust_remote_code:
        refuse_code(root)
    for needed in ("methods",) if overrides.tasks else ("methods", "tasks"):
        if needed not in keys or not keys[needed].items():
            raise root.error(f"A suite needs `{needed}:`, with at least one item.")
    vocabulary = Vocabulary()
    given, written = _given(overrides, vocabulary), _written(keys, vocabulary)
    same_model = given.get("pretrained", written.get("pretrained")) == written.get("pretrained")
    control, chat = items.flag(keys, "control", True), items.flag(keys, "apply_chat_template", False)
    methods = tuple(items.method_entry(item, control, vocabulary) for item in keys["methods"].items())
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
        tasks=items.task_entries(keys),
        options=items.task_options(keys),
        include_path=keys["include_path"].text("include_path") if "include_path" in keys else None,
        methods=methods,
        tune_limit=keys["tune_limit"].count("tune_limit") if "tune_limit" in keys else None,
        calibrate_at_task_length=items.flag(keys, "calibrate_at_task_length", False),
        model_config=items.pairs(keys, "model_config") if same_model else {},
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
    arguments = items.pairs(keys, "model_args")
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
