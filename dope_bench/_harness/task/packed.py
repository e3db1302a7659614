"""Tasks that ask many questions of one long text: each wants a reply, and the likelihood of its answer."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from lm_eval.api.instance import Instance

from dope_bench._harness.task.tasks import NeedleTask, score_needle
from dope_bench._prompts.documents import Document
from dope_bench._prompts.nih.packed import PackedPrompts
from dope_bench._prompts.options import Options


class PackedTask(NeedleTask):
    builder_class: Any = PackedPrompts

    def __init__(self, config: dict[str, Any]) -> None:
        self._likelihood = Options.parse(config.get("metadata")).likelihood
        metrics = [m for m in config["metric_list"] if self._likelihood or m["metric"] != "likelihood"]
        super().__init__(config | {"metric_list": metrics})

    def construct_requests(self, doc: Document, ctx: Any, **kwargs: Any) -> list[Instance]:
        reply = super().construct_requests(doc, ctx, **kwargs)
        scores = [
            Instance("loglikelihood", doc, (ctx, text), number, kwargs["metadata"])
            for number, text in enumerate(self._continuations(doc) if self._likelihood else (), 1)
        ]
        for score in scores:
            accompany(reply, score)
        return [reply, *scores]

    def _continuations(self, doc: Document) -> list[str]:
        return [doc["continuation"]]

    def doc_iterator(self, *, rank: int = 0, world_size: int = 1, **kwargs: Any) -> Iterator[tuple[int, Any]]:
        """Processes are dealt whole haystacks if there are enough, so that none is prefilled twice."""
        documents = list(super().doc_iterator(**kwargs))
        hands = [number for number, _ in documents]
        haystacks = {own: n for n, own in enumerate(dict.fromkeys(doc["haystack"] for _, doc in documents))}
        if len(haystacks) >= world_size:
            hands = [haystacks[doc["haystack"]] for _, doc in documents]
        dealt = [
            [entry for entry, hand in zip(documents, hands, strict=True) if hand % world_size == own]
            for own in range(world_size)
        ]
        self._check_dealt([[doc for _, doc in own] for own in dealt])
        return iter(dealt[rank])

    def _check_dealt(self, dealt: list[list[Document]]) -> None:
        """Refuse a division of the documents among processes that could not be scored."""


def accompany(reply: Any, score: Any) -> None:
    """Mark a log-likelihood request as sharing a reply's prefill, so that a backend can serve both in one."""
    reply.companions = (*getattr(reply, "companions", ()), score)
    score.companions = (reply,)


def likelihood(results: Sequence[Any], *tokens: int) -> dict[str, float]:
    """The geometric mean of the probabilities of the likeliest answer's `tokens`, if that was asked for."""
    each = [math.exp(result[0] / count) for result, count in zip(results[1:], tokens, strict=False)]
    return {"likelihood": max(each)} if each else {}


def score_packed(doc: Document, results: Sequence[Any]) -> dict[str, float]:
    return score_needle(doc, results) | likelihood(results, doc["answer_tokens"])
