"""What the engine must know about a model, found from its configuration and by watching it run."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from dope_bench.engine.patch import (
    Call,
    decoder_of,
    distance,
    input_device,
    is_rounded,
    probe_positions,
    probe_tokens,
    watch,
)
from dope_bench.engine.shape import (
    STATEFUL,
    TOKENWISE,
    Heads,
    Shape,
    layer_kinds,
    real_window,
    refusing,
    require_rope,
    unsupported,
)
from dope_bench.engine.state import Mixer, find_mixers
from dope_bench.methods.base import Rope
from dope_bench.methods.rotation import Rotation, paired
from dope_bench.patching import override

# The checkpoint's own rotary embedding, and the lengths at which it changes its rule.


_VARYING_TYPES = ("dynamic", "longrope")


class ShippedRope:
    """The checkpoint's own RoPE. Called with a layer kind and a length, it gives the stock embedding."""

    def __init__(self, model: Any) -> None:
        found = [
            module
            for module in decoder_of(model).modules()
            if any(name.endswith("inv_freq") for name, _ in module.named_buffers(recurse=False))
        ]
        if len(found) != 1:
            raise unsupported(model.config, f"it has {len(found)} RoPE modules, where one is expected")
        self.rotary: nn.Module = found[0]
        self._config = copy.deepcopy(model.config.get_text_config())  # An export raises its positions later.
        self._ropes: dict[tuple[str | None, int], Rope] = {}

    def __call__(self, kind: str | None, length: int) -> Rope:
        if (kind, length) not in self._ropes:
            self._ropes[kind, length] = self._rope(kind, length)
        return self._ropes[kind, length]

    def kind(self, layer_kind: str) -> str | None:
        """Which of the module's embeddings such a layer uses. None if it has only one."""
        return layer_kind if hasattr(self.rotary, f"{layer_kind}_inv_freq") else None

    def covers(self, kind: str | None) -> bool:
        return kind is not None or hasattr(self.rotary, "inv_freq")

    @property
    def varies(self) -> bool:
        return any(rule.get("rope_type") in _VARYING_TYPES for rule in self._rules())

    @property
    def switch(self) -> int | None:
        """Under `longrope`, the most tokens that take the short factors."""
        rules = [rule for rule in self._rules() if rule.get("rope_type") == "longrope"]
        return min((rule["original_max_position_embeddings"] for rule in rules), default=None)

    def telling_lengths(self) -> list[int]:
        """Where to probe for a change of rule: around each stated length, and far past them all."""
        stated = getattr(self._config, "max_position_embeddings", None) or 2048
        originals = [n for rule in self._rules() if (n := rule.get("original_max_position_embeddings"))]
        return sorted({stated, 2 * stated} | {length + past for length in originals for past in (0, 1)})

    @contextmanager
    def as_new(self) -> Iterator[None]:
        """Rotate with a new module, if the model's own has been rounded or would remember the input."""
        if self.varies or self._was_cast:
            with override(self.rotary, "forward", self._new().to(next(self.rotary.buffers()).device).forward):
                yield
        else:
            yield

    def _rules(self) -> list[dict[str, Any]]:
        stated = self._config.rope_parameters
        return [rule for rule in stated.values() if isinstance(rule, dict)] or [stated]

    @property
    def _was_cast(self) -> bool:
        """`model.to(dtype)` rounds the frequencies along with the weights."""
        return any(buffer.dtype.itemsize < 4 for buffer in self.rotary.buffers())

    def _new(self) -> nn.Module:
        return type(self.rotary)(self._config)

    def _rope(self, kind: str | None, length: int) -> Rope:
        stated, prefix = self._config.rope_parameters, f"{kind}_" if kind else ""
        rule = stated[kind] if kind else stated
        if rule["rope_type"] in _VARYING_TYPES:
            theta, factor = ROPE_INIT_FUNCTIONS[rule["rope_type"]](
                self._config, seq_len=length, layer_type=kind
            )
        else:
            source = self._new() if self._was_cast else self.rotary
            theta = getattr(source, f"{prefix}inv_freq")
            factor = getattr(source, f"{prefix}attention_scaling", 1)
        return Rope(theta.detach().float().cpu(), float(rule["rope_theta"]), float(factor))


