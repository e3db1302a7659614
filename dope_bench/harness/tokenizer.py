"""The evaluated model's tokenizer and chat template, as a task needs them.

lm-eval hands a backend its prompts as strings, chat template included. Unmended, a Mistral model would get
"<", "s" and ">" for its BOS, for `[INST]` and for each sink, and would be scored all the same.
"""

import logging
import os
import re
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from datetime import datetime
from functools import cached_property, lru_cache, wraps
from pathlib import Path
from typing import Any, TypeVar
from unittest.mock import patch

from dope_bench.assets import chosen_model
from dope_bench.errors import DopeError
from dope_bench.prompts import manyshot, nih
from dope_bench.prompts.documents import Builder, Document
from dope_bench.prompts.tokens import TEMPLATE_TOKENS, Tokens

log = logging.getLogger(__name__)


# Let a prompt spell control tokens under `mistral-common`, whose tokenizer reads `<s>` as plain text.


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


# Finding the evaluated model's tokenizer from the model arguments that lm-eval passes to tasks.


_KEYS = ("tokenizer", "tokenizer_path", "pretrained", "model")  # tokenizer_path is SGLang's
_MEND = (
    "Prompts are sized in the evaluated model's tokens: name its tokenizer (a folder or a Hub id) "
    'with tokenizer= in --model_args, or with --metadata \'{"tokenizer": "..."}\'.'
)
_MEND_TRUST = "Put trust_remote_code=True in --model_args: the --trust_remote_code flag does not reach tasks."


def find_tokens(metadata: Mapping[str, Any]) -> Tokens:
    """The tokenizer in the first of `_KEYS` that is given, loaded as the `hf` backend would load it."""
    key = next((key for key in _KEYS if metadata.get(key) not in (None, "")), None)
    named = metadata[key] if key else chosen_model()
    if key is None:
        log.info("No tokenizer, pretrained or model is named: sizing prompts for %s.", named)
    if hasattr(named, "get_vocab"):
        return Tokens(read_control_tokens(named))
    name = str(named) if isinstance(named, str | int | os.PathLike) else getattr(named, "name_or_path", "")
    if not name:
        raise DopeError(
            f"The {type(named).__name__} given as {key} does not say where its tokenizer is. {_MEND}"
        )
    return _load(*_arguments(name, metadata, is_model=key not in _KEYS[:2]))


def _arguments(
    name: str, metadata: Mapping[str, Any], is_model: bool
) -> tuple[str, tuple[tuple[str, Any], ...]]:
    """What `AutoTokenizer.from_pretrained` takes, in a form that can key a cache."""
    arguments: dict[str, Any] = {
        "revision": str(metadata.get("tokenizer_revision") or metadata.get("revision") or "main"),
        "trust_remote_code": bool(metadata.get("trust_remote_code")),
    }
    if name.endswith(".gguf") and Path(name).is_file():  # how vLLM names a GGUF model
        name, arguments["gguf_file"] = str(Path(name).parent), Path(name).name
    elif is_model and metadata.get("gguf_file"):
        arguments["gguf_file"] = metadata["gguf_file"]
    else:
        arguments["use_fast"] = metadata.get("use_fast_tokenizer", True)
    if metadata.get("subfolder"):
        arguments["subfolder"] = metadata["subfolder"]
    return str(Path(name).resolve()) if Path(name).exists() else name, tuple(arguments.items())


@lru_cache(maxsize=4)
def _load(name: str, arguments: tuple[tuple[str, Any], ...]) -> Tokens:
    from transformers import AutoTokenizer

    try:
        tokens = Tokens(read_control_tokens(AutoTokenizer.from_pretrained(name, **dict(arguments))))
    except Exception as error:  # transformers raises many kinds here, some of them a bare Exception
        mend = _MEND_TRUST if "trust_remote_code" in str(error) else _MEND
        raise DopeError(
            f"Could not load the tokenizer of {name!r}. {mend} (transformers said: {error})"
        ) from error
    # Given a folder with a config and no vocabulary, transformers builds an empty tokenizer.
    if not set(tokens.encode("Some plain text.")) - set(tokens.tokenizer.all_special_ids):
        raise DopeError(f"{name!r} has no tokenizer files. {_MEND}")
    return tokens


# What a chat template adds to a prompt: today's date, and more tokens than were kept for it.


Frame = Callable[[Document, str], str]
"""A document and its text, to the prompt with system instruction, chat template and lead-in."""

SAMPLE = "Text."
_MARGIN = 16  # for tokens that merge where two texts meet


class _Stopped(datetime):
    @classmethod
    def now(cls, tz: Any = None) -> "_Stopped":
        return cls(2024, 7, 26, tzinfo=tz)  # the date that Llama 3's templates print when they have no clock


def fixed_date() -> AbstractContextManager[Any]:
    """Inside the block, every chat template that asks for today's date gets the same one."""
    return patch("transformers.utils.chat_template_utils.datetime", _Stopped)


class Fitted:
    """A builder's prompts inside one frame. Where the frame takes them past their length, they are shorter.

    Prompts that fit stay as they are, so that stored runs still compare. The choice is made for a whole
    task, or a whole packed haystack, so it depends on no `--limit` and prompts still share their prefixes.
    """

    def __init__(
        self, builder: Builder, build: Callable[[Tokens], Builder], tokens: Tokens, frame: Frame
    ) -> None:
        self._builder, self._build, self._tokens, self._frame = builder, build, tokens, frame
        first = builder.documents[0]
        self._added = self._size(frame(first, SAMPLE)) - tokens.count(SAMPLE + first.get("lead_in", ""))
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
