"""A request's generation arguments, read as `--model hf` reads them, and where its reply ends."""

import hashlib
import json
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from lm_eval.models.utils import handle_stop_sequences, normalize_gen_kwargs, postprocess_generated_text

from dope_bench.engine.requests import Generation, Sampling, TokenIds
from dope_bench.errors import DopeError, unknown
from dope_bench.harness.thinking import Thinking, Turn, is_unfinished, opening_of
from dope_bench.methods.arguments import parse_integer, parse_number
from dope_bench.scoring.words import words

log = logging.getLogger(__name__)


# How replies ended. A score of 0 may mean that the model never got to answer, and a run should say so.


STOP, BUDGET, THINKING = "stop", "budget", "thinking"


class Reply(str):
    """A reply that knows whether it reached a stop, ran into its budget, or never left its thinking."""

    ending: str

    def __new__(cls, text: str = "", ending: str = STOP) -> Self:
        reply = super().__new__(cls, text)
        reply.ending = ending
        return reply


def from_text(text: str, tokenizer: Any, budget: int) -> Reply:
    """A reply of which only the text is known: it met its budget if it has that many tokens."""
    return Reply(text, BUDGET if len(tokenizer.encode(text, add_special_tokens=False)) >= budget else STOP)


def log_endings(task: str, replies: Sequence[Reply]) -> None:
    def share(count: int) -> str:
        return f"{task}: {count:,} of {len(replies):,} replies ({count / len(replies):.0%})"

    if count := sum(reply.ending == THINKING for reply in replies):
        log.warning(
            "%s never finished thinking, and count as no answer. Check think_end_token, or raise "
            "thinking_budget (on other backends, max_gen_toks).",
            share(count),
        )
    if count := sum(reply.ending != THINKING and not words(reply) for reply in replies):
        log.warning(
            "%s had no words. A stop string may have cut them short: read them with --log_samples, and "
            "set `until` in --gen_kwargs if so.",
            share(count),
        )
    if count := sum(reply.ending == BUDGET for reply in replies):
        log.info("%s hit the budget of max_gen_toks.", share(count))


# Where a reply ends, and what of it is the answer.


class Stop:
    """A `Generation.finished` that ends a reply as `hf` does. `cut` is `hf`'s `think_end_token`."""

    def __init__(
        self, tokenizer: Any, stops: list[str], eos: list[int], cut: str | int | None = None
    ) -> None:
        self.tokenizer, self.stops, self.eos, self._cut = tokenizer, stops, eos, cut
        self._lookback = _tokens_to_cover(*stops)

    def __call__(self, reply: list[int]) -> bool:
        return reply[-1] in self.eos or self.is_in(self.tokenizer.decode(reply[-self._lookback :]))

    def is_in(self, text: str) -> bool:
        return any(stop in text for stop in self.stops)

    def read(self, reply: list[int]) -> Reply:
        ending, cut = STOP if self(reply) else BUDGET, self._cut
        if isinstance(cut, int) and cut in reply:
            reply = reply[len(reply) - reply[::-1].index(cut) :]
        text = self.tokenizer.decode(reply, skip_special_tokens=True)
        if isinstance(cut, int):
            text, cut = text.lstrip(), None
        return Reply(postprocess_generated_text(text, self.stops, cut), ending)


