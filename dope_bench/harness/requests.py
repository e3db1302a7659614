"""Turn lm-eval's three kinds of request into work for the engine, with a backend's own way of tokenising."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
from lm_eval.api.instance import Instance
from lm_eval.api.model import TemplateLM
from lm_eval.utils import get_rolling_token_windows, make_disjoint_window

from dope_bench.engine.decoding import Scoring
from dope_bench.engine.requests import Generation, TokenIds
from dope_bench.harness.generation import Decoding, from_text
from dope_bench.harness.thinking import open_form
from dope_bench.models.resolver import Target
from dope_bench.prompts.documents import is_ours

Asked = tuple[str, Instance]
"""A kind of request, and the request."""


@dataclass(frozen=True, eq=False)
class Work:
    """One of lm-eval's requests, in tokens."""

    kind: str
    request: Instance
    parts: Sequence[Generation | Scoring]
    """One, or the windows of a rolling log-likelihood."""
    details: str | None
    """Whatever else decides the result. None: it is a random sample, so never cached."""
    combine: Callable[[list[Any]], Any] = itemgetter(0)
    """The request's result from those of its parts."""
    restore: Callable[[Any], Any] = lambda stored: stored
    """The result from its plain form in the reply cache."""
    target: Target = Target(0)
    """Set once all the requests of its document are known."""

    @property
    def prompt(self) -> int:
        """The most tokens that the model reads before it may write."""
        sizes = (len(p.prompt) if isinstance(p, Generation) else len(p.tokens) - 1 for p in self.parts)
        return max(sizes, default=1)

    @property
    def budget(self) -> int:
        return sum(part.budget for part in self.parts if isinstance(part, Generation))

    @property
    def tokens(self) -> list[TokenIds]:
        return [part.prompt if isinstance(part, Generation) else part.tokens for part in self.parts]

    @property
    def overruns(self) -> bool:
        """Whether the reply may run past the target length."""
        return self.prompt + self.budget > self.target.length


def with_companions(kind: str, requests: Sequence[Instance]) -> list[Asked]:
    """Each request, and after it those of its `companions` that are sure to be asked: they share a prefill.

    lm-eval asks for likelihoods before replies only when another task's come first. A call with nothing
    but companions' likelihoods is from someone who wants no replies.
    """
    asked: list[Asked] = []
    seen = set(map(id, requests))
    follows = kind == "generate_until" or not all(hasattr(request, "companions") for request in requests)
    for request in requests:
        asked.append((kind, request))
        for other in getattr(request, "companions", ()) if follows else ():
            if not other.resps and id(other) not in seen:
                seen.add(id(other))
                asked.append((other.request_type, other))
    return asked


def by_document(works: Iterable[Work]) -> list[list[Work]]:
    """The requests of each document. One made by hand may have none: then its context stands for it."""
    documents: dict[Hashable, list[Work]] = defaultdict(list)
    docs: dict[Hashable, list[Any]] = defaultdict(list)
    for work in works:
        request, name = work.request, (work.request.task_name, work.request.doc_id)
        if request.doc and request.doc_id is not None:
            docs[name] += [] if request.doc in docs[name] else [request.doc]
            documents[name, docs[name].index(request.doc)].append(work)
        else:
            documents[name, request.args[0]].append(work)
    return list(documents.values())


class Tokeniser:
    """Makes the work of one call to `lm`, a `DopeLM`."""

    def __init__(self, lm: Any) -> None:
        self._lm = lm
        self._copies = Counter[str]()
        self.penalties: dict[str, dict[str, Any]] = {}
        """By task, those that the checkpoint adds."""

    def make(self, kind: str, request: Instance) -> Work:
        work: Work = getattr(self, f"_{kind}")(request)
        return work

    def _generate_until(self, request: Instance) -> Work:
        lm, text = self._lm, open_form(request.args[0])
        checkpoint = getattr(lm.model, "generation_config", None)
        decoding = Decoding(
            request.args[1],
            checkpoint,
            lm.tokenizer,
            lm.max_gen_toks,
            lm.think_end_token,
            is_ours(request.doc),
        )
        prompt = _array(lm.tok_encode(text) or [lm.prefix_token_id])
        generation, read, key = decoding.plan(prompt, self._copies[text], text, lm.thinking)
        self._copies[text] += 1
        if decoding.shipped_penalties:
            self.penalties[request.task_name or "requests"] = decoding.shipped_penalties
        return Work(
            "generate_until",
            request,
            [generation],
            key,
            lambda parts: read(parts[0]),
            lambda stored: from_text(stored, lm.tokenizer, decoding.budget(prompt)),
        )

    def _loglikelihood(self, request: Instance) -> Work:
        # This splits context from continuation, and `DopeLM._loglikelihood_tokens` hands them back.
        ((_, context, continuation),) = TemplateLM.loglikelihood(self._lm, [request], disable_tqdm=True)  # type: ignore[misc]
        part = self._scoring(context, continuation)  # type: ignore[has-type]
        return Work("loglikelihood", request, [part], str([part.scored]))

    def _loglikelihood_rolling(self, request: Instance) -> Work:
        """The first window begins with the prefix token, so the text must not bring a BOS of its own."""
        lm = self._lm
        tokens = lm.tok_encode(request.args[0], add_special_tokens=False)
        if tokens[:1] == [lm.prefix_token_id]:
            tokens = tokens[1:]
        windows = get_rolling_token_windows(tokens, lm.prefix_token_id, lm.max_length, 1)
        parts = [self._scoring(*make_disjoint_window(window)) for window in windows]
        details = str([part.scored for part in parts])
        return Work(
            "loglikelihood_rolling", request, parts, details, lambda got: math.fsum(p[0] for p in got)
        )

    def _scoring(self, context: list[int], continuation: list[int]) -> Scoring:
        return Scoring(_array((context or [self._lm.prefix_token_id]) + continuation), len(continuation))


def _array(tokens: list[int]) -> TokenIds:
    return np.asarray(tokens, dtype=np.int32)
