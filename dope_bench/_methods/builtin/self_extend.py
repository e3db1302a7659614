"""Self-Extend (Jin et al., 2024): far tokens share a position in groups."""

import math
from dataclasses import dataclass, replace
from typing import Self

from dope_bench._errors import DopeError
from dope_bench._methods.api.arguments import argument, parse_integer, parse_length
from dope_bench._methods.api.base import Candidates, Scaling
from dope_bench._methods.api.region import Region
from dope_bench._methods.api.registry import register_method
from dope_bench._methods.builtin import sizes


@register_method("self_extend")
@dataclass(frozen=True)
class SelfExtend(Scaling):
    window: int = argument(None, parse_length)
    group_size: int = argument(None, parse_integer)

    def resolved(self, train_length: int, target_length: int) -> Self | None:
        """By default, no distance passes half the training length."""
        if target_length <= train_length and self == type(self)():
            return None
        window = self.window or max(train_length // 8, 1)
        room = train_length // 2 - window
        if self.group_size is None and room < 1:
            raise DopeError(
                f"window={window} leaves far keys no room in half the training length of {train_length}. "
                "Give a smaller window, or group_size=."
            )
        group = self.group_size or max(math.ceil((target_length - window) / room), 1)
        return replace(self, window=window, group_size=group)

    def regions(self, train_length: int, target_length: int) -> list[Region]:
        w, g = self.window, self.group_size
        return [Region(0, w), Region(w, None, query=lambda i: i // g + w - w // g, key=lambda j: j // g)]

    def candidates(self, train_length: int, target_length: int) -> Candidates:
        return {
            "group_size": sizes.groups(train_length, target_length),
            "window": sizes.windows(train_length),
        }