class StopAfterThinking:
    """A `Generation.finished` for one reply in three parts: thoughts, a dictated lead-in, and the answer.

    Thoughts and answer each have a budget, and stop strings count only in the answer.
    """

    def __init__(self, stop: Stop, thinking: Thinking, prompt: str, answer_budget: int) -> None:
        self.stop, self.thinking, self._answer_budget = stop, thinking, answer_budget
        self._tokenizer = stop.tokenizer
        self._eos = {*stop.eos, stop.tokenizer.eos_token_id}
        self._lookback = _tokens_to_cover(thinking.mark)
        self._opened = is_unfinished(prompt, thinking.mark)
        self.lead_in = self._after_mark(prompt.lead_in) if isinstance(prompt, Turn) else []
        self.budget = thinking.budget + len(self.lead_in) + answer_budget
        self._searched = 0
        self._end: int | None = None

    def __call__(self, reply: list[int]) -> bool:
        if (end := self.thought(reply)) is None:
            return reply[-1] in self._eos or len(reply) >= self.thinking.budget
        answer = reply[end + len(self.lead_in) :]
        return bool(answer) and (len(answer) >= self._answer_budget or self._stopped(reply, end))

    def dictate(self, reply: list[int]) -> int | None:
        end = self.thought(reply)
        return self.lead_in[len(reply) - end] if end and len(reply) - end < len(self.lead_in) else None

    def thought(self, reply: list[int]) -> int | None:
        """How many tokens the thinking took, with its mark; None while it goes on. Reads each token once."""
        if len(reply) < self._searched:  # The engine ran out of memory, and began this reply again.
            self._searched, self._end = 0, None
        while self._end is None and self._searched < len(reply):
            self._searched += 1
            if self.thinking.token is not None:
                found = reply[self._searched - 1] == self.thinking.token
            else:
                found = self.thinking.mark in self._text_before(reply, self._searched)
            self._end = self._searched if found else None
        return self._end

    def read(self, reply: list[int]) -> Reply:
        if (end := self.thought(reply)) is None:
            return self._without_mark(reply)
        text = postprocess_generated_text(self._answer(reply, end, True), self.stop.stops, None)
        return Reply(text, STOP if self._stopped(reply, end) else BUDGET)

    def _without_mark(self, reply: list[int]) -> Reply:
        """The answer where thinking has no end mark: none, unless it ended and never began to think."""
        opening, spelt = opening_of(self.thinking.mark), self._tokenizer.decode(reply)
        began = self._opened or opening is None or opening in spelt
        if began or not (reply[-1] in self._eos or self.stop.is_in(spelt.lstrip())):
            return Reply("", THINKING)
        text = self._tokenizer.decode(reply[: self._answer_budget], skip_special_tokens=True).lstrip()
        cut = len(reply) > self._answer_budget and not self.stop.is_in(text)
        return Reply(postprocess_generated_text(text, self.stop.stops, None), BUDGET if cut else STOP)

    def _stopped(self, reply: list[int], end: int) -> bool:
        """The quick look at the last tokens may see the thoughts, or the blank lines after them."""
        return reply[-1] in self._eos or (
            self.stop(reply) and self.stop.is_in(self._answer(reply, end, False))
        )

    def _answer(self, reply: list[int], end: int, plain: bool) -> str:
        text: str = self._tokenizer.decode(reply[end + len(self.lead_in) :], skip_special_tokens=plain)
        if self.lead_in:
            return text
        if self.thinking.token is None:  # The mark's last token may reach into the answer.
            text = self._text_before(reply, end).partition(self.thinking.mark)[2] + text
        return text.lstrip()

    def _text_before(self, reply: list[int], end: int) -> str:
        return str(self._tokenizer.decode(reply[max(end - self._lookback, 0) : end]))

    def _after_mark(self, text: str) -> list[int]:
        """The tokens of `text` as they follow the mark: some tokenizers begin a text with a space."""
        mark, both, alone = (
            list(self._tokenizer.encode(part, add_special_tokens=False))
            for part in (self.thinking.mark, self.thinking.mark + text, text)
        )
        return both[len(mark) :] if both[: len(mark)] == mark else alone


def _tokens_to_cover(*texts: str) -> int:
    """How many of the last tokens can hold a stop string. A token has at least one byte."""
    return max((len(text.encode()) for text in texts), default=0) + 2


# A request's generation arguments, read as `--model hf` reads them.


def _positive(name: str, value: Any) -> float:
    if not (number := parse_number(name, value)):
        raise DopeError(f"{name}={value!r} is not valid. Give a number above 0.")
    return number


def _ids(name: str, value: Any) -> list[int]:
    if not isinstance(value, list | tuple) or not value:
        raise DopeError(f"{name} needs a list of token ids where it has {value!r}.")
    return [parse_integer(name, token, 0) for token in value]


def _words(name: str, value: Any) -> list[list[int]]:
    return [_ids(name, word) for word in (value if isinstance(value, list | tuple) else [value])]


_share = partial(parse_number, high=1)
# Each argument with the value at which it does nothing, and its parser.
_PENALTIES: dict[str, tuple[object, Callable[[str, Any], Any]]] = {
    "repetition_penalty": (1, _positive),
    "no_repeat_ngram_size": (0, parse_integer),
    "bad_words_ids": ([], _words),
    "suppress_tokens": ([], _ids),
}
_WARPERS: dict[str, tuple[object, Callable[[str, Any], Any]]] = {
    "temperature": (1, _positive),
    "top_k": (0, parse_integer),
    "top_p": (1, _share),
    "min_p": (0, _share),
    "typical_p": (1, _share),
}
AGAINST_REPEATS = {"repetition_penalty": 1.0, "no_repeat_ngram_size": 0}
"""Turned off. These punish copying a needle, so our tasks never take them from a checkpoint."""
_FROM_CHECKPOINT = (*_PENALTIES, *_WARPERS, "min_new_tokens", "eos_token_id", "num_beams")
_ARGUMENTS = (*_FROM_CHECKPOINT, "until", "max_gen_toks", "max_length", "do_sample")
_DEFAULT_TOP_K = 50


