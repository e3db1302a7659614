"""The class of all our lm-eval tasks. What differs between them is in the `builder` that their YAML names."""

import logging
import os
import re
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import cached_property
from itertools import pairwise
from typing import Any

import datasets
from lm_eval.api.instance import Instance
from lm_eval.api.task import ConfigurableTask

from dope_bench.errors import DopeError
from dope_bench.harness import backends
from dope_bench.harness.generation import Reply, from_text, log_endings, new_tokens
from dope_bench.harness.tokenizer import find_tokens, fixed_date
from dope_bench.kinds import KEY
from dope_bench.prompts import questions
from dope_bench.prompts.documents import Builder, Document
from dope_bench.prompts.options import Options
from dope_bench.prompts.tokens import TEMPLATE_TOKENS, Tokens

log = logging.getLogger(__name__)

Frame = Callable[[Document, str], str]
"""A document and its text, to the prompt with system instruction, chat template and lead-in."""

_SAMPLE = "Text."
_END = "\ue000end of the text\ue000"
_MARGIN = 16  # for tokens that merge where two texts meet
# lm-eval warns that a task's metrics have different documents, which is what skills are.
_UNEVEN = re.compile(r"\[nih_mixed\w*\] Metrics were not scored on the same number")
logging.getLogger("lm_eval.evaluator_utils").addFilter(lambda record: not _UNEVEN.match(record.getMessage()))


