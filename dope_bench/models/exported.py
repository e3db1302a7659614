"""The record that `dope-bench export` leaves in a checkpoint's config.json, and how an export is read."""

from collections.abc import Mapping
from typing import Any

from transformers import CONFIG_MAPPING

from dope_bench.errors import DopeError
from dope_bench.methods.settings import Settings
from dope_bench.models import checkpoints

KEY = "dope_bench_export"
FORMAT = 1
ARGUMENTS = "apply"
"""In the record of an export with code, the arguments for `dope_bench.apply`."""
SHIPPED_POSITIONS = "max_position_embeddings"
"""There too, what the source stated. The configuration itself states the target length."""
SEAL = "dope_bench_"
"""Before the `model_type` and each `rope_type` of an export with code, so that no stock class loads it."""
PLUGIN = "_dope_bench_plugin"
"""On a configuration that was read from an export, where its plug-in's file is. No fingerprint covers it."""


def built_in(config: Any) -> str | None:
    """The method that was exported into this checkpoint, in words, or None for any other checkpoint."""
    if (record := getattr(config, KEY, None)) is None:
        return None
    if record["format"] > FORMAT:
        raise DopeError("This checkpoint was exported by a newer dope-bench. Upgrade to use it.")
    return f"method={record['method']} at target_length={record['target_length']} on {record['pretrained']}"


def refuse_export(config: Any) -> None:
    if method := built_in(config):
        raise DopeError(f"This checkpoint is already an export of {method}. Name the original.")


def code_arguments(config: Any) -> dict[str, Any]:
    """What an export with code gives `apply`. Empty for any other checkpoint."""
    return dict(getattr(config, KEY).get(ARGUMENTS, {})) if built_in(config) else {}


def sealed(value: Any, seal: str = SEAL) -> Any:
    """A copy of a configuration's content, with `seal` before each `rope_type`. An empty one removes it."""
    if not isinstance(value, dict):
        return value
    return {
        name: seal + own.removeprefix(SEAL) if name == "rope_type" else sealed(own, seal)
        for name, own in value.items()
    }


def stock_config(saved: Mapping[str, Any]) -> Any:
    """The source's configuration, from the config.json of an export with code. It keeps the record."""
    content = sealed(saved, "") | {"model_type": saved["model_type"].removeprefix(SEAL)}
    content.pop("auto_map", None)
    config = CONFIG_MAPPING[content["model_type"]].from_dict(content)
    config.get_text_config().max_position_embeddings = saved[KEY][SHIPPED_POSITIONS]
    return config


def positions(config: Any) -> int | None:
    """L. An export reaches the length that it was made for."""
    if built_in(config):
        return max(getattr(config, KEY)[name] for name in ("train_length", "target_length"))
    return checkpoints.shipped_length(config)


def settings_on(config: Any, settings: Settings) -> Settings:
    """What `settings` come to on this checkpoint. `rope` is the checkpoint as it is, with its own code."""
    if not (arguments := code_arguments(config)):
        return checkpoints.with_shipped_sizes(settings, config)
    arguments.pop("load_check", None)
    asked = {(name, value) for name, value in settings.relevant().items() if value is not None}
    if not asked <= {("method", "rope"), ("target_length", arguments["target_length"])}:
        raise DopeError(
            f"This checkpoint is already an export of {built_in(config)}, whose code takes no other method "
            "or setting. Give none, or method=rope, to run it as it is; or name the original."
        )
    return Settings.parse(arguments | {"plugin": getattr(config, PLUGIN, None)})
