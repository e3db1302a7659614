"""lm-eval's three kinds of request as work for the engine, and the cache of their results."""

import hashlib
import logging
import math
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from lm_eval.api.instance import Instance
from lm_eval.api.model import CachingLM, hash_args
from lm_eval.utils import get_rolling_token_windows, make_disjoint_window

from dope_bench.engine.device import UNKNOWN
from dope_bench.engine.requests import Generation, Scoring, TokenIds
from dope_bench.errors import DopeError
from dope_bench.harness.generation import BUDGET, STOP, THINKING, Decoding, Reply, from_text
from dope_bench.harness.thinking import open_form
from dope_bench.models.resolver import Target
from dope_bench.prompts.documents import is_ours
from dope_bench.prompts.tokens import SharingEncoder
from dope_bench.registration import wrap

log = logging.getLogger(__name__)

CACHE_FORMAT = 1
_KINDS = ("generate_until", "loglikelihood", "loglikelihood_rolling")


@dataclass(eq=False)
class Work:
    """One of lm-eval's requests, in tokens."""

    kind: str
    request: Instance
    parts: list[Generation | Scoring]  # one, or the windows of a rolling log-likelihood
    details: str | None  # whatever else decides the result; None for a random sample, which is never cached
    combine: Callable[[list[Any]], Any] = itemgetter(0)  # the result, from the engine's output for each part
    restore: Callable[[Any], Any] = lambda stored: stored  # the result, from its plain form in the cache
    penalties: dict[str, Any] = field(default_factory=dict)  # those that the checkpoint adds
    result: Any = None

    @property
    def task(self) -> str:
        return self.request.task_name or "requests"

    @property
    def document(self) -> tuple[object, ...]:
        """Equal for the requests of one document. Where a request has none, its context stands for it."""
        request = self.request
        known = request.doc and request.doc_id is not None
        return self.task, request.doc_id, repr(request.doc) if known else request.args[0]

    @property
    def tokens(self) -> list[TokenIds]:
        return [part.prompt if isinstance(part, Generation) else part.tokens for part in self.parts]

    @property
    def prompt(self) -> int:
        """The most tokens that the model reads before it writes. A scored text's last token is not read."""
        return max((len(ids) - (self.kind != "generate_until") for ids in self.tokens), default=1)

    @property
    def budget(self) -> int:
        return sum(part.budget for part in self.parts if isinstance(part, Generation))


class Tokeniser:
    """Makes the `Work` of one call to `lm`, a `DopeLM`. Each method serves the request of its name."""

    def __init__(self, lm: Any) -> None:
        self._lm, self._copies = lm, Counter[str]()
        # Neighbouring requests share a context, which may take a tenth of a second to tokenise.
        self._encode = SharingEncoder(lm.tok_encode, partial(lm.tok_encode, add_special_tokens=False))

    def generate_until(self, request: Instance) -> Work:
        lm, text = self._lm, open_form(request.args[0])
        defaults, ours = getattr(lm.model, "generation_config", None), is_ours(request.doc)
        decoding = Decoding(
            request.args[1], defaults, lm.tokenizer, lm.max_gen_toks, lm.think_end_token, ours
        )
        prompt = np.asarray(self._encode(text) or [lm.prefix_token_id], dtype=np.int32)
        generation, read, key = decoding.plan(prompt, self._copies[text], text, lm.thinking)
        self._copies[text] += 1
        restore = partial(from_text, tokenizer=lm.tokenizer, budget=decoding.budget(prompt))
        return Work(
            "generate_until", request, [generation], key, lambda out: read(*out), restore, decoding.inherited
        )

    def loglikelihood(self, request: Instance) -> Work:
        """As in lm-eval, spaces that end the context are scored with the continuation."""
        context, continuation = request.args
        if context:
            given = self._encode(context.rstrip())
            part = self._scoring(given, self._encode(context + continuation)[len(given) :])
        else:
            part = self._scoring([], self._without_bos(continuation))
        return Work("loglikelihood", request, [part], str([part.scored]))

    def loglikelihood_rolling(self, request: Instance) -> Work:
        lm, tokens = self._lm, self._without_bos(request.args[0])
        windows = get_rolling_token_windows(tokens, lm.prefix_token_id, lm.max_length, 1)
        parts = [self._scoring(*make_disjoint_window(window)) for window in windows]
        sizes = str([part.scored for part in parts])
        return Work(
            "loglikelihood_rolling", request, [*parts], sizes, lambda out: math.fsum(p for p, _ in out)
        )

    def _without_bos(self, text: str) -> list[int]:
        """For a text that is scored whole. It follows the prefix token, so it must not bring its own."""
        tokens: list[int] = self._lm.tok_encode(text, add_special_tokens=False)
        return tokens[1:] if tokens[:1] == [self._lm.prefix_token_id] else tokens

    def _scoring(self, context: list[int], continuation: list[int]) -> Scoring:
        tokens = (context or [self._lm.prefix_token_id]) + continuation
        return Scoring(np.asarray(tokens, dtype=np.int32), len(continuation))


