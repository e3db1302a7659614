"""The packed needle task: each document asks for a reply, and for the likelihood of its answer."""

import math
from collections.abc import Sequence
from typing import Any

from lm_eval.api.instance import Instance

from dope_bench._harness.task.tasks import NeedleTask, score_needle
from dope_bench._prompts.documents import Document
from dope_bench._prompts.nih.packed import PackedPrompts
from dope_bench._prompts.options import Options


class PackedTask(NeedleTask):
    builder_class = PackedPrompts  # type: ignore[assignment]

    def __init__(self, config: dict[str, Any]) -> None:
        options = Options.parse(metadata := config.get("metadata") or {})
        self._likelihood = options.likelihood
        if options.likelihood and options.needles:  # Version 1 did not score a needle's own spelling.
            config = config | {"metadata": metadata | {"scores_as": []}}
        metrics = [m for m in config["metric_list"] if self._likelihood or m["metric"] != "likelihood"]
        super().__init__(config | {"metric_list": metrics})

    def construct_requests(self, doc: Document, ctx: Any, **kwargs: Any) -> list[Instance]:
        """Each of the two is the other's `companion`, so a backend can serve both from one prefill."""
        reply: Any = super().construct_requests(doc, ctx, **kwargs)
        if not self._likelihood:
            return [reply]
        score: Any = Instance("loglikelihood", doc, (ctx, doc["continuation"]), 1, kwargs["metadata"])
        reply.companion, score.companion = score, reply
        return [reply, score]


def score_packed(doc: Document, results: Sequence[Any]) -> dict[str, float]:
    """`likelihood` is the geometric mean of the probabilities of the answer's tokens."""
    scores = score_needle(doc, results[:1])
    if len(results) > 1:
        scores["likelihood"] = math.exp(results[1][0] / doc["answer_tokens"])
    return scores
