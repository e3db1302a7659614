"""What the engine must know about a model, found from its configuration and by watching it run."""

import copy
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers.cache_utils import Cache, DynamicCache
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from dope_bench.engine import patch
from dope_bench.engine.device import is_rounded
from dope_bench.engine.patch import Forward
from dope_bench.engine.rotation import Rotation, paired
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
from dope_bench.methods.base import Rope
from dope_bench.patching import override

State = list[Tensor]
"""A recurrent module's state for a batch of sequences, the batch first in each tensor."""

_VARYING_TYPES = ("dynamic", "longrope")
_KNOWN_TENSORS = ("mask", "position_ids", "cache_position", "s_aux")
_CACHE_ARGUMENTS = ("cache", "cache_params", "past_key_values")
_PROBE_LENGTH = 12


class PretrainedRope:
    """The checkpoint's own RoPE. Called with a layer kind and a length, it gives the stock embedding."""

    def __init__(self, model: Any) -> None:
        found = [
            module
            for module in patch.decoder_of(model).modules()
            if any(name.endswith("inv_freq") for name, _ in module.named_buffers(recurse=False))
        ]
        if len(found) != 1:
            raise unsupported(model.config, f"it has {len(found)} RoPE modules, where one is expected")
        self.rotary: nn.Module = found[0]
        self._config = copy.deepcopy(model.config.get_text_config())  # An export raises its positions later.
        self._ropes: dict[tuple[str | None, int], Rope] = {}
        stated = self._config.rope_parameters
        self._rules = [rule for rule in stated.values() if isinstance(rule, dict)] or [stated]
        self.varies = any(rule.get("rope_type") in _VARYING_TYPES for rule in self._rules)
        longrope = [rule for rule in self._rules if rule.get("rope_type") == "longrope"]
        self.switch = min((rule["original_max_position_embeddings"] for rule in longrope), default=None)

    def __call__(self, kind: str | None, length: int) -> Rope:
        if (kind, length) not in self._ropes:
            self._ropes[kind, length] = self._rope(kind, length)
        return self._ropes[kind, length]

    def kind(self, layer_kind: str) -> str | None:
        """Which of the module's embeddings such a layer uses. None if it has only one."""
        return layer_kind if hasattr(self.rotary, f"{layer_kind}_inv_freq") else None

    def covers(self, kind: str | None) -> bool:
        return kind is not None or hasattr(self.rotary, "inv_freq")

    def probe_lengths(self) -> list[int]:
        """Where to probe for a change of rule: around each stated length, and far past them all."""
        stated = getattr(self._config, "max_position_embeddings", None) or 2048
        originals = [n for rule in self._rules if (n := rule.get("original_max_position_embeddings"))]
        return sorted({stated, 2 * stated} | {length + past for length in originals for past in (0, 1)})

    def as_new(self) -> AbstractContextManager[None]:
        """Rotate with a new module, if the model's own has been rounded or would remember the input."""
        if not (self.varies or self._was_cast):
            return nullcontext()
        return override(self.rotary, "forward", self._new().to(next(self.rotary.buffers()).device).forward)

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


class Mixer:
    """A recurrent module: linear attention, a state-space layer or a short convolution.

    The module does its own arithmetic. A trial on `hidden` [1, N, D] shows the shape of its state.
    """

    def __init__(self, module: nn.Module, argument: str, hidden: Tensor, config: Any) -> None:
        self.module, self._argument = module, argument
        self.layer: int = module.layer_idx  # type: ignore[assignment]
        self._used = DynamicCache(config=config).layers[self.layer]
        self._call(module.forward, hidden, self._used)
        self.blank: State = [torch.zeros_like(tensor) for tensor in _tensors(self._used)]
        self.state_bytes = sum(tensor.nbytes for tensor in self.blank)

    def advance(self, forward: Forward, hidden: Tensor, state: State) -> tuple[Tensor, State]:
        """The output for `hidden` [B, n, D], and the state after it. `state` is overwritten."""
        given, holder = iter(state), copy.copy(self._used)
        vars(holder).update(_mapped(vars(holder), lambda tensor: next(given)))
        return self._call(forward, hidden, holder), _tensors(holder)

    def _call(self, forward: Forward, hidden: Tensor, holder: Any) -> Tensor:
        return forward(hidden, **{self._argument: Cache(layers=[holder] * (self.layer + 1))})


