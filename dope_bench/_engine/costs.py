"""Rough costs on each kind of device. They steer how decoding is laid out, and never what it computes.

They are constants, not timings, so that a job takes the same course, and rounds alike, on every run.
"""

from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Costs:
    pass_tokens: int
    """A decoding pass has a fixed cost, for its calls and for reading the weights: that of so many tokens."""
    most_groups: int
    """The most groups of pages that get calls of their own."""
    group_bytes: int = 2**22
    """A group is worth its calls if it reads this much in a layer."""

    def groups(self, read_bytes: int) -> int:
        return max(min(read_bytes // self.group_bytes, self.most_groups), 1)

    def draft_price(self, rows: int) -> float:
        """What checking a guess costs, as a share of what its token would cost in a pass of its own.

        A row in a pass pays for its token, as much again to read its pages, and its share of the fixed cost.
        """
        return 1 / (2 + self.pass_tokens / rows)


_CPU = Costs(pass_tokens=24, most_groups=8)
_ACCELERATOR = Costs(pass_tokens=256, most_groups=1)
"""Calls are dear there, and its kernels work on tiles of 64 queries or more, so padding is cheap."""


def costs_on(device: torch.device) -> Costs:
    return _CPU if device.type == "cpu" else _ACCELERATOR
