"""The record that `dope-bench export` leaves in a checkpoint's config.json, and how an export is read."""

import logging
from collections.abc import Mapping
from typing import Any

import torch
from transformers import CONFIG_MAPPING
from transformers.utils import cached_file

from dope_bench.engine.architecture import Architecture, Layer
from dope_bench.engine.shape import Shape
from dope_bench.errors import DopeError
from dope_bench.methods.base import Rope
from dope_bench.methods.settings import Settings
from dope_bench.models import checkpoints

log = logging.getLogger(__name__)

KEY = "dope_bench_export"
FORMAT = 1
ARGUMENTS = "apply"
"""In the record of an export with code, the arguments for `dope_bench.apply`."""
SOURCE_POSITIONS = "max_position_embeddings"
"""There too, what the source stated. The configuration itself states the target length."""
TYPE_PREFIX = "dope_bench_"
"""Before the `model_type` and each `rope_type` of an export with code, so that no stock class loads it."""
TRAITS = "dope_bench_traits"
"""Beside the record of an export with code: what the engine found out about the model, for vLLM."""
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


def code_settings(config: Any, source: Any, **where: Any) -> tuple[Settings, str | None]:
    """The settings and the `load_check` of the export with code at `source`. This runs its plug-in."""
    arguments, recorded = code_arguments(config), getattr(config, KEY).get("plugins", {})
    if "plugin" in arguments:
        arguments["plugin"] = cached_file(source, arguments["plugin"], **where)
    load_check = arguments.pop("load_check", None)
    settings = Settings.parse(arguments)
    for name, now in settings.plugin_record().items():
        if now["sha256"] != recorded.get(name, {}).get("sha256"):
            log.warning("The code of method=%s in %s has changed since this export.", name, now["file"])
    return settings, load_check


def traits(model: Any, architecture: Architecture, target: int, length: int) -> dict[str, Any]:
    """For sequences of up to `length` tokens. Layers that are alike share an entry of `kinds`."""
    layers = []
    for layer in architecture.layers:
        rope = architecture.pretrained_rope(layer.kind, min(target, architecture.switch or target))
        own = {name: value for name, value in vars(layer).items() if name not in ("device", "first_head")}
        own |= {"sinks": layer.sinks is not None, "rope": [rope.theta.tolist(), rope.base, rope.factor]}
        layers.append(own)
    kinds = [layer for number, layer in enumerate(layers) if layer not in layers[:number]]
    return {
        "class": type(model).__name__,
        "length": length,
        "varies": architecture.rope_varies,
        "switch": architecture.switch,
        "layers": list(map(kinds.index, layers)),
        "kinds": kinds,
    }


def architecture_of(config: Any, rank: int, ranks: int) -> Architecture:
    """One rank's part of what `traits` saved. A layer with learned sinks has an empty tensor for them."""
    saved, kinds, ropes = getattr(config, TRAITS), [], {}
    for own in map(dict, saved["kinds"]):
        theta, base, factor = own.pop("rope")
        ropes[own["kind"]] = Rope(torch.tensor(theta), base, factor)
        own |= {"device": torch.device("cpu"), "sinks": torch.empty(0) if own["sinks"] else None}
        own |= {"heads": own["heads"] // ranks, "key_heads": -(-own["key_heads"] // ranks)}
        kinds.append(Layer(**own, first_head=rank * own["heads"]))
    layers, shape = tuple(kinds[number] for number in saved["layers"]), Shape.from_config(config, 0)
    return Architecture(shape, layers, torch.nn.Identity(), lambda kind, _: ropes[kind], saved["varies"])


def prefixed(value: Any, prefix: str = TYPE_PREFIX) -> Any:
    """A copy of a configuration's content, with `prefix` before each `rope_type`. An empty one removes it."""
    if not isinstance(value, dict):
        return value
    return {
        name: prefix + own.removeprefix(TYPE_PREFIX) if name == "rope_type" else prefixed(own, prefix)
        for name, own in value.items()
    }


def stock_config(saved: Mapping[str, Any]) -> Any:
    """The source's configuration, from the config.json of an export with code. It keeps the record."""
    content = prefixed(saved, "") | {"model_type": saved["model_type"].removeprefix(TYPE_PREFIX)}
    content.pop("auto_map", None)
    config = CONFIG_MAPPING[content["model_type"]].from_dict(content)
    config.get_text_config().max_position_embeddings = saved[KEY][SOURCE_POSITIONS]
    return config


def positions(config: Any) -> int | None:
    """L. An export reaches the length that it was made for."""
    if built_in(config):
        return max(getattr(config, KEY)[name] for name in ("train_length", "target_length"))
    return checkpoints.pretrained_length(config)


def settings_on(config: Any, settings: Settings) -> Settings:
    """What `settings` come to on this checkpoint. `rope` is the checkpoint as it is, with its own code."""
    if not (arguments := code_arguments(config)):
        return checkpoints.with_checkpoint_sizes(settings, config)
    arguments.pop("load_check", None)
    asked = {(name, value) for name, value in settings.relevant().items() if value is not None}
    if not asked <= {("method", "rope"), ("target_length", arguments["target_length"])}:
        raise DopeError(
            f"This checkpoint is already an export of {built_in(config)}, whose code takes no other method "
            "or setting. Give none, or method=rope, to run it as it is; or name the original."
        )
    return Settings.parse(arguments | {"plugin": getattr(config, PLUGIN, None)})
