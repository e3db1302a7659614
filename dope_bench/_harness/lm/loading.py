"""Load a model as `--model hf` does, refusing what cannot run before any weights are read."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

from lm_eval.models.huggingface import HFLM

from dope_bench._assets import chosen_model
from dope_bench._engine.model.support import require_rope
from dope_bench._harness.lm import arguments
from dope_bench._harness.lm.config import checked_base, read_config, shape_of
from dope_bench._harness.text.control_tokens import read_control_tokens
from dope_bench._harness.text.thinking import USUAL_END, History, Thinking
from dope_bench._methods.settings import Settings, setting_names
from dope_bench._resolving import checkpoints, exported, rope_config
from dope_bench._resolving.ranks import closing_group_at_exit


class CheckedHFLM(HFLM):
    """`hf` with early checks. `given` holds its arguments and the engine's, but not the method's."""

    _names_method = True

    def __init__(self, pretrained: Any, settings: Settings, given: dict[str, Any]) -> None:
        self.settings, self._given = settings, given
        self._hf_arguments = {k: v for k, v in given.items() if k not in arguments.OWN_ARGUMENTS}
        arguments.refuse_taken_fields(settings)
        arguments.refuse_unsupported(given)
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
        options = self._hf_arguments | {"device": arguments.choose_device(self._hf_arguments.get("device"))}
        if isinstance(options.get("tokenizer"), PathLike):
            options["tokenizer"] = str(options["tokenizer"])
        if options.get("peft"):
            checkpoints.check_adapter_folder(options["peft"], options.get("revision"))
        super().__init__(name, **options)

    def _adopt(self, model: Any) -> None:
        self._name = getattr(model, "name_or_path", "") or type(model).__name__
        arguments.refuse_unknown(self._hf_arguments, model.config, self._setting_names)
        require_rope(model.config)
        arguments.check_model_object(model, self._hf_arguments)
        checkpoints.check_adapters_of(model)
        with arguments.left_as_found(model):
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
            kept = {k: v for k, v in kept.items() if k not in self._hf_arguments or arguments.is_taken(k)}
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
