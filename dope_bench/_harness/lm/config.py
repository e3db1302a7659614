"""A model's configuration, read and checked before any weights are: by the model, a suite and a dry run."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from lm_eval.models.utils_hf import get_dtype
from transformers import AutoConfig
from transformers.utils import cached_file

from dope_bench._calibration.selection import check_selection
from dope_bench._engine.model.shape import Shape
from dope_bench._engine.model.support import require_rope
from dope_bench._errors import DopeError
from dope_bench._harness.lm import arguments
from dope_bench._methods.method import Method
from dope_bench._methods.settings import Settings
from dope_bench._resolving import exported, rope_config
from dope_bench._resolving.resolver import train_length

_LOCATING = ("revision", "subfolder", "gguf_file", "token", "cache_dir")


class OutOfReach(DopeError, OSError):
    """The model's files are neither on this machine nor to be had from the Hub."""


def read_config(source: str, model_args: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The configuration in a folder or on the Hub, and what the weights' loader must be told of it."""
    where = {
        key: value if value is True else str(value) for key in _LOCATING if (value := model_args.get(key))
    }
    trusted = bool(model_args.get("trust_remote_code"))
    try:
        saved = {} if "gguf_file" in where else rope_config.read_json(source, model_args)
        if exported.ARGUMENTS in saved.get(exported.KEY, {}):  # The engine does what its code would.
            config = exported.stock_config(saved)
        else:
            config = AutoConfig.from_pretrained(source, trust_remote_code=trusted, **where)
    except (OSError, ValueError) as error:
        raise OutOfReach(
            f"Could not read the configuration of {source}. Check the name, the network and your access to "
            f"it, or give a folder with --model_args pretrained=FOLDER. "
            f"(transformers said: {' '.join(str(error).split())})"
        ) from error
    except ImportError:
        raise
    except Exception as error:  # What its checks of the values raise.
        raise DopeError(
            f"transformers cannot read the configuration of {source} ({' '.join(str(error).split())}). If a "
            "scaling was added to its config.json, take it out and give it as the model argument "
            "rope_scaling=."
        ) from error
    require_rope(config)
    if not (own := exported.code_arguments(config)):
        return config, rope_config.settle(config, saved, model_args)
    if changing := [
        name for name in model_args if name in rope_config.ARGUMENTS or name in config.sub_configs
    ]:
        raise DopeError(f"An export with code runs as it is. Leave {changing[0]} out, or name the original.")
    if plugin := own.get("plugin"):
        if not trusted:
            raise DopeError(f"This export's method is the code in its {plugin}. Give trust_remote_code=True.")
        setattr(config, exported.PLUGIN, cached_file(source, plugin, **where))
    return config, {"config": config}


def shape_of(config: Any, model_args: Mapping[str, Any], settings: Sequence[str]) -> Shape:
    """Write the arguments that change `config` into it, as the loader will. `settings` names the methods'."""
    arguments.refuse_unknown(model_args, config, settings)
    _overlay(config, model_args)
    require_rope(config)
    return Shape.from_config(config, dtype_of(config, model_args).itemsize)


def dtype_of(config: Any, model_args: Mapping[str, Any]) -> torch.dtype:
    named = model_args.get("dtype") or "auto"
    return (config.dtype or torch.float32) if named == "auto" else get_dtype(named)


def checked_base(settings: Settings, config: Any, shape: Shape, length: int | None = None) -> Method:
    """The method without its denoising, on a task of `length`. Refuses settings that do not fit the model."""
    settings = exported.settings_on(config, settings)
    arguments.refuse_taken_fields(settings)
    check_selection(settings, shape)
    trained = train_length(settings, config)
    return Method.base(settings, trained, settings.target_length or length or trained)


def _overlay(config: Any, values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        if name in config.sub_configs and isinstance(value, Mapping):
            _overlay(getattr(config, name), value)
        elif hasattr(config, name) and not arguments.is_taken(name):
            setattr(config, name, value)