class Decoding:
    """What a request gives, over the defaults in the checkpoint's `generation_config`."""

    def __init__(
        self,
        arguments: Mapping[str, Any],
        checkpoint: Any,
        tokenizer: Any,
        budget: int,
        think_end: str | int | None = None,
        ours: bool = False,
    ) -> None:
        self._think_end = think_end
        given = dict(normalize_gen_kwargs(dict(arguments), budget))
        for name in given:
            if name not in _ARGUMENTS:
                raise unknown("generation argument", name, _ARGUMENTS)
        shipped = {name: getattr(checkpoint, name, None) for name in _FROM_CHECKPOINT}
        shipped |= AGAINST_REPEATS if ours else {}
        values = {name: value for name, value in (shipped | given).items() if value is not None}
        if values.get("num_beams", 1) != 1:
            raise DopeError("--model dope has no beam search. Give --gen_kwargs num_beams=1.")
        self.samples = bool(values["do_sample"])
        if self.samples and not given.get("temperature"):
            raise DopeError("do_sample=True needs a temperature above 0, as in --gen_kwargs temperature=0.7.")
        self._tokenizer, self._values = tokenizer, {"top_k": _DEFAULT_TOP_K} | values
        self._budget = parse_integer("max_gen_toks", values["max_gen_toks"])
        self.stops = [stop for stop in handle_stop_sequences(values["until"], tokenizer.eos_token) if stop]
        eos = values.get("eos_token_id", [])
        self._eos = eos if isinstance(eos, list) else [eos]
        self._stop = Stop(tokenizer, self.stops, self._eos, think_end)
        table = _PENALTIES | _WARPERS if self.samples else _PENALTIES
        self.active = {
            n: self._values[n] for n, (idle, _) in table.items() if self._values.get(n, idle) != idle
        }
        self.shipped_penalties = {n: v for n, v in self.active.items() if n in _PENALTIES and n not in given}
        rules = {name: table[name][1](name, value) for name, value in self.active.items()}
        if least := parse_integer("min_new_tokens", values.get("min_new_tokens", 0), 0):
            rules |= {"min_new_tokens": least, "eos_token_id": self._eos}
        self._sampling = Sampling(**rules) if rules or self.samples else None

    def key(self) -> str | None:
        """What decides the reply besides the model and the request, or None if chance does."""
        parts = [self.active, self._eos, self.stops, self._values.get("min_new_tokens"), self._think_end]
        return None if self.samples else json.dumps(parts, sort_keys=True)

    def text(self, reply: list[int]) -> str:
        """A reply cut at the first stop."""
        return self._stop.read(reply)

    def budget(self, prompt: TokenIds) -> int:
        if "max_length" not in self._values:
            return self._budget
        return parse_integer("max_length less the prompt", self._values["max_length"] - len(prompt))

    def generation(self, prompt: TokenIds, repeat: int) -> Generation:
        """`repeat` tells copies of a request apart, so that each draws its own sample."""
        sampling = self._sampling
        if sampling and self.samples:
            seed = hashlib.sha256(f"{torch.initial_seed()} {repeat} ".encode() + prompt.tobytes()).hexdigest()
            sampling = replace(sampling, seed=int(seed[:15], 16))
        return Generation(prompt, self.budget(prompt), self._stop, sampling=sampling)

    def plan(
        self, prompt: TokenIds, repeat: int, text: str, thinking: Thinking | None
    ) -> tuple[Generation, Callable[[list[int]], Reply], str | None]:
        """What to ask of the engine for the prompt `text`, how to read its tokens, and the reply's key."""
        generation, key = self.generation(prompt, repeat), self.key()
        if thinking is None:
            return generation, self._stop.read, key
        stop = StopAfterThinking(self._stop, thinking, text, generation.budget)
        dictate = stop.dictate if stop.lead_in else None
        generation = replace(generation, budget=stop.budget, finished=stop, dictate=dictate)
        return generation, stop.read, key and f"{key} thinks {thinking.budget} {stop.lead_in}"
