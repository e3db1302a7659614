"""`--model dope`: lm-eval's `hf` model for loading and tokenising, with the engine doing the work."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from lm_eval.api.instance import Instance

from dope_bench.engine.device import GIB, Meter, processor_of
from dope_bench.engine.engine import Engine
from dope_bench.engine.verify import warns_only
from dope_bench.errors import DopeError
from dope_bench.harness import loading
from dope_bench.harness.generation import log_endings
from dope_bench.harness.requests import ReplyCache, Tokeniser, Work, require_room
from dope_bench.methods.method import Method
from dope_bench.models import exported, fingerprint
from dope_bench.models.calibration import Spectra
from dope_bench.models.resolver import Document, Provenance, Resolver, Target
from dope_bench.models.sinks import SinkCheck
from dope_bench.prompts.documents import is_ours
from dope_bench.prompts.tokens import Tokens
from dope_bench.version import __version__

log = logging.getLogger(__name__)


class Backend(NamedTuple):
    """What computes a method's requests: our engine, or vLLM."""

    serve: Callable[[Method, Sequence[Any], Callable[[int, Any], None]], None]  # as `Engine.serve`
    processor: str
    cache_tag: str = ""  # keeps its replies apart from other backends' in the reply cache


class DopeLM(loading.CheckedHFLM):
    """`--model dope`. Takes the arguments of `--model hf`, a method's settings and the engine's limits."""

    uses_reply_cache = True  # in place of lm-eval's look-up, whose key lacks the model and the method

    def __init__(self, pretrained: Any = None, **kwargs: Any) -> None:
        _log_as_lm_eval_does()
        settings = loading.method_arguments(kwargs)
        kwargs = {name: value for name, value in kwargs.items() if name not in settings}
        limits = loading.parse_limits(kwargs)
        super().__init__(pretrained, settings, kwargs)
        warn_only = warns_only((exported.code_arguments(self.config) | kwargs).get("load_check"))
        self.engine = Engine(self.model, limits, self.mixed_precision_dtype, warn_only)
        self.engine.quiet = self.rank != 0
        self.resolver = Resolver(self.engine, self.tokenizer, self.model.config, lambda: self.model_id)
        self.sinks = SinkCheck(self.engine, self.tokenizer, lambda: self.model_id)
        self._model_id: str | None = None
        self._first_id: str | None = None
        self.meter = Meter()
        self.configure(**settings)

    def configure(self, **settings: Any) -> None:
        """Replace every method setting (those not named return to their defaults), with no reload."""
        asked = loading.settings_for(self.config, settings)
        parsed = exported.settings_on(self.config, asked)
        loading.refuse_taken_fields(parsed)
        self.resolver.check(parsed, settings)
        self.settings, self._provenance = parsed, Provenance()
        self._export = getattr(self.config, exported.KEY, None) if asked.method == "rope" else None
        # Requests that were computed ahead of their own call, by their id, each with the model's id then.
        self._ahead: dict[int, tuple[Work, str]] = {}

    def resolve(self, doc: Document | None = None) -> Method:
        """The method for a task's document, or for `target_length`. Calibrates if it must."""
        self._expire_model_id()
        return self.resolver.method(self.settings, self.target(doc))

    def spectra(self, doc: Document | None = None) -> Spectra:
        """The calibration spectra for a task's document, or for `target_length`."""
        self._expire_model_id()
        return self.resolver.spectra(self.settings, self.target(doc))

    def backend_for(self, method: Method) -> Backend:
        """What computes this method's requests."""
        processors = sorted(set(map(processor_of, self.engine.architecture.devices)))
        return Backend(self.meter.timing()(self.engine.serve), " + ".join(processors))

    @property
    def model_id(self) -> str:
        """A fingerprint of the weights, their dtype and the configuration."""
        if self._model_id is None:
            self._model_id = fingerprint.model_fingerprint(self.model, self.mixed_precision_dtype)
        return self._model_id

    def _expire_model_id(self) -> None:
        """A user's model object may have been trained since the last call."""
        if not isinstance(self.pretrained, str):
            self._model_id = None

    @cached_property
    def _tokens(self) -> Tokens:
        return Tokens(self.tokenizer)

    def tok_encode(
        self,
        string: str,
        add_special_tokens: bool | None = None,
        left_truncate_len: int | None = None,
        **more: Any,
    ) -> list[int]:
        """As `hf`, less any EOS that the tokenizer appends: the model is to go on from the text's end."""
        ids = super().tok_encode(string, add_special_tokens, **more)
        if trailing := self._tokens.trailing_ids:
            closed = super().tok_encode(string, False) + trailing
            ids = ids[: -len(trailing)] if ids[-len(closed) :] == closed else ids
        return ids[-left_truncate_len:] if left_truncate_len else ids

    @property
    def max_length(self) -> int:
        """The window of `loglikelihood_rolling`. Prompts are never cut to it."""
        return int(self._max_length or self.settings.target_length or self._train_length)

    @property
    def _train_length(self) -> int:
        return self.resolver.train_length(self.settings)

    def get_model_info(self) -> dict[str, Any]:
        """Goes into the results file's `config`."""
        base = self.resolver.base(self.settings)
        record = self._provenance.describe(self.settings, base, self.engine.limits)
        if self._export:  # Its plug-in is part of the model. An older record holds paths and source too.
            export = {name: self._export[name] for name in ("method", "target_length", "heads")}
            record |= {"export": export, "plugins": {}}
        record |= {
            "thinking": self.thinking and {"end": self.thinking.mark, "budget": self.thinking.budget},
            "load_check": self.engine.load_check,
            "pretrained": self._name,
            "model_id": self.model_id,
            "dtype": str(self.model.dtype).removeprefix("torch."),
            "version": __version__,
        }
        return super().get_model_info() | {"dope": record}

    def generate_until(self, requests: list[Instance], disable_tqdm: bool = False) -> list[str]:
        works = self._answer("generate_until", requests)
        for task, own in _grouped(works, lambda work: work.task).items():
            log_endings(task, [work.result for work in own])
        return [work.result for work in works]

    def loglikelihood(self, requests: list[Instance], disable_tqdm: bool = False) -> list[tuple[float, bool]]:
        return [work.result for work in self._answer("loglikelihood", requests)]

    def loglikelihood_rolling(self, requests: list[Instance], disable_tqdm: bool = False) -> list[float]:
        return [work.result for work in self._answer("loglikelihood_rolling", requests)]

    def _answer(self, kind: str, requests: list[Instance]) -> list[Work]:
        """Each request with its result. Its `linked` requests share its prefill, and are computed with it.

        A call that has nothing but linked likelihoods is from someone who wants no replies: lm-eval
        asks for likelihoods first only when another task's come first.
        """
        self._expire_model_id()
        follow = kind == "generate_until" or not all(hasattr(request, "linked") for request in requests)
        tokeniser, seen, asked, new = Tokeniser(self), set(map(id, requests)), [], []
        for request in requests:
            if (early := self._ahead.pop(id(request), None)) and early[1] == self.model_id:
                asked.append(early[0])
                continue
            asked.append(getattr(tokeniser, kind)(request))
            new.append(asked[-1])
            for other in getattr(request, "linked", ()) if follow else ():
                if not other.resps and id(other) not in seen:
                    seen.add(id(other))
                    new.append(getattr(tokeniser, other.request_type)(other))
        for method, works in self._by_method(new):
            self._compute(method, works)
        self._ahead |= {id(work.request): (work, self.model_id) for work in new if work.kind != kind}
        return asked

    def _by_method(self, works: list[Work]) -> list[tuple[Method, list[Work]]]:
        """The requests that go to the engine together. Whatever is refused is refused here, before that."""
        targets: dict[Work, Target] = {}
        for document in _grouped(works, lambda work: work.document).values():
            targets |= dict.fromkeys(document, self._checked_target(document))
        self._first_id = self._first_id or self.model_id  # Unreadable weights fail now, and not at the end.
        for (task, length), own in _grouped(works, lambda work: (work.task, targets[work].length)).items():
            self._log_plan(task, length, own)
        for task, doc in {work.task: work.request.doc for work in works}.items():
            if is_ours(doc) and (found := self.sinks.of(doc)):
                self._provenance.sinks[task] = found
        methods = {own: self.resolver.method(self.settings, own) for own in dict.fromkeys(targets.values())}
        for work in works:
            self._provenance.add(work.task, methods[targets[work]])
            if work.penalties:
                self._provenance.penalties[work.task] = work.penalties
        keys = {target: method.key() for target, method in methods.items()}
        groups = _grouped(works, lambda work: keys[targets[work]]).values()
        return [(methods[targets[group[0]]], group) for group in groups]

    def _compute(self, method: Method, works: list[Work]) -> None:
        """Give each request its result: from the reply cache, or from the backend and then into the cache."""
        backend, cache = self.backend_for(method), None
        if (database := self.cache_hook.dbdict) is not None:
            version = fingerprint.of_replies(self.engine.architecture)
            cache = ReplyCache(database, f"{version} {self.model_id}{backend.cache_tag} {method.key()}")
        outputs: dict[Work, dict[int, Any]] = {}
        for work in works:
            if cache and (stored := cache.get(work)):
                work.result, processor = stored
            else:
                outputs[work], processor = {}, backend.processor
            self._provenance.ran_on(work.task, processor)
        if cached := len(works) - len(outputs):
            log.info("The reply cache has %d of %d results for this model and method.", cached, len(works))
            self.meter.whole = False
        places = [(work, number) for work in outputs for number in range(len(work.parts))]

        def finish_if_whole(work: Work) -> None:
            if len(outputs[work]) == len(work.parts):
                work.result = work.combine([output for _, output in sorted(outputs[work].items())])
                if cache:
                    cache.put(work, backend.processor)

        def done(place: int, output: Any) -> None:
            work, number = places[place]
            outputs[work][number] = output
            finish_if_whole(work)

        for work in outputs:  # An empty text has no parts.
            finish_if_whole(work)
        if places:
            backend.serve(method, [work.parts[number] for work, number in places], done)

    def _checked_target(self, works: list[Work]) -> Target:
        """The one target of a document's requests, which must all fit it."""
        doc, task = works[0].request.doc, works[0].task
        if is_ours(doc) and doc.get("tokenizer") not in (None, self._tokens.fingerprint):
            raise DopeError(
                f"The prompts of {task} were sized with another tokenizer than the model's, so their "
                "lengths are wrong. Name the tokenizer in --model_args and not in --metadata. With a "
                "model object, pass metadata={'tokenizer': lm.tokenizer} to simple_evaluate."
            )
        target = self.target(doc, works)
        for work in works:
            if work.kind == "loglikelihood_rolling":
                tokens = sum(getattr(part, "scored", 0) for part in work.parts)
                loading.require_window(self.settings, self._max_length, task, tokens, self._train_length)
            require_room(work.request, work.prompt, work.budget, target, self._max_length)
        return target

    def target(self, doc: Document | None, works: Sequence[Work] = ()) -> Target:
        thinks = not works or is_ours(doc) or any(work.budget for work in works)
        settings = self.settings
        if self.engine.architecture.rope_varies and not settings.train_length:
            # A `dynamic` scaling is evaluated at T, so a short request must not be rounded up to its reach.
            settings = replace(settings, train_length=self.config.get_text_config().max_position_embeddings)
        return self.resolver.target(
            settings,
            doc,
            max((max(work.prompt + work.budget, 1) for work in works), default=None),
            prompt=max((work.prompt for work in works), default=0),
            thinking=self.thinking.budget if self.thinking and thinks else 0,
        )

    def _log_plan(self, task: str, length: int, works: list[Work]) -> None:
        sizes = [len(tokens) for work in works for tokens in work.tokens]
        memory = self.engine.architecture.shape.cache_bytes(max(sizes, default=0)) / GIB
        log.info(
            f"Plan for {task}: {len(works):,} prompts, {sum(sizes):,} tokens, target length {length:,}, "
            f"α = {max(1, length / self._train_length):g}, {memory:.2f} GiB of KV cache for the longest"
        )
        if any(work.prompt + work.budget > length for work in works):
            log.warning("Replies to %s may run past its target length; α stays fixed.", task)


def _grouped(works: Iterable[Work], key: Callable[[Work], Any]) -> dict[Any, list[Work]]:
    groups = defaultdict(list)
    for work in works:
        groups[key(work)].append(work)
    return groups


def _log_as_lm_eval_does() -> None:
    """lm-eval sets up only its own logger, which would hide the plan. A user's set-up is left alone."""
    ours, theirs = logging.getLogger("dope_bench"), logging.getLogger("lm_eval")
    if ours.level == logging.NOTSET and not ours.handlers:
        ours.setLevel(theirs.level)
        ours.handlers, ours.propagate = list(theirs.handlers), theirs.propagate
