"""What a chat template adds to a prompt: today's date, and more tokens than were kept for it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from datetime import datetime
from functools import cached_property
from typing import Any
from unittest.mock import patch

from dope_bench._prompts.documents import Builder, Document
from dope_bench._prompts.tokens import TEMPLATE_TOKENS, Tokens

Frame = Callable[[Document, str], str]
"""A document and its text, to the prompt with system instruction, chat template and lead-in."""

SAMPLE = "Text."
_MARGIN = 16  # for tokens that merge where two texts meet


class _Stopped(datetime):
    @classmethod
    def now(cls, tz: Any = None) -> "_Stopped":
        return cls(2024, 7, 26, tzinfo=tz)  # the date that Llama 3's templates print when they have no clock


def fixed_date() -> AbstractContextManager[Any]:
    """Inside the block, every chat template that asks for today's date gets the same one."""
    return patch("transformers.utils.chat_template_utils.datetime", _Stopped)


class Fitted:
    """A builder's prompts inside one frame. Where the frame takes them past their length, they are shorter.

    Prompts that fit stay as they are, so that stored runs still compare. The choice is made for a whole
    task, or a whole packed haystack, so it depends on no `--limit` and prompts still share their prefixes.
    """

    def __init__(
        self, builder: Builder, build: Callable[[Tokens], Builder], tokens: Tokens, frame: Frame
    ) -> None:
        self._builder, self._build, self._tokens, self._frame = builder, build, tokens, frame
        first = builder.documents[0]
        self._added = self._size(frame(first, SAMPLE)) - tokens.count(SAMPLE + first.get("lead_in", ""))
        self._outgrown: dict[int | None, bool] = {}

    def text(self, document: Document) -> str:
        """What goes into the frame."""
        group = document.get("haystack")
        if self._added > TEMPLATE_TOKENS and group not in self._outgrown:
            members = (other for other in self._builder.documents if other.get("haystack") == group)
            self._outgrown[group] = not all(map(self._fits, members))
        return (self._shorter if self._outgrown.get(group) else self._builder).prompt(document)

    @cached_property
    def _shorter(self) -> Builder:
        return self._build(Tokens(self._tokens.tokenizer, self._added + _MARGIN))

    def _fits(self, document: Document) -> bool:
        """Whether the model can read the prompt, and the answer if its likelihood is asked."""
        size = self._size(self._frame(document, self._builder.prompt(document)))
        return size + document.get("answer_tokens", 1) - 1 <= document["context_length"]

    def _size(self, prompt: str) -> int:
        """A BOS is added unless the template has written it."""
        ids, lead = self._tokens.encode(prompt), self._tokens.leading_ids()
        return len(ids) + (len(lead) if ids[: len(lead)] != lead else 0)
