"""Each scaling as RoPE configuration, checked against the frequencies that the method computes."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch

from dope_bench.engine.architecture import Architecture, Layer
from dope_bench.errors import DopeError
from dope_bench.export.refusal import inexact
from dope_bench.methods.method import Method

Parameters = dict[str, Any]


def _dynamic_ntk(shipped: Parameters, method: Method, width: int) -> Parameters:
    """A larger base. transformers' own `dynamic` type changes with the input, and keeps state."""
    stretch = method.alpha**2 - method.alpha + 1
    return shipped | {"rope_theta": shipped["rope_theta"] * stretch ** (width / (width - 2))}


def _interpolate(shipped: Parameters, method: Method, width: int) -> Parameters:
    factor = method.alpha * shipped.get("factor", 1.0)
    return {"rope_type": "linear", "rope_theta": shipped["rope_theta"], "factor": factor}


def _ntk_by_parts(shipped: Parameters, method: Method, width: int) -> Parameters:
    own = {"rope_type": "llama3", "low_freq_factor": 1.0, "high_freq_factor": 32.0}
    return _yarn(shipped, method, width) | own


def _yarn(shipped: Parameters, method: Method, width: int) -> Parameters:
    return {
        "rope_type": "yarn",
        "rope_theta": shipped["rope_theta"],
        "factor": method.alpha,
        "original_max_position_embeddings": method.train_length,
    }


# Each is right on an unscaled checkpoint. On one that ships a scaling, `verify` decides.
_RULES: dict[str, Callable[[Parameters, Method, int], Parameters]] = {
    "dynamic_ntk": _dynamic_ntk,
    "pi": _interpolate,
    "ntk_by_parts": _ntk_by_parts,
    "yarn": _yarn,
}


def scaled_config(shipped: Any, architecture: Architecture, method: Method) -> Any:
    """A copy of the configuration `shipped` that rotates as `method` does, up to its target length."""
    if architecture.shipped_varies:
        raise inexact("this checkpoint", "its own RoPE scaling changes with the length of the input")
    config = copy.deepcopy(shipped)
    text = config.get_text_config()
    for kind in {layer.kind for layer in architecture.layers if method.rescales and layer.window is None}:
        if method.scaling not in _RULES:
            raise inexact(method.scaling, "no RoPE configuration stands for it")
        parameters = text.rope_parameters[kind] if kind else text.rope_parameters
        scaled = _RULES[method.scaling](parameters, method, architecture.shape.width)
        parameters.clear()
        parameters.update(scaled)
    text.max_position_embeddings = max(text.max_position_embeddings, method.target_length)
    verify(config, architecture, method)
    return config


def verify(config: Any, architecture: Architecture, method: Method) -> None:
    """Refuse `config` unless the model's own rotary module, built from it, gives the method's frequencies."""
    rotary = type(architecture.rotary)(config.get_text_config())
    for layer in architecture.layers:
        shipped = architecture.shipped(layer.kind, method.target_length)
        wanted = shipped if layer.window else method.scale(shipped)
        prefix = f"{layer.kind}_" if layer.kind else ""
        theta, factor = getattr(rotary, f"{prefix}inv_freq"), getattr(rotary, f"{prefix}attention_scaling", 1)
        same = torch.allclose(theta.cpu(), wanted.theta, rtol=1e-5, atol=0)
        if not (same and math.isclose(factor, wanted.factor, rel_tol=1e-6)):
            raise _mismatch(layer, method)


def _mismatch(layer: Layer, method: Method) -> DopeError:
    if layer.window:
        return inexact(
            f"{method.scaling} on this model",
            "its sliding-window layers keep their shipped frequencies, but share one RoPE configuration "
            "with the layers that are scaled",
        )
    return inexact(
        f"{method.scaling} on this checkpoint",
        "no RoPE configuration gives its frequencies on top of the scaling that the checkpoint ships",
        "Run it with --model dope, or export with base=rope to keep the shipped scaling.",
    )


def legacy_keys(rope_parameters: Parameters) -> Parameters:
    """The same settings under the names from before transformers 5, which servers still read."""
    scaling = dict(rope_parameters.get("full_attention", rope_parameters))
    keys = {"rope_theta": scaling.pop("rope_theta")}
    keys["rope_scaling"] = None if scaling["rope_type"] == "default" else scaling
    if "sliding_attention" in rope_parameters:
        keys["rope_local_base_freq"] = rope_parameters["sliding_attention"]["rope_theta"]
    return keys
