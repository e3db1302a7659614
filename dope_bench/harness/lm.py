"""`--model dope`: lm-eval's `hf` model for loading and tokenising, with the engine doing the work."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from lm_eval.api.instance import Instance

from dope_bench.engine.decoding import Scoring
from dope_bench.engine.device import processor_of
from dope_bench.engine.engine import Engine
from dope_bench.errors import DopeError
from dope_bench.harness import loading as arguments
from dope_bench.harness import replies as reply_cache
from dope_bench.harness.generation import Reply, log_endings
from dope_bench.harness.loading import CheckedHFLM, follow_lm_eval
from dope_bench.harness.replies import computing, log_plan, require_room, serve
from dope_bench.harness.requests import Asked, Tokeniser, Work, by_document, with_companions
from dope_bench.harness.thinking import History
from dope_bench.harness.tokenizer import fixed_date
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings
from dope_bench.models import checkpoints, exported
from dope_bench.models import fingerprint as computation
from dope_bench.models.calibration import Spectra
from dope_bench.models.fingerprint import model_fingerprint
from dope_bench.models.resolver import Document, Provenance, Resolver, Target
from dope_bench.models.sinks import SinkCheck
from dope_bench.patching import override
from dope_bench.prompts.documents import is_ours
from dope_bench.prompts.tokens import SharingEncoder, Tokens, tokenizer_fingerprint
from dope_bench.version import __version__


class Backend(NamedTuple):
    """What computes a method's requests: our engine, or vLLM."""

    serve: Callable[[Method, Sequence[Any], Callable[[int, Any], None]], None]
    """As `Engine.serve`."""
    processor: str
    cache_tag: str = ""
    """Keeps its replies apart from other backends' in the reply cache."""


