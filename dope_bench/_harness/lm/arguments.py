"""Checks on `--model_args` that need no weights, and the arguments that size the engine."""

import inspect
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

import torch
from lm_eval.models.huggingface import HFLM
from lm_eval.models.utils_hf import get_dtype

from dope_bench._engine.model.patch import shadowed
from dope_bench._engine.passes.verify import overrules
from dope_bench._engine.schedule import Limits
from dope_bench._errors import DopeError
from dope_bench._methods.api.arguments import parse_integer, parse_number
from dope_bench._methods.settings import SETTING_NAMES, Settings, setting_names
from dope_bench._prompts.options import OPTION_NAMES
from dope_bench._resolving import rope_config

log = logging.getLogger(__name__)

ENGINE_ARGUMENTS = ("max_cache_gb", "prefill_chunk", "draft_tokens")
OWN_ARGUMENTS = (*ENGINE_ARGUMENTS, "thinking_budget", "load_check")
_HF_ARGUMENTS = tuple(inspect.signature(HFLM.__init__).parameters)[1:-1]
_LOADER_ARGUMENTS = (
    "adapter_kwargs",
    "attn_implementation",
    "cache_dir",
    "device_map",
    "disable_mmap",
    "experts_implementation",
    "force_download",
    "generation_config",
    "ignore_mismatched_sizes",
    "key_mapping",
    "local_files_only",
    "low_cpu_mem_usage",
    "offload_buffers",
    "proxies",
    *rope_config.ARGUMENTS,
    "token",
    "torch_dtype",
    "use_kernels",
    "use_safetensors",
    "variant",
    "weights_only",
)
_TAKEN = (*OWN_ARGUMENTS, *_HF_ARGUMENTS, *_LOADER_ARGUMENTS, *OPTION_NAMES)
_REFUSED = {
    "truncation": "--model dope never truncates a prompt. Leave it out.",
    "tp_plan": "it splits a layer's heads over processes. Use parallelize=True, or `dope-bench export`.",
}
# Arguments that people bring from other tools and earlier releases, where a spelling hint would mislead.
_ELSEWHERE = {
    r"load_in_[48]bit|bnb_\w+|llm_int8_\w+|quantization(_config)?": (
        "transformers 5 takes no quantisation flags, and lm-eval passes it only the checkpoint's own "
        "quantization_config. Name a checkpoint that was saved quantised, or give DopeLM a model object."
    ),
    r"fp32_precision|(allow_)?tf32|float32_matmul_precision": (
        "it is a setting of torch, not of a model. Set torch.backends.fp32_precision in your program, or "
        "TORCH_ALLOW_TF32_CUBLAS_OVERRIDE=1 in the environment."
    ),
    r"use_flash_attention_2": "the engine chooses its own attention kernel. Leave it out.",
    r"(tensor|data|pipeline)_parallel_size|[td]p_size|gpu_memory_utilization|max_model_len|enforce_eager": (
        "it belongs to vLLM or SGLang. Here, use parallelize=True, `accelerate launch` or max_cache_gb=."
    ),
}


def is_taken(name: str) -> bool:
    """Whether `hf`, its loader, the engine or the tasks read this argument."""
    return name in _TAKEN


def refuse_unsupported(arguments: Mapping[str, Any]) -> None:
    overrules_load_check(arguments)
    for name, reason in _REFUSED.items():
        if arguments.get(name):
            raise DopeError(f"{name}={arguments[name]} is not supported: {reason}")
    for name in ("dtype", "softmax_dtype", "mixed_precision_dtype"):
        value = arguments.get(name)
        if (
            isinstance(value, str)
            and value != "auto"
            and not isinstance(getattr(torch, value, 0), torch.dtype)
        ):
            raise DopeError(f"Unknown {name} {value!r}. Choices: auto, bfloat16, float16, float32.")


def refuse_unknown(
    arguments: Mapping[str, Any], config: Any, settings: Sequence[str] = SETTING_NAMES
) -> None:
    """Refuse an argument that no method, `hf`, `from_pretrained` or the model's configuration takes."""
    known = [*settings, *OWN_ARGUMENTS, *_HF_ARGUMENTS, *_LOADER_ARGUMENTS]
    for name in arguments:
        if name in known or hasattr(config, name):
            continue
        for pattern, reason in _ELSEWHERE.items():
            if re.fullmatch(pattern, name):
                raise DopeError(f"{name} is not a model argument: {reason}")
        if name in OPTION_NAMES:
            raise DopeError(f"{name} is a task option. Give it as --metadata '{{\"{name}\": ...}}'.")
        nearest = get_close_matches(name, known, n=1, cutoff=0.4)
        raise DopeError(
            f"Unknown model argument {name!r}.{f' Did you mean {nearest[0]!r}?' if nearest else ''} Besides "
            f"those of --model hf, there are: {', '.join([*settings, *OWN_ARGUMENTS])}."
        )


