"""The weights to write: adapters merged, and the chosen heads' rows of `q_proj` zeroed."""

import copy
import logging
from typing import Any

import torch
from torch import Tensor, nn

from dope_bench._engine.model.architecture import Architecture, Layer
from dope_bench._engine.model.watching import unwrap
from dope_bench._export.refusal import inexact
from dope_bench._methods.api.base import Mask
from dope_bench._methods.method import Method
from dope_bench._methods.settings import Settings
from dope_bench._resolving.resolver import train_length

log = logging.getLogger(__name__)


def require_writable(model: Any) -> None:
    _require_plain_weights(unwrap(model))
    if hasattr(model, "peft_config") and not hasattr(model, "merge_and_unload"):
        raise inexact(
            "this adapter",
            "it cannot be merged into the weights",
            "A LoRA adapter can: give its base model as pretrained= and the adapter as peft=.",
        )


def require_exportable(model: Any, architecture: Architecture, settings: Settings) -> None:
    """Refuse weights that cannot be written, or in which zeroed rows cannot stand for the denoiser."""
    require_writable(model)
    if settings.is_dope:
        length = train_length(settings, unwrap(model).config)
        method = Method.base(settings, length, settings.target_length or length).denoising(settings, ())
        what = f"{settings.method} on this {unwrap(model).config.model_type} model"
        attention = _attention_modules(unwrap(model))
        for number, layer in enumerate(architecture.layers):
            if layer.rotates:
                _require_separable(attention.get(number), layer, _removed(architecture, layer, method), what)


def _require_plain_weights(model: Any) -> None:
    stated = getattr(model.config, "quantization_config", None) or {}
    scheme = stated.get("quant_method") if isinstance(stated, dict) else stated.quant_method
    packed = any(not p.is_floating_point() or p.dtype.itemsize < 2 for p in model.parameters())
    if packed or scheme not in (None, "gguf"):  # transformers unpacks GGUF weights as it loads them.
        raise inexact(
            "quantised weights",
            "they are packed with scales of their own",
            "Export the unquantised model, then quantise the export.",
        )
    if any(parameter.is_meta for parameter in model.parameters()):
        raise inexact(
            "offloaded weights", "they are not in memory", "Load the model whole, as with --device cpu."
        )


def _removed(architecture: Architecture, layer: Layer, method: Method) -> Tensor:
    """[d] booleans: the coordinates of a chosen head to zero, in the order of `q_proj`'s rows."""
    assert isinstance(method.denoiser, Mask)
    rope = architecture.shipped(layer.kind, method.target_length)
    first, second = method._denoiser_hooks.removed(method.denoiser, rope).view(2, -1) & (rope.theta > 0)
    if not torch.equal(first, second):
        raise inexact(
            type(method.denoiser).__name__, "it zeroes half of a band, after rotation has mixed both"
        )
    removed = first.repeat_interleave(2) if layer.interleaved else first.repeat(2)
    return nn.functional.pad(removed, (0, layer.width - len(removed)))


def _require_separable(attention: Any, layer: Layer, removed: Tensor, what: str) -> None:
    """Zero rows must give zero coordinates of Q, and change no other coordinate."""
    if getattr(getattr(attention, "q_proj", None), "out_features", None) != layer.heads * layer.width:
        raise inexact(what, "it has no q_proj that holds the queries and nothing else")
    for name, norm in attention.named_children():
        if "norm" not in name or name.startswith(("k_", "key_", "v_")):
            continue
        if removed.any() and not removed.all():
            raise inexact(what, "its QK-norm would rescale the coordinates that remain")
        if [tuple(parameter.shape) for parameter in norm.parameters()] != [(layer.width,)]:
            raise inexact(what, f"its {name} has a bias or spans several heads")


def _attention_modules(model: Any) -> dict[int, Any]:
    """By layer."""
    modules = model.get_decoder().modules()
    return {m.layer_idx: m for m in modules if hasattr(m, "layer_idx") and hasattr(m, "is_causal")}


def merged(model: Any, borrowed: bool) -> Any:
    """The model with any PEFT adapter merged in. Merging works in place, so a borrowed model is copied."""
    if not hasattr(model, "merge_and_unload"):
        return model
    if model.dtype != torch.float32:
        log.warning("Merging the adapter rounds it to %s. dtype=float32 avoids that.", model.dtype)
    model = copy.deepcopy(model) if borrowed else model
    if model.config.get_text_config().tie_word_embeddings:
        # An adapter on one of two tied matrices must not reach the other.
        head = model.get_output_embeddings()
        head = head.get_base_layer() if hasattr(head, "get_base_layer") else head
        if not hasattr(head, "modules_to_save"):
            head.weight = nn.Parameter(head.weight.detach().clone())
    return model.merge_and_unload(safe_merge=True)


def denoised(model: Any, architecture: Architecture, method: Method) -> dict[str, Tensor]:
    """The model's state dict. Only the tensors that change are copies."""
    return dict(model.state_dict()) | changed(model, architecture, method)


def changed(model: Any, architecture: Architecture, method: Method) -> dict[str, Tensor]:
    """The tensors in which `method` zeroes rows, by name."""
    tensors: dict[str, Tensor] = {}
    names = {module: name for name, module in model.named_modules()}
    attention = _attention_modules(model)
    for number, head in method.heads:
        layer, projection = architecture.layers[number], attention[number].q_proj
        rows = torch.zeros(layer.heads, layer.width, dtype=torch.bool)
        rows[head] = _removed(architecture, layer, method)
        for part, parameter in projection.named_parameters():  # The weight, and the bias if there is one.
            tensor = tensors.setdefault(f"{names[projection]}.{part}", parameter.detach().clone())
            tensor[rows.flatten().to(tensor.device)] = 0
    return tensors
