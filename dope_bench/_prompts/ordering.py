"""Shuffling by hashes, which no machine, Python version or input order changes."""

import hashlib
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")


def digest(*parts: object) -> str:
    """A hex digest of these values; as a sort key, a shuffle."""
    return hashlib.sha256("\x1f".join(map(str, parts)).encode()).hexdigest()


def shuffled(items: Iterable[Item], *seed: object) -> list[Item]:
    """`items` in the order that `seed` picks."""
    return sorted(items, key=lambda item: digest(*seed, item))
