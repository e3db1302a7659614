"""ReRoPE (Su, 2023): distance stops growing at the window, or with `leak` grows more slowly past it."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from dope_bench._methods.api.arguments import argument, parse_length, parse_number
from dope_bench._methods.api.base import Candidates, Scaling
from dope_bench._methods.api.region import Region
from dope_bench._methods.api.registry import register_method
from dope_bench._methods.builtin import sizes


@register_method("rerope")
@dataclass(frozen=True)
class ReRope(Scaling):
    window: int = argument(None, parse_length)
    leak: float | None = argument(None, partial(parse_number, low=1e-3))

    def resolved(self, train_length: int, target_length: int) -> Self | None:
        if target_length <= train_length and self == type(self)():
            return None
        return replace(self, window=self.window or max(train_length // 4, 1))

    def regions(self, train_length: int, target_length: int) -> list[Region]:
        w, k = self.window, self.leak or math.inf
        return [Region(0, w), Region(w, None, query=lambda i: w + (i - w) / k, key=lambda j: j / k)]

    def candidates(self, train_length: int, target_length: int) -> Candidates:
        leaks = [*(float(size) for size in sizes.groups(train_length, target_length)[1:]), None]
        return {"leak": leaks, "window": sizes.windows(train_length)}
