"""Each scaling as RoPE configuration, checked against the frequencies that the method computes."""

import copy
import json
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch

from dope_bench.engine.architecture import Architecture, Layer
from dope_bench.engine.encoding import is_placed
from dope_bench.errors import DopeError
from dope_bench.methods.base import Mask, Rope, Scaling
from dope_bench.methods.method import Method
from dope_bench.methods.registry import Entry
from dope_bench.methods.settings import Settings
from dope_bench.models.checkpoints import layout

# The error for what no plain checkpoint can express, and the methods of which that is true on any model.


WITH_CODE = "Add --with-code, for a folder that transformers loads with trust_remote_code=True."
MOVES_KEYS = "a query's position depends on the key that it meets, which takes its own attention code"
_REWRITES = {
    "dope_gaussian": "its noise differs at every position, which no weight can hold",
    "dope_nope": "a checkpoint rotates all the heads of a layer alike",
}


class Inexact(DopeError):
    """`cause` is the message without its mend."""

    cause = ""


def inexact(what: str, reason: str, mend: str = WITH_CODE) -> DopeError:
    cause = f"Cannot export {what} exactly: {reason}."
    error = Inexact(f"{cause} {mend}")
    error.cause = cause
    return error


def require_static(settings: Settings) -> None:
    """Refuse a method that is more than frequencies and zeroed coordinates."""
    for entry in settings.entries:
        if reason := _needs_code(entry):
            raise inexact(entry.name, reason)
    if settings.logit_scale == "logn":
        raise inexact(f"logit_scale={settings.logit_scale}", "it scales each query by its position")


def static_refusal(settings: Settings) -> str | None:
    """The cause that `require_static` would give."""
    try:
        require_static(settings)
    except Inexact as error:
        return error.cause
    return None


def _needs_code(entry: Entry) -> str | None:
    if entry.denoises:
        rewrites = "it rewrites queries and keys, which takes its own code"
        return None if issubclass(entry.method, Mask) else _REWRITES.get(entry.name, rewrites)
    return None if entry.method.regions is Scaling.regions else MOVES_KEYS  # type: ignore[attr-defined]


# Each scaling as RoPE configuration, checked against the frequencies that the method computes.


Parameters = dict[str, Any]
Rule = Callable[[Parameters, Method, int], Parameters]
"""(the shipped parameters, the method, the number of coordinates that rotate) → new parameters."""

_STILL = 1e30
"""Divides a band that is not to turn, since JSON has no infinity."""
_LIMITS = (
    *("max_position_embeddings", "n_positions", "n_ctx", "context_length", "max_target_positions"),
    *("seq_length", "seq_len", "max_seq_length", "max_seq_len", "max_sequence_length"),
    *("model_max_length", "max_length", "max_len"),
)


def _dynamic_ntk(shipped: Parameters, method: Method, width: int) -> Parameters:
    """A larger base. transformers' own `dynamic` type changes with the input, and keeps state."""
    stretch = method.alpha**2 - method.alpha + 1
    return shipped | {"rope_theta": shipped["rope_theta"] * stretch ** (width / (width - 2))}


def _interpolate(shipped: Parameters, method: Method, width: int) -> Parameters:
    factor = method.alpha * shipped.get("factor", 1.0)
    kind = "proportional" if shipped["rope_type"] == "proportional" else "linear"
    return layout(shipped) | {"rope_type": kind, "factor": factor}


def _ntk_by_parts(shipped: Parameters, method: Method, width: int) -> Parameters:
    own = {"rope_type": "llama3", "low_freq_factor": 1.0, "high_freq_factor": 32.0}
    return _yarn(shipped, method, width) | own


def _yarn(shipped: Parameters, method: Method, width: int) -> Parameters:
    own = {
        "rope_type": "yarn",
        "factor": method.alpha,
        "original_max_position_embeddings": method.train_length,
    }
    return layout(shipped) | own


