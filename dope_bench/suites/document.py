"""Read a suite file. Every error names the file, the line and the cause."""

import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import yaml
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from dope_bench.arguments import Count, Length, explain, parse
from dope_bench.errors import DopeError, unknown
from dope_bench.files import data_dir, read_text

T = TypeVar("T")

FORMAT = 1
MAX_CHARACTERS = 1_000_000

_LITERAL = re.compile(r"true|false|-?(0|[1-9][0-9]{0,18})(\.[0-9]+)?")
_TEXT_KEYS = (
    *("pretrained", "tokenizer", "peft", "delta", "revision", "tokenizer_revision", "subfolder", "plugin"),
    *("calibration", "needles", "haystack", "questions", "math_dir", "until", "label", "description"),
    *("include_path", "skill_file", "vllm_python", "texts", "longbench_dir"),
)
"""These hold names, paths or text, whatever that looks like."""
_YAML_HINTS = {
    "'\\t'": "a tab, where YAML takes only spaces",
    "'`'": "a backtick, as of a Markdown fence; remove that line",
    "escape": "a backslash inside double quotes; use single quotes",
}
_RUNS_CODE: dict[str, Callable[[Any], bool]] = {
    **dict.fromkeys(
        ("include_path", "skill_file", "trust_remote_code", "vllm_python", "use_kernels", "custom_generate"),
        lambda value: value is not None and value is not False,
    ),
    "plugin": lambda value: str(value).lower() != "none",
    "weights_only": lambda value: value is not True,  # torch then unpickles the checkpoint
    # transformers fetches a kernel that is named by its Hub id, and vLLM imports a class by its dotted name.
    **dict.fromkeys(("attn_implementation", "experts_implementation"), lambda value: "/" in str(value)),
    "distributed_executor_backend": lambda value: "." in str(value),
}


@dataclass(frozen=True)
class Place:
    """Where a value was given: a flag, or a file with the line of each path of keys."""

    source: str
    lines: dict[tuple[Any, ...], int] = field(default_factory=dict, repr=False)
    keys: tuple[Any, ...] = ()

    def down(self, *keys: Any) -> "Place":
        """The place below this one. Keys that the file does not have are skipped."""
        path = self.keys
        for key in keys:
            path = (*path, key) if (*path, key) in self.lines else path
        return replace(self, keys=path)

    def __str__(self) -> str:
        return f"{self.source}, line {self.lines[self.keys]}" if self.lines else self.source


@contextmanager
def blamed_on(where: object) -> Iterator[None]:
    """Put a place in front of any DopeError raised inside."""
    try:
        yield
    except DopeError as error:
        raise DopeError(f"{where}: {error}") from error


def plain_key(key: str) -> str:
    """`Num-Heads` and `num heads` are both `num_heads`."""
    return re.sub(r"[\s-]+", "_", key.strip().lower())


def parse_pairs(texts: Iterable[str], what: str) -> dict[str, Any]:
    """Merge texts that are each `a=1,b=2` or a JSON object. Unlike lm-eval, drop nothing silently."""
    pairs: dict[str, Any] = {}
    for text in texts:
        for key, value in _pairs_in(text, what):
            if plain_key(key) in pairs:
                raise DopeError(f"{what} sets {key.strip()!r} twice. Keep one of the two.")
            pairs[plain_key(key)] = value
    return pairs


def _pairs_in(text: str, what: str) -> Iterator[tuple[str, Any]]:
    if text.lstrip().startswith("{"):
        try:
            yield from _unquoted(json.loads(text)).items()
        except json.JSONDecodeError as error:
            raise DopeError(f"{what} is not valid JSON ({error}). `key=value,...` works too.") from error
        return
    for part in filter(str.strip, text.split(",")):
        key, _, value = part.partition("=")
        if not (key.strip() and value.strip()):
            raise DopeError(f"{what} takes `key=value,...`, not {part.strip()!r}. For a list, write JSON.")
        from dope_bench.harness.evaluation import handle_arg_string  # lm-eval is slow to import

        yield key, handle_arg_string(value)


def _unquoted(value: Any) -> Any:
    """`value` with quoted booleans and numbers as such. The libraries that get them take "false" for true."""
    if isinstance(value, dict):
        return {key: item if plain_key(key) in _TEXT_KEYS else _unquoted(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_unquoted, value))
    is_literal = isinstance(value, str) and _LITERAL.fullmatch(value.strip().lower())
    return json.loads(value.strip().lower()) if is_literal else value


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _pairs(value: Any) -> Any:
    return parse_pairs([value], "This key") if isinstance(value, str) else _unquoted(value)


def _tuning(value: Any) -> Any:
    if isinstance(value, dict | BaseModel):
        return value
    return {} if parse(bool, value, "tune") else None


