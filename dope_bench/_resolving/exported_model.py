"""The code of an export with code: writing it into a checkpoint, and what it extends to load the model."""

import copy
import json
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from transformers.utils import cached_file

from dope_bench._errors import DopeError
from dope_bench._methods.api.registry import REGISTERED, Source
from dope_bench._methods.settings import Settings
from dope_bench._resolving import exported
from dope_bench._resolving.applying import apply_settings

log = logging.getLogger(__name__)

_LOCATING = ("cache_dir", "force_download", "local_files_only", "proxies", "revision", "subfolder", "token")
_MODULE = "modeling_dope_bench"
_CODE = '''\
"""A {model} under a long-context method. config.json has its settings, in "{key}"."""

from dope_bench import ExportedModel
from transformers import {config}, {model}


class ExtendedConfig({config}):
    model_type = "{model_type}"

    @classmethod
    def from_dict(cls, config_dict, **kwargs):
        return ExportedModel.read_config(super().from_dict, config_dict, **kwargs)


class ExtendedForCausalLM(ExportedModel):
    config_class = ExtendedConfig
    stock_class = {model}
'''


class ExportedModel:
    """Stands where `AutoModelForCausalLM` expects a model class, and returns the stock model under `apply`.

    It is no subclass of the stock model, since transformers chooses by class and `model_type` how to read
    a family's weights.
    """

    config_class: ClassVar[Any]
    stock_class: ClassVar[Any]

    @classmethod
    def from_pretrained(cls, source: Any, *args: Any, config: Any = None, **kwargs: Any) -> Any:
        where = {name: kwargs[name] for name in _LOCATING if name in kwargs}
        config = copy.deepcopy(config) if config else cls.config_class.from_pretrained(source, **where)
        arguments, record = exported.code_arguments(config), getattr(config, exported.KEY)
        if "plugin" in arguments:
            arguments["plugin"] = cached_file(source, arguments["plugin"], **where)
        load_check = arguments.pop("load_check", None)
        settings = Settings.parse(arguments)
        for name, now in settings.plugin_record().items():
            if now["sha256"] != record.get("plugins", {}).get(name, {}).get("sha256"):
                log.warning("The code of method=%s in %s has changed since this export.", name, now["file"])
        config.__class__ = cls.config_class.__base__
        for name in ("model_type", "auto_map", exported.KEY):
            vars(config).pop(name, None)
        text = config.get_text_config()
        text.rope_parameters = exported.sealed(text.rope_parameters, "")
        # Shipped frequencies and windows are read against the positions that the source stated.
        text.max_position_embeddings = record[exported.SHIPPED_POSITIONS]
        loaded = cls.stock_class.from_pretrained(source, *args, config=config, **kwargs)
        model = loaded[0] if kwargs.get("output_loading_info") else loaded
        apply_settings(model, settings, load_check)
        model.config.get_text_config().max_position_embeddings = settings.target_length
        model.save_pretrained = partial(_save, model, record, plugin_file(settings))
        return loaded

    @staticmethod
    def read_config(from_dict: Callable[..., Any], saved: dict[str, Any], **kwargs: Any) -> Any:
        """Some families refuse an unknown `rope_type` as they read it, so the seal is put back afterwards."""
        read = from_dict(exported.sealed(saved, ""), **kwargs)
        text = (read[0] if isinstance(read, tuple) else read).get_text_config()
        text.rope_parameters = exported.sealed(text.rope_parameters)
        return read

    @classmethod
    def register_for_auto_class(cls, auto_class: Any = None) -> None:
        """transformers calls this so that saving a model copies its code. `_save` does that."""

    @classmethod
    def _from_config(cls, config: Any, **kwargs: Any) -> Any:
        raise DopeError("An export of dope-bench needs its weights. Load it with from_pretrained.")


def plugin_file(settings: Settings) -> Source | None:
    """The file that `plugin=` names, if a method in use is from there."""
    return next((e.source for e in settings.entries if e is not REGISTERED.get(e.name)), None)


def add_code(folder: Path, model: Any, record: dict[str, Any], plugin: Source | None) -> None:
    """Make the stock checkpoint of `model` in `folder` one that loads only under the method of `record`."""
    model_type = exported.SEAL + model.config.model_type
    names = {"model": type(model).__name__, "config": type(model.config).__name__}
    code = Source(f"{_MODULE}.py", _CODE.format(**names, model_type=model_type, key=exported.KEY))
    if plugin and plugin.file == code.file:
        raise DopeError(f"An export's own code is in {code.file}. Give the plug-in's file another name.")
    for source in filter(None, (code, plugin)):
        (folder / source.file).write_text(source.text, encoding="utf-8", newline="")
    saved = exported.sealed(json.loads((folder / "config.json").read_bytes()))
    if "rope_scaling" in (text := saved.get("text_config", saved)):  # What older programs read.
        text["rope_scaling"] = text["rope_parameters"].get("full_attention", text["rope_parameters"])
    # `transformers serve` and vLLM would take the stock class from `architectures`, even if told to trust.
    saved.pop("architectures", None)
    saved |= {"model_type": model_type, exported.KEY: record}
    saved["auto_map"] = {
        "AutoConfig": f"{_MODULE}.ExtendedConfig",
        "AutoModelForCausalLM": f"{_MODULE}.ExtendedForCausalLM",
    }
    (folder / "config.json").write_text(json.dumps(saved, indent=2) + "\n", encoding="utf-8")


def _save(
    model: Any, record: dict[str, Any], plugin: Source | None, /, save_directory: Any, **kwargs: Any
) -> None:
    """`save_pretrained` of a loaded export, which writes an export again."""
    if kwargs.get("push_to_hub"):
        raise DopeError("That would upload the model before its code is added. Call push_to_hub() instead.")
    type(model).save_pretrained(model, save_directory, **kwargs)
    folder = Path(save_directory)
    if kwargs.get("is_main_process", True) and (folder / "config.json").exists():  # An adapter has none.
        add_code(folder, model, record, plugin)
