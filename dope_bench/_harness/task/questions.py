"""The task that asks a user's own questions."""

from collections.abc import Sequence
from typing import Any, cast

from dope_bench._harness.task.packed import PackedTask, likelihood
from dope_bench._harness.text.templates import Frame
from dope_bench._prompts.documents import Document
from dope_bench._prompts.options import Options
from dope_bench._prompts.questions import NEW_TOKENS, QuestionPrompts
from dope_bench._prompts.tokens import Tokens
from dope_bench._scoring.metrics import question_metrics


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
        if room != getattr(self, "_room", (self.tokens.template_tokens, NEW_TOKENS)):
            tokens, options = Tokens(self.tokens.tokenizer, room[0]), Options.parse(self.config.metadata)
            self.builder, self._room = QuestionPrompts(tokens, options, room[1]), room
            self.download()
        super().build_all_requests(**kwargs)


def score_question(doc: Document, results: Sequence[Any]) -> dict[str, float]:
    return question_metrics(results[0], doc["answer"]) | likelihood(results, *doc["each_answer_tokens"])
