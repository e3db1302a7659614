"""Shuffling by hashes, which no machine, Python version or input order changes."""

import hashlib


def digest(*parts: object) -> str:
    """A hex digest of these values; as a sort key, a shuffle."""
    return hashlib.sha256("\x1f".join(map(str, parts)).encode()).hexdigest()
