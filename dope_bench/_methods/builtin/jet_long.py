"""Jet-Long (NVIDIA, 2026): far tokens are grouped just enough to fit the training length."""

import math
from dataclasses import dataclass, replace
from typing import Self

from dope_bench._methods.api.arguments import argument, parse_integer, parse_length_or_zero
from dope_bench._methods.api.base import Candidates, Scaling
from dope_bench._methods.api.region import Region
from dope_bench._methods.api.registry import register_method
from dope_bench._methods.builtin import sizes


@register_method("jet_long")
@dataclass(frozen=True)
class JetLong(Scaling):
    window: int = argument(None, parse_length_or_zero)
    group_size: int = argument(None, parse_integer)

    def resolved(self, train_length: int, target_length: int) -> Self | None:
        if target_length <= train_length and self == type(self)():
            return None
        window = train_length // 16 if self.window is None else self.window
        return replace(
            self, window=window, group_size=self.group_size or math.ceil(target_length / train_length)
        )

    def regions(self, train_length: int, target_length: int) -> list[Region]:
        far, g = self.window + 1, self.group_size
        return [Region(0, far), Region(far, None, query=lambda i: i // g, key=lambda j: j // g)]

    def candidates(self, train_length: int, target_length: int) -> Candidates:
        return {
            "group_size": sizes.groups(train_length, target_length),
            "window": sizes.windows(train_length),
        }