def require_room(request: Instance, prompt: int, budget: int, target: Target, max_length: int | None) -> None:
    """Refuse where `hf` would cut the prompt."""
    needs = f"A prompt of {request.task_name or 'this task'} has {prompt:,} tokens"
    if max_length and prompt + budget > max_length:
        raise DopeError(
            f"{needs} and {budget:,} to generate, over max_length={max_length}, and prompts are never "
            f"truncated. Leave max_length out, or give max_length={prompt + budget}."
        )
    if prompt > target.length and target.binding:
        raise DopeError(
            f"{needs}, over its target length of {target.length:,}, and prompts are never truncated. "
            f"Give target_length={prompt + budget} or more."
        )


class ReplyCache:
    """Results in the database of `--use_cache`. `identity` names the model, the method and the backend."""

    def __init__(self, database: Any, identity: str) -> None:
        self._database, self._identity = database, identity

    def get(self, work: Work) -> tuple[Any, str] | None:
        """The stored result and the processor that computed it. None if it is missing or damaged."""
        if work.details is None:
            return None
        with self._keys(work) as keys:
            try:
                if keys["result"] not in self._database:
                    return None
                result, processor, ending = (self._database.get(key, "") for key in keys.values())
                if _is_result(work.kind, result) and isinstance(processor, str):
                    if ending in (STOP, BUDGET, THINKING):
                        return Reply(result, ending), processor or UNKNOWN
                    if ending == "":
                        return work.restore(result), processor or UNKNOWN
            except sqlite3.Error:
                raise
            except Exception:  # Unpickling damaged bytes may raise anything.
                pass
        log.warning("A result in the reply cache %s is damaged. Computing it again.", self._database.filename)
        return None

    def put(self, work: Work, processor: str) -> None:
        """It is on disk when this returns. The result goes last, so a kill never leaves half an entry."""
        if work.details is None:
            return
        plain = str(work.result) if isinstance(work.result, Reply) else work.result
        with self._keys(work) as keys:
            self._database[keys["processor"]] = processor
            if isinstance(plain, str) and work.restore(plain).ending != work.result.ending:
                self._database[keys["ending"]] = work.result.ending  # only where the text does not show it
            self._database[keys["result"]] = plain

    @contextmanager
    def _keys(self, work: Work) -> Iterator[dict[str, str]]:
        """The keys of a request's entry, for a block in which the database may fail."""
        digest = hashlib.sha256(f"{self._identity} {work.details}".encode())
        for tokens in work.tokens:
            digest.update(b"|" + tokens.tobytes())
        hashes = {"result": hash_args(work.kind, work.request.args)}
        hashes |= {name: hash_args(name, ()) for name in ("processor", "ending")}
        try:
            yield {
                name: f"dope/{CACHE_FORMAT}/{digest.hexdigest()[:32]}/{own}" for name, own in hashes.items()
            }
        except sqlite3.Error as error:
            raise DopeError(
                f"The reply cache {self._database.filename} failed: {error}. If the disk is full, free some "
                "space and run again: finished replies are kept. If the file is damaged, delete it."
            ) from error


def _is_result(kind: str, value: Any) -> bool:
    if kind == "generate_until":
        return isinstance(value, str)
    score, greedy = value if kind == "loglikelihood" else (value, False)
    return isinstance(score, float) and not math.isnan(score) and isinstance(greedy, bool)


def _skip_lm_evals_lookup(stock: Callable[..., Any], cached: CachingLM, name: str) -> Any:
    """lm-eval keys a result by its request alone, so it would return another model's or method's."""
    if name in _KINDS and getattr(cached.lm, "uses_reply_cache", False):
        return getattr(cached.lm, name)
    return stock(cached, name)


wrap(CachingLM, "__getattr__", _skip_lm_evals_lookup)
