"""Sizes that several methods offer to a search."""

import math


def windows(train_length: int) -> list[int]:
    """From L/32 to L/4."""
    return [max(train_length // part, 1) for part in (32, 16, 8, 4)]


def groups(train_length: int, target_length: int) -> list[int]:
    """The group sizes that squeeze the target length into the whole window, down to a quarter of it."""
    return [math.ceil(target_length / (share * train_length)) for share in (1, 0.7, 0.5, 0.35, 0.25)]
