"""Load a model as `--model hf` does, refusing what cannot run before any weights are read."""

import inspect
import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from os import PathLike
from typing import Annotated, Any

import torch
from lm_eval.models.huggingface import HFLM
from lm_eval.models.utils_hf import get_dtype
from pydantic import Field
from transformers import AutoConfig
from transformers.utils import cached_file

from dope_bench.arguments import Count, Integer, Length, Number, parse
from dope_bench.assets import chosen_model
from dope_bench.engine.scheduler import Limits
from dope_bench.engine.shape import Shape, require_rope
from dope_bench.engine.verify import warns_only
from dope_bench.errors import DopeError, unknown
from dope_bench.harness.thinking import USUAL_END, History, Thinking, render
from dope_bench.harness.tokenizer import fixed_date, read_control_tokens
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings, setting_names
from dope_bench.models import checkpoints, exported
from dope_bench.models.calibration import check_selection
from dope_bench.models.resolver import closing_group_at_exit, train_length
from dope_bench.patching import override
from dope_bench.prompts.options import OPTION_NAMES

log = logging.getLogger(__name__)

_LIMITS = {
    "max_cache_gb": Annotated[Number, Field(ge=0)],
    "prefill_chunk": Length,
    "draft_tokens": Annotated[Integer, Field(ge=0, le=64)],
}
_OWN_ARGUMENTS = (*_LIMITS, "thinking_budget", "load_check")
_HF_ARGUMENTS = tuple(inspect.signature(HFLM.__init__).parameters)[1:-1]
_LOADER_ARGUMENTS = (
    *("cache_dir", "force_download", "local_files_only", "proxies", "token"),
    *("variant", "use_safetensors", "weights_only", "key_mapping", "ignore_mismatched_sizes"),
    *("device_map", "disable_mmap", "low_cpu_mem_usage", "offload_buffers", "torch_dtype"),
    *("attn_implementation", "experts_implementation", "use_kernels"),
    *("adapter_kwargs", "generation_config", *checkpoints.ARGUMENTS),
)
_SWITCHES = ("add_bos_token", "enable_thinking", "parallelize", "trust_remote_code", "use_fast_tokenizer")
_TAKEN = (*_OWN_ARGUMENTS, *_HF_ARGUMENTS, *_LOADER_ARGUMENTS, *OPTION_NAMES)
"""The arguments that the engine, `hf`, `from_pretrained` or the tasks read."""
_UNSUPPORTED = {
    "truncation": "--model dope never truncates a prompt. Leave it out.",
    "tp_plan": "it splits a layer's heads over processes. Use parallelize=True, or `dope-bench export`.",
}
# Arguments that people bring from other tools, where a spelling hint would mislead.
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


class OutOfReach(DopeError, OSError):
    """The model's files are neither on this machine nor to be had from the Hub."""


class CheckedHFLM(HFLM):
    """`hf` with early checks. `settings` are the method's arguments, and `given` all others."""

    def __init__(self, pretrained: Any, settings: dict[str, Any], given: dict[str, Any]) -> None:
        given = given | {name: parse(bool | None, given[name], name) for name in _SWITCHES if name in given}
        self._first_settings, self._given = settings, given
        self._hf_arguments = {name: value for name, value in given.items() if name not in _OWN_ARGUMENTS}
        refuse_taken_fields(Settings.parse(settings))
        refuse_unsupported(given)
        if Thinking.parse(given) and given.get("think_end_token") is None:
            self._hf_arguments["think_end_token"] = USUAL_END
        with closing_group_at_exit():
            if isinstance(pretrained, str | PathLike | None):
                self._load(chosen_model(str(pretrained or "")))
            else:
                self._adopt(pretrained)
        if hasattr(self, "accelerator"):
            # `hf` sets these only when it sees several GPUs, and takes the rank within one machine.
            self._rank, self._world_size = self.accelerator.process_index, self.accelerator.num_processes

    def _load(self, name: str) -> None:
        self._name = name
        options = self._hf_arguments | {"device": choose_device(self._hf_arguments.get("device"))}
        if isinstance(options.get("tokenizer"), PathLike):
            options["tokenizer"] = str(options["tokenizer"])
        if options.get("peft"):
            checkpoints.check_adapter_folder(options["peft"], options.get("revision"))
        super().__init__(name, **options)

    def _adopt(self, model: Any) -> None:
        """A model object is used as it is. `hf` would drop loading arguments in silence, and alter it."""
        self._name, given = getattr(model, "name_or_path", "") or type(model).__name__, self._hf_arguments
        _refuse_unknown(given, model.config, setting_names(self._first_settings))
        require_rope(model.config)
        usable = set(_HF_ARGUMENTS) - {"peft", "delta", "autogptq", "gptqmodel", "parallelize"}
        dropped = [name for name, value in given.items() if value and name not in usable]
        if given.get("dtype") not in (None, "auto") and get_dtype(given["dtype"]) != model.dtype:
            dropped.append("dtype")
        if dropped:
            raise DopeError(
                f"{', '.join(dropped)} cannot apply to a model object, which is used as it is. "
                "Prepare the model before passing it, or pass its path."
            )
        checkpoints.check_adapters_of(model)
        with override(model, "eval", lambda: model), override(model, "tie_weights", lambda: None):
            super().__init__(model, **given)

    def _get_config(self, pretrained: str, **kwargs: Any) -> None:
        """`hf` calls this before it reads any weights, which is the time to refuse."""
        self._config, self._rope_arguments = read_config(pretrained, self._hf_arguments)
        shape = shape_of(self._config, self._hf_arguments, setting_names(self._first_settings))
        checked_base(settings_for(self._config, self._first_settings), self._config, shape)

    def _create_model(self, *args: Any, **kwargs: Any) -> None:
        """`hf` has the weights' loader read the configuration anew, so that is told the RoPE settings."""
        kept = {name: value for name, value in kwargs.items() if name not in checkpoints.ARGUMENTS}
        if "config" in self._rope_arguments:  # It already holds the arguments that change it.
            kept = {k: v for k, v in kept.items() if k not in self._hf_arguments or k in _TAKEN}
        super()._create_model(*args, **kept | self._rope_arguments)

    def _create_tokenizer(self, *args: Any, **kwargs: Any) -> None:
        super()._create_tokenizer(*args, **kwargs)
        read_control_tokens(self.tokenizer)
        self.thinking = Thinking.parse(self._given, self.tokenizer)
        # The tokenizer's own warning would promise indexing errors for every long prompt.
        self.tokenizer.deprecation_warnings["sequence-length-is-longer-than-the-specified-maximum"] = True

    def apply_chat_template(self, chat_history: History, add_generation_prompt: bool = True) -> str:
        with fixed_date():
            return render(super().apply_chat_template, self.thinking, chat_history, add_generation_prompt)

    @property
    def tokenizer_name(self) -> str:
        """Part of the key of `--cache_requests`, whose prompts differ under thinking."""
        return super().tokenizer_name + ("-thinking" if self.thinking else "")


