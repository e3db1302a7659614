"""What in a suite file would run code. A file may come from anyone, so that takes the user's consent."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from dope_bench._errors import DopeError
from dope_bench._suites.reading.arguments import parse_pairs, unquoted
from dope_bench._suites.reading.document import Node, plain_key


def _is_set(value: Any) -> bool:
    return value is not None and value is not False


_RUNS_CODE: dict[str, Callable[[Any], bool]] = {
    **dict.fromkeys(
        ("include_path", "trust_remote_code", "vllm_python", "use_kernels", "custom_generate"), _is_set
    ),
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
