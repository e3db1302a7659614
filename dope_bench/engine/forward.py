"""One forward pass of the stock model over the KV cache, with the engine doing its attention.

Prefill, decoding and `apply` differ only in the spans that they put into a step.
"""

import copy
import itertools
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dope_bench.engine import cuda
from dope_bench.engine.architecture import Mixer, describe
from dope_bench.engine.attention import TorchAttention
from dope_bench.engine.device import sample_tensors, send
from dope_bench.engine.encoding import AttentionSpec, Encoder, Encoding, HeadGroup, HeadGroupId, Memo, Target
from dope_bench.engine.graphs import Graphs, can_capture
from dope_bench.engine.patch import (
    Forward,
    attending,
    decoder_of,
    input_device,
    is_identity,
    is_stock,
    patched,
)
from dope_bench.engine.pool import Pool, SlotAllocator, SlotMapping, ranges
from dope_bench.engine.requests import Span
from dope_bench.errors import DopeError
from dope_bench.methods.method import Method
from dope_bench.patching import override

Observer = Callable[[int, Tensor, Tensor, Encoder], None]
"""Sees (layer, unrotated queries [N, H, d], unrotated keys [N, G, d], the pass's encoder)."""
Plan = TorchAttention | cuda.TritonAttention

_ROTATE = "apply_rotary_pos_emb"


class Step:
    """One pass: the tokens of `spans`, whose ids are `tokens`. `slots` may replace the pool's own layout."""

    def __init__(
        self,
        encoding: Encoding,
        pool: Pool,
        spans: Sequence[Span],
        tokens: Any = (),
        slots: Mapping[int | None, SlotAllocator] | None = None,
    ) -> None:
        self.pool, self.spans, self._slots = pool, spans, slots or pool.slots
        self.tokens = np.asarray(tokens, np.int64)
        self._positions = ranges(*np.array([(span.start, span.stop - span.start) for span in spans]).T)
        self.encoder = Encoder(encoding, torch.from_numpy(self._positions))
        self._capacities: dict[AttentionSpec, cuda.Capacity] | None = None
        self._mappings, self._sent = Memo(), Memo()
        self.plans: dict[tuple[AttentionSpec, bool], Plan] = {}

    def store(self, layer: int, q: Tensor, k: Tensor, v: Tensor) -> list[HeadGroup]:
        """Encode a layer's queries and keys, put the keys and values into the pool, and give its groups."""
        return self.encoder.head_groups(layer, q, k, v, self._target)

    def attend(self, groups: list[HeadGroup], rows: Sequence[int] | None = None) -> Tensor:
        """[N, H, d]. If `rows` is given, other rows hold anything."""
        output = self._plan(groups[0].spec, rows)(groups[0])
        for rewritten in groups[1:]:
            own = self._plan(rewritten.spec, rows)(rewritten)
            output.index_copy_(1, rewritten.heads, own)  # type: ignore[arg-type]
        return output

    def sent(self, what: Any, device: torch.device) -> Tensor:
        """The "tokens", or for a window the slots that their keys go to."""
        return self._sent.of(
            (what, device),
            lambda: send(self.tokens if what == "tokens" else self._mapping(what).slots, device),
        )

    def pad(self, size: int, like: "Step | None") -> None:
        """For a CUDA graph, before any use: add idle tokens, and give the tables `like`'s capacity."""
        padding = np.zeros(size - len(self.tokens), np.int64)
        self.tokens, self._positions = np.append(self.tokens, padding), np.append(self._positions, padding)
        self.encoder.positions = torch.from_numpy(self._positions)
        plans = like.plans.items() if like else ()
        self._capacities = {
            spec: plan.capacity for (spec, _), plan in plans if isinstance(plan, cuda.TritonAttention)
        }

    def inputs(self, like: "Step") -> list[Tensor]:
        """What a pass such as `like`, which has run, sends to the device, apart from the tokens."""
        sent = [self.sent(*key) for key in like._sent if key[0] != "tokens"]
        sent += [self.encoder.sent(*key) for key in like.encoder.inputs]
        plans = (self._plan(spec) for spec, _ in like.plans)
        return sent + [plan.sent for plan in plans if isinstance(plan, cuda.TritonAttention)]

    def following(self) -> "Step | None":
        """If each row decodes one token, the step in which all go on with another."""
        length = self.encoder.method.target_length
        if not all(branch.stop <= start == stop - 1 < length - 1 for branch, start, stop, _ in self.spans):
            return None
        spans = [Span(branch, stop, stop + 1, first) for branch, _, stop, first in self.spans]
        return Step(self.encoder.encoding, self.pool, spans, [0] * len(spans))

    def _target(self, group: HeadGroupId, window: int | None, copies: int, v: Tensor) -> Target:
        return self.pool.of(group, self._slots[window], copies, v), self.sent(window, v.device)

    def _mapping(self, window: int | None) -> SlotMapping:
        return self._mappings.of(
            window, lambda: SlotMapping(self.spans, self._positions, self._slots[window])
        )

    def _plan(self, spec: AttentionSpec, rows: Sequence[int] | None = None) -> Plan:
        if (key := (spec, rows is None)) not in self.plans:
            table = self._mapping(spec.window).table(spec.regions, rows)
            capacity = None if self._capacities is None else self._capacities.get(spec, cuda.LEAST_CAPACITY)
            self.plans[key] = cuda.plan(table, spec, capacity) or TorchAttention(table, spec)
        return self.plans[key]