def method_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those that `Settings` takes. No plug-in's field takes an argument away from the model or the tasks."""
    names = [name for name in setting_names(arguments) if name not in _TAKEN]
    return {name: arguments[name] for name in names if name in arguments}


def settings_for(config: Any, arguments: Mapping[str, Any]) -> Settings:
    """With no method named, an export runs as it is."""
    settings = Settings.parse(arguments)
    as_it_is = arguments.get("method") is None and exported.built_in(config)
    return replace(settings, method="rope") if as_it_is else settings


def parse_limits(arguments: Mapping[str, Any]) -> Limits:
    """The engine's limits. A batch size of 1 is lm-eval's default, so like `auto` it sets no limit."""
    given = {name: value for name, value in arguments.items() if value is not None}
    if str(given.get("batch_size")).partition(":")[0] in ("1", "auto"):
        del given["batch_size"]
    rows = [parse(Count, given[name], name) for name in ("batch_size", "max_batch_size") if name in given]
    limits = {name: parse(kind, given[name], name) for name, kind in _LIMITS.items() if name in given}
    return Limits(max_rows=min(rows, default=Limits.max_rows), **limits)


def refuse_unsupported(arguments: Mapping[str, Any]) -> None:
    warns_only(arguments.get("load_check"))
    for name, reason in _UNSUPPORTED.items():
        if arguments.get(name):
            raise DopeError(f"{name}={arguments[name]} is not supported: {reason}")
    for name in ("dtype", "softmax_dtype", "mixed_precision_dtype"):
        named = isinstance(value := arguments.get(name), str) and value != "auto"
        if named and not isinstance(getattr(torch, str(value), None), torch.dtype):
            raise unknown(name, value, ("auto", "bfloat16", "float16", "float32"))


def _refuse_unknown(arguments: Mapping[str, Any], config: Any, settings: Sequence[str]) -> None:
    """Refuse an argument that no method, `hf`, `from_pretrained` or the model's configuration takes."""
    known = [*settings, *_OWN_ARGUMENTS, *_HF_ARGUMENTS, *_LOADER_ARGUMENTS]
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
            f"those of --model hf, there are: {', '.join([*settings, *_OWN_ARGUMENTS])}."
        )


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


def read_config(source: str, model_args: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The configuration in a folder or on the Hub, and what the weights' loader must be told of it."""
    locating = ("revision", "subfolder", "gguf_file", "token", "cache_dir")
    where = {
        key: value if value is True else str(value) for key in locating if (value := model_args.get(key))
    }
    trusted = parse(bool, model_args.get("trust_remote_code") or False, "trust_remote_code")
    try:
        saved = {} if "gguf_file" in where else checkpoints.read_json(source, model_args)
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
        return config, checkpoints.set_rope(config, saved, model_args)
    if changing := model_args.keys() & {*checkpoints.ARGUMENTS, *config.sub_configs}:
        raise DopeError(
            f"An export with code runs as it is. Leave {min(changing)} out, or name the original."
        )
    if plugin := own.get("plugin"):
        if not trusted:
            raise DopeError(f"This export's method is the code in its {plugin}. Give trust_remote_code=True.")
        setattr(config, exported.PLUGIN, cached_file(source, plugin, **where))
    return config, {"config": config}


def shape_of(config: Any, model_args: Mapping[str, Any], settings: Sequence[str]) -> Shape:
    """Write the arguments that change `config` into it, as the loader will. `settings` names the methods'."""
    _refuse_unknown(model_args, config, settings)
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
        elif hasattr(config, name) and name not in _TAKEN:
            setattr(config, name, value)
