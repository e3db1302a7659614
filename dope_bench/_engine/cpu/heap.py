"""Keep freed memory for the next layer, where glibc would hand it back to the system.

Each layer frees tens of megabytes that the next asks for again, and a fresh page costs a fault.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_LARGEST_BLOCK = 32 * 2**20
"""Larger blocks get mappings of their own. Left alone, glibc raises its limit this far as they are freed."""
_KEPT = 512 * 2**20


@contextmanager
def retained() -> Iterator[None]:
    """Afterwards the limits stand where glibc's own adjustment ends, for it cannot be started again."""
    if (libc := _glibc()) is None:
        yield
        return
    libc.mallopt(_MMAP_THRESHOLD, _LARGEST_BLOCK)
    libc.mallopt(_TRIM_THRESHOLD, _KEPT)
    try:
        yield
    finally:
        libc.mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_BLOCK)


@cache
def _glibc() -> ctypes.CDLL | None:
    """None under another C library, or if the user has tuned the allocator."""
    tuned = any(name.startswith("MALLOC_") and name.endswith("_") for name in os.environ)
    if tuned or "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "") or platform.libc_ver()[0] != "glibc":
        return None
    return ctypes.CDLL(None)
