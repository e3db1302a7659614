"""The task classes that the YAML under tasks/ names."""

import logging
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast
from unittest.mock import patch

import datasets
from lm_eval.api.instance import Instance
from lm_eval.api.task import ConfigurableTask

from dope_bench.errors import DopeError
from dope_bench.harness import tokenizer as templates
from dope_bench.harness.backends import TaskReplies
from dope_bench.harness.tokenizer import Frame, find_tokens
from dope_bench.prompts import contents
from dope_bench.prompts.documents import Builder, Document
from dope_bench.prompts.manyshot import ManyShotPrompts
from dope_bench.prompts.mixed import SKILLS, TEXT_LOSS, MixedPrompts
from dope_bench.prompts.needles import scored_needles
from dope_bench.prompts.nih import NEW_TOKENS, NeedlePrompts, PackedPrompts, extra_tokens
from dope_bench.prompts.options import Options
from dope_bench.prompts.questions import NEW_TOKENS as ANSWER_TOKENS
from dope_bench.prompts.questions import QuestionPrompts
from dope_bench.prompts.tokens import Tokens
from dope_bench.scoring.metrics import needle_metrics, problem_metrics, question_metrics

log = logging.getLogger(__name__)


# The task classes that the YAML under tasks/ names.


class BuiltTask(ConfigurableTask):
    """A task whose prompts are built for the evaluated model. `dataset_kwargs` go to its builder."""

    builder_class: Callable[..., Builder]

    def __init__(self, config: dict[str, Any]) -> None:
        metadata = config.get("metadata") or {}
        options = Options.parse(metadata)
        self.tokens, recipe = find_tokens(metadata), config.get("dataset_kwargs", {})
        Options.parse({"length": recipe.get("length")})  # A task's name may ask for any.
        extra = self._extra_reply_tokens(options)
        self._build = lambda tokens: self.builder_class(tokens.with_more_room(extra), options, **recipe)
        self.builder: Builder = self._build(self.tokens)
        self._fitted: dict[str, templates.Fitted] = {}
        self._replies = TaskReplies(config["task"], metadata, self.tokens.tokenizer)
        # lm-eval deep-copies a task's config into the results, so a model object must not stay in it.
        kept = {
            key: os.fspath(value) if isinstance(value, os.PathLike) else value
            for key, value in metadata.items()
            if isinstance(value, str | int | float | list | tuple | dict | os.PathLike)
        }
        if hashes := contents.file_hashes(options):
            kept[contents.KEY] = hashes
        if token := self.builder.documents[0].get("sink_token"):
            # Results keep these on every backend. Runs of the task's version 1 did not record their token.
            earlier = self.tokens.tokenizer.bos_token or self.tokens.sink_token(None)
            kept |= {"sink_token": token, "version_1_sink_token": earlier}
        super().__init__(config={k: v for k, v in config.items() if k != "class"} | {"metadata": kept})
        self.config.generation_kwargs["max_gen_toks"] += extra

    def _extra_reply_tokens(self, options: Options) -> int:
        """What a user's longest answer needs beyond the YAML's budget. Prompts leave room for it."""
        return 0

    def download(self, dataset_kwargs: dict[str, Any] | None = None, **kwargs: Any) -> None:
        self.dataset = {self.config.test_split: datasets.Dataset.from_list(self.builder.documents)}

    def fewshot_docs(self) -> None:
        """No shots come from lm-eval."""

    def doc_to_text(self, doc: Document, doc_to_text: Any = None) -> str:
        return self.builder.prompt(doc)

    def doc_to_target(self, doc: Document, doc_to_target: Any = None) -> str:
        return doc["answer"]

    def fewshot_context(self, doc: Document, *args: Any, **kwargs: Any) -> str:
        """The whole prompt. Only here are the chat template and the system instruction known."""
        stock = super().fewshot_context

        def frame(document: Document, text: str) -> str:
            lead_in = kwargs.get("gen_prefix") and self.doc_to_prefix(document)
            with patch.object(self, "doc_to_text", lambda *_: text), templates.fixed_date():
                return stock(document, *args, **kwargs | {"gen_prefix": lead_in})

        return self._framed(doc, frame)

    def _framed(self, doc: Document, frame: templates.Frame) -> str:
        return frame(doc, self._fitted_text(doc, frame))

    def _fitted_text(self, doc: Document, frame: templates.Frame) -> str:
        """The document's text, at a size that leaves room for `frame`."""
        if (key := frame(self.builder.documents[0], templates.SAMPLE)) not in self._fitted:
            self._fitted[key] = templates.Fitted(self.builder, self._build, self.tokens, frame)
        return self._fitted[key].text(doc)

    def build_all_requests(self, **kwargs: Any) -> None:
        """Build afresh every time: lm-eval's request cache is keyed by neither options nor tokenizer."""
        if kwargs.get("cache_requests"):
            log.warning(
                "%s bypasses --cache_requests, whose key ignores options and tokenizer.",
                self.config.task,
            )
        self._replies.endings.clear()
        super().build_all_requests(**kwargs | {"cache_requests": False, "rewrite_requests_cache": False})
        self._replies.prepare(self.instances, kwargs.get("chat_template"))

    @property
    def _generations(self) -> list[Any]:
        return [request for request in self.instances if request.request_type == "generate_until"]

    def apply_filters(self) -> Any:
        filtered = super().apply_filters()
        self._replies.review(self._generations)
        return filtered

    def doc_iterator(
        self, *, samples: list[int] | None = None, rank: int = 0, world_size: int = 1, **kwargs: Any
    ) -> Iterator[tuple[int, Any]]:
        """Once there are replies, each document says how its own ended, which lm-eval logs with it."""
        if samples:  # lm-eval would read every document to find these, and a suite asks for a few at a time.
            chosen = list(enumerate(self.eval_docs.select(sorted(set(samples)))))[rank::world_size]
        else:
            chosen = list(super().doc_iterator(rank=rank, world_size=world_size, **kwargs))
        endings = self._replies.endings
        for number, doc in chosen:
            yield number, doc | {"ending": endings[doc["id"]]} if doc["id"] in endings else doc


