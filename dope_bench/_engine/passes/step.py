"""One forward pass over the pool: its tokens, and the attention of each layer.

Prefill, decoding and `apply` differ only in the spans that they put into a step.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dope_bench._engine.attention.encoding import Encoder, Encoding, Form, Lane, LaneId, Memo, Target
from dope_bench._engine.attention.pool import Pool, Slots
from dope_bench._engine.attention.portable import Loop
from dope_bench._engine.attention.table import Reads, ranges
from dope_bench._engine.cuda import tiles
from dope_bench._engine.memory import send
from dope_bench._engine.tree import Span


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
