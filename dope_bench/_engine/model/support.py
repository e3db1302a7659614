"""What a configuration alone shows that the engine cannot run, before any weight is loaded."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dope_bench._engine.memory import is_out_of_memory
from dope_bench._engine.model.shape import ATTENDING, STATEFUL, TOKENWISE, layer_configs, layer_kinds
from dope_bench._errors import DopeError


def unsupported(config: Any, reason: str) -> DopeError:
    return DopeError(
        f"dope-bench cannot run the {config.model_type!r} architecture: {reason}. "
        "docs/models.md lists those that it can. The tasks run on any model with --model hf."
    )


@contextmanager
def refusing(config: Any, reason: str) -> Iterator[None]:
    """Model code may raise anything under a probe. Whatever it is, say it in one line."""
    try:
        yield
    except DopeError:
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        detail = str(error).strip().partition("\n")[0][:160]
        raise unsupported(config, f"{reason} ({type(error).__name__}: {detail})") from error


def require_rope(config: Any) -> None:
    """Refuse a model with no rotary embedding, or with a kind of attention that the engine lacks."""
    if config.is_encoder_decoder:
        raise unsupported(config, "it is an encoder-decoder model")
    with refusing(config, "its configuration is not that of one stack of decoder layers"):
        text = config.get_text_config()
        if not getattr(text, "rope_parameters", None):
            raise unsupported(config, "it has no RoPE (rotary position embedding) under `rope_parameters`")
        layers, kinds = layer_configs(text), layer_kinds(text)
    if not getattr(text, "is_causal", True):
        raise unsupported(config, "its attention is not causal")
    if any(getattr(layer, "kv_lora_rank", None) for layer in layers):
        raise unsupported(
            config, "it has latent attention, with keys and values expanded from a short vector"
        )
    for kind in kinds:
        if kind not in (*ATTENDING, *STATEFUL, *TOKENWISE):
            raise unsupported(
                config,
                f"it has layers of {kind.replace('_', ' ')}, and the engine attends only to all earlier "
                "keys or to a sliding window",
            )