def check_model_object(model: Any, arguments: Mapping[str, Any]) -> None:
    """`hf` would drop the arguments that say how to load a model. A model object is used as it is."""
    loading = ("peft", "delta", "autogptq", "gptqmodel", "parallelize")
    dropped = [
        name for name, value in arguments.items() if value and (name in loading or name not in _HF_ARGUMENTS)
    ]
    if arguments.get("dtype") not in (None, "auto") and get_dtype(arguments["dtype"]) != model.dtype:
        dropped.append("dtype")
    if dropped:
        raise DopeError(
            f"{', '.join(dropped)} cannot apply to a model object, which is used as it is. "
            "Prepare the model before passing it, or pass its path."
        )


@contextmanager
def left_as_found(model: Any) -> Iterator[None]:
    """`hf` puts a model in evaluation mode and ties its weights. Neither may happen to a user's object."""
    with shadowed(model, "eval", lambda: model), shadowed(model, "tie_weights", lambda: None):
        yield


def parse_limits(arguments: Mapping[str, Any]) -> Limits:
    """The engine's limits. A batch size of 1 is lm-eval's default, so like `auto` it sets no limit."""
    given = {name: value for name, value in arguments.items() if value is not None}
    size = str(given.get("batch_size", 1))
    caps = [parse_integer("max_batch_size", given["max_batch_size"])] if "max_batch_size" in given else []
    if not size.startswith("auto") and parse_integer("batch_size", size) > 1:
        caps.append(parse_integer("batch_size", size))
    return Limits(
        prefill_chunk=parse_integer("prefill_chunk", given.get("prefill_chunk", Limits.prefill_chunk)),
        draft_tokens=parse_integer("draft_tokens", given.get("draft_tokens", Limits.draft_tokens), 0, 64),
        max_rows=min(caps, default=Limits.max_rows),
        max_cache_gb=parse_number("max_cache_gb", given["max_cache_gb"]) if "max_cache_gb" in given else None,
    )


def overrules_load_check(arguments: Mapping[str, Any]) -> bool:
    return overrules(arguments.get("load_check"))


def method_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those that `Settings` takes. No plug-in's field takes an argument away from the model or the tasks."""
    names = (name for name in setting_names(arguments) if name not in _TAKEN)
    return {name: arguments[name] for name in names if name in arguments}


def refuse_taken_fields(settings: Settings) -> None:
    for entry in settings.entries:
        if taken := [argument.name for argument in entry.arguments if argument.name in _TAKEN]:
            raise DopeError(
                f"{taken[0]}= is an argument of both method={entry.name} and the model or the tasks. "
                "Rename the plug-in's field."
            )


def require_window(
    settings: Settings, max_length: int | None, task: str | None, tokens: int, trained: int
) -> None:
    """Refuse to score a text of `tokens` in windows of the training length, which would hide the method."""
    if tokens > trained and settings.method != "rope" and not (settings.target_length or max_length):
        raise DopeError(
            f"A text of {task or 'this task'} is over the training length of {trained:,} tokens. In windows "
            f"of that length, method={settings.method} would never meet a longer one. Give the window as "
            f"target_length=, such as target_length={2 * trained}."
        )


def choose_device(device: str | None) -> str:
    """lm-eval asks for `cuda:0` when the user names no device, so that alone may come to mean the CPU."""
    if device in (None, "cuda:0") and not torch.cuda.is_available():
        log.info("No CUDA device: running on the CPU.")
        return "cpu"
    try:
        wanted = torch.device(device or "cuda")
    except RuntimeError:
        raise DopeError(f"Unknown device {device!r}. Give cpu, cuda, cuda:N or mps.") from None
    if wanted.type == "cpu":
        return "cpu"
    if wanted.type == "cuda" and (wanted.index or 0) >= (count := torch.cuda.device_count()):
        nearest = f"cuda:{count - 1}" if count else "cpu"
        raise DopeError(
            f"There is no device {device!r}: {count} CUDA devices are visible. Use --device {nearest}."
        )
    return str(wanted)
