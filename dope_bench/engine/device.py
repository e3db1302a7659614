"""A device's memory, precision and kind of processor."""

import platform
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import psutil
import torch

from dope_bench.methods.method import Method

# How much memory a device has left, how it says that it has none, and how data gets there.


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


# How many digits matrix products keep, and what to say when numbers overflow.


def rounds_like(dtype: torch.dtype) -> torch.dtype:
    """The dtype whose digits a matrix product in `dtype` keeps. TF32 has those of float16."""
    products = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
    modes = {kind.fp32_precision for kind in products} - {"none", "ieee"}
    if dtype.itemsize < 4 or not modes:
        return dtype
    return torch.bfloat16 if "bf16" in modes else torch.float16


def overflow_advice(dtype: torch.dtype, method: Method | None = None) -> str:
    """The likely causes of NaN or infinity in a model that computes in `dtype`, with their mends."""
    hooks = (method._scaling_hooks, method._denoiser_hooks) if method else ()
    advice = [f"Check the size of what {own.plugin} returns." for own in hooks if own.plugin]
    if dtype == torch.float16:
        advice.append("float16 overflows easily: try dtype=bfloat16 or dtype=float32.")
    return " ".join(advice) or "Check the weights, and the method's arguments."


# The kind of processor behind a device. Each kind rounds half precision in its own way.


UNKNOWN = "unknown"


@cache
def processor_of(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    if device.type != "cpu":
        return device.type
    facts = dict[str, str]()
    with suppress(OSError):
        facts = dict(re.findall(r"^(.+?)[ \t]*: (.+)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE))
    # A virtual machine often gives one name to every generation.
    details = [f"{name} {facts[name]}" for name in ("cpu family", "model") if name in facts]
    details.append(torch.backends.cpu.get_cpu_capability())
    return f"{facts.get('model name', platform.machine())} ({', '.join(details)})"
