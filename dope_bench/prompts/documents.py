"""What a prompt builder offers to a task: documents, their prompts on demand, and their scores."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, TypeGuard

from dope_bench.errors import DopeError
from dope_bench.prompts.haystack import read_haystack
from dope_bench.prompts.needles import read_needles
from dope_bench.prompts.options import MAX_DOCUMENTS, Options
from dope_bench.prompts.tokens import Tokens, digest

MAX_TOTAL_TOKENS = 500_000_000  # lm-eval holds every prompt of a run in memory: about 4 GB at this size

Document = dict[str, Any]
"""It describes a prompt and does not hold it, since lm-eval logs and hashes documents."""


class Outline(NamedTuple):
    """A prompt that was not built: its tokens, roughly, and how many of them other prompts share."""

    length: int
    shared: int
    trunk: int = 0  # prompts with different numbers here share nothing


class Builder:
    """A task's documents for one tokenizer. It is built as `cls(tokens, options, **dataset_kwargs)`.

    For a dry run, the static method `outline(options, **dataset_kwargs)` gives an `Outline` for each document
    with no tokenizer, and refuses a task that is too large.
    """

    shortens: ClassVar[bool] = True  # whether prompts get shorter if `tokens` keeps more room for a template
    documents: list[Document]
    extra_reply_tokens = 0  # what the longest answer needs beyond the YAML's max_gen_toks
    extra_metrics: Sequence[str] = ()  # skills that the YAML does not list

    def __init__(self, tokens: Tokens, options: Options, length: int) -> None:
        self.tokens, self.options, self.length = tokens, options, options.length or length
        self.metadata: dict[str, Any] = {}  # for lm-eval's results file
        self.file_needles = read_needles(options.needles) if options.needles else []
        self.file_text = read_haystack(options.haystack) if options.haystack else ""
        if options.needles:
            fields = ((n.id, n.split, n.text, n.question, n.lead_in, n.answer) for n in self.file_needles)
            self.record_file("needles", (digest(*own) for own in fields))
            self.metadata["scores_as"] = []  # Earlier versions ignored the signs in a user's answers.
        if options.haystack:
            self.record_file("haystack", [self.file_text])

    def prompt(self, document: Document) -> str:
        """The prompt up to, and not including, the words that start the reply."""
        raise NotImplementedError

    def generation(self, document: Document, gen_kwargs: dict[str, Any]) -> dict[str, Any] | None:
        """The arguments for this document's reply; None if it asks for none."""
        return gen_kwargs

    def continuations(self, document: Document) -> list[str]:
        """The texts whose log-likelihood after the prompt is scored."""
        return []

    @staticmethod
    def score(document: Document, results: Sequence[Any]) -> dict[str, float]:
        """`results` are the reply, if there is one, then (log-likelihood, greedy) for each continuation."""
        raise NotImplementedError

    def record_file(self, option: str, parts: Iterable[str]) -> None:
        """Make a user's file known by what was read from it, whatever its name and its encoding."""
        self.metadata.setdefault("file_hashes", {})[option] = digest(*parts)[:12]

    def common_fields(self, kind: str, *read: str) -> Document:
        """The fields that all documents have in common. `read` is as for `Options.keeping`."""
        return {
            "kind": kind,
            "context_length": self.length,
            "tokenizer": self.tokens.fingerprint,
            "options": self.options.keeping(*read).to_json(),
        }


def is_ours(doc: object) -> TypeGuard[Mapping[str, Any]]:
    """Whether a document came from a `Builder`."""
    if not isinstance(doc, Mapping) or not {"kind", "options", "cluster"} <= doc.keys():
        return False
    return isinstance(doc["options"], str) and doc["options"].startswith("{")


def likelihood(results: Sequence[Any], *tokens: int) -> dict[str, float]:
    """The geometric mean of the probabilities of the likeliest continuation's `tokens`, if any was scored."""
    each = [math.exp(result[0] / count) for result, count in zip(results[1:], tokens, strict=False)]
    return {"likelihood": max(each)} if each else {}


def check_size(per_length: int, lengths: list[int]) -> None:
    """Refuse a task with more prompts, or more text, than a run can hold."""
    documents, total = per_length * len(lengths), per_length * sum(lengths)
    if documents > MAX_DOCUMENTS or total > MAX_TOTAL_TOKENS:
        raise DopeError(
            f"This task would have {documents:,} prompts of {total:,} tokens in all; the limits are "
            f"{MAX_DOCUMENTS:,} and {MAX_TOTAL_TOKENS:,}. "
            "Use fewer depths, needles or haystacks, or a shorter length."
        )
