"""Copying: go on with a needle, given its first words."""

from dope_bench._prompts.mixed.skill import Fact, Lot, Skill


def _facts(lot: Lot) -> list[Fact]:
    return [Fact(depth, needle.text, needle) for depth, needle in zip(lot.depths, lot.needles, strict=True)]


COPY = Skill("copy", _facts, short=False)
