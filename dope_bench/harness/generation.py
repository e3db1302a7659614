"""A request's generation arguments, read as `--model hf` reads them, and where its reply ends."""

import hashlib
import json
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Self

import torch
from lm_eval.models.utils import handle_stop_sequences, normalize_gen_kwargs, postprocess_generated_text
from pydantic import Field

from dope_bench.arguments import Count, Integer, Number, parse
from dope_bench.engine.requests import Generation, Sampling, TokenIds
from dope_bench.errors import DopeError, unknown
from dope_bench.harness.thinking import Thinking, Turn
from dope_bench.prompts.tokens import Tokens
from dope_bench.scoring.words import words

log = logging.getLogger(__name__)

STOP, BUDGET, THINKING = "stop", "budget", "thinking"
DEFAULT_NEW_TOKENS = 256  # lm-eval's, for a task that states none
NO_PENALTIES = {"repetition_penalty": 1.0, "no_repeat_ngram_size": 0}
"""These two punish copying a needle, so our tasks never take them from a checkpoint."""

_Natural = Annotated[Integer, Field(ge=0)]
_Positive = Annotated[Number, Field(gt=0)]
_Share = Annotated[Number, Field(ge=0, le=1)]
_Ids = Annotated[list[_Natural], Field(min_length=1)]
# Each argument with the value at which it does nothing, and its type.
_PENALTIES: dict[str, tuple[object, Any]] = {
    "repetition_penalty": (1, _Positive),
    "no_repeat_ngram_size": (0, Count),
    "bad_words_ids": ([], list[_Ids]),
    "suppress_tokens": ([], _Ids),
}
_SAMPLING: dict[str, tuple[object, Any]] = {
    "temperature": (1, _Positive),
    "top_k": (0, Count),
    "top_p": (1, _Share),
    "min_p": (0, _Share),
    "typical_p": (1, _Share),
}
_FROM_CHECKPOINT = (*_PENALTIES, *_SAMPLING, "min_new_tokens", "eos_token_id", "num_beams")
_ARGUMENTS = (*_FROM_CHECKPOINT, "until", "max_gen_toks", "max_length", "do_sample")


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
    """A score of 0 may mean that the model never got to answer, and a run should say so."""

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
            "%s were empty. A stop string may have cut them short: read them with --log_samples, and "
            "set `until` in --gen_kwargs if so.",
            share(count),
        )
    if count := sum(reply.ending == BUDGET for reply in replies):
        log.info("%s hit the token limit, max_gen_toks.", share(count))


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
    """A `Generation.finished` for one reply in three parts: thoughts, a forced lead-in, and the answer.

    Thoughts and answer each have a budget, and stop strings count only in the answer.
    """

    def __init__(self, stop: Stop, thinking: Thinking, prompt: str, answer_budget: int) -> None:
        self.stop, self.thinking, self._answer_budget = stop, thinking, answer_budget
        self._tokenizer = stop.tokenizer
        self._eos = {*stop.eos, stop.tokenizer.eos_token_id}
        self._lookback = _tokens_to_cover(thinking.mark)
        self._prompt = prompt
        self.lead_in = self._after_mark(prompt.lead_in) if isinstance(prompt, Turn) else []
        self.budget = thinking.budget + len(self.lead_in) + answer_budget
        self._searched = 0
        self._end: int | None = None

    def __call__(self, reply: list[int]) -> bool:
        if (end := self.thought(reply)) is None:
            return reply[-1] in self._eos or len(reply) >= self.thinking.budget
        answer = reply[end + len(self.lead_in) :]
        return bool(answer) and (len(answer) >= self._answer_budget or self._stopped(reply, end))

    def force(self, reply: list[int]) -> int | None:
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
        mark, spelt = self.thinking.mark, self._tokenizer.decode(reply)
        # `<think>` for `</think>`. A mark of another form gives "", which every reply holds.
        opening = mark.replace("/", "", 1).strip() if "/" in mark[1:-1] else ""
        began = opening in spelt or self._prompt.rfind(opening) > self._prompt.rfind(mark)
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
        encode = Tokens(self._tokenizer).encode
        mark, both = encode(self.thinking.mark), encode(self.thinking.mark + text)
        return both[len(mark) :] if both[: len(mark)] == mark else encode(text)