Backend = Annotated[Literal["dope", "vllm"], BeforeValidator(lambda name: str(name).lower())]
Many = Annotated[list[T], BeforeValidator(_listed)]
Pairs = Annotated[dict[str, Any], BeforeValidator(_pairs)]


class Section(BaseModel):
    """A mapping in a suite file, which knows where it was written."""

    model_config = ConfigDict(extra="forbid", protected_namespaces=(), str_strip_whitespace=True)
    _where: Place = Place("")

    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: item for key, item in value.items() if item is not None}
        return cls.from_text(value)

    @classmethod
    def from_text(cls, text: Any) -> dict[str, Any]:
        """The keys that a single value stands for."""
        raise DopeError("This must be `key: value` lines.")

    @property
    def where(self) -> Place:
        return self._where

    def at(self, where: Place) -> Self:
        """Note the place of this section, and of each within it."""
        self._where = where
        for name, value in self:
            for index, child in enumerate(_listed(value)):
                if isinstance(child, Section):
                    child.at(where.down(name, index))
        return self


class TaskOptions(Section):
    """What may be said of one task, of all a suite's tasks, or on the command line."""

    limit: Count | None = None
    gen_kwargs: Pairs = {}
    metadata: Pairs = {}

    def __or__(self, other: "TaskOptions") -> "TaskOptions":
        """These options, overruled by `other`."""
        gen_kwargs, metadata = self.gen_kwargs | other.gen_kwargs, self.metadata | other.metadata
        return TaskOptions(limit=other.limit or self.limit, gen_kwargs=gen_kwargs, metadata=metadata)


class TaskItem(TaskOptions):
    task: Many[str]
    length: Length | None = None  # for the tasks that have none in their names

    @classmethod
    def from_text(cls, text: Any) -> dict[str, Any]:
        return {"task": text}


class Grid(Section):
    """Method settings, each with one value or a list. Plug-ins add their own, so `rows` checks the names."""

    model_config = ConfigDict(extra="allow")

    @classmethod
    def from_text(cls, text: Any) -> dict[str, Any]:
        if not isinstance(text, str):
            raise DopeError("A method must be a name or `key: value` lines.")
        return parse_pairs([text], "A method") if "=" in text else {"method": text}

    @property
    def settings(self) -> dict[str, list[Any]]:
        return {name: _listed(value) for name, value in (self.model_extra or {}).items()}

    @property
    def size(self) -> int:
        return math.prod(map(len, self.settings.values()))


class Tuning(Section):
    """How a grid's winner is chosen. The defaults are those of `tune: true`."""

    prefills: Count | None = None
    tasks: Many[TaskItem] = []
    also_try: Many[Grid] = []
    finalists: Count = 3
    keep_heads: bool = False

    @model_validator(mode="after")
    def _has_effect(self) -> Self:
        for name, needed in (("also_try", "prefills"), ("finalists", "also_try")):
            if name in self.model_fields_set and not getattr(self, needed):
                raise DopeError(f"{name} has no effect without `{needed}:`. Add that, or remove this.")
        return self


class Search(Tuning):
    """The tuning of `extend`, for which the grid's points are only the defaults to start from."""

    denoisers: list[str] = []
    servable: bool = False


class MethodItem(Grid):
    label: str | None = None
    control: bool | None = None
    tasks: Many[TaskItem] = []
    tune: Annotated[Tuning | None, BeforeValidator(_tuning)] = None


class SuiteFile(TaskOptions):
    format: Count = FORMAT
    description: str = ""
    tasks: Many[TaskItem] = []
    methods: Many[MethodItem] = []
    model_args: Pairs = {}
    device: Any = None  # `read_suite` moves these three into `model_args`
    batch_size: Any = None
    plugin: str | None = None
    backend: Backend = "dope"
    apply_chat_template: bool = False
    include_path: str | None = None
    control: bool = True
    tune_limit: Count | None = None
    calibrate_at_task_length: bool = False
    stated_config: Pairs = Field(default={}, alias="model_config")


@dataclass(frozen=True)
class Overrides:
    """What the command line says. It overrules the file."""

    model_args: dict[str, Any] = field(default_factory=dict)
    tasks: tuple[str, ...] = ()
    options: TaskOptions = field(default_factory=TaskOptions)
    device: str | None = None
    apply_chat_template: bool | None = None
    control: bool = True
    backend: str | None = None
    length: int | None = None  # of the tasks that are named without one
    include_path: str | None = None


