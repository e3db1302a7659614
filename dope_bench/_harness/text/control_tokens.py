"""Let a prompt spell control tokens under `mistral-common`, whose tokenizer reads `<s>` as plain text.

lm-eval hands a backend its prompts as strings, chat template included. Unmended, a Mistral model would get
"<", "s" and ">" for its BOS, for `[INST]` and for each sink, and would be scored all the same.
"""

import re
from functools import lru_cache, wraps
from typing import Any, TypeVar

from dope_bench._prompts.micl import manyshot
from dope_bench._prompts.nih import single as nih

Tokenizer = TypeVar("Tokenizer")

_OPENINGS = (nih.INSTRUCTION.strip(), manyshot.INSTRUCTION.strip())


def read_control_tokens(tokenizer: Tokenizer) -> Tokenizer:
    """Have `tokenizer` turn a special token's name into its id, as every other kind does.

    A task never sees the copy that `--model hf` loads. So the other tokenizers of this class do the same
    for our prompts, and stay as they are for all other text.
    """
    backend: Any = next((c for c in type(tokenizer).__mro__ if c.__name__.startswith("MistralCommon")), None)
    if backend is not None:
        if not hasattr(backend, "reads_control_tokens"):
            backend.reads_control_tokens = False
            backend._text_to_ids = _reading(backend._text_to_ids)
        vars(tokenizer)["reads_control_tokens"] = True
    return tokenizer


def _reading(stock: Any) -> Any:
    @wraps(stock)
    def text_to_ids(self: Any, text: str, add_special_tokens: bool) -> list[int]:
        if not self.reads_control_tokens and not any(opening in text for opening in _OPENINGS):
            return stock(self, text, add_special_tokens)
        first, *rest = _names(tuple(self.all_special_tokens)).split(text)
        ids = list(stock(self, first, add_special_tokens and not text.startswith(self.bos_token)))
        for name, after in zip(rest[::2], rest[1::2], strict=True):
            ids += [self.convert_tokens_to_ids(name), *stock(self, after, False)]
        return ids

    return text_to_ids


@lru_cache(maxsize=4)
def _names(special: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile(f"({'|'.join(map(re.escape, sorted(special, key=len, reverse=True)))})")
