"""A scaling as RoPE configuration, checked against the frequencies that the method computes."""

import copy
import json
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch

from dope_bench.engine.architecture import Architecture
from dope_bench.engine.encoding import is_scaled
from dope_bench.errors import DopeError
from dope_bench.methods.base import Mask, Rope, Scaling
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings
from dope_bench.models.checkpoints import layout

Json = dict[str, Any]

_WITH_CODE = "Add --with-code, for a folder that vLLM and transformers load where dope-bench is installed."
_MOVES_KEYS = "a query's position depends on the key that it meets, which takes its own attention code"
_STILL = 1e30  # divides a band that must not rotate, since JSON has no infinity
_LIMITS = (
    *("max_position_embeddings", "n_positions", "n_ctx", "context_length", "max_target_positions"),
    *("seq_length", "seq_len", "max_seq_length", "max_seq_len", "max_sequence_length"),
    *("model_max_length", "max_length", "max_len"),
)


class Inexact(DopeError):
    """No plain checkpoint holds this. `cause` is the message without its advice."""

    def __init__(self, what: str, reason: str, advice: str = _WITH_CODE) -> None:
        self.cause = f"Cannot export {what} exactly: {reason}."
        super().__init__(f"{self.cause} {advice}")


def require_static(settings: Settings) -> None:
    """Refuse a method that is more than frequencies and zeroed coordinates, on any model."""
    for entry in settings.entries:
        if entry.denoises and not issubclass(entry.method, Mask):
            raise Inexact(entry.name, "it rewrites queries and keys, which takes its own code")
        if issubclass(entry.method, Scaling) and entry.method.regions is not Scaling.regions:
            raise Inexact(entry.name, _MOVES_KEYS)
    if settings.logit_scale == "logn":
        raise Inexact("logit_scale=logn", "it scales each query by its position")


def refusal(check: Callable[..., Any], *arguments: Any) -> str | None:
    """The cause, if `check` of these arguments finds something `Inexact`."""
    try:
        check(*arguments)
    except Inexact as error:
        return error.cause
    return None


def scaled_config(source: Any, architecture: Architecture, method: Method, length: int = 0) -> Any:
    """A copy of the configuration `source` that rotates as `method` does, up to its target or `length`.

    A caller that gives `length` tells the server its limit itself. Otherwise the server derives it.
    """
    model, longest = f"this {source.model_type} checkpoint", max(length, method.target_length)
    if method.moves_keys:  # A plug-in may resolve to another class than its own.
        raise Inexact(method.scaling, _MOVES_KEYS)
    if architecture.rope_varies:
        raise Inexact(model, "its own RoPE scaling changes with the length of the input")
    window = getattr(source.get_text_config(), "sliding_window", None)
    if "window" in architecture.corrections and (window or longest) < longest:
        raise Inexact(model, "a server would apply its sliding window, which hid no key in training")
    partly_rotates = any(is_scaled(own) and len(own.rotating) < own.width for own in architecture.layers)
    if method.logit_factor != 1 and partly_rotates:
        raise Inexact(f"logit_scale on {model}", "RoPE can scale only the part of a head that rotates")
    if method.rescales and method.scaling in ("dynamic_ntk", "pi", "ntk_by_parts", "yarn"):
        with suppress(Inexact):  # More programs know their types, but `longrope` is exact more often.
            return _configured(source, architecture, method, length, longrope=False)
    return _configured(source, architecture, method, length, longrope=True)


def _configured(source: Any, architecture: Architecture, method: Method, length: int, longrope: bool) -> Any:
    config = copy.deepcopy(source)
    text = config.get_text_config()
    stated = text.max_position_embeddings
    set_limit(config, longest := max(length, method.target_length, stated if method.alpha == 1 else 0))
    changes = method.rescales or method.logit_factor != 1
    for kind in {layer.kind for layer in architecture.layers if changes and is_scaled(layer)}:
        parameters = text.rope_parameters[kind] if kind else text.rope_parameters
        rope = architecture.pretrained_rope(kind, method.target_length)
        if longrope:
            scaled = _longrope(parameters, _wanted(method, rope), longest)
            if hasattr(text, "original_max_position_embeddings"):  # Phi's overrules the one in the rule.
                text.original_max_position_embeddings = longest
        else:
            scaled = _standard_type(parameters, method, 2 * len(rope.theta))
        parameters.clear()
        parameters.update(scaled)
    if not length and text.rope_parameters.get("rope_type") == "linear":
        # vLLM multiplies the limit by the factor. lm-eval does not, but it looks for `n_positions` first.
        factor = text.rope_parameters["factor"]
        unscaled = int(longest / factor)
        unscaled += unscaled * factor < longest
        text.max_position_embeddings = max(unscaled, 1 if method.rescales else stated)
        text.n_positions = longest
    for part in (config, text):  # Our engine never read it, and vLLM hands it to kernels that do not take it.
        vars(part).pop("dual_chunk_attention_config", None)
    try:
        read_back = type(config).from_dict(as_saved(config))
        type(architecture.rotary)(read_back.get_text_config())
    except Exception as error:  # transformers and huggingface_hub each have errors of their own
        reason = f"transformers does not accept that RoPE configuration ({' '.join(str(error).split())})"
        raise Inexact(f"{method.scaling} on this {source.model_type} checkpoint", reason) from error
    verify(read_back, architecture, method)
    return config


