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
from dope_bench._prompts.documents import Builder, Document
from dope_bench._prompts.micl.manyshot import ManyShotPrompts
from dope_bench._prompts.nih.single import NeedlePrompts
from dope_bench._prompts.options import Options
from dope_bench._scoring.metrics import needle_metrics, problem_metrics

log = logging.getLogger(__name__)


class BuiltTask(ConfigurableTask):
    """A task whose prompts are built for the evaluated model. `dataset_kwargs` go to its builder."""

    builder_class: Callable[..., Builder]

    def __init__(self, config: dict[str, Any]) -> None:
        metadata = config.get("metadata") or {}
        options = Options.parse(metadata)
        self.tokens = find_tokens(metadata)
        self._build = lambda tokens: self.builder_class(tokens, options, **config.get("dataset_kwargs", {}))
        self.builder: Builder = self._build(self.tokens)
        self._fitted: dict[str, templates.Fitted] = {}
        self._replies = TaskReplies(config["task"], metadata, self.tokens.tokenizer)
        # lm-eval deep-copies a task's config into the results, so a model object must not stay in it.
        kept = {
            key: os.fspath(value) if isinstance(value, os.PathLike) else value
            for key, value in metadata.items()
            if isinstance(value, str | int | float | list | tuple | dict | os.PathLike)
        }
        if token := self.builder.documents[0].get("sink_token"):
            # Results keep these on every backend. Runs of the task's version 1 did not record their token.
            earlier = self.tokens.tokenizer.bos_token or self.tokens.sink_token(None)
            kept |= {"sink_token": token, "version_1_sink_token": earlier}
        super().__init__(config={k: v for k, v in config.items() if k != "class"} | {"metadata": kept})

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
        if self._generations:
            self._warn_of_overflow()
            self._replies.prepare(self._generations, kwargs.get("chat_template"))

    @property
    def _generations(self) -> list[Any]:
        return [request for request in self.instances if request.request_type == "generate_until"]

    def apply_filters(self) -> Any:
        filtered = super().apply_filters()
        self._replies.review(self._generations)
        return filtered

    def doc_iterator(self, **kwargs: Any) -> Iterator[tuple[int, Any]]:
        """Once there are replies, each document says how its own ended, which lm-eval logs with it."""
        endings = self._replies.endings
        for number, doc in super().doc_iterator(**kwargs):
            yield number, doc | {"ending": endings[doc["id"]]} if doc["id"] in endings else doc

    def _warn_of_overflow(self) -> None:
        """A system instruction, a long chat template or --gen_kwargs can outgrow the room kept for them."""
        request = max(self._generations, key=lambda instance: len(instance.args[0]))
        prompt, generation = request.args
        needed = self.tokens.count(prompt) + int(generation.get("max_gen_toks", 0))
        if needed > request.doc["context_length"]:
            log.warning(
                "%s: with system instruction, chat template and max_gen_toks, a request takes %d tokens, "
                "over its context_length of %d. Raise the backend's maximum length, or it may cut prompts.",
                *(self.config.task, needed, request.doc["context_length"]),
            )


class NeedleTask(BuiltTask):
    builder_class = NeedlePrompts


class ManyShotTask(BuiltTask):
    builder_class = ManyShotPrompts


# These are named in the YAML. Were they methods, lm-eval would look each metric up on the Hub.
def score_needle(doc: Document, results: Sequence[str]) -> dict[str, float]:
    return needle_metrics(results[0], doc["answer"])


def score_problem(doc: Document, results: Sequence[str]) -> dict[str, float]:
    return problem_metrics(results[0], doc["answer"], doc["question"])
