"""The code of an export with code, and the configuration that makes transformers insist on it."""

from pathlib import Path
from typing import Any

import transformers

from dope_bench._errors import DopeError
from dope_bench._export.checkpoint import editing
from dope_bench._methods import plugins
from dope_bench._methods.api.registry import REGISTERED, Source
from dope_bench._methods.settings import Settings
from dope_bench._resolving import exported

_MODULE = "modeling_dope_bench"
_CODE = '''\
"""A {model} under a long-context method. config.json has its settings, in "{key}"."""

from dope_bench import ExportedModel
from transformers import {config}, {model}


class ExtendedConfig({config}):
    model_type = "{model_type}"


class ExtendedForCausalLM(ExportedModel):
    config_class = ExtendedConfig
    stock_class = {model}
'''


def require_portable(settings: Settings) -> None:
    """Refuse a method whose code another process could not find."""
    for entry in settings.entries:
        if entry.source and entry is REGISTERED.get(entry.name) and not plugins.is_installed(entry):
            raise DopeError(
                f"Cannot export {entry.name}: it is registered only in this program. Put its class in a file "
                "of its own, and name that with plugin=."
            )


def require_stock_class(model: Any) -> None:
    for own in (type(model), type(model.config)):
        if getattr(transformers, own.__name__, None) is not own:
            raise DopeError(
                f"Cannot export this model with code: its class {own.__name__} is not one of transformers' "
                "own. Load it in your program, and call dope_bench.apply."
            )


def write(
    folder: Path, model: Any, settings: Settings, record: dict[str, Any], arguments: dict[str, Any]
) -> None:
    """Add the code to the checkpoint in `folder`. `arguments` are those for `dope_bench.apply`."""
    model_type = f"dope_bench_{model.config.model_type}"
    names = {"model": type(model).__name__, "config": type(model.config).__name__}
    files = [Source(f"{_MODULE}.py", _CODE.format(**names, model_type=model_type, key=exported.KEY))]
    if "plugin" in arguments:
        files += {e.source for e in settings.entries if e.source and e is not REGISTERED.get(e.name)}
        arguments = arguments | {"plugin": files[-1].file}
    for source in files:
        with (folder / source.file).open("x", encoding="utf-8", newline="") as file:
            file.write(source.text)
    with editing(folder / "config.json") as saved:
        # With a type that it knows, transformers would load the stock model unless told to trust the code.
        # `transformers serve` and vLLM take the stock class from `architectures` even then.
        saved.pop("architectures", None)
        saved |= {"model_type": model_type, exported.KEY: record | {exported.ARGUMENTS: arguments}}
        saved["auto_map"] = {
            "AutoConfig": f"{_MODULE}.ExtendedConfig",
            "AutoModelForCausalLM": f"{_MODULE}.ExtendedForCausalLM",
        }