# What the engine must know about a model, found by watching it run.


__all__ = ["Architecture", "Layer", "describe", "input_device", "probe_tokens", "require_rope", "unsupported"]

_KNOWN_TENSORS = ("mask", "position_ids", "cache_position", "s_aux")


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
    """False for a layer that never calls the engine's attention, such as one that keeps a state."""
    rotates: bool = True
    interleaved: bool = False
    """Whether band f is coordinates 2f and 2f + 1. If not, it is f and f + the number of bands."""
    rotating: tuple[int, ...] = ()
    """The coordinates of a head that turn, in order."""
    softcap: float | None = None
    """c, if each scaled logit x becomes c · tanh(x / c)."""
    sinks: Tensor | None = None
    """[H] logits that join each head's softmax and carry no value."""


@dataclass(frozen=True)
class Architecture:
    shape: Shape
    layers: tuple[Layer, ...]
    rotary: nn.Module
    shipped: Callable[[str | None, int], Rope]
    """The checkpoint's own embedding for a layer kind and a target length."""
    shipped_varies: bool
    switch: int | None = None
    """The length past which a sequence takes the checkpoint's other set of frequencies, if it has two."""
    mixers: tuple[Mixer, ...] = ()
    """The modules that carry a state from token to token."""
    corrections: tuple[str, ...] = ()
    """Why this model's results differ from release 0.1.0's, for the keys of the caches."""

    @property
    def stateful(self) -> bool:
        return bool(self.mixers)

    def shipped_at(self, length: int) -> "Architecture":
        """With the checkpoint's frequencies for `length` tokens, whatever a method's target."""
        return replace(self, shipped=lambda kind, _: self.shipped(kind, length))


def describe(model: Any) -> Architecture:
    """List each layer's traits, and refuse a model that does anything else."""
    require_rope(model.config)
    with refusing(model.config, "its attention cannot be replaced"):
        return _describe(model, model.config.get_text_config(), ShippedRope(model))


def _describe(model: Any, config: Any, shipped: ShippedRope) -> Architecture:
    passes = {}
    for length in shipped.telling_lengths():
        positions = probe_positions(length)
        with shipped.as_new():
            stock = watch(model, positions)
        passes[length] = list(zip(watch(model, positions, shipped.rotary), stock, strict=True))
    calls, kinds = [call for call, _ in passes[length]], layer_kinds(config)
    if not calls:
        raise unsupported(model.config, "its attention does not go through transformers' attention interface")
    if [call.layer for call in calls] != [n for n in range(len(kinds)) if n in {c.layer for c in calls}]:
        raise unsupported(model.config, "its layers do not each attend once, in order")

    found = {}
    for number, call in enumerate(calls):
        layer = _attention(model.config, call, shipped.kind(kinds[call.layer]))
        found[call.layer] = _rotation(model.config, layer, shipped, {n: p[number] for n, p in passes.items()})
    if not (rotating := [layer for layer in found.values() if layer.rotates]):
        raise unsupported(model.config, "none of its layers uses RoPE")
    mixers = find_mixers(model, [call.options["module"] for call in calls])
    layers = []
    for number, kind in enumerate(kinds):
        mixes = any(mixer.layer == number for mixer in mixers)
        if kind in STATEFUL and not mixes:
            raise unsupported(model.config, f"layer {number} keeps a state where the engine cannot reach it")
        if not (number in found or mixes or kind in TOKENWISE):
            raise unsupported(model.config, f"layer {number} is neither self-attention nor of a known kind")
        layer = found.get(number) or Layer(None, None, 1, rotating[0].device, attends=False, rotates=False)
        # Any layer's kind can be looked up in `shipped`, whether or not it rotates.
        kind_of_rope = layer.kind if layer.rotates else rotating[0].kind
        layers.append(replace(layer, kind=kind_of_rope, window=real_window(layer.window, config)))

    shape = Shape.of(
        config,
        [Heads(layer.heads, layer.key_heads, layer.width, len(layer.rotating)) for layer in layers],
        [layer.window for layer in layers],
        calls[0].v.dtype.itemsize,
        sum(mixer.state_bytes for mixer in mixers),
    )
    corrected = {
        "longrope": shipped.switch is not None,
        "window": any(layer.window != layers[number].window for number, layer in found.items()),
    }
    corrections = tuple(name for name, applies in corrected.items() if applies)
    return Architecture(
        shape, tuple(layers), shipped.rotary, shipped, shipped.varies, shipped.switch, mixers, corrections
    )