def _standard_type(source: Json, method: Method, width: int) -> Json:
    """Right on an unscaled checkpoint. On one that has a scaling of its own, `verify` decides."""
    alpha = method.alpha
    if method.scaling == "dynamic_ntk":  # transformers' `dynamic` type changes with the input.
        return source | {"rope_theta": source["rope_theta"] * (alpha**2 - alpha + 1) ** (width / (width - 2))}
    if method.scaling == "pi":
        kind = "proportional" if source["rope_type"] == "proportional" else "linear"
        return layout(source) | {"rope_type": kind, "factor": alpha * source.get("factor", 1.0)}
    own = {"rope_type": "yarn", "factor": alpha, "original_max_position_embeddings": method.train_length}
    if method.scaling == "ntk_by_parts":
        own |= {"rope_type": "llama3", "low_freq_factor": 1.0, "high_freq_factor": 32.0}
    return layout(source) | own


def _longrope(source: Json, wanted: Rope, length: int) -> Json:
    """Any frequencies and attention factor: a divisor for each band, the same for short and long inputs."""
    bands = len(wanted.theta)
    unscaled = source["rope_theta"] ** -(torch.arange(bands, dtype=torch.float64) / bands)
    divisors = (unscaled / wanted.theta).clamp(-_STILL, _STILL).tolist()
    own = {"rope_type": "longrope", "short_factor": divisors, "long_factor": divisors, "factor": 1.0}
    own |= {"original_max_position_embeddings": length, "attention_factor": float(wanted.factor)}
    if wanted.factor != 1:  # vLLM's names for it.
        own |= dict.fromkeys(("short_mscale", "long_mscale"), float(wanted.factor))
    return layout(source) | own


def _wanted(method: Method, pretrained: Rope) -> Rope:
    """A factor on both queries and keys is its square on the logits."""
    rope = method.scale(pretrained)
    return replace(rope, factor=rope.factor * math.sqrt(method.logit_factor))


def verify(config: Any, architecture: Architecture, method: Method) -> None:
    """Refuse `config` unless the model's own rotary module, built from it, gives the method's frequencies."""
    rotary = type(architecture.rotary)(config.get_text_config())
    for layer in (layer for layer in architecture.layers if layer.rotates):
        pretrained = architecture.pretrained_rope(layer.kind, method.target_length)
        wanted = pretrained if layer.window else _wanted(method, pretrained)
        prefix = f"{layer.kind}_" if layer.kind else ""
        theta, factor = getattr(rotary, f"{prefix}inv_freq"), getattr(rotary, f"{prefix}attention_scaling", 1)
        same = theta.shape == wanted.theta.shape and torch.allclose(theta.cpu(), wanted.theta, 1e-5, 1e-20)
        # A configuration scales a band that does not rotate as it does the others. A method does not.
        same = same and (wanted.factor == 1 or bool(wanted.theta.all()) or not method.rescales)
        if not (same and math.isclose(factor, wanted.factor, rel_tol=1e-6)):
            reason = "no RoPE configuration gives its frequencies and attention factor"
            if layer.window:
                reason = "its sliding-window layers must stay unscaled, but share the others' configuration"
            raise Inexact(f"{method.scaling} on this {config.model_type} checkpoint", reason)


def set_limit(config: Any, length: int) -> None:
    """Servers and harnesses each have their own names for a model's limit, and some take the least."""
    config.get_text_config().max_position_embeddings = length
    for part in (config, config.get_text_config()):
        vars(part).update(limits(vars(part), length))


def limits(content: Mapping[str, Any], length: int) -> dict[str, int]:
    """Each limit that `content` states, as `length`."""
    return {name: length for name in _LIMITS if isinstance(content.get(name), int)}


def as_saved(config: Any) -> Json:
    """What config.json holds, with the keys from before transformers 5, which servers still read."""
    saved: Json = json.loads(config.to_json_string())
    saved.pop("quantization_config", None)
    text, parameters = saved.get("text_config", saved), config.get_text_config().rope_parameters
    # Of the families with a rule for each kind of layer, only Gemma 3 is older than transformers 5.
    if "rope_theta" in parameters or text.get("model_type", "").startswith("gemma3"):
        scaling = dict(parameters.get("full_attention", parameters))
        text["rope_theta"] = scaling.pop("rope_theta")
        text["rope_scaling"] = None if scaling["rope_type"] == "default" else scaling
        if "partial_rotary_factor" in scaling:
            text["partial_rotary_factor"] = scaling["partial_rotary_factor"]
        if "sliding_attention" in parameters:
            text["rope_local_base_freq"] = parameters["sliding_attention"]["rope_theta"]
    return saved | {"torch_dtype": saved.get("dtype")}
