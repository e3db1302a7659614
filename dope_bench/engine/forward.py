"""One forward pass of the stock model over the pool, with the engine doing its attention.

Prefill, decoding and `apply` differ only in the spans that they put into a step.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dope_bench.engine.architecture import describe
from dope_bench.engine.attention import Loop
from dope_bench.engine.cuda import attention as fused
from dope_bench.engine.cuda import attention as tiles
from dope_bench.engine.cuda.graphs import Graphs, can_capture
from dope_bench.engine.decoding import Scoring
from dope_bench.engine.device import overflow_advice, send
from dope_bench.engine.encoding import Encoder, Encoding, Form, Lane, LaneId, Memo, Target
from dope_bench.engine.patch import attending, decoder_of, input_device, patched
from dope_bench.engine.pool import Pool, Reads, Slots, ranges
from dope_bench.engine.requests import Span
from dope_bench.engine.shortcuts import Shortcuts
from dope_bench.engine.state import Forward, Mixer, States
from dope_bench.errors import DopeError
from dope_bench.methods.method import Method
from dope_bench.patching import override

# One forward pass over the pool: its tokens, and the attention of each layer.


class Step:
    """The tokens of `spans`, whose ids are `tokens`. `slots` may replace the pool's own layout."""

    def __init__(
        self,
        encoding: Encoding,
        pool: Pool,
        spans: Sequence[Span],
        tokens: Any = (),
        slots: Mapping[int | None, Slots] | None = None,
    ) -> None:
        self.pool, self.spans, self._slots = pool, spans, slots or pool.slots
        self.tokens = np.asarray(tokens, np.int64)
        self._positions = ranges(*np.array([(span.start, span.stop - span.start) for span in spans]).T)
        self.encoder = Encoder(encoding, torch.from_numpy(self._positions))
        self._rooms: dict[Form, tiles.Room] | None = None
        self._reads, self._sent = Memo(), Memo()
        self.plans: dict[tuple[Form, bool], Loop | tiles.Tiles] = {}

    def pad(self, size: int, like: "Step | None") -> None:
        """Before any use: add tokens that attend to nothing, and give the tables room, as `like` has it."""
        padding = np.zeros(size - len(self.tokens), np.int64)
        self.tokens, self._positions = np.append(self.tokens, padding), np.append(self._positions, padding)
        self.encoder.positions = torch.from_numpy(self._positions)
        plans = like.plans.items() if like else ()
        self._rooms = {form: plan.room for (form, _), plan in plans if isinstance(plan, tiles.Tiles)}

    def following(self) -> "Step | None":
        """If each row decodes one token, the step in which all go on with another."""
        length = self.encoder.method.target_length
        if not all(branch.stop <= start == stop - 1 < length - 1 for branch, start, stop, _ in self.spans):
            return None
        spans = [Span(branch, stop, stop + 1, first) for branch, _, stop, first in self.spans]
        return Step(self.encoder.encoding, self.pool, spans, [0] * len(spans))

    def inputs(self, like: "Step") -> list[Tensor]:
        """What a pass such as `like`, which has run, sends to the device, apart from the tokens."""
        sent = [self.sent(*key) for key in like._sent if key[0] != "tokens"]
        sent += [self.encoder.sent(*key) for key in like.encoder.inputs]
        plans = (self._plan(form) for form, _ in like.plans)
        return sent + [plan.sent for plan in plans if isinstance(plan, tiles.Tiles)]

    @property
    def is_tiled(self) -> bool:
        """Whether `inputs` are all that tells this pass from others of its size."""
        return all(isinstance(plan, tiles.Tiles) for plan in self.plans.values())

    def sent(self, what: Any, device: torch.device) -> Tensor:
        """The "tokens", or for a window the slots that their keys go to."""
        return self._sent.of(
            (what, device), lambda: send(self.tokens if what == "tokens" else self._of(what).slots, device)
        )

    def lanes(self, layer: int, q: Tensor, k: Tensor, v: Tensor) -> list[Lane]:
        """Encode a layer's queries and keys, and put the keys and values into the pool."""
        return self.encoder.lanes(layer, q, k, v, self._target)

    def attend(self, lanes: list[Lane], rows: Sequence[int] | None = None) -> Tensor:
        """[N, H, d]. If `rows` is given, other rows hold anything."""
        output, *others = (self._plan(lane.form, rows)(lane) for lane in lanes)
        for lane, own in zip(lanes[1:], others, strict=True):
            output.index_copy_(1, lane.heads, own)  # type: ignore[arg-type]
        return output

    def _target(self, lane: LaneId, window: int | None, copies: int, v: Tensor) -> Target:
        return self.pool.of(lane, self._slots[window], copies, v), self.sent(window, v.device)

    def _of(self, window: int | None) -> Reads:
        return self._reads.of(window, lambda: Reads(self.spans, self._positions, self._slots[window]))

    def _plan(self, form: Form, rows: Sequence[int] | None = None) -> Loop | tiles.Tiles:
        if (key := (form, rows is None)) not in self.plans:
            table = self._of(form.window).table(form.regions, rows)
            room = None if self._rooms is None else self._rooms.get(form, tiles.LEAST_ROOM)
            self.plans[key] = tiles.plan(table, form, room) or Loop(table, form)
        return self.plans[key]


