"""Models that think before they answer: the arguments, and the prompt that leaves room for it."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from os.path import commonprefix
from typing import Any, Self

from dope_bench.arguments import Length, parse
from dope_bench.errors import DopeError

log = logging.getLogger(__name__)

USUAL_END = "</think>"
DEFAULT_BUDGET = 4096
# lm-eval cuts at a mark's last place, and we must know the first. gpt-oss opens its thoughts with this too.
WHOLE_MARKS = {"<|message|>": "final<|message|>"}

History = list[dict[str, str]]
Template = Callable[..., str]  # (history, add_generation_prompt) to a prompt
GREETING = [{"role": "user", "content": "Hello."}]


class Turn(str):
    """A prompt that leaves the model's turn open. `lead_in` is forced once the thinking ends."""

    lead_in: str


class Prefilled(str):
    """A prompt whose answer is already begun, so that no thinking can follow. `turn` is its open form."""

    turn: Turn


def open_form(prompt: str) -> str:
    return prompt.turn if isinstance(prompt, Prefilled) else prompt


def template_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """What a backend with these model arguments passes to the chat template."""
    passed, switch = dict(arguments.get("chat_template_args") or {}), arguments.get("enable_thinking")
    return passed if switch is None else passed | {"enable_thinking": parse(bool, switch, "enable_thinking")}


def is_asked_for(arguments: Mapping[str, Any]) -> bool:
    switch = template_arguments(arguments).get("enable_thinking")
    return arguments.get("think_end_token") not in (None, "") if switch is None else bool(switch)


@dataclass(frozen=True)
class Thinking:
    mark: str = USUAL_END  # the text that ends the thinking
    token: int | None = None  # its id, where the user gave one
    budget: int = DEFAULT_BUDGET

    @classmethod
    def parse(cls, arguments: Mapping[str, Any], tokenizer: Any = None) -> Self | None:
        """From model arguments; None if the model is not to think. With `tokenizer`, checked against it."""
        end, budget = arguments.get("think_end_token"), arguments.get("thinking_budget")
        if not is_asked_for(arguments):
            if budget is not None:
                raise DopeError(
                    f"thinking_budget={budget} is given, but thinking is off. Add enable_thinking=True or "
                    "think_end_token=, or leave the budget out."
                )
            return None
        budget = DEFAULT_BUDGET if budget is None else parse(Length, budget, "thinking_budget")
        mark = USUAL_END if end in (None, "") else WHOLE_MARKS.get(str(end), str(end))
        token = int(mark) if mark.isdigit() else None
        if tokenizer is None:
            return cls(mark, token, budget)
        if token is not None:
            if token >= len(tokenizer):
                raise DopeError(
                    f"think_end_token={token} is not among the tokenizer's {len(tokenizer):,} ids."
                )
            mark = tokenizer.decode([token])
        template = getattr(tokenizer, "chat_template", None)
        if end in (None, "") and mark not in str(template) and mark not in tokenizer.get_vocab():
            raise DopeError(
                f"enable_thinking=True, but neither the chat template nor the vocabulary has {mark}. "
                "Name the text that ends this model's thinking with think_end_token=."
            )
        if template and mark.strip() and _apply(tokenizer, arguments, GREETING).rstrip().endswith(mark):
            log.warning(
                "The chat template ends the thinking before it begins, so the model does not think. "
                "Switch it on with enable_thinking=True or chat_template_args."
            )
            return None
        return cls(mark, token, budget)


def render(
    template: Template, thinking: Thinking | None, history: History, add_generation_prompt: bool = True
) -> str:
    """What `template` gives. Under thinking, a prompt that begins the answer is `Prefilled`."""
    text = template(history, add_generation_prompt)
    if thinking is None or add_generation_prompt or len(history) < 2:
        return text
    prompt = Prefilled(text)
    prompt.turn = Turn(template(history[:-1], True))
    _, mark, after = text[len(commonprefix([text, prompt.turn])) :].partition(thinking.mark)
    prompt.turn.lead_in = after if mark else "\n\n" + history[-1]["content"]
    return prompt


def chat_template(tokenizer: Any, arguments: Mapping[str, Any]) -> Template:
    """The template as `--model dope` with these model arguments applies it, with no model loaded."""
    return partial(render, partial(_apply, tokenizer, arguments), Thinking.parse(arguments, tokenizer))


def _apply(tokenizer: Any, arguments: Mapping[str, Any], history: History, new_turn: bool = True) -> str:
    turn = {"add_generation_prompt": new_turn, "continue_final_message": not new_turn}
    return str(
        tokenizer.apply_chat_template(history, tokenize=False, **turn, **template_arguments(arguments))
    )
