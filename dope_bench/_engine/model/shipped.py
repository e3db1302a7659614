"""The checkpoint's own rotary embedding, and the lengths at which it changes its rule."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from dope_bench._engine.model.patch import shadowed
from dope_bench._engine.model.support import unsupported
from dope_bench._engine.model.watching import decoder_of
from dope_bench._methods.api.base import Rope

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
            with shadowed(self.rotary, "forward", self._new().to(next(self.rotary.buffers()).device).forward):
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
