"""`--model dope`: lm-eval's `hf` model for loading and tokenising, with the engine doing the work."""

import logging
import math
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
from lm_eval.api.instance import Instance
from lm_eval.models.huggingface import HFLM
from lm_eval.utils import get_rolling_token_windows, make_disjoint_window

from dope_bench import __version__
from dope_bench.assets import DEFAULT_MODEL, resolve_model
from dope_bench.calibration.selection import check_selection
from dope_bench.calibration.spectra import Spectra
from dope_bench.engine.architecture import require_rope
from dope_bench.engine.engine import Engine
from dope_bench.engine.plan import Shape
from dope_bench.engine.tally import Scoring
from dope_bench.engine.tree import Tokens
from dope_bench.errors import DopeError
from dope_bench.harness import arguments, reply_cache
from dope_bench.harness.decoding import Decoding
from dope_bench.harness.exported import warn_if_exported
from dope_bench.harness.fingerprint import model_fingerprint
from dope_bench.harness.logs import follow_lm_eval
from dope_bench.harness.provenance import Provenance
from dope_bench.harness.ranks import closing_group_at_exit
from dope_bench.harness.resolver import Document, Resolver, is_ours
from dope_bench.harness.serving import (
    Compute,
    Job,
    generating,
    log_plan,
    require_room,
    scoring_windows,
    serve,
)
from dope_bench.methods.method import Method
from dope_bench.prompts.tokens import tokenizer_fingerprint
from dope_bench.settings import SETTING_NAMES, Settings

log = logging.getLogger(__name__)


