"""What the engine must know about a model, found by watching it run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from dope_bench.engine.memory import is_out_of_memory
from dope_bench.engine.patch import attending, patched
from dope_bench.engine.plan import Shape
from dope_bench.errors import DopeError
from dope_bench.methods.frequencies import Rope
from dope_bench.methods.rotation import Rotation

_VARYING_TYPES = ("dynamic", "longrope")
_PROBE_LENGTH = 12


@dataclass(frozen=True, eq=False)
class Layer:
    kind: str | None
    """Which of the rotary module's embeddings it uses, if there are several."""
    window: int | None
    scale: float
    device: torch.device
    heads: int = 0
    key_heads: int = 0
    width: int = 0
    attends: bool = True
    """False for a layer that keeps a state in place of keys. It never calls the engine's attention."""
    rotates: bool = True
    interleaved: bool = False
    """Whether band f is coordinates 2f and 2f + 1. If not, it is f and f + the number of bands."""
    softcap: float | None = None
    """c, if each scaled logit x becomes c · tanh(x / c)."""
    sinks: Tensor | None = None
    """[H] float32 logits that join each head's softmax and carry no value."""
    keys_from: int | None = None
    """The earlier layer whose keys and values this one is handed, if it makes none of its own."""


@dataclass(frozen=True)
class Architecture:
    shape: Shape
    layers: tuple[Layer, ...]
    rotary: nn.Module
    shipped: Callable[[str | None, int], Rope]
    """The checkpoint's own embedding for a layer kind and a target length."""
    shipped_varies: bool

    @property
    def stateful(self) -> bool:
        return not all(layer.attends for layer in self.layers)


def unsupported(config: Any, reason: str) -> DopeError:
    return DopeError(
        f"--model dope cannot run the {config.model_type!r} architecture: {reason}. Llama, Qwen2, Qwen3, "
        "Mistral and Gemma 3 text models are supported. The tasks run on any model with --model hf."
    )


def require_rope(config: Any) -> None:
    """Refuse, before any weight is loaded, a model whose configuration has no rotary embedding."""
    if config.is_encoder_decoder:
        raise unsupported(config, "it is an encoder-decoder model")
    if not getattr(config.get_text_config(), "rope_parameters", None):
        raise unsupported(config, "it has no RoPE (rotary position embedding) in its configuration")


def probe_tokens(model: Any, length: int) -> Tensor:
    """[1, length] ordinary token ids, on the model's first device."""
    vocabulary = model.config.get_text_config().vocab_size
    ids = vocabulary // 8 + torch.arange(length) * 37 % (vocabulary // 2)
    return ids.unsqueeze(0).to(input_device(model))


def input_device(model: Any) -> torch.device:
    """Where token ids go. An offloaded embedding moves them by itself."""
    device = model.get_input_embeddings().weight.device
    return torch.device("cpu") if device.type == "meta" else device


