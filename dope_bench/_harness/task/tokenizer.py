"""Finding the evaluated model's tokenizer from the model arguments that lm-eval passes to tasks."""

import logging
import os
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from dope_bench._assets import chosen_model
from dope_bench._errors import DopeError
from dope_bench._harness.text.control_tokens import read_control_tokens
from dope_bench._prompts.tokens import Tokens

log = logging.getLogger(__name__)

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
