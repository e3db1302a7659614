"""Patching for a while. Only what we cannot change needs it: a stock model, lm-eval and their libraries."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def override(owner: object, name: str, value: object) -> Iterator[None]:
    """Set an attribute of an instance or a module, then restore or remove it."""
    attributes = vars(owner)
    before = {name: attributes[name]} if name in attributes else {}
    attributes[name] = value
    try:
        yield
    finally:
        attributes.update(before)
        if not before:
            del attributes[name]
