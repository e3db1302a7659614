"""Load a model as `--model hf` does, refusing what cannot run before any weights are read."""

import inspect
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches
from os import PathLike
from typing import Any

import torch
from lm_eval.models.huggingface import HFLM
from lm_eval.models.utils_hf import get_dtype
from transformers import AutoConfig
from transformers.utils import cached_file

from dope_bench.assets import chosen_model
from dope_bench.engine.scheduler import Limits
from dope_bench.engine.shape import Shape, require_rope
from dope_bench.engine.verify import overrules
from dope_bench.errors import DopeError
from dope_bench.harness.thinking import USUAL_END, History, Thinking
from dope_bench.harness.tokenizer import read_control_tokens
from dope_bench.methods.arguments import parse_integer, parse_number
from dope_bench.methods.method import Method
from dope_bench.methods.settings import SETTING_NAMES, Settings, setting_names
from dope_bench.models import checkpoints, exported
from dope_bench.models import checkpoints as rope_config
from dope_bench.models.calibration import check_selection
from dope_bench.models.resolver import closing_group_at_exit, train_length
from dope_bench.patching import override
from dope_bench.prompts.options import OPTION_NAMES

log = logging.getLogger(__name__)


# Checks on `--model_args` that need no weights, and the arguments that size the engine.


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
    with override(model, "eval", lambda: model), override(model, "tie_weights", lambda: None):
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


# A model's configuration, read and checked before any weights are: by the model, a suite and a dry run.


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
    refuse_unknown(model_args, config, settings)
    _overlay(config, model_args)
    require_rope(config)
    return Shape.from_config(config, dtype_of(config, model_args).itemsize)


def dtype_of(config: Any, model_args: Mapping[str, Any]) -> torch.dtype:
    named = model_args.get("dtype") or "auto"
    return (config.dtype or torch.float32) if named == "auto" else get_dtype(named)


def checked_base(settings: Settings, config: Any, shape: Shape, length: int | None = None) -> Method:
    """The method without its denoising, on a task of `length`. Refuses settings that do not fit the model."""
    settings = exported.settings_on(config, settings)
    refuse_taken_fields(settings)
    check_selection(settings, shape)
    trained = train_length(settings, config)
    return Method.base(settings, trained, settings.target_length or length or trained)


def _overlay(config: Any, values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        if name in config.sub_configs and isinstance(value, Mapping):
            _overlay(getattr(config, name), value)
        elif hasattr(config, name) and not is_taken(name):
            setattr(config, name, value)


# Show this package's log where lm-eval shows its own.


def follow_lm_eval() -> None:
    """lm-eval sets up only its own logger, which would hide the plan. A user's set-up is left alone."""
    ours, theirs = logging.getLogger("dope_bench"), logging.getLogger("lm_eval")
    if ours.level == logging.NOTSET and not ours.handlers:
        ours.setLevel(theirs.level)
        for handler in theirs.handlers:
            ours.addHandler(handler)
        ours.propagate = theirs.propagate


# Load a model as `--model hf` does, refusing what cannot run before any weights are read.


class CheckedHFLM(HFLM):
    """`hf` with early checks. `given` holds its arguments and the engine's, but not the method's."""

    _names_method = True

    def __init__(self, pretrained: Any, settings: Settings, given: dict[str, Any]) -> None:
        self.settings, self._given = settings, given
        self._hf_arguments = {k: v for k, v in given.items() if k not in OWN_ARGUMENTS}
        refuse_taken_fields(settings)
        refuse_unsupported(given)
        self.thinking = Thinking.parse(given)
        if self.thinking and given.get("think_end_token") is None:
            self._hf_arguments["think_end_token"] = USUAL_END
        with closing_group_at_exit():
            if isinstance(pretrained, str | PathLike | None):
                self._load(chosen_model(str(pretrained or "")))
            else:
                self._adopt(pretrained)
        if hasattr(self, "accelerator"):
            # `hf` sets these only when it sees several GPUs, and takes the rank within one machine.
            self._rank, self._world_size = self.accelerator.process_index, self.accelerator.num_processes
        # The tokenizer's own warning would promise indexing errors for every long prompt.
        self.tokenizer.deprecation_warnings["sequence-length-is-longer-than-the-specified-maximum"] = True

    def _load(self, name: str) -> None:
        self._name = name
        options = self._hf_arguments | {"device": choose_device(self._hf_arguments.get("device"))}
        if isinstance(options.get("tokenizer"), PathLike):
            options["tokenizer"] = str(options["tokenizer"])
        if options.get("peft"):
            checkpoints.check_adapter_folder(options["peft"], options.get("revision"))
        super().__init__(name, **options)

    def _adopt(self, model: Any) -> None:
        self._name = getattr(model, "name_or_path", "") or type(model).__name__
        refuse_unknown(self._hf_arguments, model.config, self._setting_names)
        require_rope(model.config)
        check_model_object(model, self._hf_arguments)
        checkpoints.check_adapters_of(model)
        with left_as_found(model):
            super().__init__(model, **self._hf_arguments)

    def _get_config(self, pretrained: str, **kwargs: Any) -> None:
        """`hf` calls this before it reads any weights, which is the time to refuse."""
        self._config, self._rope_arguments = read_config(pretrained, self._hf_arguments)
        shape = shape_of(self._config, self._hf_arguments, self._setting_names)
        checked_base(self._asked(self.settings, self._names_method), self._config, shape)

    def _asked(self, settings: Settings, names_method: bool) -> Settings:
        """With no method named, an export runs as it is."""
        return (
            settings
            if names_method or not exported.built_in(self.config)
            else replace(settings, method="rope")
        )

    def _create_model(self, *args: Any, **kwargs: Any) -> None:
        """`hf` has the weights' loader read the configuration anew, so that is told the RoPE settings."""
        kept = {name: value for name, value in kwargs.items() if name not in rope_config.ARGUMENTS}
        if "config" in self._rope_arguments:  # It has been given the arguments that change it.
            kept = {k: v for k, v in kept.items() if k not in self._hf_arguments or is_taken(k)}
        super()._create_model(*args, **kept | self._rope_arguments)

    @property
    def _setting_names(self) -> Sequence[str]:
        return setting_names({"plugin": self.settings.plugin})

    def _create_tokenizer(self, *args: Any, **kwargs: Any) -> None:
        super()._create_tokenizer(*args, **kwargs)
        read_control_tokens(self.tokenizer)
        self.thinking = Thinking.parse(self._given, self.tokenizer)

    def apply_chat_template(self, chat_history: History, add_generation_prompt: bool = True) -> str:
        if self.thinking is None:
            return super().apply_chat_template(chat_history, add_generation_prompt)
        return self.thinking.render(super().apply_chat_template, chat_history, add_generation_prompt)

    @property
    def tokenizer_name(self) -> str:
        """Part of the key of `--cache_requests`, whose prompts differ under thinking."""
        return super().tokenizer_name + ("-thinking" if self.thinking else "")