def _per_band(shipped: Parameters, wanted: Rope, length: int) -> Parameters:
    """Any frequencies and attention factor: `longrope`, with the same divisors for short and long inputs."""
    bands = len(wanted.theta)
    unscaled = shipped["rope_theta"] ** -(torch.arange(bands, dtype=torch.float64) / bands)
    divisors = (unscaled / wanted.theta).clamp(-_STILL, _STILL).tolist()
    own = {"rope_type": "longrope", "short_factor": divisors, "long_factor": divisors, "factor": 1.0}
    own |= {"original_max_position_embeddings": length, "attention_factor": float(wanted.factor)}
    if wanted.factor != 1:  # vLLM's names for it.
        own |= dict.fromkeys(("short_mscale", "long_mscale"), float(wanted.factor))
    return layout(shipped) | own


# Each is right on an unscaled checkpoint. On one that ships a scaling, `verify` decides.
_RULES: dict[str, Rule] = {
    "dynamic_ntk": _dynamic_ntk,
    "pi": _interpolate,
    "ntk_by_parts": _ntk_by_parts,
    "yarn": _yarn,
}


def scaled_config(shipped: Any, architecture: Architecture, method: Method, length: int = 0) -> Any:
    """A copy of the configuration `shipped` that rotates as `method` does, up to its target or `length`.

    A caller that gives `length` tells the server its limit itself. Otherwise the server derives it.
    """
    model, longest = f"this {shipped.model_type} checkpoint", max(length, method.target_length)
    if method.moves_keys:  # A plug-in may resolve to another class than its own.
        raise inexact(method.scaling, MOVES_KEYS)
    if architecture.shipped_varies:
        raise inexact(model, "its own RoPE scaling changes with the length of the input")
    window = getattr(shipped.get_text_config(), "sliding_window", None)
    if "window" in architecture.corrections and (window or longest) < longest:
        raise inexact(model, "a server would apply its sliding window, which hid no key in training")
    if method.rescales and method.scaling in _RULES:  # More programs know these types than `longrope`.
        with suppress(Inexact):
            return _configured(shipped, architecture, method, length, _RULES[method.scaling])
    return _configured(shipped, architecture, method, length, None)


def _configured(
    shipped: Any, architecture: Architecture, method: Method, length: int, rule: Rule | None
) -> Any:
    """`scaled_config` by one rule, or if that is None with a factor for each band."""
    config = copy.deepcopy(shipped)
    text = config.get_text_config()
    stated = text.max_position_embeddings
    state_limit(config, longest := max(length, method.target_length, stated if method.alpha == 1 else 0))
    for kind in {layer.kind for layer in architecture.layers if is_placed(layer) and _changes(method)}:
        parameters = text.rope_parameters[kind] if kind else text.rope_parameters
        rope = architecture.shipped(kind, method.target_length)
        if rule:
            scaled = rule(parameters, method, 2 * len(rope.theta))
        else:
            scaled = _per_band(parameters, _wanted(method, rope), longest)
            if hasattr(text, "original_max_position_embeddings"):  # Phi's overrules the one in the rule.
                text.original_max_position_embeddings = longest
        parameters.clear()
        parameters.update(scaled)
    if not length and text.rope_parameters.get("rope_type") == "linear":
        _state_unscaled_length(text, 1 if method.rescales else stated)
    for part in (config, text):  # Our engine never read it, and vLLM hands it to kernels that do not take it.
        vars(part).pop("dual_chunk_attention_config", None)
    try:
        read_back = type(config).from_dict(as_saved(config))
        type(architecture.rotary)(read_back.get_text_config())
    except Exception as error:  # transformers and huggingface_hub each have errors of their own
        reason = (
            f"transformers does not accept that RoPE configuration for it ({' '.join(str(error).split())})"
        )
        raise inexact(f"{method.scaling} on this {shipped.model_type} checkpoint", reason) from error
    verify(read_back, architecture, method)
    return config


def state_limit(config: Any, length: int) -> None:
    """Servers and harnesses each have their own names for a model's limit, and some take the least."""
    config.get_text_config().max_position_embeddings = length
    for part in (config, config.get_text_config()):
        vars(part).update(restated(vars(part), length))


def restated(content: Mapping[str, Any], length: int) -> dict[str, int]:
    """Each limit that `content` states, as `length`."""
    return {name: length for name in _LIMITS if isinstance(content.get(name), int)}


