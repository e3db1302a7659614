"""The keys of a padded batch, and the attention of one forward pass over it."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dope_bench._engine.attention.encoding import Encoding, Memo
from dope_bench._engine.attention.pool import Indices, Pool, Slots
from dope_bench._engine.memory import send
from dope_bench._engine.passes.step import Step
from dope_bench._engine.schedule import Limits
from dope_bench._engine.tree import Branch, Span, pack
from dope_bench._errors import DopeError

_SPARE = 256
"""Slots past each row's end, so that few passes copy. A sliding layer keeps as many behind its window."""


class Batch:
    """A pool with one branch for each row, stored by position, so that padding leaves no gaps."""

    def __init__(self, rows: int, windows: set[int | None]) -> None:
        self.rows = list(map(_row, range(rows)))
        self.pool = Pool({window: self._laid_out([0] * rows, [0] * rows) for window in windows})

    def reserve(self, before: Indices, after: Indices) -> dict[int | None, Slots]:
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
                during[window] = self.pool.slots[window] = self._laid_out(old, ends)
                if (new - old).max() > _SPARE:
                    self.pool.slots[window] = self._laid_out(new, ends)
        return during

    def select(self, rows: Sequence[int]) -> None:
        """Keep these rows, in this order. One may be named many times."""
        sources = {_row(row): self.rows[old] for row, old in enumerate(rows)}
        self.rows, moved = list(sources), Memo()

        def selected(slots: Slots) -> Slots:
            starts, stops = np.array([slots.held[source][0][:2] for source in sources.values()]).T
            return moved.of(slots, lambda: self._laid_out(starts, stops - _SPARE))

        with torch.inference_mode():
            for lane, (_, slots) in self.pool.lanes.items():
                self.pool.move(lane, selected(slots), sources)
        self.pool.slots = {window: selected(slots) for window, slots in self.pool.slots.items()}

    def spans(self, before: Indices, after: Indices) -> list[Span]:
        return list(map(Span, self.rows, before.tolist(), after.tolist()))

    def _laid_out(self, starts: Any, stops: Any) -> Slots:
        wanted = {
            row: [(int(a), int(b) + _SPARE)] for row, a, b in zip(self.rows, starts, stops, strict=True)
        }
        slots = Slots(sum(stop - start for [(start, stop)] in wanted.values()))
        slots.arrange(wanted)
        return slots


def _row(number: int) -> Branch:
    """It shares nothing, and its tokens are the caller's to keep."""
    return Branch(number, np.empty(0, np.int32), 0, None)


class BatchPass:
    """The `Attention` for new tokens, of which `real` [B, n] are not padding, after `before` [B] real ones.

    The real tokens are encoded and read a chunk at a time, which bounds the memory. Padding gets zeros.
    Each row has its own of `encodings`. Unless `keep`, each layer's keys are dropped as it ends.
    """

    def __init__(
        self, encodings: list[Encoding], batch: Batch, keep: bool, real: Tensor, before: Indices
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
        output, first, lanes = v.new_zeros(q.shape), 0, []
        real = None if self._real is None else self._sent.of(q.device, lambda: send(self._real, q.device))
        # Always in this mode, or a cache that was filled in it could not be added to outside it.
        with torch.inference_mode():
            for step in self._steps:
                some = slice(first, first := first + step.spans[-1].last)
                tokens = some if real is None else real[some]
                lanes = step.lanes(layer, q[tokens], k[tokens], v[tokens])
                output[tokens] = step.attend(lanes)
            for lane in lanes:
                if self._keep:
                    self._pool.move(lane.id, self._pool.slots[lane.form.window])
                else:
                    del self._pool.lanes[lane.id]
        tracked = torch.is_grad_enabled() and any(x.requires_grad for x in (q, k, v))
        return _NoGradient.apply(output, q, k, v) if tracked else output


class _NoGradient(torch.autograd.Function):
    """Passes attention's output on, and refuses a backward pass, which would leave attention out unseen."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, *inputs: Tensor) -> Tensor:
        return output.view_as(output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise DopeError(
            "A model under dope_bench.apply cannot be trained: its attention has no gradient. "
            "Call remove() on the handle first."
        )
