"""What an lm-eval result says of its model, method and sinks. No plug-in is ever loaded here.

`Run.sinks` holds the `token`; under `--model dope`, what was measured of it; and where version 1 of the task
would have inserted another token, that one as `version_1`. A run of version 1 recorded none of this.
"""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dope_bench.kinds import kind_of
from dope_bench.prompts.options import OPTION_NAMES
from dope_bench.runs.labels import DEFAULTS, label_for, model_name, public, public_settings, with_details
from dope_bench.runs.run import Model, Run

# What an lm-eval result says of the model and the method behind it. No plug-in is ever loaded here.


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


# Which token a noisy run inserted, also where the run is too old to say.


# The models that releases before `sink_token` ran by default, and their siblings. Their BOS is no sink.
_SMOLLM2 = re.compile(r"smollm2-135m|(HuggingFaceTB/)?SmolLM2-(135M|360M|1\.7B)-Instruct")
_SMOLLM2_SINKS = {"token": "<|im_start|>", "inert": True, "better": "<|endoftext|>"}


def has_sinks(run: Run) -> bool:
    return bool(kind_of(run.task).clean_twin(run.task)) and run.options.get("sink_tokens") != 0


def with_sinks(run: Run, results: Json | None = None) -> Run:
    """`run` with all that is known of its sinks: from lm-eval's `results`, or else from its model's name."""
    if run.sinks or not has_sinks(run):
        return run
    found = _recorded(run.task, results) if results else {}
    if not found and _SMOLLM2.fullmatch(run.model.name):
        found = dict(_SMOLLM2_SINKS)
    elif not found and (bos := ((results or {}).get("tokenizer_bos_token") or [None])[0]):
        found = {"token": bos}
    return replace(run, sinks=found)


def _recorded(task: str, results: Json) -> dict[str, Any]:
    metadata = results["configs"][task].get("metadata") or {}
    if not (token := metadata.get("sink_token")):
        return {}
    measured = ((results.get("config") or {}).get("dope") or {}).get("sinks", {}).get(task, {})
    earlier = metadata.get("version_1_sink_token", token)
    return {"token": token} | measured | ({"version_1": earlier} if earlier != token else {})


def tokens_of(a: Run, b: Run) -> tuple[str, str] | None:
    """The tokens of two noisy runs, if they are known to differ. One tells what version 1 gave the other."""
    if not (has_sinks(a) and has_sinks(b)) or (a.tokenizer and b.tokenizer and a.tokenizer != b.tokenizer):
        return None
    first, second = (
        own.sinks.get("token") or other.sinks.get("version_1", other.sinks.get("token"))
        for own, other in ((a, b), (b, a))
    )
    return (first, second) if first and second and first != second else None


def how_to_keep(stored: Run, new: Run) -> str | None:
    """What makes a new run insert the token of a stored one; None if it does already, or would be refused."""
    if "better" in stored.sinks or not (differing := tokens_of(stored, new)):
        return None
    return f"add --metadata '{json.dumps({'sink_token': differing[0]}, ensure_ascii=False)}'"
