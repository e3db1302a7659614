"""What a checkpoint or an adapter says of itself that the user should hear before any work."""

import logging
from typing import Any

from dope_bench._errors import DopeError

log = logging.getLogger(__name__)

# The stated positions of a family, and the length that its publisher gives for its training.
_TRAINED_ON = {("qwen", 40960): 32768, ("qwen2", 131072): 32768}
_ORIGINAL = "original_max_position_embeddings"


def original_length(config: Any) -> int | None:
    """The length that the model was trained on, where that is under the positions that it states."""
    text = config.get_text_config()
    stated = getattr(text, "max_position_embeddings", None)
    rope = getattr(text, "rope_parameters", None) or {}
    rules = [rope, *(rule for rule in rope.values() if isinstance(rule, dict))]
    lengths = [getattr(text, _ORIGINAL, None), *(rule.get(_ORIGINAL) for rule in rules)]
    lengths += [
        length
        for (family, positions), length in _TRAINED_ON.items()
        if text.model_type.startswith(family) and stated == positions
    ]
    return next((int(length) for length in lengths if length and stated and length < stated), None)


def warn_of_original_length(config: Any) -> None:
    if original := original_length(config):
        log.warning(
            "This checkpoint states %s positions, which is taken as its training length, but it was first "
            "trained on %s. To count α from there, give train_length=%d.",
            *(f"{config.get_text_config().max_position_embeddings:,}", f"{original:,}", original),
        )


def check_adapter_folder(name: str, revision: Any) -> None:
    from peft import PeftConfig

    try:
        config = PeftConfig.from_pretrained(str(name), revision=str(revision or "main"))
    except (OSError, ValueError) as error:
        raise DopeError(f"Could not read the adapter peft={name}. Check its name. ({error})") from error
    _check_adapter(config)


def check_adapters_of(model: Any) -> None:
    active = getattr(model, "active_adapters", ()) if hasattr(model, "peft_config") else ()
    for name in active() if callable(active) else active:
        _check_adapter(model.peft_config[name])


def _check_adapter(config: Any) -> None:
    """The engine feeds a prompt in pieces, so an adapter may not depend on seeing it whole."""
    kind = str(getattr(config.peft_type, "value", config.peft_type)).lower().replace("_", "-")
    if config.is_prompt_learning or config.is_adaption_prompt:
        reason = f"a {kind} adapter, which adds virtual tokens to every forward pass"
    elif getattr(config, "alora_invocation_tokens", None):
        reason = "an activated LoRA, which looks for its invocation tokens in every forward pass"
    else:
        return
    raise DopeError(
        f"dope-bench cannot run {reason}. Adapters that change weights, such as LoRA, do run; "
        "evaluate this one with --model hf."
    )
