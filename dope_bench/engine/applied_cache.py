"""The KV cache under `apply`: a padded batch's keys in the engine's pool, inside transformers' cache."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from transformers.cache_utils import DynamicCache, DynamicLayer, LinearAttentionCacheLayerMixin
from transformers.utils import ModelOutput

from dope_bench.engine.device import send
from dope_bench.engine.encoding import Encoding, Memo
from dope_bench.engine.forward import Runner, Step
from dope_bench.engine.pool import Indices, Pool, SlotAllocator
from dope_bench.engine.requests import Branch, Span, pack
from dope_bench.engine.scheduler import Limits
from dope_bench.errors import DopeError

CACHE_NAMES = ("cache", "past_key_values")
"""What transformers calls the argument, now and before."""
_SPARE = 256
"""Slots past each row's end, so that few passes copy. A sliding layer keeps as many behind its window."""
_FEW_TOKENS = 16
_GRAPH_ARGUMENTS = {*CACHE_NAMES, "input_ids", "attention_mask", "position_ids", "cache_position"}
_GRAPH_ARGUMENTS |= {"use_cache", "return_dict", "logits_to_keep"}


def refusal(what: str, advice: str) -> DopeError:
    return DopeError(f"A model under dope_bench.apply cannot {what}. {advice}")


def lengths_of(real: Tensor) -> Indices:
    """[B]. This runs for each token of a reply, and numpy counts a long row far faster than torch."""
    return np.array([np.count_nonzero(row) for row in real.numpy()])


