"""What a builder hands to a task: small documents, and their prompts on demand."""

from typing import Any, Protocol

from dope_bench._errors import DopeError
from dope_bench._prompts.options import MAX_DOCUMENTS, Options
from dope_bench._prompts.tokens import Tokens

MAX_TOTAL_TOKENS = 500_000_000  # lm-eval holds every prompt of a run in memory: about 4 GB at this size

Document = dict[str, Any]


class Builder(Protocol):
    """Documents are logged and hashed by lm-eval, so they describe a prompt and do not hold it."""

    documents: list[Document]

    def prompt(self, document: Document) -> str:
        """The prompt up to, and not including, the words that start the reply."""


def shared_fields(kind: str, context_length: int, tokens: Tokens, options: Options, *extras: str) -> Document:
    """The fields that all documents of a task have in common. `extras` are as in `Options.keeping`."""
    return {
        "kind": kind,
        "context_length": context_length,
        "tokenizer": tokens.fingerprint,
        "options": options.keeping(*extras).to_json(),
    }


def check_size(per_length: int, lengths: list[int]) -> None:
    """Refuse a task with more prompts, or more text, than a run can hold."""
    documents, total = per_length * len(lengths), per_length * sum(lengths)
    if documents > MAX_DOCUMENTS or total > MAX_TOTAL_TOKENS:
        raise DopeError(
            f"This task would have {documents:,} prompts of {total:,} tokens in all; the limits are "
            f"{MAX_DOCUMENTS:,} and {MAX_TOTAL_TOKENS:,}. "
            "Use fewer depths, needles or haystacks, or a shorter length."
        )
