"""What a task must see to on any backend: whole prompts, no inherited penalties, and thinking."""

import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from lm_eval.api.instance import Instance
from transformers import GenerationConfig, PreTrainedTokenizerBase

from dope_bench.errors import DopeError
from dope_bench.harness import thinking
from dope_bench.harness.generation import NO_PENALTIES, new_tokens
from dope_bench.prompts.tokens import SharingEncoder, Tokens, tokenizer_fingerprint
from dope_bench.registration import evaluated

log = logging.getLogger(__name__)

_THINKING_ARGUMENTS = ("enable_thinking", "think_end_token", "chat_template_args")
_TAIL = 400  # characters at the end of a prompt that hold the start of the model's turn
_MARK = re.compile(r"([<\[])/?((?:\w+:)?(?:think|thought|reason)\w*[>\]])", re.IGNORECASE)
"""The start or end of a block of thoughts, as `<think>`, `[/THINK]` or `<seed:think>`."""


def prepare(requests: Sequence[Instance], tokens: Tokens, metadata: Mapping[str, Any], template: Any) -> None:
    """Check and adjust a task's requests for the backend that is being evaluated."""
    task, backend = requests[0].task_name, evaluated.get() or getattr(template, "__self__", None)
    own = {name: getattr(backend, name, None) for name in _THINKING_ARGUMENTS}  # `metadata` may lack them.
    arguments = {name: metadata.get(name) if value is None else value for name, value in own.items()}
    generations = [request for request in requests if request.request_type == "generate_until"]
    if backend is not None and not hasattr(backend, "thinking"):  # `--model dope` does its own checks.
        if thinking.is_asked_for(arguments):
            raise DopeError(
                f"{task}: this backend cannot let the model think before the answer's lead-in. "
                "Use --model dope (method=rope is the model as it is), or give enable_thinking=False."
            )
        _check_prompts(backend, requests, tokens, metadata)
        _undo_penalties(backend, generations, tokens)
    if generations and (warning := _why_it_will_not_think(generations[0].args[0], arguments, template)):
        log.warning("%s: %s", task, warning)
    for request in generations:  # so that the logged prompt is the one that the model gets
        request.arguments = (thinking.open_form(request.args[0]), request.args[1])


def _undo_penalties(backend: Any, generations: Sequence[Instance], tokens: Tokens) -> None:
    """Turn off those that the checkpoint has and the requests do not set. A server applies them too."""
    off, defaults = NO_PENALTIES, getattr(getattr(backend, "model", None), "generation_config", None)
    if defaults is None:
        off = {"repetition_penalty": off["repetition_penalty"]}  # The only one that servers know.
        with suppress(OSError, ValueError):
            defaults = GenerationConfig.from_pretrained(tokens.tokenizer.name_or_path)
    off = {name: idle for name, idle in off.items() if getattr(defaults, name, None) not in (None, idle)}
    for request in generations:
        request.arguments = (request.args[0], off | request.args[1])


def _check_prompts(
    backend: Any, requests: Sequence[Instance], tokens: Tokens, metadata: Mapping[str, Any]
) -> None:
    """Stop unless the model would get each prompt whole, with its BOS, and with nothing after it."""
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


def _why_it_will_not_think(prompt: str, arguments: Mapping[str, Any], template: Any) -> str | None:
    """A warning if the model could think, or was asked to, and this prompt keeps it from that."""
    switch = thinking.template_arguments(arguments).get("enable_thinking")
    if not template:
        return (
            "enable_thinking acts through the chat template. Add --apply_chat_template." if switch else None
        )
    if switch is not None or thinking.is_asked_for(arguments):
        return None
    # Some templates put an empty block before a lead-in. Others open one only where the turn is left open.
    marks = [mark for mark, whole in thinking.WHOLE_MARKS.items() if whole in prompt[-_TAIL:]]
    for text in (prompt[-_TAIL:], template(thinking.GREETING)):
        marks += [f"{bracket}/{rest}" for bracket, rest in _MARK.findall(text)]
    if not marks:
        return None
    named = "" if marks[0] == thinking.USUAL_END else f" and think_end_token={marks[0]}"
    return (
        "this model can think, but the answer's lead-in ends its thinking at once. Give "
        f"enable_thinking=True{named} to let it think, or enable_thinking=False to say that this is meant."
    )