# One forward pass of the stock model, with the engine doing its attention.


Observer = Callable[[int, Tensor, Tensor, Encoder], None]
"""Sees (layer, unrotated queries [N, H, d], unrotated keys [N, G, d], the pass's encoder)."""


class _Stored(Exception):  # noqa: N818 (it ends a pass early; nothing went wrong)
    pass


class Runner:
    def __init__(self, model: Any, autocast: torch.dtype | None = None) -> None:
        self.model, self.autocast = model, autocast
        self.architecture = describe(model)
        layers, decoder = self.architecture.layers, decoder_of(model)
        lists = (part for part in decoder.children() if isinstance(part, nn.ModuleList))
        self.blocks: Sequence[nn.Module] = next(
            (list(part) for part in lists if len(part) == len(layers)), []
        )
        self._last_mlp: nn.Module | None = getattr(self.blocks[-1], "mlp", None) if self.blocks else None
        self.mixing_layers = sum(layer.attends for layer in layers) + len(self.architecture.mixers)
        """The number of layers in which tokens exchange information: by attention, or through a state."""
        self._storing, self.graph_refusals = False, list[str]()
        self.shortcuts = Shortcuts(model, self.architecture.rotary)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Passes run inside this block. Outside it the model is as it was found."""
        with patched(self.model, self.architecture.rotary), self.shortcuts.taken(self.autocast is None):
            yield

    @contextmanager
    def shipped_at(self, length: int) -> Iterator[None]:
        """Start from the checkpoint's frequencies for `length` tokens, whatever the method's target."""
        with override(self, "architecture", self.architecture.shipped_at(length)):
            yield

    def encoding(self, method: Method) -> Encoding:
        return Encoding(self.architecture, method, fused.encode)

    def graphs(self, method: Method) -> Graphs:
        """For one pool. They capture nothing if a pass needs Python for more than its launches."""
        device = input_device(self.model)
        unfit = self.graph_refusals or self.architecture.stateful or method.rewrites_by_region
        return Graphs(
            device if not unfit and can_capture(self.model, device) else None, self.model, self.graph_refusals
        )

    def fill(self, step: Step, states: States, observer: Observer | None = None) -> None:
        """Cache a step's keys, values and states. With no logits to give, the pass stops early."""
        with suppress(_Stored):
            self._forward(step, states, _stop, [0], observer)

    @contextmanager
    def keys_only(self) -> Iterator[None]:
        """A layer that runs inside this block only caches its keys and values, and then stops."""
        with override(self, "_storing", True), suppress(_Stored):
            yield

    def logits(self, step: Step, states: States, rows: list[int] | None = None) -> Tensor:
        """[rows, vocabulary], for the sorted `rows` or else for all. Nothing here waits for the device."""
        with ExitStack() as stack:
            if rows is not None and self._last_mlp is not None:
                stack.enter_context(
                    override(self._last_mlp, "forward", _only_on(rows, self._last_mlp.forward))
                )
            # Not a tensor: accelerate would move that to the first device, and the head is on the last.
            return self._forward(step, states, partial(step.attend, rows=rows), rows or 0)[0]

    def read(self, method: Method | None, values: Tensor, logits: Tensor) -> list[Any]:
        """`values` [n], which come from `logits`, on the host. The same wait shows that those are finite."""
        finite = torch.stack(logits.aminmax()).isfinite().all()
        *found, is_finite = torch.cat((values, finite[None].to(values))).tolist()
        if not is_finite:
            raise DopeError(
                f"The model gave non-finite logits (NaN or infinity) "
                f"{f'under {method.key()}' if method else 'as loaded'}, so no score would mean anything. "
                + self._overflow_advice(method)
            )
        return found

    def _overflow_advice(self, method: Method | None = None) -> str:
        return overflow_advice(self.autocast or self.model.dtype, method)

    def _forward(
        self,
        step: Step,
        states: States,
        attend_last: Callable[[list[Lane]], Tensor],
        keep: int | list[int],
        observer: Observer | None = None,
    ) -> Tensor:
        """Run the model. The last layer that mixes tokens attends by `attend_last`, which may skip rows."""
        mixed = count(1)

        def attention(layer: int, q: Tensor, k: Tensor, v: Tensor, options: dict[str, Any]) -> Tensor:
            if observer is not None:
                observer(layer, q, k, step.encoder)
            lanes = step.lanes(layer, q, k, v)
            if next(mixed) == self.mixing_layers:
                return attend_last(lanes)
            return _stop(lanes) if self._storing else step.attend(lanes)

        def mix(mixer: Mixer, forward: Forward, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Tensor:
            next(mixed)
            return states.mix(mixer, forward, hidden_states, step.spans)

        device = input_device(self.model)
        with ExitStack() as stack:
            stack.enter_context(attending(attention))
            stack.enter_context(torch.autocast(device.type, self.autocast, self.autocast is not None))
            for mixer in self.architecture.mixers:
                stack.enter_context(
                    override(mixer.module, "forward", partial(mix, mixer, mixer.module.forward))
                )
            return self.model(
                input_ids=step.sent("tokens", device).unsqueeze(0),
                position_ids=step.encoder.sent("positions", device).unsqueeze(0),
                use_cache=False,
                logits_to_keep=keep,
            ).logits


def _stop(lanes: list[Lane]) -> Tensor:
    raise _Stored


def _only_on(rows: list[int], forward: Callable[..., Any]) -> Callable[..., Any]:
    """Run a token-wise module on `rows` alone, and leave the other rows zero."""

    def narrowed(hidden: Tensor, *args: Any, **kwargs: Any) -> Any:
        if args or kwargs or hidden.dim() != 3:
            return forward(hidden, *args, **kwargs)
        wanted = send(rows, hidden.device)
        result = forward(hidden[:, wanted])
        some, *routing = result if isinstance(result, tuple) else (result,)
        whole = some.new_zeros(1, hidden.shape[1], some.shape[2])
        whole[:, wanted.to(some.device)] = some
        return (whole, *routing) if isinstance(result, tuple) else whole

    return narrowed


# `longrope`: a checkpoint with two sets of frequencies, where a sequence's own length picks one.


Done = Callable[[int, Any], None]


def serve(
    runner: Runner,
    compute: Callable[[Method, Sequence[Any], Done], None],
    method: Method,
    requests: Sequence[Any],
    done: Done,
) -> None:
    """`compute` short requests with the short frequencies, and long ones with the long.

    A reply that grows past the switch goes on among the long, its prefix computed again, as in transformers.
    """
    switch = runner.architecture.switch
    if switch is None:
        return compute(method, requests, done)
    short, long = dict[int, Any](), dict[int, Any]()
    for index, request in enumerate(requests):
        if isinstance(request, Scoring):
            (short if len(request.tokens) - 1 <= switch else long)[index] = request
        elif (room := switch + 1 - len(request.prompt)) > len(request.begun):
            short[index] = replace(request, budget=min(request.budget, room))
        else:
            long[index] = request

    def end_short(index: int, result: Any) -> None:
        request = requests[index]
        if isinstance(request, Scoring) or len(result) == request.budget or request.finished(result):
            done(index, result)
        else:
            long[index] = replace(request, begun=tuple(result))

    def run(group: dict[int, Any], length: int, end: Done) -> None:
        if numbers := list(group):
            with runner.shipped_at(length):
                compute(method, list(group.values()), lambda at, result: end(numbers[at], result))

    run(short, switch, end_short)
    run(long, switch + 1, done)