class DopeLM(CheckedHFLM):
    """`--model dope`. Takes the arguments of `--model hf`, a method's settings and the engine's limits."""

    def __init__(self, pretrained: Any = None, **kwargs: Any) -> None:
        follow_lm_eval()
        given = arguments.method_arguments(kwargs)
        kwargs = {name: value for name, value in kwargs.items() if name not in given}
        settings, limits = Settings.parse(given), arguments.parse_limits(kwargs)
        self._model_id: str | None = None
        self._can_describe, self._names_method = False, given.get("method") is not None
        super().__init__(pretrained, settings, kwargs)
        overrule = arguments.overrules_load_check(exported.code_arguments(self.config) | kwargs)
        self.engine = Engine(self.model, limits, self.mixed_precision_dtype, overrule)
        self.engine.quiet = self.rank != 0
        self._resolver = Resolver(self.engine, self.tokenizer, self.model.config, lambda: self.model_id)
        self.resolver = self._resolver
        self._sinks = SinkCheck(self.engine, self.tokenizer, lambda: self.model_id)
        self.configure(**given)

    def configure(self, **settings: Any) -> None:
        """Replace every method setting (those not named return to their defaults), with no reload."""
        asked = self._asked(Settings.parse(settings), settings.get("method") is not None)
        parsed = exported.settings_on(self.config, asked)
        arguments.refuse_taken_fields(parsed)
        self._resolver.check(parsed, settings)
        self.settings, self._provenance = parsed, Provenance()
        self._export = getattr(self.config, exported.KEY, None) if asked.method == "rope" else None
        # Companions served ahead of their call, by their id: each with the model's id and its result.
        self._ahead: dict[int, tuple[Instance, str, Any]] = {}

    def resolve(self, doc: Document | None = None) -> Method:
        """The method for a task's document, or for `target_length`. Calibrates if it must."""
        self._forget_borrowed_weights()
        return self._method(self._target(doc))

    def _method(self, target: Target) -> Method:
        base = self._resolver.base(self.settings, target.length)
        checkpoints.require_effect(self.settings, base, self.engine.architecture)
        return self._resolver.method(self.settings, target)

    def spectra(self, doc: Document | None = None) -> Spectra:
        """The calibration spectra for a task's document, or for `target_length`."""
        self._forget_borrowed_weights()
        return self._resolver.spectra(self.settings, self._target(doc))

    @property
    def model_id(self) -> str:
        """A fingerprint of the weights, their dtype and the configuration."""
        self._model_id = self._model_id or model_fingerprint(self.model, self.mixed_precision_dtype)
        return self._model_id

    def _forget_borrowed_weights(self) -> None:
        """Drop the fingerprint of a user's model object, which may have been trained since the last call."""
        if not isinstance(self.pretrained, str):
            self._model_id = None

    @cached_property
    def _tokenizer_id(self) -> str:
        return tokenizer_fingerprint(self.tokenizer)

    @cached_property
    def _trailing_ids(self) -> list[int]:
        return Tokens(self.tokenizer).trailing_ids

    def tok_encode(
        self,
        string: str,
        add_special_tokens: bool | None = None,
        left_truncate_len: int | None = None,
        **kwargs: Any,
    ) -> list[int]:
        """As `hf`, less any EOS that the tokenizer appends: the model is to go on from the text's end."""
        ids = super().tok_encode(string, add_special_tokens, **kwargs)
        if trailing := self._trailing_ids:
            closed = super().tok_encode(string, False) + trailing
            ids = ids[: -len(trailing)] if ids[-len(closed) :] == closed else ids
        return ids[-left_truncate_len:] if left_truncate_len else ids

    def apply_chat_template(self, chat_history: History, add_generation_prompt: bool = True) -> str:
        with fixed_date():
            return super().apply_chat_template(chat_history, add_generation_prompt)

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
        return super().get_model_info() | {"dope": self._describe()}

    def _describe(self) -> dict[str, Any]:
        base, thinking = self._resolver.base(self.settings), self.thinking
        described = self._provenance.describe(self.settings, base, self.engine.limits)
        if self._export:  # Its plug-in is part of the model. An older record holds paths and source too.
            export = {name: self._export[name] for name in ("method", "target_length", "heads")}
            described |= {"export": export, "plugins": {}}
        return described | {
            "thinking": thinking and {"end": thinking.mark, "budget": thinking.budget},
            "load_check": self.engine.load_check,
            "pretrained": self._name,
            "model_id": self.model_id,
            "dtype": str(self.model.dtype).removeprefix("torch."),
            "version": __version__,
        }

    def generate_until(self, requests: list[Instance], disable_tqdm: bool = False) -> list[str]:
        replies = self._serve("generate_until", requests)
        tasks: dict[str, list[Reply]] = defaultdict(list)
        for request, reply in zip(requests, replies, strict=True):
            tasks[request.task_name or "requests"].append(reply)
        for task, its_replies in tasks.items():
            log_endings(task, its_replies)
        return replies

    def loglikelihood(self, requests: list[Instance], disable_tqdm: bool = False) -> list[tuple[float, bool]]:
        return self._serve("loglikelihood", requests)

    def _loglikelihood_tokens(self, requests: list[Any], *args: Any, **kwargs: Any) -> list[Any]:
        """lm-eval's `loglikelihood` ends here with each pair tokenised, as `Tokeniser` wants it."""
        return requests

    def loglikelihood_rolling(self, requests: list[Instance], disable_tqdm: bool = False) -> list[float]:
        return self._serve("loglikelihood_rolling", requests)

    def _serve(self, kind: str, requests: list[Instance]) -> list[Any]:
        self._forget_borrowed_weights()
        ready: dict[int, Any] = {}
        for at, request in enumerate(requests):
            if (held := self._ahead.pop(id(request), None)) and held[1] == self.model_id:
                ready[at] = held[2]
        waiting = [request for at, request in enumerate(requests) if at not in ready]
        works = self._tokenise(with_companions(kind, waiting))
        fresh: list[Any] = []
        for work, result in zip(works, self._run(works) if works else (), strict=True):
            if work.kind == kind:
                fresh.append(result)
            else:
                self._ahead[id(work.request)] = work.request, self.model_id, result
        rest = iter(fresh)
        return [ready[at] if at in ready else next(rest) for at in range(len(requests))]

    def _tokenise(self, asked: list[Asked]) -> list[Work]:
        tokeniser = Tokeniser(self)
        # Neighbouring requests share a context, which may take a tenth of a second to tokenise.
        own = self.tok_encode
        sharing = SharingEncoder(own, partial(own, add_special_tokens=False))
        with override(self, "tok_encode", lambda text, **how: own(text, **how) if how else sharing(text)):
            works = [tokeniser.make(kind, request) for kind, request in asked]
        self._provenance.penalties |= tokeniser.penalties
        return works

    def _run(self, works: list[Work]) -> list[Any]:
        """Check, resolve and serve these requests. All that can fail does so before the engine starts."""
        targets: dict[Work, Target] = {}
        for document in by_document(works):
            targets |= dict.fromkeys(document, self._check(document))
        works = [replace(work, target=targets[work]) for work in works]
        self._can_describe = self._can_describe or bool(self._describe())
        log_plan(works, self._resolver.train_length(self.settings), self.engine.architecture.shape)
        for task, doc in {work.request.task_name: work.request.doc for work in works}.items():
            if is_ours(doc) and (found := self._sinks.of(doc)):
                self._provenance.sinks[task or "requests"] = found
        methods = {t: self._method(t) for t in dict.fromkeys(targets.values())}
        for work in works:
            self._provenance.add(work.request.task_name, methods[work.target])
        compute = computing(
            self.backend_for, [w.parts for w in works], lambda at, parts: works[at].combine(parts)
        )
        identity, ran_on = self._cache_identity, self._provenance.ran_on
        return serve(
            works,
            methods,
            compute,
            self.cache_hook,
            identity,
            lambda m: self.backend_for(m).processor,
            ran_on,
        )

    def _check(self, works: list[Work]) -> Target:
        """The one target of a document's requests, which must all fit it."""
        doc, task = works[0].request.doc, works[0].request.task_name
        if is_ours(doc) and doc.get("tokenizer", self._tokenizer_id) != self._tokenizer_id:
            raise DopeError(
                f"The prompts of {task} were sized with another tokenizer than the model's, so their "
                "lengths are wrong. Name the tokenizer in --model_args and not in --metadata. With a "
                "model object, pass metadata={'tokenizer': lm.tokenizer} to simple_evaluate."
            )
        target = self._target(doc, works)
        for work in works:
            if work.kind == "loglikelihood_rolling":
                tokens = sum(part.scored for part in work.parts if isinstance(part, Scoring))
                trained = self._resolver.train_length(self.settings)
                arguments.require_window(self.settings, self._max_length, task, tokens, trained)
            require_room(work.request, work.prompt, work.budget, target, self._max_length)
        return target

    def _target(self, doc: Document | None, works: Sequence[Work] = ()) -> Target:
        thinks = not works or is_ours(doc) or any(work.budget for work in works)
        settings = self.settings
        if self.engine.architecture.shipped_varies and not settings.train_length:
            # A `dynamic` scaling is evaluated at T, so a short request must not be rounded up to its reach.
            settings = replace(settings, train_length=self.config.get_text_config().max_position_embeddings)
        return self._resolver.target(
            settings,
            doc,
            max((max(work.prompt + work.budget, 1) for work in works), default=None),
            prompt=max((work.prompt for work in works), default=0),
            thinking=self.thinking.budget if self.thinking and thinks else 0,
        )

    def backend_for(self, method: Method) -> Backend:
        """What computes this method's requests."""
        return Backend(self.engine.serve, self._processor(method))

    def _processor(self, method: Method) -> str:
        devices = {layer.device for layer in self.engine.architecture.layers}
        return " + ".join(sorted(set(map(processor_of, devices))))

    def _cache_identity(self, method: Method) -> str:
        """The computation and the model, as the reply cache knows them."""
        version = computation.of_replies(self.engine.architecture)
        return f"{version} {self.model_id}{self.backend_for(method).cache_tag}"
