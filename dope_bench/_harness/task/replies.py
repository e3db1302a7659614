"""A task's side of thinking and of endings, which must do on any backend."""

import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any

from lm_eval.api.instance import Instance

from dope_bench._errors import DopeError
from dope_bench._harness.evaluation import new_tokens
from dope_bench._harness.task.backend import check_prompts, undo_shipped_penalties
from dope_bench._harness.text import thinking
from dope_bench._harness.text.endings import Reply, from_text, log_endings
from dope_bench._prompts.tokens import Tokens
from dope_bench._registration import evaluated

log = logging.getLogger(__name__)

_ARGUMENTS = ("enable_thinking", "think_end_token", "chat_template_args")
_TAIL = 400
"""Characters at the end of a prompt that hold the start of the model's turn."""
_MARK = re.compile(r"([<\[])/?((?:\w+:)?(?:think|thought|reason)\w*[>\]])", re.IGNORECASE)
"""The start or end of a block of thoughts, as `<think>`, `[/THINK]` or `<seed:think>`."""


class TaskReplies:
    def __init__(self, task: str, metadata: Mapping[str, Any], tokenizer: Any) -> None:
        self._task, self._metadata, self._tokens = task, metadata, Tokens(tokenizer)
        self._arguments = {name: metadata[name] for name in _ARGUMENTS if metadata.get(name) is not None}
        self._said: set[str] = set()
        self.endings: dict[str, str] = {}
        """By document id."""

    def prepare(self, requests: Sequence[Instance], chat_template: Any) -> None:
        """Check the backend. Open the model's turn where it is to think, so that the log has that prompt."""
        backend = evaluated.get() or getattr(chat_template, "__self__", None)
        given = {name: getattr(backend, name, None) for name in _ARGUMENTS}  # It may have had no `metadata`.
        self._arguments |= {name: value for name, value in given.items() if value is not None}
        if backend is not None and not hasattr(backend, "thinking"):
            if thinking.is_asked_for(self._arguments):
                raise DopeError(
                    f"{self._task}: this backend cannot let the model think before the answer's lead-in. "
                    "Use --model dope (method=rope is the model as it is), or give enable_thinking=False."
                )
            check_prompts(backend, requests, self._tokens, self._metadata)
            undo_shipped_penalties(backend, requests, self._tokens)
        if not (requests := [request for request in requests if request.request_type == "generate_until"]):
            return
        prompt, switch = (
            requests[0].args[0],
            thinking.template_arguments(self._arguments).get("enable_thinking"),
        )
        if isinstance(prompt, thinking.Prefilled):
            for request in requests:
                request.arguments = (thinking.open_form(request.args[0]), *request.args[1:])
        elif not chat_template:
            if switch:
                self._warn("enable_thinking acts through the chat template. Add --apply_chat_template.")
        elif (
            switch is None
            and not thinking.is_asked_for(self._arguments)
            and (mark := _thinking_mark(prompt, chat_template))
        ):
            named = "" if mark == thinking.USUAL_END else f" and think_end_token={mark}"
            self._warn(
                "this model can think, but the answer's lead-in ends its thinking at once. Give "
                f"enable_thinking=True{named} to let it think, or enable_thinking=False to say that this "
                "is meant."
            )

    def review(self, requests: Sequence[Instance]) -> None:
        """Note how each reply ended. `--model dope` says so itself; other backends give only text."""
        others = []
        for request in requests:
            if not request.resps or not isinstance(reply := request.resps[0], str):
                continue
            if not isinstance(reply, Reply):
                others.append(reply := from_text(reply, self._tokens.tokenizer, new_tokens(request.args[1])))
            self.endings[request.doc["id"]] = reply.ending
        if others:
            log_endings(self._task, others)

    def _warn(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            log.warning("%s: %s", self._task, text)


def _thinking_mark(prompt: str, chat_template: Any) -> str | None:
    """The `think_end_token` of a template that gives the model a place to think, else None.

    Some templates put an empty block before a lead-in. Others open one only where the turn is left open.
    """
    texts = [prompt[-_TAIL:], chat_template([{"role": "user", "content": "Hello."}])]
    for mark, whole in thinking.WHOLE_MARKS.items():
        if whole in texts[0]:
            return mark
    found = next(filter(None, map(_MARK.search, texts)), None)
    return found and f"{found[1]}/{found[2]}"
