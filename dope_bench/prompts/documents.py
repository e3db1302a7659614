"""What a builder hands to a task: small documents, and their prompts on demand."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeGuard

from dope_bench.errors import DopeError
from dope_bench.prompts.options import MAX_DOCUMENTS, Options
from dope_bench.prompts.tokens import Tokens

MAX_TOTAL_TOKENS = 500_000_000  # lm-eval holds every prompt of a run in memory: about 4 GB at this size
_QUESTION = 80  # tokens, roughly, in a question or a problem

Document = dict[str, Any]


class Builder(Protocol):
    """Documents are logged and hashed by lm-eval, so they describe a prompt and do not hold it.

    For a dry run that cannot build the prompts, a builder of ours also has the static method
    `outline(options, **dataset_kwargs)`, which gives an `Outline` for each document.
    """

    documents: list[Document]

    def prompt(self, document: Document) -> str:
        """The prompt up to, and not including, the words that start the reply."""


class Outline(NamedTuple):
    """A prompt that was not built: its tokens, roughly, and how many it shares with its trunk."""

    length: int
    shared: int
    trunk: int = 0  # prompts with different numbers here share nothing


def outlines(sizes: Sequence[int], depths: Sequence[float]) -> list[Outline]:
    """Prompts that agree up to a needle, at each of `depths` in texts of each of `sizes`."""
    sizes = [max(size, 0) for size in sizes]
    return [Outline(size + _QUESTION, int(size * depth / 100)) for size in sizes for depth in depths]


def shared_fields(kind: str, context_length: int, tokens: Tokens, options: Options, *extras: str) -> Document:
    """The fields that all documents of a task have in common. `extras` are as in `Options.keeping`."""
    return {
        "kind": kind,
        "context_length": context_length,
        "tokenizer": tokens.fingerprint,
        "options": options.keeping(*extras).to_json(),
    }


def is_ours(doc: object) -> TypeGuard[Mapping[str, Any]]:
    """Whether a document has the fields of `shared_fields` and a cluster, as only our builders' do."""
    if not isinstance(doc, Mapping) or not {"kind", "options", "cluster"} <= doc.keys():
        return False
    return isinstance(doc["options"], str) and doc["options"].startswith("{")


def check_size(per_length: int, lengths: list[int]) -> None:
    """Refuse a task with more prompts, or more text, than a run can hold."""
    documents, total = per_length * len(lengths), per_length * sum(lengths)
    if documents > MAX_DOCUMENTS or total > MAX_TOTAL_TOKENS:
        raise DopeError(
            f"This task would have {documents:,} prompts of {total:,} tokens in all; the limits are "
            f"{MAX_DOCUMENTS:,} and {MAX_TOTAL_TOKENS:,}. "
            "Use fewer depths, needles or haystacks, or a shorter length."
        )
