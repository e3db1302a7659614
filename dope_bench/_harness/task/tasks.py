"""The task classes that the YAML under tasks/ names."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from unittest.mock import patch

import datasets
from lm_eval.api.task import ConfigurableTask

from dope_bench._harness.task.replies import TaskReplies
from dope_bench._harness.task.tokenizer import find_tokens
from dope_bench._harness.text import templates
from dope_bench._prompts import contents
from dope_bench._prompts.documents import Builder, Document
from dope_bench._prompts.micl.manyshot import ManyShotPrompts
from dope_bench._prompts.nih.needles import scored_needles
from dope_bench._prompts.nih.single import NEW_TOKENS, NeedlePrompts, extra_tokens
from dope_bench._prompts.options import Options
from dope_bench._scoring.metrics import needle_metrics, problem_metrics

log = logging.getLogger(__name__)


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
