"""What a checkpoint or an adapter says of itself: its training length, its defaults, and what cannot run."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from dope_bench._engine.attention.encoding import is_placed
from dope_bench._engine.model.architecture import Architecture, Layer
from dope_bench._errors import DopeError
from dope_bench._methods.builtin.denoisers import ByParts
from dope_bench._methods.method import Method
from dope_bench._methods.settings import Settings
from dope_bench._resolving.rope_config import main_rule

# The stated positions of a family, and the length that its publisher gives for its training.
_TRAINED_ON = {("qwen", 40960): 32768, ("qwen2", 131072): 32768}
_ORIGINAL = "original_max_position_embeddings"


def shipped_length(config: Any) -> int | None:
    """L: the length that the checkpoint reaches with no method of ours."""
    text = config.get_text_config()
    if not (length := original_length(config) or getattr(text, "max_position_embeddings", None)):
        return None
    rule = main_rule(getattr(text, "rope_parameters", None) or {})
    kind, original = rule.get("rope_type", "default"), rule.get(_ORIGINAL)
    gemma_3 = kind == "linear" and "gemma3" in text.model_type  # It states the length after its scaling.
    llama_3 = kind == "llama3" and length > (original or 0)  # 3.2's factor is twice what it was trained to.
    if kind == "default" or gemma_3 or llama_3:
        return length
    return max(length, round((rule.get("factor") or 1) * (original or length)))


def original_length(config: Any) -> int | None:
    """The publisher's figure for the training length, where we know it."""
    text = config.get_text_config()
    stated = getattr(text, "max_position_embeddings", None)
    known = (n for (name, at), n in _TRAINED_ON.items() if text.model_type.startswith(name) and stated == at)
    return _dual_chunk(config).get(_ORIGINAL) or next(known, None)


def with_shipped_sizes(settings: Settings, config: Any) -> Settings:
    """`dca` takes the sizes that the checkpoint states, unless it is given its own or another L."""
    if settings.scaling != "dca" or settings.train_length not in (None, shipped_length(config)):
        return settings
    stated, names = _dual_chunk(config), {"chunk_size": "chunk_size", "local_window": "local_size"}
    sizes: dict[str, Any] = {own: stated.get(name) for own, name in names.items()}
    return replace(settings, **{own: size for own, size in sizes.items() if getattr(settings, own) is None})


def _dual_chunk(config: Any) -> dict[str, Any]:
    name = "dual_chunk_attention_config"
    return getattr(config.get_text_config(), name, None) or getattr(config, name, None) or {}


def require_effect(settings: Settings, base: Method, architecture: Architecture) -> None:
    """Refuse a method that finds nothing to act on in this model: its row would hold another's scores."""
    if not settings.is_dope:
        acts = base.rescales or base.moves_keys or base.logit_factor != 1 or base.logit_scale == "logn"
        if acts and not any(map(is_placed, architecture.layers)):
            raise DopeError(
                "Every layer of this model that rotates has a sliding window and keeps its positions, so "
                f"{settings.method} would change nothing. Give method=rope or a DoPE method."
            )
    elif settings.method == "dope_parts":
        denoiser = ByParts(settings.bands, base.train_length)
        rotating = (layer for layer in architecture.layers if layer.rotates)
        if not removes_a_band(denoiser, rotating, architecture, base.target_length):
            raise DopeError(
                f"No head of this model has a {denoiser.bands} band at a training length of "
                f"{base.train_length:,}, so {settings.method} would equal its base. Choose another method."
            )


def removes_a_band(
    denoiser: ByParts, layers: Iterable[Layer], architecture: Architecture, length: int
) -> bool:
    """Whether `denoiser` zeroes a band that rotates in any of `layers`, at this target length."""
    ropes = (architecture.shipped(kind, length) for kind in {layer.kind for layer in layers})
    return any((denoiser.removed(rope) & (rope.theta > 0).repeat(2)).any() for rope in ropes)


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