def _attention(config: Any, call: Call, kind: str | None) -> Layer:
    """All of a layer's traits but its rotation."""
    options, (tokens, heads, width) = call.options, call.q.shape
    if options.get("is_causal") is False or getattr(options["module"], "is_causal", None) is False:
        raise unsupported(config, f"layer {call.layer}'s attention is not causal")
    if call.k.shape != call.v.shape or call.k.shape[::2] != (tokens, width):
        raise unsupported(config, f"layer {call.layer}'s queries, keys and values are not of one size")
    for name, value in options.items():
        if isinstance(value, Tensor) and name not in _KNOWN_TENSORS:
            raise unsupported(config, f"its attention takes a further input, {name}")
    window, mask = options.get("sliding_window"), options["mask"]
    if mask is not None:  # It is the mask that stock attention obeys, where the two differ.
        if mask.dtype != torch.int64 or mask.min() != mask.max():
            raise unsupported(config, f"layer {call.layer} makes a mask or a bias of its own")
        window = int(mask.max())
    sinks = options.get("s_aux")
    return Layer(
        kind,
        window or None,
        float(options.get("scaling") or width**-0.5),
        call.q.device,
        heads,
        call.k.shape[1],
        width,
        softcap=options.get("softcap") or None,
        sinks=None if sinks is None else sinks.detach().reshape(heads),
    )


def _rotation(config: Any, layer: Layer, shipped: ShippedRope, passes: dict[int, tuple[Call, Call]]) -> Layer:
    """`layer` with the RoPE layout that reproduces the stock model's queries and keys in every probe."""
    shortest = min(passes)
    raw, stock = passes[shortest]
    ways = [replace(layer, rotates=False)]
    if shipped.covers(layer.kind) and 2 * len(shipped(layer.kind, shortest).theta) <= layer.width:
        ways = [layer, replace(layer, interleaved=True), *ways]
    layer = min(ways, key=lambda way: _error(way, shipped, shortest, raw, stock))
    for length, calls in passes.items():
        # NaN passes here, and is named for what it is by the comparison of logits.
        if _error(layer, shipped, length, *calls) > (0.03 if is_rounded(raw.v.dtype) else 1e-4):
            how = f"by another rule at {length:,} tokens" if length > shortest else "in an unknown way"
            raise unsupported(config, f"layer {raw.layer} rotates its queries and keys {how}")
    if not layer.rotates:
        return layer
    turns = shipped(layer.kind, shortest).theta > 0
    turns = paired(turns, turns, layer.interleaved)
    return replace(layer, rotating=tuple(turns.nonzero().flatten().tolist()))


def _error(layer: Layer, shipped: ShippedRope, length: int, raw: Call, stock: Call) -> float:
    """How far the stock queries or keys are from those that `layer` would give, as a share of their size."""
    ours = [raw.q.float(), raw.k.float()]
    if layer.rotates:
        rope = shipped(layer.kind, length)
        ours = list(map(Rotation.at(rope, probe_positions(length).to(layer.device), layer.interleaved), ours))
    return max(distance(x, wanted) for x, wanted in zip(ours, (stock.q, stock.k), strict=True))