class DopeLM(HFLM):
    """Takes the arguments of `--model hf`, those of `Settings`, `max_cache_gb` and `prefill_chunk`."""

    def __init__(self, pretrained: Any = DEFAULT_MODEL, **kwargs: Any) -> None:
        follow_lm_eval()
        given = {name: kwargs.pop(name) for name in SETTING_NAMES if name in kwargs}
        self.settings = Settings.parse(given)
        self._model_id: str | None = None
        limits = arguments.parse_limits(kwargs)
        self._hf_arguments = {k: v for k, v in kwargs.items() if k not in arguments.ENGINE_ARGUMENTS}
        arguments.refuse_unsupported(self._hf_arguments)
        with closing_group_at_exit():
            if isinstance(pretrained, str | PathLike):
                self._load(str(pretrained))
            else:
                self._adopt(pretrained)
        if hasattr(self, "accelerator"):
            # `hf` sets these only when it sees several GPUs, and takes the rank within one machine.
            self._rank, self._world_size = self.accelerator.process_index, self.accelerator.num_processes
        # The tokenizer's own warning would promise indexing errors for every long prompt.
        self.tokenizer.deprecation_warnings["sequence-length-is-longer-than-the-specified-maximum"] = True
        self.engine = Engine(self.model, limits, self.mixed_precision_dtype)
        self.engine.quiet = self.rank != 0
        self._resolver = Resolver(self.engine, self.tokenizer, self.model.config, lambda: self.model_id)
        self.configure(**given)

    def _load(self, name: str) -> None:
        self._name = name
        options = self._hf_arguments | {"device": arguments.choose_device(self._hf_arguments.get("device"))}
        if isinstance(options.get("tokenizer"), str | PathLike):
            options["tokenizer"] = resolve_model(str(options["tokenizer"]))
        super().__init__(resolve_model(name), **options)

    def _adopt(self, model: Any) -> None:
        self._name = getattr(model, "name_or_path", "") or type(model).__name__
        self._check_config(model.config)
        arguments.check_model_object(model, self._hf_arguments)
        with arguments.left_as_found(model):
            super().__init__(model, **self._hf_arguments)

    def _get_config(self, pretrained: str, **kwargs: Any) -> None:
        """`hf` calls this before it reads any weights, which is the time to refuse."""
        super()._get_config(pretrained, **kwargs)
        self._check_config(self._config)
        if not any(hasattr(self._config, name) for name in self._hf_arguments):
            check_selection(self.settings, Shape.from_config(self._config, 2))

    def _check_config(self, config: Any) -> None:
        arguments.refuse_unknown(self._hf_arguments, config)
        require_rope(config)

    def configure(self, **settings: Any) -> None:
        """Replace every method setting (those not named return to their defaults), with no reload."""
        parsed = Settings.parse(settings)
        check_selection(parsed, self.engine.architecture.shape)
        self._resolver.base(parsed, 1)  # Checks DCA's chunk against the training length.
        if idle := [
            name for name, value in settings.items() if value is not None and name not in parsed.relevant()
        ]:
            log.warning("With these settings, method=%s does not use: %s.", parsed.method, ", ".join(idle))
        warn_if_exported(self.config, parsed)
        self.settings, self._provenance = parsed, Provenance()

    def resolve(self, doc: Document | None = None) -> Method:
        """The method for a task's document, or for `target_length`. Calibrates if it must."""
        self._forget_borrowed_weights()
        return self._resolver.method(self.settings, self._resolver.target(self.settings, doc))

    def spectra(self, doc: Document | None = None) -> Spectra:
        """The calibration spectra for a task's document, or for `target_length`."""
        self._forget_borrowed_weights()
        return self._resolver.spectra(self.settings, self._resolver.target(self.settings, doc))

    @property
    def model_id(self) -> str:
        """A fingerprint of the weights, their dtype and the configuration."""
        self._model_id = self._model_id or model_fingerprint(self.model, self.mixed_precision_dtype)
        return self._model_id

    def _forget_borrowed_weights(self) -> None:
        """The owner of a model object may have trained it since the last call."""
        if not isinstance(self.pretrained, str):
            self._model_id = None

    @cached_property
    def _tokenizer_id(self) -> str:
        return tokenizer_fingerprint(self.tokenizer)

    @property
    def max_length(self) -> int:
        """The window of `loglikelihood_rolling`. Prompts are never cut to it."""
        return int(
            self._max_length or self.settings.target_length or self._resolver.train_length(self.settings)
        )

    def set_cache_hook(self, cache_hook: Any) -> None:
        reply_cache.guard(cache_hook)
        super().set_cache_hook(cache_hook)

    def get_model_info(self) -> dict[str, Any]:
        """Goes into the results file's `config`."""
        dtype = str(self.model.dtype).removeprefix("torch.")
        dope = self._provenance.describe(
            self.settings, self._resolver.base(self.settings, 1), self.engine.limits
        )
        dope |= {"pretrained": self._name, "model_id": self.model_id, "dtype": dtype, "version": __version__}
        return super().get_model_info() | {"dope": dope}

    def generate_until(self, requests: list[Instance], disable_tqdm: bool = False) -> list[str]:
        checkpoint = getattr(self.model, "generation_config", None)
        decodings = [
            Decoding(r.args[1], checkpoint, self.tokenizer, self.max_gen_toks, self.think_end_token)
            for r in requests
        ]
        jobs, generations, copies = [], [], Counter[str]()
        for request, decoding in zip(requests, decodings, strict=True):
            prompt = _array(self.tok_encode(request.args[0]) or [self.prefix_token_id])
            generations.append(decoding.generation(prompt, copies[request.args[0]]))
            copies[request.args[0]] += 1
            jobs.append(self._job(request, [prompt], len(prompt), generations[-1].budget, decoding.key()))
        for penalties in {str(decoding.active) for decoding in decodings if decoding.active}:
            log.info("Decoding with %s, from --gen_kwargs, the task or the checkpoint.", penalties)

        compute = generating(self.engine, generations, lambda index, tokens: decodings[index].text(tokens))
        return self._serve("generate_until", jobs, compute)

    def loglikelihood(self, requests: list[Instance], disable_tqdm: bool = False) -> list[tuple[float, bool]]:
        # `hf` splits context from continuation, then calls `_loglikelihood_tokens`, which hands them back.
        pairs: list[Any] = super().loglikelihood(requests, disable_tqdm=disable_tqdm)
        return self._score("loglikelihood", requests, [[pair] for pair in pairs], lambda parts: parts[0])

    def _loglikelihood_tokens(self, requests: list[Any], *args: Any, **kwargs: Any) -> list[Any]:
        return [self._scoring(context, continuation) for _, context, continuation in requests]

    def loglikelihood_rolling(self, requests: list[Instance], disable_tqdm: bool = False) -> list[float]:
        windows = [
            [
                self._scoring(*make_disjoint_window(window))
                for window in get_rolling_token_windows(
                    self.tok_encode(r.args[0]), self.prefix_token_id, self.max_length, 1
                )
            ]
            for r in requests
        ]
        return self._score(
            "loglikelihood_rolling", requests, windows, lambda parts: math.fsum(p[0] for p in parts)
        )

    def _scoring(self, context: list[int], continuation: list[int]) -> Scoring:
        return Scoring(_array((context or [self.prefix_token_id]) + continuation), len(continuation))

    def _score(
        self,
        kind: str,
        requests: list[Instance],
        windows: list[list[Scoring]],
        combine: Callable[[list[Any]], Any],
    ) -> list[Any]:
        jobs = []
        for request, parts in zip(requests, windows, strict=True):
            longest = max((len(part.tokens) - 1 for part in parts), default=1)
            jobs.append(
                self._job(request, [p.tokens for p in parts], longest, 0, str([p.scored for p in parts]))
            )

        return self._serve(kind, jobs, scoring_windows(self.engine, windows, combine))

    def _job(
        self, request: Instance, tokens: list[Tokens], prompt: int, budget: int, details: str | None
    ) -> Job:
        """Check a request before any work starts."""
        if is_ours(request.doc) and request.doc["tokenizer"] != self._tokenizer_id:
            raise DopeError(
                f"The prompts of {request.task_name} were sized with another tokenizer than the model's, so "
                "their lengths are wrong. Name the tokenizer in --model_args and not in --metadata. With a "
                "model object, pass metadata={'tokenizer': lm.tokenizer} to simple_evaluate."
            )
        target = self._resolver.target(self.settings, request.doc, max(prompt + budget, 1))
        require_room(request, prompt, budget, target, self._max_length)
        return Job(request, target, tokens, details, overruns=prompt + budget > target.length)

    def _serve(self, kind: str, jobs: list[Job], compute: Compute) -> list[Any]:
        self._forget_borrowed_weights()
        log_plan(jobs, self._resolver.train_length(self.settings), self.engine.architecture.shape)
        targets = dict.fromkeys(job.target for job in jobs)
        methods = {target: self._resolver.method(self.settings, target) for target in targets}
        for job in jobs:
            self._provenance.add(job.request.task_name, methods[job.target])
        cached = getattr(self.cache_hook, "dbdict", None) is not None
        return serve(
            kind, jobs, methods, compute, self.cache_hook, f"{__version__} {self.model_id}" if cached else ""
        )


def _array(tokens: list[int]) -> Tokens:
    return np.asarray(tokens, dtype=np.int32)
