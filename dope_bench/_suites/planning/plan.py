"""A suite made ready to run: everything that can be checked without the weights has been."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import torch
from transformers import AutoConfig

from dope_bench._engine.model.shape import Shape
from dope_bench._errors import DopeError
from dope_bench._harness.evaluation import DEFAULT_NEW_TOKENS, Instance
from dope_bench._harness.lm import arguments
from dope_bench._harness.lm.config import OutOfReach, checked_base, dtype_of, read_config, shape_of
from dope_bench._harness.lm.serving import require_room
from dope_bench._harness.task.tokenizer import find_tokens
from dope_bench._harness.text.decoding import Decoding
from dope_bench._harness.text.thinking import Thinking, chat_template
from dope_bench._methods.settings import Settings, setting_names
from dope_bench._prompts.calibration import calibration_tokens
from dope_bench._prompts.options import Options
from dope_bench._prompts.tokens import Tokens
from dope_bench._resolving.resolver import Target, train_length
from dope_bench._suites.planning.jobs import Job, Score, Tune, list_jobs, shard
from dope_bench._suites.planning.rows import Row
from dope_bench._suites.planning.tasks import Batch, Tasks
from dope_bench._suites.reading.backend import split_arguments
from dope_bench._suites.reading.document import blamed_on
from dope_bench._suites.reading.suite import Suite


@dataclass(frozen=True)
class Calibration:
    """The text of one calibration."""

    source: str
    length: int
    samples: int
    options: Options


class Plan:
    """The jobs of a suite, or of one shard of it."""

    def __init__(self, suite: Suite, share: tuple[int, int] = (1, 1)) -> None:
        self.suite, self.tasks = suite, Tasks(suite)
        self.model_args, self.vllm_args = split_arguments(suite.backend, suite.model_args)
        self.whole = list_jobs(suite, self.tasks)
        self.jobs: list[Job] = shard(self.whole, *share)
        self.limits = arguments.parse_limits(self.model_args)
        arguments.refuse_unsupported(self.model_args)

    @property
    def calls(self) -> list[Score]:
        return [call for job in self.jobs for call in job.calls]

    @property
    def batches(self) -> list[Batch]:
        return list(dict.fromkeys(call.batch for call in self.calls))

    @cached_property
    def tokens(self) -> Tokens:
        return find_tokens(self.model_args)

    @cached_property
    def thinking(self) -> Thinking | None:
        return Thinking.parse(self.model_args, self.tokens.tokenizer)

    def settings(self, call: Score) -> Settings:
        """The row's settings on this batch."""
        settings = call.row.settings
        if self.suite.calibrate_at_task_length and settings.calibrates and not settings.calibration_length:
            return replace(settings, calibration_length=self.tasks.length(call.batch.tasks[0]))
        return settings

    def calibrations(self, call: Score, target: int) -> Iterator[Calibration]:
        settings = self.settings(call)
        for name in call.batch.tasks if settings.calibrates else ():
            options = Options.parse(self.tasks.options(name).metadata if self.tasks.is_ours(name) else {})
            source = (
                self.tasks.calibration_source(name)
                if settings.calibration == "auto"
                else settings.calibration
            )
            yield Calibration(
                source, settings.calibration_length or target, settings.calibration_samples, options
            )

    def read_config(self) -> Any:
        """The model's configuration, with the RoPE settings that `model_args` gives."""
        return read_config(self.model_args["pretrained"], self.model_args)[0]

    def config_or_stated(self) -> tuple[Any, bool]:
        """The model's configuration and True; or for a dry run without the model, a stated one and False."""
        try:
            return self.read_config(), True
        except OutOfReach:
            if not (stated := self.suite.model_config):
                raise
        try:
            return AutoConfig.for_model(**stated), False
        except Exception as error:  # transformers and huggingface_hub each have errors of their own
            raise DopeError(f"{self.suite.path}: model_config is not valid: {error}") from error

    def check_model(self, config: Any) -> Shape:
        """Refuse arguments and rows that do not fit this model. Every shard checks every row."""
        names = [
            name for plugin in self.suite.plugins or [None] for name in setting_names({"plugin": plugin})
        ]
        shape = shape_of(config, self.model_args, list(dict.fromkeys(names)))
        for row, length in self._rows():
            with blamed_on(row.label):
                checked_base(row.settings, config, shape, length)
        return shape

    def dtype(self, config: Any) -> torch.dtype:
        return dtype_of(config, self.model_args)

    def check_batch(self, batch: Batch) -> list[Instance]:
        """Build the batch's requests, and refuse now what would stop its rows hours from now."""
        requests = [request for name in batch.tasks for request in self._requests(name, batch.split)]
        calls = [call for call in self.calls if call.batch == batch]
        request = max(requests, key=lambda r: (len(r.args[0]), r.request_type == "generate_until"))
        longest, budget = self._sizes(request)
        if request.request_type != "loglikelihood_rolling":
            for call in calls:
                with blamed_on(call.row.label):
                    target = Target(call.row.settings.target_length or longest)
                    require_room(request, longest, budget, target, self.model_args.get("max_length"))
        else:
            config, window = self.config_or_stated()[0], self.model_args.get("max_length")
            size = len(self.tokens.tokenizer.encode(request.args[0], add_special_tokens=False))
            for call in calls:
                with blamed_on(call.row.label):
                    own = call.row.settings
                    arguments.require_window(own, window, request.task_name, size, train_length(own, config))
        length = self.tasks.length(batch.tasks[0]) or longest
        for text in dict.fromkeys(
            text
            for call in calls
            for text in self.calibrations(call, call.row.settings.target_length or length)
        ):
            with blamed_on(f"Calibration for {batch}"):
                options = json.loads(text.options.to_json())
                calibration_tokens(text.source, self.tokens.tokenizer, text.length, text.samples, options)
        return requests

    def _rows(self) -> list[tuple[Row, int | None]]:
        """Every row that could be scored, with each length at which it could be."""
        pairs: list[tuple[Row, Batch]] = []
        for job in self.whole:
            if isinstance(job, Tune):
                pairs += product(job.contest.rows, job.dev + job.test)
            else:
                pairs.append((job.row, job.batch))
        lengths = {batch: self.tasks.length(batch.tasks[0]) for batch in {batch for _, batch in pairs}}
        return list(dict.fromkeys((row, lengths[batch]) for row, batch in pairs))

    def _requests(self, name: str, split: str | None) -> list[Instance]:
        task, chat = self.tasks.build(name, split), self.suite.apply_chat_template
        with blamed_on(name):
            task.build_all_requests(
                samples=self.tasks.chosen(name, split),
                apply_chat_template=chat,
                fewshot_as_multiturn=True,
                chat_template=self._template if chat else None,
            )
            if task.instances[0].request_type == "generate_until":
                self._sizes(task.instances[0])
        return list(task.instances)

    def _sizes(self, request: Instance) -> tuple[int, int]:
        """Tokens in the prompt, and the most it may generate. Refuses invalid generation arguments."""
        prompt = np.asarray(self.tokens.encode(request.args[0]))
        if request.request_type != "generate_until":
            return len(prompt), 0
        decoding = Decoding(request.args[1], None, self.tokens.tokenizer, DEFAULT_NEW_TOKENS)
        return len(prompt), decoding.budget(prompt) + (self.thinking.budget if self.thinking else 0)

    @cached_property
    def _template(self) -> Callable[..., str]:
        if not self.tokens.tokenizer.chat_template:
            raise DopeError("The model's tokenizer has no chat template. Give --apply_chat_template false.")
        return chat_template(self.tokens.tokenizer, self.model_args)
