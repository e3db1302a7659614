"""The evaluated model's tokenizer and chat template, as a task needs them."""

import logging
import os
import re
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import Any

from transformers import AutoTokenizer
from transformers.utils import chat_template_utils

from dope_bench.arguments import parse
from dope_bench.assets import chosen_model
from dope_bench.errors import DopeError
from dope_bench.patching import override
from dope_bench.prompts import manyshot, nih
from dope_bench.prompts.tokens import Tokens
from dope_bench.registration import wrap

log = logging.getLogger(__name__)

_KEYS = ("tokenizer", "tokenizer_path", "pretrained", "model")  # tokenizer_path is SGLang's
_NAME_IT = (
    "Prompts are sized in the evaluated model's tokens: name its tokenizer (a folder or a Hub id) "
    'with tokenizer= in --model_args, or with --metadata \'{"tokenizer": "..."}\'.'
)
_TRUST_IT = "Put trust_remote_code=True in --model_args: the --trust_remote_code flag does not reach tasks."
_OPENINGS = (nih.INSTRUCTION.strip(), manyshot.INSTRUCTION.strip())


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
        raise DopeError(f"The {type(named).__name__} given as {key} does not name its tokenizer. {_NAME_IT}")
    arguments: dict[str, Any] = {
        "revision": str(metadata.get("tokenizer_revision") or metadata.get("revision") or "main"),
        "trust_remote_code": parse(bool, metadata.get("trust_remote_code") or False, "trust_remote_code"),
    }
    if name.endswith(".gguf") and Path(name).is_file():  # how vLLM names a GGUF model
        name, arguments["gguf_file"] = str(Path(name).parent), Path(name).name
    elif metadata.get("gguf_file") and key not in ("tokenizer", "tokenizer_path"):
        arguments["gguf_file"] = metadata["gguf_file"]
    else:
        arguments["use_fast"] = metadata.get("use_fast_tokenizer", True)
    if metadata.get("subfolder"):
        arguments["subfolder"] = metadata["subfolder"]
    return _load(str(Path(name).resolve()) if Path(name).exists() else name, **arguments)


@lru_cache(maxsize=4)
def _load(name: str, **arguments: Any) -> Tokens:
    try:
        tokens = Tokens(read_control_tokens(AutoTokenizer.from_pretrained(name, **arguments)))
    except Exception as error:  # transformers raises many kinds here, some of them a bare Exception
        fix = _TRUST_IT if "trust_remote_code" in str(error) else _NAME_IT
        raise DopeError(f"Could not load the tokenizer of {name!r}. {fix} (transformers: {error})") from error
    # Given a folder with a config and no vocabulary, transformers builds an empty tokenizer.
    if not set(tokens.encode("Some plain text.")) - set(tokens.tokenizer.all_special_ids):
        raise DopeError(f"{name!r} has no tokenizer files. {_NAME_IT}")
    return tokens


def read_control_tokens(tokenizer: Any) -> Any:
    """Have a `mistral-common` tokenizer turn a special token's name into its id, as every other kind does.

    Prompts reach a backend as strings, so the model would get "<", "s" and ">" for its BOS and each sink.
    A task never sees the copy that `--model hf` loads, so that does the same for our prompts alone.
    """
    for backend in type(tokenizer).__mro__:
        if backend.__name__.startswith("MistralCommon"):
            wrap(backend, "_text_to_ids", _text_to_ids)
            tokenizer.reads_control_tokens = True
    return tokenizer


def _text_to_ids(
    stock: Callable[..., list[int]], self: Any, text: str, add_special_tokens: bool
) -> list[int]:
    if "reads_control_tokens" not in vars(self) and not any(opening in text for opening in _OPENINGS):
        return stock(self, text, add_special_tokens)
    first, *rest = _any_of(tuple(self.all_special_tokens)).split(text)
    ids = list(stock(self, first, add_special_tokens and not text.startswith(self.bos_token)))
    for name, after in zip(rest[::2], rest[1::2], strict=True):
        ids += [self.convert_tokens_to_ids(name), *stock(self, after, False)]
    return ids


@lru_cache(maxsize=4)
def _any_of(names: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile(f"({'|'.join(map(re.escape, sorted(names, key=len, reverse=True)))})")


class _FixedDate(datetime):
    @classmethod
    def now(cls, tz: Any = None) -> "_FixedDate":
        return cls(2024, 7, 26, tzinfo=tz)  # the date that Llama 3's templates print when they have no clock


def fixed_date() -> AbstractContextManager[None]:
    """Inside the block, every chat template that asks for today's date gets the same one."""
    return override(chat_template_utils, "datetime", _FixedDate)
