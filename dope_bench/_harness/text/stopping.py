"""Where a reply ends, and what of it is the answer."""

from typing import Any

from lm_eval.models.utils import postprocess_generated_text

from dope_bench._harness.text.endings import BUDGET, STOP, THINKING, Reply
from dope_bench._harness.text.thinking import Thinking, Turn, is_unfinished, opening_of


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