def _changes(method: Method) -> bool:
    return method.rescales or method.logit_factor != 1


def _wanted(method: Method, shipped: Rope) -> Rope:
    """A factor on both queries and keys is its square on the logits."""
    rope = method.scale(shipped)
    return replace(rope, factor=rope.factor * math.sqrt(method.logit_factor))


def is_per_band(config: Any) -> bool:
    parameters = config.get_text_config().rope_parameters
    return bool(parameters.get("full_attention", parameters).get("rope_type") == "longrope")


def _state_unscaled_length(text: Any, least: int) -> None:
    """Divide `max_position_embeddings` by the factor of a linear scaling, since vLLM multiplies it by that.

    lm-eval does not, and would cut prompts at the smaller figure, but it looks for `n_positions` first.
    """
    length, factor = text.max_position_embeddings, text.rope_parameters["factor"]
    unscaled = int(length / factor)
    unscaled += unscaled * factor < length
    text.max_position_embeddings, text.n_positions = max(unscaled, least), length


def verify(config: Any, architecture: Architecture, method: Method) -> None:
    """Refuse `config` unless the model's own rotary module, built from it, gives the method's frequencies."""
    rotary = type(architecture.rotary)(config.get_text_config())
    for layer in (layer for layer in architecture.layers if layer.rotates):
        shipped = architecture.shipped(layer.kind, method.target_length)
        wanted = shipped if layer.window else _wanted(method, shipped)
        if method.logit_factor != 1 and not layer.window and len(layer.rotating) < layer.width:
            raise inexact(
                f"logit_scale={method.logit_scale} on this {config.model_type} checkpoint",
                "a configuration can scale only the part of a head that rotates",
            )
        prefix = f"{layer.kind}_" if layer.kind else ""
        theta, factor = getattr(rotary, f"{prefix}inv_freq"), getattr(rotary, f"{prefix}attention_scaling", 1)
        same = theta.shape == wanted.theta.shape and torch.allclose(theta.cpu(), wanted.theta, 1e-5, 1e-20)
        # A configuration scales a band that does not turn as it does the others. A method does not.
        same = same and (wanted.factor == 1 or bool(wanted.theta.all()) or not method.rescales)
        if not (same and math.isclose(factor, wanted.factor, rel_tol=1e-6)):
            raise _mismatch(layer, f"{method.scaling} on this {config.model_type} checkpoint")


def _mismatch(layer: Layer, what: str) -> DopeError:
    if layer.window:
        return inexact(
            what,
            "its sliding-window layers keep their shipped frequencies, but share one RoPE configuration "
            "with the layers that are scaled",
        )
    return inexact(what, "no RoPE configuration gives its frequencies and attention factor")


def as_saved(config: Any) -> dict[str, Any]:
    """What config.json holds."""
    saved: dict[str, Any] = json.loads(config.to_json_string())
    saved.pop("quantization_config", None)
    return with_legacy_keys(saved, config.get_text_config().rope_parameters)


def with_legacy_keys(saved: dict[str, Any], rope_parameters: Parameters) -> dict[str, Any]:
    text = saved.get("text_config", saved)
    # Of the families with a rule for each kind of layer, only Gemma 3 is older than transformers 5.
    if "rope_theta" in rope_parameters or text.get("model_type", "").startswith("gemma3"):
        text.update(legacy_keys(rope_parameters))
    saved["torch_dtype"] = saved.get("dtype")
    return saved


def legacy_keys(rope_parameters: Parameters) -> Parameters:
    """The same settings under the names from before transformers 5, which servers still read."""
    scaling = dict(rope_parameters.get("full_attention", rope_parameters))
    keys = {"rope_theta": scaling.pop("rope_theta")}
    keys["rope_scaling"] = None if scaling["rope_type"] == "default" else scaling
    if "partial_rotary_factor" in scaling:
        keys["partial_rotary_factor"] = scaling["partial_rotary_factor"]
    if "sliding_attention" in rope_parameters:
        keys["rope_local_base_freq"] = rope_parameters["sliding_attention"]["rope_theta"]
    return keys