def describe(model: Any) -> Architecture:
    """Check that every layer is plain softmax attention on fully rotated heads, and list the layers."""
    require_rope(model.config)
    config = model.config.get_text_config()
    rotary = _rotary_module(model)
    try:
        stock, plain = _watch(model, None), _watch(model, rotary)
    except (TypeError, ValueError, AttributeError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise
        raise unsupported(config, f"its attention cannot be replaced ({error})") from error
    if [call.layer for call in plain] != list(range(config.num_hidden_layers)):
        raise unsupported(config, "not every layer calls transformers' attention interface exactly once")

    layers = tuple(_layer(config, rotary, call) for call in plain)
    shipped = cache(lambda kind, length: _shipped(config, rotary, kind, length))
    for layer, before, after in zip(layers, plain, stock, strict=True):
        if not _rotates_as_we_do(shipped(layer.kind, _PROBE_LENGTH), before, after, _was_cast(rotary)):
            raise unsupported(config, f"layer {before.layer} does not rotate whole heads the way Llama does")
    if len({(call.q.shape, call.k.shape) for call in plain}) > 1 or plain[0].k.shape != plain[0].v.shape:
        raise unsupported(config, "its heads are not all of one shape")

    (_, heads, width), values = plain[0].q.shape, plain[0].v
    shape = replace(
        Shape.from_config(config, values.dtype.itemsize),
        heads=heads,
        key_heads=values.shape[1],
        width=width,
        windows=tuple(layer.window for layer in layers),
    )
    varies = any(_parameters(config, layer.kind)["rope_type"] in _VARYING_TYPES for layer in layers)
    return Architecture(shape, layers, rotary, shipped, varies)


@dataclass(frozen=True)
class _Call:
    layer: int
    q: Tensor
    k: Tensor
    v: Tensor
    options: dict[str, Any]


def _watch(model: Any, silenced: nn.Module | None) -> list[_Call]:
    """Each attention call of a short input. The outputs ignore Q and K, so two runs see the same inputs."""
    calls = []

    def record(layer: int, q: Tensor, k: Tensor, v: Tensor, options: dict[str, Any]) -> Tensor:
        calls.append(_Call(layer, q, k, v, options))
        return v.repeat_interleave(q.shape[1] // v.shape[1], 1)

    with patched(model, silenced), attending(record):
        model(input_ids=probe_tokens(model, _PROBE_LENGTH), use_cache=False, logits_to_keep=1)
    return calls


def _rotary_module(model: Any) -> nn.Module:
    found = [
        module
        for module in model.get_decoder().modules()
        if any(name.endswith("inv_freq") for name, _ in module.named_buffers(recurse=False))
    ]
    if len(found) != 1:
        raise unsupported(model.config, f"it has {len(found)} RoPE modules, where one is expected")
    return found[0]


def _layer(config: Any, rotary: nn.Module, call: _Call) -> Layer:
    for option, feature in (("softcap", "caps its logits"), ("s_aux", "has learned attention sinks")):
        if call.options.get(option) is not None:
            raise unsupported(config, f"it {feature}")
    kinds = getattr(config, "layer_types", None)
    kind, window = kinds[call.layer] if kinds else None, call.options.get("sliding_window")
    # A window that lives only in the mask is longer than any probe. Llama's code ignores the setting.
    if kinds:
        masked = kind != "full_attention"
    else:
        masked = bool(getattr(config, "sliding_window", None)) and config.model_type != "llama"
    if masked != (window is not None):
        raise unsupported(config, f"layer {call.layer} has an attention mask that the engine cannot see")
    scale = call.options.get("scaling") or call.q.shape[-1] ** -0.5
    kind, (_, heads, width) = kind if hasattr(rotary, f"{kind}_inv_freq") else None, call.q.shape
    return Layer(kind, window, scale, call.q.device, heads, call.k.shape[1], width)


def _parameters(config: Any, kind: str | None) -> dict[str, Any]:
    return dict(config.rope_parameters[kind] if kind else config.rope_parameters)


def _was_cast(rotary: nn.Module) -> bool:
    """`model.to(dtype)` rounds the frequencies along with the weights."""
    return any(buffer.dtype.itemsize < 4 for buffer in rotary.buffers())


def _shipped(config: Any, rotary: Any, kind: str | None, length: int) -> Rope:
    parameters, prefix = _parameters(config, kind), f"{kind}_" if kind else ""
    if parameters["rope_type"] in _VARYING_TYPES:
        rule = ROPE_INIT_FUNCTIONS[parameters["rope_type"]]
        theta, factor = rule(config, seq_len=length, layer_type=kind)
    else:
        source = type(rotary)(config) if _was_cast(rotary) else rotary
        theta, factor = getattr(source, f"{prefix}inv_freq"), getattr(source, f"{prefix}attention_scaling", 1)
    return Rope(theta.detach().float().cpu(), float(parameters["rope_theta"]), float(factor))


def _rotates_as_we_do(rope: Rope, before: _Call, after: _Call, rounded: bool) -> bool:
    if 2 * len(rope.theta) != before.q.shape[-1]:
        return False
    rotation = Rotation.at(rope, torch.arange(_PROBE_LENGTH, device=before.q.device))
    tolerance = 0.03 if rounded or before.v.dtype.itemsize == 2 else 1e-4
    # Written so that a NaN passes here, and is named for what it is by the comparison of logits.
    return not any(
        (rotation(raw) - stock).norm() > tolerance * stock.float().norm()
        for raw, stock in ((before.q, after.q), (before.k, after.k))
    )
