"""A task's side of thinking and of endings, which must do on any backend."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from lm_eval.api.instance import Instance
from lm_eval.defaults import DEFAULT_MAX_GEN_TOKS
from lm_eval.models.utils import normalize_gen_kwargs

from dope_bench.harness import thinking
from dope_bench.harness.endings import THINKING, Reply, from_text, log_endings

log = logging.getLogger(__name__)

_ARGUMENTS = ("enable_thinking", "think_end_token", "chat_template_args")
_TAIL = 400
"""Characters at the end of a prompt that hold the start of the model's turn."""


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
        elif switch is None and thinking.USUAL_END in prompt[-_TAIL:]:
            self._warn(
                "this model can think, but the answer's lead-in ends its thinking at once. Give "
                "enable_thinking=True to let it think, or enable_thinking=False to say that this is meant."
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