def _mapped(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """A copy of a cache layer's attributes, with `function` of each tensor that is more than a counter."""
    if isinstance(value, dict):
        return {key: _mapped(item, function) for key, item in value.items()}
    if isinstance(value, Tensor):
        return function(value) if value.dim() else value.clone()
    return value


def _tensors(holder: Any) -> State:
    found: State = []
    _mapped(vars(holder), found.append)  # type: ignore[arg-type]
    return found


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
    """The coordinates of a head that rotate, in order."""
    softcap: float | None = None
    """c, if each scaled logit x becomes c · tanh(x / c)."""
    sinks: Tensor | None = None
    """[H] logits that join each head's softmax and carry no value."""
    first_head: int = 0
    """Under tensor parallelism, the number of its first head in the whole model."""


@dataclass(frozen=True)
class Architecture:
    shape: Shape
    layers: tuple[Layer, ...]
    rotary: nn.Module
    pretrained_rope: Callable[[str | None, int], Rope]
    """The checkpoint's own embedding for a layer kind and a target length."""
    rope_varies: bool
    """Whether that depends on the length."""
    switch: int | None = None
    """Under `longrope`, the length past which a sequence takes the checkpoint's long frequencies."""
    mixers: tuple[Mixer, ...] = ()
    corrections: tuple[str, ...] = ()
    """The fixes of the engine that changed this model's results. They enter the keys of the caches."""

    @property
    def devices(self) -> set[torch.device]:
        return {layer.device for layer in self.layers}

    @property
    def stateful(self) -> bool:
        return bool(self.mixers)


class _Call(NamedTuple):
    """What a layer hands to its attention."""

    layer: int
    q: Tensor
    k: Tensor
    v: Tensor
    options: dict[str, Any]


def describe(model: Any) -> Architecture:
    """List each layer's traits, and refuse a model that does anything else."""
    require_rope(model.config)
    with refusing(model.config, "its attention cannot be replaced"):
        return _describe(model, model.config.get_text_config(), PretrainedRope(model))


def _describe(model: Any, config: Any, rope: PretrainedRope) -> Architecture:
    passes = {}
    for length in rope.probe_lengths():
        positions = _probe_positions(length)
        with rope.as_new():
            stock = _record(model, positions)
        passes[length] = list(zip(_record(model, positions, rope.rotary), stock, strict=True))
    calls, kinds = [call for call, _ in passes[length]], layer_kinds(config)
    if not calls:
        raise unsupported(model.config, "its attention does not go through transformers' attention interface")
    if [call.layer for call in calls] != [n for n in range(len(kinds)) if n in {c.layer for c in calls}]:
        raise unsupported(model.config, "its layers do not each attend once, in order")

    found = {}
    for number, call in enumerate(calls):
        layer = _attention(model.config, call, rope.kind(kinds[call.layer]))
        found[call.layer] = _rotation(model.config, layer, rope, {n: p[number] for n, p in passes.items()})
    if not (rotating := [layer for layer in found.values() if layer.rotates]):
        raise unsupported(model.config, "none of its layers uses RoPE")
    mixers = _find_mixers(model, [call.options["module"] for call in calls])
    layers = []
    for number, kind in enumerate(kinds):
        mixes = any(mixer.layer == number for mixer in mixers)
        if kind in STATEFUL and not mixes:
            raise unsupported(model.config, f"layer {number} keeps a state where the engine cannot reach it")
        if not (number in found or mixes or kind in TOKENWISE):
            raise unsupported(model.config, f"layer {number} is neither self-attention nor of a known kind")
        layer = found.get(number) or Layer(None, None, 1, rotating[0].device, attends=False, rotates=False)
        # Any layer's kind can be looked up in `rope`, whether or not it rotates.
        kind_of_rope = layer.kind if layer.rotates else rotating[0].kind
        layers.append(replace(layer, kind=kind_of_rope, window=real_window(layer.window, config)))

    heads = [Heads(layer.heads, layer.key_heads, layer.width, len(layer.rotating)) for layer in layers]
    shape = Shape.of(config, heads, [layer.window for layer in layers], calls[0].v.dtype.itemsize)
    shape = replace(shape, state_bytes=sum(mixer.state_bytes for mixer in mixers))
    corrected = {
        "longrope": rope.switch is not None,
        "window": any(layer.window != layers[number].window for number, layer in found.items()),
    }
    corrections = tuple(name for name, applies in corrected.items() if applies)
    return Architecture(
        shape, tuple(layers), rope.rotary, rope, rope.varies, rope.switch, mixers, corrections
    )


def _attention(config: Any, call: _Call, kind: str | None) -> Layer:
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
    scale, softcap = float(options.get("scaling") or width**-0.5), options.get("softcap") or None
    layer = Layer(kind, window or None, scale, call.q.device, heads, call.k.shape[1], width, softcap=softcap)
    sinks = options.get("s_aux")
    return layer if sinks is None else replace(layer, sinks=sinks.detach().reshape(heads))


def _rotation(
    config: Any, layer: Layer, rope: PretrainedRope, passes: dict[int, tuple[_Call, _Call]]
) -> Layer:
    """`layer` with the RoPE layout that reproduces the stock model's queries and keys in every probe."""
    shortest = min(passes)
    raw, stock = passes[shortest]
    ways = [replace(layer, rotates=False)]
    if rope.covers(layer.kind) and 2 * len(rope(layer.kind, shortest).theta) <= layer.width:
        ways = [layer, replace(layer, interleaved=True), *ways]
    layer = min(ways, key=lambda way: _error(way, rope, shortest, raw, stock))
    for length, calls in passes.items():
        # NaN passes here, and is named for what it is by the comparison of logits.
        if _error(layer, rope, length, *calls) > (0.03 if is_rounded(raw.v.dtype) else 1e-4):
            how = f"by another rule at {length:,} tokens" if length > shortest else "in an unknown way"
            raise unsupported(config, f"layer {raw.layer} rotates its queries and keys {how}")
    if not layer.rotates:
        return layer
    rotates = rope(layer.kind, shortest).theta > 0
    rotates = paired(rotates, rotates, layer.interleaved)
    return replace(layer, rotating=tuple(rotates.nonzero().flatten().tolist()))


def _error(layer: Layer, rope: PretrainedRope, length: int, raw: _Call, stock: _Call) -> float:
    """How far the stock queries or keys are from those that `layer` would give, as a share of their size."""
    ours = [raw.q.float(), raw.k.float()]
    if layer.rotates:
        positions = _probe_positions(length).to(layer.device)
        ours = list(map(Rotation.at(rope(layer.kind, length), positions, layer.interleaved), ours))
    return max(patch.distance(x, wanted) for x, wanted in zip(ours, (stock.q, stock.k), strict=True))


def _find_mixers(model: Any, attention: list[nn.Module]) -> tuple[Mixer, ...]:
    """The innermost modules that belong to a layer and take a cache, and are not or in its attention."""
    parts = patch.decoder_of(model).modules()
    takers = {module: name for module in parts if (name := _cache_argument(module))}
    kinds = layer_kinds(model.config.get_text_config())
    others = {part for module in attention for part in module.modules()}
    others |= {module for module in takers if kinds[module.layer_idx] in TOKENWISE}  # type: ignore[index]
    others |= {module for module in takers if any(part in takers for part in list(module.modules())[1:])}
    if not (modules := [module for module in takers if module not in others]):
        return ()
    mixers, seen = [], {}

    def note(module: nn.Module, forward: Forward, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        seen[module] = hidden_states, forward(hidden_states, *args, **kwargs)
        return seen[module][1]

    with ExitStack() as stack:
        for module in modules:
            stack.enter_context(override(module, "forward", partial(note, module, module.forward)))
        _record(model, torch.arange(_PROBE_LENGTH))
    tolerance = 0.1 if is_rounded(model.dtype) or is_quantised(model) else 1e-3
    for module, (hidden, stock) in seen.items():
        reason = f"layer {module.layer_idx} has a state that cannot be carried from one pass to the next"
        with refusing(model.config, reason), patch.evaluating(model):
            mixers.append(mixer := Mixer(module, takers[module], hidden, model.config))
            state, outputs = [tensor.clone() for tensor in mixer.blank], []
            for piece in hidden.tensor_split([3, 5, 6, 9, 10], 1):
                output, state = mixer.advance(module.forward, piece, state)
                outputs.append(output)
            if patch.distance(torch.cat(outputs, 1), stock) > tolerance:
                raise unsupported(model.config, reason)
    return tuple(mixers)


def _cache_argument(module: nn.Module) -> str | None:
    if not isinstance(getattr(module, "layer_idx", None), int):
        return None
    parameters = inspect.signature(type(module).forward).parameters
    return next((name for name in _CACHE_ARGUMENTS if name in parameters), None)


def _record(model: Any, positions: Tensor, rotary: nn.Module | None = None) -> list[_Call]:
    """Each attention call of a pass, unrotated if `rotary` is given. No output depends on Q or K."""
    calls = []

    def record(layer: int, q: Tensor, k: Tensor, v: Tensor, options: dict[str, Any]) -> Tensor:
        calls.append(_Call(layer, q, k, v, options))
        return v.repeat_interleave(q.shape[1] // v.shape[1], 1)

    ids = probe_tokens(model, len(positions))
    with patch.patched(model, rotary, masks=True), patch.attending(record):
        # If `logits_to_keep` is a count, a model may drop the other tokens before its last layers.
        model(input_ids=ids, position_ids=positions.to(ids.device)[None], use_cache=False, logits_to_keep=[0])
    return calls


def probe_tokens(model: Any, length: int) -> Tensor:
    """[1, length] ordinary token ids, on the model's first device."""
    vocabulary = model.config.get_text_config().vocab_size
    ids = vocabulary // 8 + torch.arange(length) * 37 % (vocabulary // 2)
    return ids.unsqueeze(0).to(patch.input_device(model))


def _probe_positions(length: int) -> Tensor:
    """A few positions that stand for `length` tokens: the first ones, then steps to the last."""
    start = torch.arange(_PROBE_LENGTH // 2)
    return torch.cat((start, (start + 1) * length // len(start) - 1)).clamp(0, length - 1)


def is_quantised(model: Any) -> bool:
    """Some schemes round the activations too, more coarsely than half precision does."""
    wrapped = any(type(parameter.data) is not Tensor for parameter in model.parameters())
    return wrapped or getattr(model.config, "quantization_config", None) is not None
