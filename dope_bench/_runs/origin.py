"""What an lm-eval result says of the model and the method behind it. No plug-in is ever loaded here."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dope_bench._prompts.options import OPTION_NAMES
from dope_bench._runs.labels import DEFAULTS, label_for, model_name, public, public_settings, with_details
from dope_bench._runs.run import Model

Json = Mapping[str, Any]

_SOURCES = ("pretrained", "model", "path", "engine")
_WEIGHTS = (*_SOURCES, "revision", "subfolder", "gguf_file", "peft", "delta", "lora_local_path")
# Arguments that decide where and how fast a model runs, or that a run records elsewhere.
_MACHINERY = re.compile(
    r"(max_)?batch_size|device(_map)?|parallelize|max_\w*memory\w*|offload_folder|cache_dir|trust_remote_code"
    r"|\w+_parallel_size|[td]p_size|gpu_memory_utilization|enforce_eager|swap_space|num_concurrent|max_retries"
    r"|timeout|draft_tokens|(torch_)?dtype|tokenize\w+|max_length|max_model_len|context_length"
)


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]


def _model_args(config: Json) -> dict[str, Any]:
    given = config.get("model_args") or {}
    if isinstance(given, str):
        return {k.strip(): v.strip() for k, _, v in (a.partition("=") for a in given.split(",")) if v}
    return dict(given)


def model_of(results: Json) -> Model:
    config = results.get("config") or {}
    dope, args = config.get("dope") or {}, _model_args(config)
    given = next((args[key] for key in _SOURCES if args.get(key)), None)
    name = model_name(str(dope.get("pretrained") or given or config.get("model") or "model"))
    name += "".join(f"+{model_name(str(args[key]))}" for key in ("peft", "delta") if args.get(key))
    dtype = str(dope.get("dtype") or config.get("model_dtype") or args.get("dtype") or "auto")
    skipped = {*_WEIGHTS, *OPTION_NAMES, *dope, *dope.get("read", ())}
    further = {k: v for k, v in sorted(args.items()) if k not in skipped and not _MACHINERY.fullmatch(k)}
    model = Model(
        name=name,
        id=dope.get("model_id"),
        dtype=None if dtype == "auto" else dtype.removeprefix("torch."),
        args=public(further),
    )
    if dope:
        return model
    origin = [str(given or config.get("model")).rstrip("/\\")]
    origin += [f"{key}={args[key]}" for key in _WEIGHTS if key not in _SOURCES and args.get(key)]
    limit = results.get("max_length")
    return replace(
        model,
        origin=digest(" ".join(origin)),
        backend=public(config.get("model") or "unknown"),
        max_length=limit if isinstance(limit, int) else None,
    )


def settings_of(dope: Json) -> dict[str, Any]:
    """The settings that the method reads. In `config.dope`, `heads` holds the heads that were used."""
    if not dope:
        return {}
    settings = dict(dope.get("read") or _read_by_0_1(dope))
    if length := dope.get("train_length"):
        settings["train_length"] = length
        derived = {"chunk_size": 3 * length // 4, "local_window": length // 8}
        if "dca" in (settings["method"], settings.get("base")):
            settings |= {name: None for name, value in derived.items() if settings.get(name) == value}
    return public_settings(settings)


def _read_by_0_1(dope: Json) -> dict[str, Any]:
    """Version 0.1 listed every setting, read or not. It had no plug-ins."""
    deciding = {name: dope[name] for name in ("method", "base", "order")}
    read = replace(DEFAULTS, **deciding, heads=() if dope.get("named_heads") else None).relevant()
    return {name: dope.get("named_heads" if name == "heads" else name) for name in read}


def plugins_of(dope: Json) -> dict[str, dict[str, str]]:
    """Each plug-in method's file name and hash. Older results hold its source too, which stays behind."""
    return {
        name: {key: public(str(record[key])) for key in ("file", "sha256") if record.get(key)}
        for name, record in (dope.get("plugins") or {}).items()
    }


def label_of(model: Model, settings: Json, config: Json) -> str:
    if settings:
        given = _model_args(config)
        # A result always states the training length; it is worth a mention only if the user set it.
        return label_for({**settings, "train_length": given.get("train_length") and settings["train_length"]})
    return with_details(model.backend, [f"{key}={value}" for key, value in model.args.items()])