class PaddedBatch:
    """A pool with one branch for each row, stored by position, so that padding leaves no gaps."""

    def __init__(self, rows: int, windows: set[int | None]) -> None:
        self.rows = list(map(Branch, range(rows)))
        self.pool = Pool({window: self._allocated([0] * rows, [0] * rows) for window in windows})

    def reserve(self, before: Indices, after: Indices) -> dict[int | None, SlotAllocator]:
        """Make room for the rows to grow between these lengths. Returns the layouts for that pass.

        After a long pass, a sliding layer moves on to the pool's own, without the keys behind its window.
        """
        during = dict(self.pool.slots)
        for window, slots in self.pool.slots.items():
            starts, stops = np.array([slots.held[row][0][:2] for row in self.rows]).T
            if window and (np.maximum(before - window + 1, 0) < starts).any():
                raise DopeError(
                    f"This cache was cut back by more than {_SPARE} tokens, and its sliding-window layers no "
                    "longer hold those keys. Start a new cache, or keep a copy.deepcopy of the shorter one."
                )
            if (after > stops).any():
                old, new = (
                    np.maximum(starts, n - window - _SPARE) if window else starts for n in (before, after)
                )
                ends = after + (0 if window else after // 64)
                during[window] = self.pool.slots[window] = self._allocated(old, ends)
                if (new - old).max() > _SPARE:
                    self.pool.slots[window] = self._allocated(new, ends)
        return during

    def select(self, rows: Sequence[int]) -> None:
        """Keep these rows, in this order. One may be named many times."""
        sources = {Branch(row): self.rows[old] for row, old in enumerate(rows)}
        self.rows, moved = list(sources), Memo()

        def selected(slots: SlotAllocator) -> SlotAllocator:
            starts, stops = np.array([slots.held[source][0][:2] for source in sources.values()]).T
            return moved.of(slots, lambda: self._allocated(starts, stops - _SPARE))

        with torch.inference_mode():
            for group, (_, slots) in self.pool.tensors.items():
                self.pool.move(group, selected(slots), sources)
        self.pool.slots = {window: selected(slots) for window, slots in self.pool.slots.items()}

    def spans(self, before: Indices, after: Indices) -> list[Span]:
        return list(map(Span, self.rows, before.tolist(), after.tolist()))

    def _allocated(self, starts: Any, stops: Any) -> SlotAllocator:
        rows = zip(self.rows, starts, stops, strict=True)
        wanted = {row: [(int(start), int(stop) + _SPARE)] for row, start, stop in rows}
        slots = SlotAllocator(sum(stop - start for [(start, stop)] in wanted.values()))
        slots.allocate(wanted)
        return slots


class BatchAttention:
    """The `Attention` for new tokens, of which `real` [B, n] are not padding, after `before` [B] real ones.

    The real tokens are encoded and read a chunk at a time, which bounds the memory. Padding gets zeros.
    Each row has its own of `encodings`. Unless `keep`, each layer's keys are dropped as it ends.
    """

    def __init__(
        self, encodings: list[Encoding], batch: PaddedBatch, keep: bool, real: Tensor, before: Indices
    ) -> None:
        after = before + real.sum(1).numpy()
        self._pool, self._slots, self._keep = batch.pool, batch.reserve(before, after), keep
        self._rows, self._steps = len(real), list[Step]()
        for encoding, spans in groupby(batch.spans(before, after), lambda span: encodings[span.branch.index]):
            chunks = pack(spans, Limits.prefill_chunk)
            self._steps += (Step(encoding, batch.pool, chunk, slots=self._slots) for chunk in chunks)
        self._real, self._sent = None if real.all() else real.flatten().nonzero()[:, 0], Memo()
        self.layers_seen = 0

    def __call__(self, layer: int, q: Tensor, k: Tensor, v: Tensor, options: dict[str, Any]) -> Tensor:
        self.layers_seen += 1
        if len(q) == len(k):
            return self._attend(layer, q, k, v)
        # Under `logits_to_keep`, Gemma 4 gives its last layers only the last queries of each row.
        dropped = (len(k) - len(q)) // self._rows
        whole = pad(q.unflatten(0, (self._rows, -1)), (0, 0, 0, 0, dropped, 0))
        return self._attend(layer, whole.flatten(0, 1), k, v).view(whole.shape)[:, dropped:].flatten(0, 1)

    def _attend(self, layer: int, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        output, first, groups = v.new_zeros(q.shape), 0, []
        real = None if self._real is None else self._sent.of(q.device, lambda: send(self._real, q.device))
        # Always in this mode, or a cache that was filled in it could not be added to outside it.
        with torch.inference_mode():
            for step in self._steps:
                some = slice(first, first := first + step.spans[-1].last)
                tokens = some if real is None else real[some]
                groups = step.store(layer, q[tokens], k[tokens], v[tokens])
                output[tokens] = step.attend(groups)
            for group in groups:
                if self._keep:
                    self._pool.move(group.id, self._pool.slots[group.spec.window])
                else:
                    del self._pool.tensors[group.id]
        tracked = torch.is_grad_enabled() and any(x.requires_grad for x in (q, k, v))
        return _NoGradient.apply(output, q, k, v) if tracked else output


class _NoGradient(torch.autograd.Function):
    """Passes attention's output on, and refuses a backward pass, which would leave attention out unseen."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, *inputs: Tensor) -> Tensor:
        return output.view_as(output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise refusal("be trained: its attention has no gradient", "Call remove() on the handle first.")


class _Unreadable:
    """Stands for a layer's keys and values. With None there, a copy by layers would be empty, and be used."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise DopeError(
            "A cache that was filled under dope_bench.apply holds its keys in a layout of its own, so it "
            "cannot be read or rebuilt layer by layer. Copy it with copy.deepcopy."
        )


class MethodCache(DynamicCache):
    """A `DynamicCache` whose attention layers stay empty. Layers with a state use theirs as they always do.

    The model hands `update` unrotated keys and gets them back, so that attention sees only the new tokens.
    It then rotates them as the method says, and stores them in `batch`.
    """

    method: str
    """The key of the method that rotated the keys."""
    batch: PaddedBatch | None
    in_pass: bool
    _columns: DynamicLayer
    """On the CPU, [B, 1, columns, 1]: whether each token is real, and its id. transformers crops it."""

    @classmethod
    def adopt(cls, cache: Any, method: str, layers: int) -> Self:
        """Make an empty `DynamicCache` one of these.

        Its class has to change in place: `generate` and other callers keep using the object that they passed.
        """
        if type(cache) not in (DynamicCache, cls) or cache.offloading:
            kind = "an offloaded cache" if type(cache) is DynamicCache else f"a {type(cache).__name__}"
            raise refusal(
                f"use {kind}, since its method stores keys in its own way",
                "Pass a plain DynamicCache or none, and leave cache_implementation unset.",
            )
        if not cache.get_seq_length():
            cache.__class__ = cls
            vars(cache).update(method=method, batch=None, in_pass=False, _columns=DynamicLayer())
            if not cache.layers:
                cache.layers += [DynamicLayer() for _ in range(layers)]
            cache._set_keys(_Unreadable())
        elif (filler := getattr(cache, "method", "the stock model")) != method:
            raise DopeError(f"This cache was filled under {filler}, not under {method}. Start a new one.")
        return cast(Self, cache)

    @property
    def real(self) -> Tensor:
        """[B, columns] booleans: which of the tokens so far are not padding. There must be some."""
        return cast(Tensor, self._columns.keys)[:, 0, :, 0]

    @property
    def tokens(self) -> Tensor:
        """[B, columns]: their ids, with −1 for one that came as an embedding."""
        return cast(Tensor, self._columns.values)[:, 0, :, 0]

    def record(self, real: Tensor, tokens: Tensor) -> None:
        """End a pass. `real` is for all columns, and `tokens` for the new ones."""
        if self.get_seq_length():
            tokens = torch.cat((self.tokens, tokens), 1)
        self._columns.keys, self._columns.values = real[:, None, :, None], tokens[:, None, :, None]
        self._columns.is_initialized = True

    def update(self, key_states: Tensor, value_states: Tensor, *args: Any, **kwargs: Any) -> Any:
        if not self.in_pass:
            raise DopeError(
                f"This cache was filled under {self.method}, which this model does not hold. Start a new one."
            )
        return key_states, value_states

    def get_seq_length(self, layer_idx: int = 0) -> int:
        return self._columns.get_seq_length()

    def reset(self) -> None:
        """Become a plain, empty cache again."""
        for name in ("method", "batch", "in_pass", "_columns"):
            delattr(self, name)
        self._set_keys(None)
        super().reset()
        self.__class__ = DynamicCache  # type: ignore[assignment]

    def crop(self, *args: Any, **kwargs: Any) -> None:
        """The keys stay where they are, and the next pass writes over them."""
        for layer in (*self._stateful(), self._columns):
            layer.crop(*args, **kwargs)

    def reorder_cache(self, beam_idx: Tensor) -> None:
        self._select(lambda rows: rows[beam_idx.cpu()])

    def batch_repeat_interleave(self, repeats: int) -> None:
        self._select(lambda rows: rows.repeat_interleave(repeats))

    def batch_select_indices(self, indices: Tensor) -> None:
        self._select(lambda rows: rows[torch.as_tensor(indices).cpu()])

    def _select(self, choose: Callable[[Tensor], Tensor]) -> None:
        if self.get_seq_length():
            rows = choose(torch.arange(len(self.real)))
            for layer in (*self._stateful(), self._columns):
                layer.reorder_cache(cast(torch.LongTensor, rows))
            cast(PaddedBatch, self.batch).select(rows.tolist())

    def _set_keys(self, content: Any) -> None:
        for layer in self.layers:
            if isinstance(layer, DynamicLayer):
                layer.keys = layer.values = content

    def _stateful(self) -> list[Any]:
        return [layer for layer in self.layers if isinstance(layer, LinearAttentionCacheLayerMixin)]


class GraphDecoder:
    """The decoding passes of one call to `generate`, as the engine's own CUDA graphs.

    A graph holds the weights' addresses and runs no hook, so none may outlive that call.
    """

    def __init__(self, runner: Runner, encoding: Encoding) -> None:
        self._runner, self._encoding = runner, encoding
        self._graphs, self._layout = runner.graphs(encoding.method), list[object]()
        self._output: Callable[..., Any] | None = None
        """The class of the model's output, once a pass has shown that it has only logits and a cache."""

    def run(
        self,
        eager: Callable[[], Any],
        arguments: dict[str, Any],
        cache: MethodCache,
        real: Tensor,
        tokens: Tensor,
    ) -> Any:
        """What `eager()` would give, for a call with these `arguments`. `real` is for all columns."""
        if not _is_plain(arguments, real):
            return eager()
        name = next(name for name in CACHE_NAMES if arguments.get(name) is cache)
        if (
            self._output
            and (logits := self._logits(cast(PaddedBatch, cache.batch), real, tokens)) is not None
        ):
            cache.record(real, tokens)
            return self._output(logits=logits[:, -arguments.get("logits_to_keep", 0) :], **{name: cache})
        if isinstance(output := eager(), ModelOutput) and set(output) == {"logits", name}:
            self._output = type(output)
        return output

    def _logits(self, batch: PaddedBatch, real: Tensor, tokens: Tensor) -> Tensor | None:
        """[B, n, V], or None if the model allows no graph."""
        before = (after := lengths_of(real)) - tokens.shape[1]
        if (layout := list(batch.reserve(before, after).values())) != self._layout:
            self._graphs, self._layout = self._runner.graphs(self._encoding.method), [*layout]
        if self._graphs.device is None:
            return None
        [spans] = pack(batch.spans(before, after), tokens.numel())
        step = Step(self._encoding, batch.pool, spans, tokens.flatten())
        with torch.inference_mode():
            logits = self._graphs.run(step, self._runner.forward, self._runner.active)
        return logits.clone().unflatten(0, tokens.shape)


def _is_plain(arguments: dict[str, Any], real: Tensor) -> bool:
    """Whether a call asks only for the logits of a few real tokens."""
    given = {name for name, value in arguments.items() if value is not None and value is not False}
    if "input_ids" not in given or not given <= _GRAPH_ARGUMENTS or arguments.get("return_dict") is False:
        return False
    ids = arguments["input_ids"]
    few = ids.shape[1] <= _FEW_TOKENS and real.numpy()[:, -ids.shape[1] :].all()
    modes = torch.is_grad_enabled() or torch.is_autocast_enabled(ids.device.type)
    return bool(few) and not modes and isinstance(arguments.get("logits_to_keep", 0), int)
