"""One forward pass of the stock model, with the engine doing its attention."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import count
from typing import Any

import torch
from torch import Tensor, nn

from dope_bench._engine.attention.encoding import Encoder, Encoding, Lane
from dope_bench._engine.cuda import fused
from dope_bench._engine.cuda.graphs import Graphs, can_capture
from dope_bench._engine.memory import send
from dope_bench._engine.model.architecture import describe
from dope_bench._engine.model.patch import attending, patched, shadowed
from dope_bench._engine.model.state import Forward, Mixer, States
from dope_bench._engine.model.watching import decoder_of, input_device
from dope_bench._engine.passes.shortcuts import Shortcuts
from dope_bench._engine.passes.step import Step
from dope_bench._engine.precision import overflow_advice
from dope_bench._errors import DopeError
from dope_bench._methods.method import Method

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
        with shadowed(self, "architecture", self.architecture.shipped_at(length)):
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
        with shadowed(self, "_storing", True), suppress(_Stored):
            yield

    def logits(self, step: Step, states: States, rows: list[int] | None = None) -> Tensor:
        """[rows, vocabulary], for the sorted `rows` or else for all. Nothing here waits for the device."""
        with ExitStack() as stack:
            if rows is not None and self._last_mlp is not None:
                stack.enter_context(
                    shadowed(self._last_mlp, "forward", _only_on(rows, self._last_mlp.forward))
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
                    shadowed(mixer.module, "forward", partial(mix, mixer, mixer.module.forward))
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
