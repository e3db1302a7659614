"""YAML that remembers its lines, and `key=value` lists as lm-eval's flags take them."""

import json
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from dope_bench.errors import DopeError, unknown
from dope_bench.files import read_text

# YAML that remembers its lines, so that every complaint names file, line and cause.


MAX_CHARACTERS = 1_000_000
_MERGE = "tag:yaml.org,2002:merge"
_NULL = "tag:yaml.org,2002:null"
_INT = "tag:yaml.org,2002:int"


def plain_key(key: str) -> str:
    """`Num-Heads` and `num heads` are both `num_heads`."""
    return re.sub(r"[\s-]+", "_", key.strip().lower())


@dataclass(frozen=True)
class Node:
    """One value of a YAML file."""

    path: Path
    node: yaml.Node

    @property
    def where(self) -> str:
        return f"{self.path}, line {self.node.start_mark.line + 1}"

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.node, yaml.MappingNode)

    @property
    def is_list(self) -> bool:
        return isinstance(self.node, yaml.SequenceNode)

    @property
    def is_blank(self) -> bool:
        return self.node.tag == _NULL

    def error(self, cause: object) -> DopeError:
        return DopeError(f"{self.where}: {cause}")

    def items(self) -> list["Node"]:
        """The members of a list. Any other value is a list of one."""
        return [Node(self.path, item) for item in self.node.value] if self.is_list else [self]

    def mapping(self, what: str, allowed: Collection[str] | None = None) -> dict[str, "Node"]:
        """Values by plain key, with `<<` merges applied. A key may stand only once."""
        if not self.is_mapping:
            raise self.error(f"{what} must be `key: value` lines.")
        merged: dict[str, Node] = {}
        own: dict[str, Node] = {}
        lines: dict[str, int] = {}
        for raw_key, raw_value in self.node.value:
            key, value = Node(self.path, raw_key), Node(self.path, raw_value)
            if raw_key.tag == _MERGE:
                for parent in value.items():
                    merged = parent.mapping(what, allowed) | merged
                continue
            name = plain_key(key.text("A key"))
            if allowed is not None and name not in allowed:
                raise key.error(unknown(f"key of {what}", raw_key.value, allowed))
            if name in own:
                raise key.error(f"{name!r} is already set on line {lines[name]}. Keep one of the two.")
            own[name], lines[name] = value, raw_key.start_mark.line + 1
        return merged | own

    def text(self, what: str) -> str:
        """A single value, as it was typed."""
        if not isinstance(self.node, yaml.ScalarNode) or self.is_blank or not self.node.value.strip():
            raise self.error(f"{what} must be a single word or line of text.")
        return str(self.node.value).strip()

    def flag(self, what: str) -> bool:
        value = self.value()
        if isinstance(value, str):
            value = {"true": True, "false": False}.get(value.lower(), value)
        if not isinstance(value, bool):
            raise self.error(f"{what} must be true or false, not {value!r}.")
        return value

    def count(self, what: str) -> int:
        """A whole number above zero."""
        value = self.value()
        if not re.fullmatch(r"0*[1-9]\d*(\.0*)?", str(value), re.ASCII):
            raise self.error(f"{what} must be a whole number above 0, not {value!r}.")
        return int(str(value).partition(".")[0])

    def value(self) -> Any:
        """The Python value."""
        if self.is_mapping:
            return {name: item.value() for name, item in self.mapping("This value").items()}
        if self.is_list:
            return [item.value() for item in self.items()]
        if self.node.tag == _INT and self.node.value.isdigit():
            return int(self.node.value)  # YAML 1.1 would read 010 as eight
        try:
            return yaml.SafeLoader("").construct_object(self.node)
        except (yaml.YAMLError, ValueError) as error:
            raise self.error(f"Cannot read {self.node.value!r}. Put it in quotes, with no tag.") from error


@contextmanager
def blamed_on(where: str) -> Iterator[None]:
    """Put a place in front of any DopeError raised inside."""
    try:
        yield
    except DopeError as error:
        raise DopeError(f"{where}: {error}") from error


def read_document(path: Path) -> Node:
    """The root of a YAML file, however it was saved."""
    text = read_text(path)
    if len(text) > MAX_CHARACTERS:
        raise DopeError(f"{path} has over {MAX_CHARACTERS:,} characters, too many for a suite.")
    try:
        root = yaml.compose(text.replace("\N{NO-BREAK SPACE}", " "), Loader=yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(path, error) from error
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise DopeError(f"{path}, line {line}: a control character. Save the file as plain text.") from error
    if root is None:
        raise DopeError(f"{path} is empty. A suite needs `tasks:` and `methods:`.")
    return Node(path, root)


def _syntax_error(path: Path, error: yaml.MarkedYAMLError) -> DopeError:
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    cause = str(error.problem)
    if "'\\t'" in cause:
        cause = "a tab, where YAML takes only spaces"
    elif "'`'" in cause:
        cause = "a backtick, as of a Markdown fence; remove that line"
    elif "escape" in cause:
        cause = "a backslash inside double quotes; use single quotes"
    elif error.context and error.context_mark:
        cause += f" ({error.context}, from line {error.context_mark.line + 1})"
    return DopeError(f"{path}, line {line}: not valid YAML: {cause}.")


# `key=value` lists, as lm-eval's flags take them.


_LITERAL = re.compile(r"true|false|-?(0|[1-9][0-9]{0,18})(\.[0-9]+)?")
# These hold names, paths or text, whatever that looks like.
_TEXTS = (
    *("pretrained", "tokenizer", "peft", "delta", "revision", "tokenizer_revision", "subfolder", "plugin"),
    *("calibration", "needles", "haystack", "questions", "math_dir", "until"),
)


def parse_pairs(texts: Iterable[str], what: str) -> dict[str, Any]:
    """Merge texts that are each `a=1,b=2` or a JSON object. Unlike lm-eval, drop nothing unsaid."""
    pairs: dict[str, Any] = {}
    for text in texts:
        for key, value in _json(text, what) if text.lstrip().startswith("{") else _assignments(text, what):
            if plain_key(key) in pairs:
                raise DopeError(f"{what} sets {key.strip()!r} twice. Keep one of the two.")
            pairs[plain_key(key)] = value
    return pairs


def unquoted(value: Any) -> Any:
    """`value` with quoted booleans and numbers as such. The libraries that get them take "false" for true."""
    if isinstance(value, dict):
        return {key: item if plain_key(key) in _TEXTS else unquoted(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(unquoted, value))
    is_literal = isinstance(value, str) and _LITERAL.fullmatch(value.strip().lower())
    return json.loads(value.strip().lower()) if is_literal else value


def _json(text: str, what: str) -> list[tuple[str, Any]]:
    try:
        return list(unquoted(json.loads(text)).items())
    except json.JSONDecodeError as error:
        raise DopeError(f"{what} is not valid JSON ({error}). `key=value,key=value` works too.") from error


def _assignments(text: str, what: str) -> list[tuple[str, Any]]:
    from dope_bench.harness.evaluation import handle_arg_string

    pairs = []
    for part in filter(str.strip, text.split(",")):
        key, equals, value = part.partition("=")
        if not (equals and key.strip() and value.strip()):
            raise DopeError(
                f"{what} takes `key=value,key=value`, but holds {part.strip()!r}. For a list, write JSON."
            )
        pairs.append((key, handle_arg_string(value)))
    return pairs
