"""Models that think before they answer: the arguments, and the prompt that leaves room for it."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from os.path import commonprefix
from typing import Any, Self

from dope_bench.errors import DopeError
from dope_bench.methods.arguments import parse_integer

log = logging.getLogger(__name__)

USUAL_END = "</think>"
DEFAULT_BUDGET = 4096
# lm-eval cuts at a mark's last place, and we must know the first. gpt-oss opens its thoughts with this too.
WHOLE_MARKS = {"<|message|>": "final<|message|>"}

History = list[dict[str, str]]
Template = Callable[..., str]
"""(history, add_generation_prompt) to a prompt."""


class Turn(str):
    """A prompt that leaves the model's turn open. `lead_in` is dictated once the thinking ends."""

    lead_in: str


class Prefilled(str):
    """A prompt whose answer is already begun, so that no thinking can follow. `turn` is its open form."""

    turn: Turn


def open_form(prompt: str) -> str:
    return prompt.turn if isinstance(prompt, Prefilled) else prompt


def template_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """What a backend with these model arguments passes to the chat template."""
    switch = arguments.get("enable_thinking")
    return dict(arguments.get("chat_template_args") or {}) | (
        {} if switch is None else {"enable_thinking": switch}
    )


def is_asked_for(arguments: Mapping[str, Any]) -> bool:
    switch = template_arguments(arguments).get("enable_thinking")
    return arguments.get("think_end_token") not in (None, "") if switch is None else bool(switch)


def opening_of(mark: str) -> str | None:
    """`<think>` for `</think>`, `[THINK]` for `[/THINK]`; None for a mark of another form."""
    return mark.replace("/", "", 1).strip() if "/" in mark[1:-1] else None


def is_unfinished(text: str, mark: str = USUAL_END) -> bool:
    """Whether `text` opens thinking and does not end it."""
    opening = opening_of(mark)
    return opening is not None and text.rfind(opening) > text.rfind(mark)


@dataclass(frozen=True)
class Thinking:
    mark: str = USUAL_END
    """The text that ends the thinking."""
    token: int | None = None
    """The mark's id, where the user gave one."""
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
        mark = USUAL_END if end in (None, "") else WHOLE_MARKS.get(str(end), str(end))
        thinking = cls(
            mark,
            int(mark) if mark.isdigit() else None,
            DEFAULT_BUDGET if budget is None else parse_integer("thinking_budget", budget),
        )
        return thinking if tokenizer is None else thinking._fitted(tokenizer, arguments)

    def _fitted(self, tokenizer: Any, arguments: Mapping[str, Any]) -> Self | None:
        if self.token is not None and self.token >= len(tokenizer):
            raise DopeError(
                f"think_end_token={self.token} is not among the tokenizer's {len(tokenizer):,} ids."
            )
        mark = self.mark if self.token is None else tokenizer.decode([self.token])
        template = getattr(tokenizer, "chat_template", None)
        if arguments.get("think_end_token") in (None, "") and not (
            mark in str(template) or mark in tokenizer.get_vocab()
        ):
            raise DopeError(
                f"enable_thinking=True, but neither the chat template nor the vocabulary has {mark}. "
                "Name the text that ends this model's thinking with think_end_token=."
            )
        greeting = [{"role": "user", "content": "Hello."}]
        if template and mark.strip() and _stock(tokenizer, arguments)(greeting).rstrip().endswith(mark):
            log.warning(
                "The chat template ends the thinking before it begins, so the model does not think. "
                "Switch it on with enable_thinking=True or chat_template_args."
            )
            return None
        return replace(self, mark=mark)

    def render(self, template: Template, history: History, add_generation_prompt: bool = True) -> str:
        """What `template` gives. Where the last message begins the answer, that knows its open form."""
        text = template(history, add_generation_prompt)
        if add_generation_prompt or len(history) < 2:
            return text
        prompt = Prefilled(text)
        prompt.turn = Turn(template(history[:-1], True))
        _, mark, after = text[len(commonprefix([text, prompt.turn])) :].partition(self.mark)
        prompt.turn.lead_in = after if mark else "\n\n" + history[-1]["content"]
        return prompt


def chat_template(tokenizer: Any, arguments: Mapping[str, Any]) -> Template:
    """The template as `--model dope` with these model arguments applies it, with no model loaded."""
    stock, thinking = _stock(tokenizer, arguments), Thinking.parse(arguments, tokenizer)

    def apply(history: History, add_generation_prompt: bool = True) -> str:
        if thinking is None:
            return stock(history, add_generation_prompt)
        return thinking.render(stock, history, add_generation_prompt)

    return apply


def _stock(tokenizer: Any, arguments: Mapping[str, Any]) -> Template:
    def apply(history: History, add_generation_prompt: bool = True) -> str:
        return str(
            tokenizer.apply_chat_template(
                history,
                tokenize=False,
                add_generation_prompt=add_generation_prompt,
                continue_final_message=not add_generation_prompt,
                **template_arguments(arguments),
            )
        )

    return apply
