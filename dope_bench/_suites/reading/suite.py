"""A suite, once it has been read: its tasks, its methods and the command line."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dope_bench._errors import DopeError
from dope_bench._methods.settings import CALIBRATION_SOURCES, SETTING_NAMES, Settings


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