class NeedleTask(BuiltTask):
    builder_class = NeedlePrompts

    def __init__(self, config: dict[str, Any]) -> None:
        if Options.parse(metadata := config.get("metadata") or {}).needles:
            # Earlier versions ignored signs and symbols, which only a user's answers have.
            config = config | {"metadata": metadata | {"scores_as": []}}
        super().__init__(config)
        # With a tiny vocabulary our own answers outgrow the budget too. Their prompts stay as they are.
        answers, generation = {doc["answer"] for doc in self.builder.documents}, self.config.generation_kwargs
        generation["max_gen_toks"] += extra_tokens(answers, self.tokens, generation["max_gen_toks"])

    def _extra_reply_tokens(self, options: Options) -> int:
        needles = scored_needles(options.needles, options.split) if options.needles else []
        return extra_tokens((needle.least_reply for needle in needles), self.tokens, NEW_TOKENS)


class ManyShotTask(BuiltTask):
    builder_class = ManyShotPrompts


# These are named in the YAML. Were they methods, lm-eval would look each metric up on the Hub.
def score_needle(doc: Document, results: Sequence[str]) -> dict[str, float]:
    return needle_metrics(results[0], doc["answer"])


def score_problem(doc: Document, results: Sequence[str]) -> dict[str, float]:
    return problem_metrics(results[0], doc["answer"], doc["question"])


# Tasks that ask many questions of one long text: each wants a reply, and the likelihood of its answer.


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


# The mixed task: questions for several skills, and the loss of the text that follows the haystack.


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


# The task that asks a user's own questions.


class QuestionsTask(PackedTask):
    builder_class = QuestionPrompts

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        self.config.generation_kwargs["max_gen_toks"] = cast(QuestionPrompts, self.builder).budget

    def _continuations(self, doc: Document) -> list[str]:
        return [f" {answer}" for answer in doc["answer"].split("\n")]

    def _framed(self, doc: Document, frame: Frame) -> str:
        """A user's document is never shortened. `build_all_requests` makes room for it instead."""
        return frame(doc, self.builder.prompt(doc))

    def build_all_requests(self, **kwargs: Any) -> None:
        """The target length depends on the chat template and the reply's budget, known only now."""
        first, asking = (
            self.builder.documents[0],
            ("system_instruction", "apply_chat_template", "chat_template"),
        )
        frame = {name: kwargs.get(name) for name in asking} | {"gen_prefix": first["lead_in"]}
        framed, bare = self.fewshot_context(first, 0, **frame), self.builder.prompt(first)
        added = self.tokens.count(framed) - self.tokens.count(bare) if isinstance(framed, str) else 0
        room = max(added, self.tokens.template_tokens), self.config.generation_kwargs["max_gen_toks"]
        if room != getattr(self, "_room", (self.tokens.template_tokens, ANSWER_TOKENS)):
            tokens, options = Tokens(self.tokens.tokenizer, room[0]), Options.parse(self.config.metadata)
            self.builder, self._room = QuestionPrompts(tokens, options, room[1]), room
            self.download()
        super().build_all_requests(**kwargs)


def score_question(doc: Document, results: Sequence[Any]) -> dict[str, float]:
    return question_metrics(results[0], doc["answer"]) | likelihood(results, *doc["each_answer_tokens"])
