"""STRING (An et al., 2024): far keys are shifted to the short distances that training saw most."""

from dataclasses import dataclass, replace
from typing import Self

from dope_bench._methods.api.arguments import argument, parse_length, parse_length_or_zero
from dope_bench._methods.api.base import Candidates, Scaling
from dope_bench._methods.api.region import Region
from dope_bench._methods.api.registry import register_method


@register_method("string")
@dataclass(frozen=True)
class Shifted(Scaling):
    shift: int = argument(None, parse_length)
    window: int = argument(None, parse_length_or_zero)

    def resolved(self, train_length: int, target_length: int) -> Self:
        """The shift follows the length that is tested, not the training length."""
        shift = self.shift or max(target_length // 3, 1)
        return replace(
            self, shift=shift, window=min(128, shift // 16) if self.window is None else self.window
        )

    def regions(self, train_length: int, target_length: int) -> list[Region]:
        s, w = self.shift, self.window
        return [Region(0, s), Region(s, None, query=lambda i: i - s + w)]

    def candidates(self, train_length: int, target_length: int) -> Candidates:
        return {"shift": [max(target_length // part, 1) for part in (4, 3, 2)], "window": [32, 128, 512]}
