"""How much memory a device has left, how it says that it has none, and how data gets there."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import torch

GIB = 2**30
_CGROUP = Path("/sys/fs/cgroup")


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, torch.OutOfMemoryError | MemoryError):
        return True
    words = ("out of memory", "can't allocate memory", "not enough memory", "alloc_failed", "bad_alloc")
    return isinstance(error, RuntimeError) and any(word in str(error).lower() for word in words)


def free_bytes(device: torch.device) -> int:
    backend = getattr(torch, device.type, None)
    if backend is not None and hasattr(backend, "mem_get_info"):
        idle = backend.memory_reserved(device) - backend.memory_allocated(device)
        return int(backend.mem_get_info(device)[0] + idle)
    free = int(psutil.virtual_memory().available)
    # In a container the host's figure is too high. The file is absent, or says "max", if there is no limit.
    with suppress(OSError, ValueError):
        limit = int((_CGROUP / "memory.max").read_text())
        usage = dict(line.split() for line in (_CGROUP / "memory.stat").read_text().splitlines())
        free = min(free, limit - int(usage.get("anon", 0)))
    return free


def release(device: torch.device) -> None:
    """Hand the allocator's idle blocks back to the device."""
    if empty_cache := getattr(getattr(torch, device.type, None), "empty_cache", None):
        empty_cache()


def send(values: Any, device: torch.device) -> torch.Tensor:
    """An array or a tensor of the host, on `device`. From pinned memory, the copy does not wait for a GPU."""
    tensor = torch.as_tensor(values)
    return tensor.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor.to(device)
