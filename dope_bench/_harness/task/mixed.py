"""The mixed task: questions for several skills, and the loss of the text that follows the haystack."""

import logging
import re
from collections.abc import Sequence
from typing import Any

from lm_eval.api.instance import Instance

from dope_bench._errors import DopeError
from dope_bench._harness.task.packed import PackedTask, accompany, likelihood
from dope_bench._harness.text.templates import Frame
from dope_bench._prompts.documents import Document
from dope_bench._prompts.mixed.builder import SKILLS, TEXT_LOSS, MixedPrompts

_SHORT_TOKENS = 16
"""Only the first words of a short reply are scored, so it is given no more tokens than this."""
_END = "\ue000end of the text\ue000"


def _is_news(record: logging.LogRecord) -> bool:
    """lm-eval warns that a task's metrics have different documents, which is what skills are."""
    return not re.match(r"\[nih_mixed\w*\] Metrics were not scored on the same number", record.getMessage())


logging.getLogger("lm_eval.evaluator_utils").addFilter(_is_news)


class MixedTask(PackedTask):
    builder_class = MixedPrompts

    def _framed(self, doc: Document, frame: Frame) -> str:
        """The loss is that of the haystack going on, so its context stops inside the user's turn."""
        if doc["skill"] != TEXT_LOSS:
            return super()._framed(doc, frame)
        framed = frame(doc, self._fitted_text(doc, frame) + _END)
        if not isinstance(framed, str) or _END not in framed:
            raise DopeError(
                f"This backend's chat template gives no text to cut, which {TEXT_LOSS} needs. "
                f"""Leave it out with --metadata '{{"skills": "{"+".join(SKILLS)}"}}'."""
            )
        return framed.partition(_END)[0]

    def construct_requests(self, doc: Document, ctx: Any, **kwargs: Any) -> list[Instance]:
        if doc["skill"] == TEXT_LOSS:
            return [Instance("loglikelihood", doc, (ctx, doc["continuation"]), 0, kwargs["metadata"])]
        requests = super().construct_requests(doc, ctx, **kwargs)
        if SKILLS[doc["skill"]].short:
            generation = requests[0].args[1]
            stops = generation.get("until") or []
            generation["until"] = [*([stops] if isinstance(stops, str) else stops), "."]
            generation["max_gen_toks"] = min(generation.get("max_gen_toks", _SHORT_TOKENS), _SHORT_TOKENS)
        return requests

    def _continuations(self, doc: Document) -> list[str]:
        return super()._continuations(doc) if SKILLS[doc["skill"]].counts else []

    def build_all_requests(self, **kwargs: Any) -> None:
        super().build_all_requests(**kwargs)
        replies = {request.doc["haystack"]: request for request in self._generations}
        for request in self.instances:
            if request.doc["skill"] == TEXT_LOSS and (reply := replies.get(request.doc["haystack"])):
                accompany(reply, request)

    def _check_dealt(self, dealt: list[list[Document]]) -> None:
        """lm-eval gathers only the metrics that every process has."""
        if len({frozenset(doc["skill"] for doc in own) for own in dealt}) > 1:
            raise DopeError(
                f"Each of the {len(dealt)} processes needs a whole haystack of {self.config.task}. "
                f"Give it {len(dealt)} haystacks or more, or start fewer processes."
            )


def score_mixed(doc: Document, results: Sequence[Any]) -> dict[str, float]:
    """Every skill asks equally many questions, so a mean over the questions is one over the skills."""
    if (skill := doc["skill"]) == TEXT_LOSS:
        return {TEXT_LOSS: -results[0][0] / doc["answer_tokens"]}
    return SKILLS[skill].metrics(results[0], doc["answer"], likelihood(results, doc["answer_tokens"]))