class BuiltTask(ConfigurableTask):
    """A task whose prompts are built for the evaluated model. `dataset_kwargs` go to its builder."""

    def __init__(self, config: dict[str, Any]) -> None:
        builder, recipe = config["builder"], config.get("dataset_kwargs", {})
        options, self.tokens = Options.parse(config["metadata"]), find_tokens(config["metadata"])
        Options.parse({"length": recipe.get("length")})  # A task's name may ask for any.
        self._build = lambda tokens, **more: builder(tokens, options, **recipe, **more)
        self.builder: Builder = self._build(self.tokens)
        self._room = TEMPLATE_TOKENS, questions.NEW_TOKENS
        self._fitted: dict[str, _Fitted] = {}
        self._endings: dict[str, str] = {}  # by document id
        # lm-eval deep-copies a task's config into the results, so a model object must not stay in it.
        metadata: dict[str, Any] = {
            key: os.fspath(value) if isinstance(value, os.PathLike) else value
            for key, value in (config["metadata"] | self.builder.metadata).items()
            if isinstance(value, str | int | float | list | tuple | dict | os.PathLike)
        }
        metrics = [m for m in config["metric_list"] if options.likelihood or m["metric"] != "likelihood"]
        if skills := self.builder.extra_metrics:
            metrics += [{"metric": name, "aggregation": "mean", "higher_is_better": True} for name in skills]
            metadata[KEY] = metadata[KEY] | {"skills": [*metadata[KEY]["skills"], *skills]}
        config = {key: value for key, value in config.items() if key not in ("class", "builder")}
        config.setdefault("process_results", builder.score)  # Without it, lm-eval seeks metrics on the Hub.
        super().__init__(config=config | {"metadata": metadata, "metric_list": metrics})
        self.config.generation_kwargs["max_gen_toks"] += self.builder.extra_reply_tokens

    def download(self, dataset_kwargs: dict[str, Any] | None = None, **kwargs: Any) -> None:
        self.dataset = {self.config.test_split: datasets.Dataset.from_list(self.builder.documents)}

    def fewshot_docs(self) -> None:
        """No shots come from lm-eval."""

    def doc_to_text(self, doc: Document, doc_to_text: Any = None) -> str:
        return doc["_text"] if "_text" in doc else self.builder.prompt(doc)

    def doc_to_target(self, doc: Document, doc_to_target: Any = None) -> str:
        return doc["answer"]

    def doc_iterator(
        self, *, samples: list[int] | None = None, rank: int = 0, world_size: int = 1, **kwargs: Any
    ) -> Iterator[tuple[int, Any]]:
        """This process's documents. Once there are replies, each says how its own ended, for the log."""
        if samples:  # lm-eval would read every document to find these, and a suite asks for a few at a time.
            documents = list(self.eval_docs.select(sorted(set(samples))))
        else:
            documents = [doc for _, doc in super().doc_iterator(**kwargs)]
        ranks = self._ranks(documents, world_size)
        for number, doc in enumerate(documents):
            if ranks[number] == rank:
                ending = self._endings.get(doc["id"])
                yield number, doc | {"ending": ending} if ending else doc

    def _ranks(self, documents: list[Document], world_size: int) -> list[int]:
        """The process of each document. Each gets whole haystacks if it can, so none is prefilled twice."""
        numbers: dict[int | None, int] = {}
        units = [numbers.setdefault(doc.get("haystack"), len(numbers)) for doc in documents]
        ranks = [unit % world_size for unit in (units if len(numbers) >= world_size else range(len(units)))]
        # lm-eval gathers only the metrics that every process has.
        held = {(rank, doc["skill"]) for rank, doc in zip(ranks, documents, strict=True) if "skill" in doc}
        if len(held) < world_size * len({skill for _, skill in held}):
            raise DopeError(
                f"Each of the {world_size} processes needs a whole haystack of {self.config.task}. "
                f"Give it {world_size} haystacks or more, or start fewer processes."
            )
        return ranks

    def build_all_requests(self, **kwargs: Any) -> None:
        """Build afresh every time: lm-eval's request cache is keyed by neither options nor tokenizer."""
        if kwargs.get("cache_requests"):
            log.warning("%s bypasses --cache_requests, whose key ignores its options.", self.config.task)
        if not self.builder.shortens:
            self._make_room(kwargs)
        self._endings.clear()
        super().build_all_requests(**kwargs | {"cache_requests": False, "rewrite_requests_cache": False})
        self._link_requests()
        backends.prepare(self.instances, self.tokens, self.config.metadata, kwargs.get("chat_template"))

    def _make_room(self, kwargs: dict[str, Any]) -> None:
        """Where texts are never shortened, the length grows with the chat template and the reply's budget."""
        first, count = self.builder.documents[0], self.tokens.count
        chat = {k: kwargs.get(k) for k in ("system_instruction", "apply_chat_template", "chat_template")}
        framed = self.fewshot_context(first, 0, gen_prefix=first["lead_in"], **chat)
        added = count(framed) - count(self.builder.prompt(first)) if isinstance(framed, str) else 0
        room = max(added, TEMPLATE_TOKENS), self.config.generation_kwargs["max_gen_toks"]
        if room != self._room:
            self._room = room
            self.builder = self._build(Tokens(self.tokens.tokenizer, room[0]), new_tokens=room[1])
            self.download()

    def fewshot_context(self, doc: Document, *args: Any, **kwargs: Any) -> str:
        """The whole prompt. Only here are the chat template and the system instruction known."""
        stock = super().fewshot_context

        def frame(document: Document, text: str) -> str:
            lead_in = kwargs.get("gen_prefix") and self.doc_to_prefix(document)
            with fixed_date():
                return stock(document | {"_text": text}, *args, **kwargs | {"gen_prefix": lead_in})

        if not self.builder.shortens:
            return frame(doc, self.builder.prompt(doc))
        if (key := frame(self.builder.documents[0], _SAMPLE)) not in self._fitted:
            self._fitted[key] = _Fitted(self.builder, self._build, self.tokens, frame)
        text = self._fitted[key].text(doc)
        if self.builder.generation(doc, dict(self.config.generation_kwargs)) is not None:
            return frame(doc, text)
        # With no reply, what is scored is the text going on, so the context stops inside the user's turn.
        if not isinstance(framed := frame(doc, text + _END), str) or _END not in framed:
            raise DopeError(
                f"This backend's chat template gives no text to cut, which {doc['skill']} needs. "
                """List the other skills, as in --metadata '{"skills": "copy+lookup+latest"}'."""
            )
        return framed.partition(_END)[0]

    def construct_requests(self, doc: Document, ctx: Any, **kwargs: Any) -> list[Instance]:
        """The reply, if one is asked for, and then the log-likelihood of each continuation."""
        generation = self.builder.generation(doc, deepcopy(self.config.generation_kwargs))
        asked: list[Any] = [] if generation is None else [("generate_until", generation)]
        asked += [("loglikelihood", text) for text in self.builder.continuations(doc)]
        return [Instance(kind, doc, (ctx, own), n, kwargs["metadata"]) for n, (kind, own) in enumerate(asked)]

    def _link_requests(self) -> None:
        """Give each reply the likelihoods that share its prefill, and back, so that one pass serves both."""
        replies = {reply.doc["id"]: reply for reply in self._generations}
        by_haystack = {reply.doc.get("haystack"): reply for reply in self._generations}
        for score in (request for request in self.instances if request.request_type == "loglikelihood"):
            if reply := replies.get(score.doc["id"]) or by_haystack.get(score.doc["haystack"]):
                reply.linked, score.linked = (*getattr(reply, "linked", ()), score), (reply,)

    @property
    def _generations(self) -> list[Any]:
        return [request for request in self.instances if request.request_type == "generate_until"]

    def apply_filters(self) -> Any:
        """Note how each reply ended. `--model dope` says so itself; other backends give only text."""
        inferred = []
        for request in self._generations:
            if request.resps and isinstance(reply := request.resps[0], str):
                if not isinstance(reply, Reply):
                    reply = from_text(reply, self.tokens.tokenizer, new_tokens(request.args[1]))
                    inferred.append(reply)
                self._endings[request.doc["id"]] = reply.ending
        log_endings(self.config.task, inferred)
        return super().apply_filters()


class TextTask(BuiltTask):
    """Scores plain text, with no chat template. A request for each stretch gives the loss by position."""

    def fewshot_context(self, doc: Document, *args: Any, **kwargs: Any) -> str:
        return self.builder.prompt(doc)

    def construct_requests(self, doc: Document, ctx: Any, **kwargs: Any) -> list[Instance]:
        asked = [(ctx[:start], ctx[start:end]) for start, end in pairwise(doc["cuts"])]
        return [Instance("loglikelihood", doc, own, n, kwargs["metadata"]) for n, own in enumerate(asked)]


class _Fitted:
    """A builder's prompts inside one frame. Where the frame takes them past their length, they are shorter.

    Prompts that fit stay as they are, so that stored runs still compare. The choice is made for a whole
    task, or a whole shared haystack, so it depends on no `--limit` and prompts still share their prefixes.
    """

    def __init__(self, builder: Builder, build: Callable[..., Builder], tokens: Tokens, frame: Frame) -> None:
        self._builder, self._build, self._tokens, self._frame = builder, build, tokens, frame
        first = builder.documents[0]
        self._added = self._size(frame(first, _SAMPLE)) - tokens.count(_SAMPLE + first.get("lead_in", ""))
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
