"""How replies ended. A score of 0 may mean that the model never got to answer, and a run should say so."""

import logging
from collections.abc import Sequence
from typing import Any, Self

from dope_bench._scoring.words import words

log = logging.getLogger(__name__)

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
