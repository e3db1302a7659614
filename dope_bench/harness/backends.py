"""A task's guards on other backends: spoilt prompts, thinking, and replies that were cut short."""

import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from lm_eval.api.instance import Instance

from dope_bench.errors import DopeError
from dope_bench.harness import thinking
from dope_bench.harness.evaluation import new_tokens
from dope_bench.harness.generation import AGAINST_REPEATS, Reply, from_text, log_endings
from dope_bench.prompts.tokens import SharingEncoder, Tokens, tokenizer_fingerprint
from dope_bench.registration import evaluated

log = logging.getLogger(__name__)


# What another backend would do to a task's prompts in silence. `--model dope` checks its own.


def undo_shipped_penalties(backend: Any, requests: Sequence[Instance], tokens: Tokens) -> None:
    """Turn off those that the checkpoint ships and the requests do not set. A server applies them too."""
    from transformers import GenerationConfig

    off, shipped = AGAINST_REPEATS, getattr(getattr(backend, "model", None), "generation_config", None)
    if shipped is None:
        off = {"repetition_penalty": off["repetition_penalty"]}  # The only one that servers know.
        with suppress(OSError, ValueError):
            shipped = GenerationConfig.from_pretrained(tokens.tokenizer.name_or_path)
    if off := {name: idle for name, idle in off.items() if getattr(shipped, name, None) not in (None, idle)}:
        for request in requests:
            if request.request_type == "generate_until":
                request.arguments = (request.args[0], off | request.args[1])


def check_prompts(
    backend: Any, requests: Sequence[Instance], tokens: Tokens, metadata: Mapping[str, Any]
) -> None:
    """Stop unless the model would get each prompt whole, with its BOS, and with nothing after it."""
    from transformers import PreTrainedTokenizerBase

    task, first = requests[0].task_name, requests[0].args[0]
    if not isinstance(first, str):  # a chat endpoint's messages, which its server tokenises
        return
    # Otherwise it sends text to a server, which tokenises that as the model's tokenizer does.
    tokenises = hasattr(backend, "tok_encode") and getattr(backend, "tokenized_requests", True)
    if tokenises and isinstance(own := getattr(backend, "tokenizer", None), PreTrainedTokenizerBase):
        if tokenizer_fingerprint(own) != tokens.fingerprint:
            raise DopeError(
                f"The prompts of {task} were sized with another tokenizer than the backend's. Name it in "
                "--model_args, or with a model object pass metadata={'tokenizer': lm.tokenizer}."
            )
        tokens = Tokens(own)
    ids = list((backend.tok_encode if tokenises else tokens.tokenizer.encode)(first))
    if (trailing := tokens.trailing_ids) and ids[-len(trailing) :] == trailing:
        raise DopeError(
            f"{task}: the tokenizer appends {tokens.tokenizer.decode(trailing)} to every text, so the model "
            "would not go on from the prompt. Use --model dope, or save it with add_eos_token=False."
        )
    if lost := set(tokens.encode(first)).intersection(tokens.tokenizer.all_special_ids).difference(ids):
        raise DopeError(
            f"{task}: this backend would give {tokens.tokenizer.decode([min(lost)])} to the model as "
            "plain text. Use --model dope, or a tokenizer= that has a tokenizer.json and no tekken.json."
        )
    if (lead := tokens.leading_ids()) and ids[:1] != lead and "add_bos_token" not in metadata:
        raise DopeError(
            f"{task}: this backend would leave out the BOS that the model's tokenizer adds. "
            "Put add_bos_token=True in --model_args, or add_bos_token=False if that is meant."
        )
    if tokenises and (limit := getattr(backend, "max_length", None)):
        encode = SharingEncoder(backend.tok_encode, tokens.encode)
        needed = max(
            len(encode(r.args[0])) + new_tokens(r.args[1])
            if r.request_type == "generate_until"
            else len(encode("".join(r.args)))
            for r in requests
        )
        if needed > limit:
            raise DopeError(
                f"{task} needs {needed:,} tokens, and this backend would cut prompts to fit its {limit:,}. "
                f"Put max_length={max(needed + 1, requests[0].doc['context_length'])} in --model_args "
                "(max_model_len for vllm, context_length for sglang), or use --model dope."
            )


# A task's side of thinking and of endings, which must do on any backend.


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