def _tokens_to_cover(*texts: str) -> int:
    """How many of the last tokens can hold a stop string. A token has at least one byte."""
    return max((len(text.encode()) for text in texts), default=0) + 2


def new_tokens(arguments: Mapping[str, Any]) -> int:
    """The most that a request with these generation arguments may generate."""
    return int(normalize_gen_kwargs(dict(arguments), DEFAULT_NEW_TOKENS)["max_gen_toks"])


class Decoding:
    """A request's generation arguments, over the `defaults` in the checkpoint's `generation_config`."""

    def __init__(
        self,
        arguments: Mapping[str, Any],
        defaults: Any,
        tokenizer: Any,
        budget: int,
        think_end: str | int | None = None,
        ours: bool = False,
    ) -> None:
        given: dict[str, Any] = dict(normalize_gen_kwargs(dict(arguments), budget))
        for name in given.keys() - set(_ARGUMENTS):
            raise unknown("generation argument", name, _ARGUMENTS)
        values: dict[str, Any] = {name: getattr(defaults, name, None) for name in _FROM_CHECKPOINT}
        values |= (NO_PENALTIES if ours else {}) | given
        values = {"top_k": 50} | {name: value for name, value in values.items() if value is not None}
        self._values: dict[str, Any] = values
        if values.get("num_beams", 1) != 1:
            raise DopeError("--model dope has no beam search. Give --gen_kwargs num_beams=1.")
        self._samples = bool(values["do_sample"])
        if self._samples and not given.get("temperature"):
            raise DopeError("do_sample=True needs a temperature above 0, as in --gen_kwargs temperature=0.7.")
        stops = [stop for stop in handle_stop_sequences(values["until"], tokenizer.eos_token) if stop]
        eos: list[Any] = found if isinstance(found := values.get("eos_token_id", []), list) else [found]
        self._stop = Stop(tokenizer, stops, eos, think_end)
        table = _PENALTIES | _SAMPLING if self._samples else _PENALTIES
        active = {name: values[name] for name, (idle, _) in table.items() if values.get(name, idle) != idle}
        self.inherited = {name: v for name, v in active.items() if name in _PENALTIES and name not in given}
        rules = {name: parse(table[name][1], value, name) for name, value in active.items()}
        if least := parse(_Natural, values.get("min_new_tokens", 0), "min_new_tokens"):
            rules |= {"min_new_tokens": least, "eos_token_id": eos}
        self._sampling = Sampling(**rules) if rules or self._samples else None
        # Part of the reply cache's key, so it spells the values as they were given.
        self._key = json.dumps([active, eos, stops, values.get("min_new_tokens"), think_end], sort_keys=True)

    def budget(self, prompt: TokenIds) -> int:
        """The most tokens of the answer."""
        if "max_length" in self._values:
            return parse(Count, self._values["max_length"] - len(prompt), "max_length less the prompt")
        return parse(Count, self._values["max_gen_toks"], "max_gen_toks")

    def plan(
        self, prompt: TokenIds, copy: int, text: str, thinking: Thinking | None
    ) -> tuple[Generation, Callable[[list[int]], Reply], str | None]:
        """What to ask of the engine for the prompt `text`, how to read its tokens, and the reply's key.

        A sampled reply has no key. `copy` tells copies of a request apart, so that each draws its own.
        """
        sampling, key = self._sampling, None if self._samples else self._key
        if sampling and self._samples:
            seed = hashlib.sha256(f"{torch.initial_seed()} {copy} ".encode() + prompt.tobytes()).hexdigest()
            sampling = replace(sampling, seed=int(seed[:15], 16))
        generation = Generation(prompt, self.budget(prompt), self._stop, sampling=sampling)
        if thinking is None:
            return generation, self._stop.read, key
        stop = StopAfterThinking(self._stop, thinking, text, generation.budget)
        force = stop.force if stop.lead_in else None
        generation = replace(generation, budget=stop.budget, finished=stop, force=force)
        return generation, stop.read, key and f"{key} thinks {thinking.budget} {stop.lead_in}"