def read_suite(name: str, trust_remote_code: bool = False) -> SuiteFile:
    """A file or a preset. A file may come from anyone, so it may name code to run only if it is trusted."""
    path, presets = Path(name).expanduser(), {own.stem: own for own in data_dir().glob("presets/*.yaml")}
    if not path.is_file() and not (path := presets.get(name.lower(), path)).is_file():
        raise unknown("suite file or preset", name, sorted(presets))
    content, root = _read_yaml(path)
    if isinstance(content, dict) and "format" in content:  # first, or new keys would be reported as unknown
        with blamed_on(root.down("format")):
            if (found := parse(Count, content["format"], "format")) > FORMAT:
                raise DopeError(f"This suite has format {found}, and we read {FORMAT}. Upgrade dope-bench.")
    if not trust_remote_code:
        _refuse_code(content, root)
    try:
        file = SuiteFile.model_validate(content).at(root)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        *above, key = [part for part in ("", *error["loc"]) if isinstance(part, str)]
        cause = explain(error)
        if error["type"] == "extra_forbidden":
            section: Any = {"tasks": TaskItem, "tune": Tuning}.get(above[-1], SuiteFile)
            cause = unknown("key", key, [own.alias or name for name, own in section.model_fields.items()])
        raise DopeError(f"{root.down(*error['loc'])}: {cause}") from None
    for key in sorted(file.model_fields_set & {"device", "batch_size", "plugin"}):
        if key in file.model_args:
            raise DopeError(f"{root.down(key)}: {key} is also in model_args. Keep one of the two.")
        file.model_args[key] = getattr(file, key)
    if not file.methods:
        raise DopeError(f"{root}: A suite needs `methods:`, with at least one item.")
    if file.tune_limit and not any(item.tune for item in file.methods):
        raise DopeError(f"{root.down('tune_limit')}: tune_limit is set, but no item has `tune: true`.")
    return file


def _read_yaml(path: Path) -> tuple[Any, Place]:
    text = read_text(path)
    if len(text) > MAX_CHARACTERS:
        raise DopeError(f"{path} has over {MAX_CHARACTERS:,} characters, too many for a suite.")
    try:
        node = yaml.compose(text.replace("\N{NO-BREAK SPACE}", " "), Loader=yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        cause = next((hint for sign, hint in _YAML_HINTS.items() if sign in str(error.problem)), None)
        cause = cause or ", ".join(filter(None, [error.context, error.problem]))
        raise DopeError(f"{path}, line {line}: not valid YAML: {cause}.") from error
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise DopeError(f"{path}, line {line}: a control character. Save the file as plain text.") from error
    root = Place(str(path), {(): node.start_mark.line + 1 if node else 1})
    return _value(node, root) if node else {}, root


def _value(node: yaml.Node, place: Place) -> Any:
    """A node's value, with plain keys and `<<` merges applied. Fills in `place.lines`."""

    def below(key: Any, start: yaml.Node) -> Place:
        place.lines[(*place.keys, key)] = start.start_mark.line + 1
        return place.down(key)

    if isinstance(node, yaml.SequenceNode):
        return [_value(item, below(index, item)) for index, item in enumerate(node.value)]
    if isinstance(node, yaml.MappingNode):
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in sorted(node.value, key=lambda pair: pair[0].value != "<<"):
            name = plain_key(str(key.value))
            if name == "<<":
                for parent in _listed(_value(value, place)):
                    with blamed_on(place):
                        merged = parse(dict, parent, name) | merged
            elif name in own:
                line = place.lines[(*place.keys, name)]
                raise DopeError(f"{below(name, key)}: {name!r} is already set on line {line}. Keep one.")
            else:
                own[name] = _value(value, below(name, key))
        return merged | own
    if not node.tag.endswith((":null", ":bool")) and set(place.keys[-1:]) & set(_TEXT_KEYS):
        return node.value
    if node.tag.endswith(":int") and node.value.isdigit():
        return int(node.value)  # YAML 1.1 would read 010 as eight
    try:
        return yaml.SafeLoader("").construct_object(node)
    except (yaml.YAMLError, ValueError) as error:
        raise DopeError(f"{place}: Cannot read {node.value!r}. Put it in quotes, with no tag.") from error


def _refuse_code(value: Any, place: Place) -> None:
    """Stop at the first key that would run code, however deep it stands and however it is written."""
    if isinstance(value, str):
        with suppress(DopeError):  # Then no reader takes this text for settings either.
            value = parse_pairs([value], "")
    children = dict(enumerate(value)) if isinstance(value, list) else value
    for key, child in children.items() if isinstance(children, Mapping) else ():
        name = plain_key(str(key)).lstrip("_")
        if (runs := _RUNS_CODE.get(name)) and runs(_unquoted({name: child})[name]):
            advice = "If you trust this suite, add --trust_remote_code."
            raise DopeError(f"{place.down(key)}: {key} runs code. {advice}")
        _refuse_code(child, place.down(key))