class _Stored(Exception):  # noqa: N818 (it ends a pass early; nothing went wrong)
    pass


class Runner:
    """Runs steps through a model."""

    def __init__(self, model: Any, autocast: torch.dtype | None = None) -> None:
        self.model, self.autocast, self.architecture = model, autocast, describe(model)
        layers = self.architecture.layers
        lists = (part for part in decoder_of(model).children() if isinstance(part, nn.ModuleList))
        self.blocks: list[nn.Module] = next((list(part) for part in lists if len(part) == len(layers)), [])
        self._last_mlp: nn.Module | None = getattr(self.blocks[-1], "mlp", None) if self.blocks else None
        self._mixing = sum(layer.attends for layer in layers) + len(self.architecture.mixers)
        """The number of layers in which tokens exchange information: by attention, or through a state."""
        self._keys_only, self._graph_refusals = False, list[str]()
        self.shortcuts = Shortcuts(model, self.architecture.rotary)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Passes run inside this block. Outside it the model is as it was found."""
        with patched(self.model, self.architecture.rotary), self.shortcuts.taken(self.autocast is None):
            yield

    def encoding(self, method: Method, long: bool | None = None) -> Encoding:
        """Under `longrope`, `long` picks the checkpoint's frequencies. By default the target length does."""
        switch = self.architecture.switch
        length = method.target_length if switch is None or long is None else switch + long
        return Encoding(self.architecture, method, length, cuda.encode)

    def graphs(self, method: Method) -> Graphs:
        """For one pool. They capture nothing if a pass needs Python for more than its launches."""
        device = input_device(self.model)
        unfit = self._graph_refusals or self.architecture.stateful or method.rewrites_by_region
        capturing = not unfit and can_capture(self.model, device)
        return Graphs(device if capturing else None, self.model, self._graph_refusals)

    @contextmanager
    def keys_only(self) -> Iterator[None]:
        """A layer that runs inside this block only caches its keys and values, and then stops."""
        with override(self, "_keys_only", True), suppress(_Stored):
            yield

    def forward(self, step: Step, rows: list[int] | None = None, observer: Observer | None = None) -> Any:
        """The logits [rows, vocabulary] of the sorted `rows`, or else of all. Nothing waits for the device.

        With `rows=[]` the pass only fills the cache, and stops once the last layer has stored its keys.
        """
        mixed, device = itertools.count(1), input_device(self.model)

        def attention(layer: int, q: Tensor, k: Tensor, v: Tensor, options: dict[str, Any]) -> Tensor:
            if observer is not None:
                observer(layer, q, k, step.encoder)
            groups, last = step.store(layer, q, k, v), next(mixed) == self._mixing
            if self._keys_only or (last and rows == []):
                raise _Stored
            return step.attend(groups, rows if last else None)

        def mix(mixer: Mixer, forward: Forward, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Tensor:
            next(mixed)
            return step.pool.states.mix(mixer, forward, hidden_states, step.spans)

        with suppress(_Stored), attending(attention), ExitStack() as stack:
            stack.enter_context(torch.autocast(device.type, self.autocast, self.autocast is not None))
            if rows and (mlp := self._last_mlp) is not None:
                stack.enter_context(override(mlp, "forward", partial(_only_on, rows, mlp.forward)))
            for mixer in self.architecture.mixers:
                stack.enter_context(
                    override(mixer.module, "forward", partial(mix, mixer, mixer.module.forward))
                )
            return self.model(
                input_ids=step.sent("tokens", device).unsqueeze(0),
                position_ids=step.encoder.sent("positions", device).unsqueeze(0),
                use_cache=False,
                # Not a tensor: accelerate would move that to the first device, and the head is on the last.
                logits_to_keep=0 if rows is None else rows or [0],
            ).logits[0]

    def read(self, method: Method | None, values: Tensor, logits: Tensor) -> list[Any]:
        """`values` [n], which come from `logits`, on the host. The same wait shows that those are finite."""
        finite = torch.stack(logits.aminmax()).isfinite().all()
        *found, is_finite = torch.cat((values, finite[None].to(values))).tolist()
        if not is_finite:
            raise DopeError(
                f"The model gave non-finite logits (NaN or infinity) "
                f"{f'under {method.key()}' if method else 'as loaded'}, so no score would mean anything. "
                + self.overflow_advice(method)
            )
        return found

    def overflow_advice(self, method: Method | None = None) -> str:
        """The likely causes of NaN or infinity, and what to do about them."""
        advice = [
            f"Check the size of what {plugin} returns." for plugin in (method.plugins if method else ())
        ]
        if (self.autocast or self.model.dtype) == torch.float16:
            advice.append("float16 overflows easily: try dtype=bfloat16 or dtype=float32.")
        return " ".join(advice) or "Check the weights, and the method's arguments."


def _only_on(rows: list[int], forward: Forward, hidden: Tensor, *args: Any, **kwargs: Any) -> Any:
    """Run a token-wise module on `rows` alone, and leave the other rows zero."""
    if args or kwargs or hidden.dim() != 3:
        return forward(hidden, *args, **kwargs)
    wanted = send(rows, hidden.device)
    result = forward(hidden[:, wanted])
    some, *routing = result if isinstance(result, tuple) else (result,)
    whole = some.new_zeros(1, hidden.shape[1], some.shape[2])
    whole[:, wanted.to(some.device)] = some
    return (whole, *routing) if isinstance(result, tuple) else whole


class Shortcuts:
    """Skips a model's own rotation, which does nothing here, and fuses plain RMS norms and SwiGLU gates.

    Each shortcut is taken only if it reproduces the model's function on a sample.
    """

    def __init__(self, model: nn.Module, rotary: nn.Module) -> None:
        self._home = type(rotary).__module__
        self._rotated = _left_unchanged(getattr(sys.modules.get(self._home), _ROTATE, None))
        ways: list[tuple[Forward, Any]] = [(_norm, _is_plain_norm), (_mlp, _is_plain_mlp)]
        self._forwards = {module: way for way, suits in ways for module in model.modules() if suits(module)}

    @contextmanager
    def taken(self, modules: bool = True) -> Iterator[None]:
        """Only where no gradient is wanted."""
        with ExitStack() as stack:
            if self._rotated:
                rotate = partial(_rotate, getattr(home := sys.modules[self._home], _ROTATE), self._rotated)
                stack.enter_context(override(home, _ROTATE, rotate))
            for module in filter(is_stock, self._forwards if modules else ()):
                stack.enter_context(override(module, "forward", partial(self._forwards[module], module)))
            yield


def _rotate(stock: Forward, count: int, /, *args: Any, **kwargs: Any) -> Any:
    """Every model of the family comes here. Only one that the engine is running gets the shortcut."""
    if len(args) < count + 2 or not is_identity(args[count + 1]):
        return stock(*args, **kwargs)
    return args[:count] if count > 1 else args[0]


def _left_unchanged(rotate: Any) -> int:
    """How many tensors `rotate` takes before cos and sin, if cos = 1 and sin = 0 give those back; else 0."""
    for count, width in ((2, 8), (2, 4), (1, 8), (1, 4)):
        given = sample_tensors(torch.device("cpu"), torch.float32, *[(1, 3, 3, 8)] * count)
        with suppress(Exception):  # A function of another form may raise anything.
            got = rotate(*given, torch.ones(1, 3, width), torch.zeros(1, 3, width))
            return count * torch.equal(torch.stack(got if count > 1 else [got]), torch.stack(given))
    return 0


def _norm(norm: Any, x: Tensor, *args: Any, **kwargs: Any) -> Any:
    weight = norm.weight
    if args or kwargs or x.dtype != weight.dtype:
        return type(norm).forward(norm, x, *args, **kwargs)
    return cuda.norm(x, weight, norm.variance_epsilon)


def _is_plain_norm(module: Any) -> bool:
    weight = getattr(module, "weight", None)
    if not (hasattr(module, "variance_epsilon") and type(weight) is nn.Parameter and weight.dim() == 1):
        return False
    x, weight = sample_tensors(torch.device("cpu"), torch.float32, (1, 2, len(weight)), (len(weight),))
    with suppress(Exception), override(module, "weight", weight), torch.no_grad():
        x[0, 0] *= module.variance_epsilon**0.5  # So small that it matters where epsilon is added.
        return torch.allclose(type(module).forward(module, x), _norm(module, x), rtol=1e-5, atol=0)
    return False


def _mlp(mlp: Any, x: Tensor, *args: Any, **kwargs: Any) -> Any:
    if args or kwargs or mlp.act_fn._forward_hooks or mlp.gate_proj._forward_hooks:
        return type(mlp).forward(mlp, x, *args, **kwargs)
    return mlp.down_proj(cuda.gate(mlp.gate_proj(x), mlp.up_proj(x)))


def _is_plain_mlp(module: Any) -> bool:
    """Tried with stand-ins for its projections, on values large enough to show any clamp."""
    if set(module._modules) != {"gate_proj", "up_proj", "down_proj", "act_fn"}:
        return False
    trial, x = copy.copy(module), torch.linspace(-12, 12, 64).sinh().view(1, 2, 32)
    parts = {"gate_proj": nn.LeakyReLU(0.5), "up_proj": nn.LeakyReLU(3), "down_proj": nn.Softshrink(1)}
    trial._modules = module._modules | parts
    with suppress(Exception), torch.no_grad():
        return torch.allclose(type(module).forward(trial, x), _mlp(trial, x), rtol=1e-5, atol=0)
    return False
