"""STRING (An et al., 2024): far keys are shifted to the short distances that training saw most."""

from dataclasses import dataclass
from typing import Self

from dope_bench.methods.arguments import argument, parse_length, parse_length_or_zero
from dope_bench.methods.base import Scaling
from dope_bench.methods.region import Region
from dope_bench.methods.registry import register_method


@register_method("string")
@dataclass(frozen=True)
class Shifted(Scaling):
    shift: int = argument(None, parse_length)
    window: int = argument(None, parse_length_or_zero)

    def resolved(self, train_length: int, target_length: int) -> Self:
        window = train_length // 64 if self.window is None else self.window
        return type(self)(self.shift or max(train_length // 3, 1), window)

    def regions(self, train_length: int, target_length: int) -> list[Region]:
        s, w = self.shift, self.window
        return [Region(0, s), Region(s, None, query=lambda i: i - s + w)]
