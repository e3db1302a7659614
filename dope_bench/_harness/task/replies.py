"""A task's side of thinking and of endings, which must do on any backend."""

import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any

from lm_eval.api.instance import Instance
from lm_eval.defaults import DEFAULT_MAX_GEN_TOKS
from lm_eval.models.utils import normalize_gen_kwargs

from dope_bench._harness.text import thinking
from dope_bench._harness.text.endings import THINKING, Reply, from_text, log_endings
from dope_bench._prompts.tokens import Tokens

log = logging.getLogger(__name__)

_ARGUMENTS = ("enable_thinking", "think_end_token", "chat_template_args")
_TAIL = 400
"""Characters at the end of a prompt that hold the start of the model's turn."""
_MARK = re.compile(r"([<\[])/?((?:\w+:)?(?:think|thought|reason)\w*[>\]])", re.IGNORECASE)
"""The start or end of a block of thoughts, as `<think>`, `[/THINK]` or `<seed:think>`."""


class TaskReplies:
    def __init__(self, task: str, metadata: Mapping[str, Any], tokenizer: Any) -> None:
        self._task, self._tokenizer = task, tokenizer
        self._arguments = {name: metadata[name] for name in _ARGUMENTS if metadata.get(name) is not None}
        self._said: set[str] = set()
        self.endings: dict[str, str] = {}
        """By document id."""

    def prepare(self, requests: Sequence[Instance], chat_template: Any) -> None:
        """Open the model's turn where it is to think, so that the logged prompt is the one it gets."""
        backend = getattr(chat_template, "__self__", None)  # It may have been made without `metadata`.
        given = {name: getattr(backend, name, None) for name in _ARGUMENTS}
        self._arguments |= {name: value for name, value in given.items() if value is not None}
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
        elif thinking.is_asked_for(self._arguments):
            if not hasattr(backend, "thinking"):
                self._warn_of_backend()
        elif switch is None and (mark := _thinking_mark(prompt, chat_template)):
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
                others.append(reply := self._read(request))
            self.endings[request.doc["id"]] = reply.ending
        if others:
            log_endings(self._task, others)
            self._warn_of_appended_tokens()
            if thinking.is_asked_for(self._arguments):
                self._warn_of_backend()

    def _read(self, request: Instance) -> Reply:
        mark = self._arguments.get("think_end_token") or thinking.USUAL_END
        mark = self._tokenizer.decode([int(mark)]) if str(mark).isdigit() else mark
        if thinking.is_asked_for(self._arguments) and thinking.is_unfinished(request.resps[0], mark):
            request.filtered_resps = dict.fromkeys(request.filtered_resps, "")
            return Reply("", THINKING)
        budget = normalize_gen_kwargs(request.args[1], DEFAULT_MAX_GEN_TOKS)["max_gen_toks"]
        return from_text(request.resps[0], self._tokenizer, budget)

    def _warn_of_appended_tokens(self) -> None:
        if appended := Tokens(self._tokenizer).trailing_ids:
            self._warn(
                f"the tokenizer appends {self._tokenizer.decode(appended)} to every text. If this backend "
                "kept it, the model saw the text end after the lead-in, and these scores are wrong. "
                "Use --model dope, which drops it, or save the tokenizer with add_eos_token=False."
            )

    def _warn_of_backend(self) -> None:
        self._warn(
            "this backend cannot let the model think before it answers. The answer's lead-in comes first, "
            "thinking has no budget of its own, and a stop string may cut it off, so these are not the "
            "scores of a thinking model. Use --model dope (method=rope is the model as it is)."
        )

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
