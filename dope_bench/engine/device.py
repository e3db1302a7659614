"""A device: its memory, its precision, its kind of processor, and the check of a kernel on it."""

import logging
import platform
import re
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import torch
from torch import Tensor

log = logging.getLogger(__name__)

GIB = 2**30
UNKNOWN = "unknown"
"""In place of a processor's name."""
_CGROUP, _SELF = Path("/sys/fs/cgroup"), Path("/proc/self")


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, torch.OutOfMemoryError | MemoryError):
        return True
    words = ("out of memory", "can't allocate memory", "not enough memory", "alloc_failed", "bad_alloc")
    return isinstance(error, RuntimeError) and any(word in str(error).lower() for word in words)


def reason_of(error: Exception) -> str:
    """The first line of an error that the engine can get round. Running out of memory is raised again."""
    if is_out_of_memory(error):
        raise error
    return str(error).strip().partition("\n")[0] or type(error).__name__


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


class Meter:
    """The seconds of the blocks that it has timed, and their peak memory on `devices`. 0 is unknown."""

    def __init__(self, devices: Collection[torch.device] = ()) -> None:
        self._devices, self.seconds, self.peak_bytes = devices, 0.0, 0
        self.whole = True  # whether no part of the work was spared

    @contextmanager
    def timing(self) -> Iterator[None]:
        self._restart_peak()
        start = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - start
        self.peak_bytes = max(self.peak_bytes, self._restart_peak())

    def _restart_peak(self) -> int:
        """The most that was in use since the last call: by tensors on GPUs, or by this process on Linux."""
        peak, kinds = 0, {device.type for device in self._devices}
        for device in self._devices if kinds == {"cuda"} else ():
            peak += torch.cuda.max_memory_allocated(device)
            torch.cuda.reset_peak_memory_stats(device)
        with suppress(OSError):
            if kinds == {"cpu"} and (found := re.search(r"VmHWM:\s*(\d+)", (_SELF / "status").read_text())):
                (_SELF / "clear_refs").write_text("5")
                peak = int(found[1]) * 1024
        return peak


def release(device: torch.device) -> None:
    """Hand the allocator's idle blocks back to the device."""
    if empty_cache := getattr(getattr(torch, device.type, None), "empty_cache", None):
        empty_cache()


def send(values: Any, device: torch.device) -> Tensor:
    """An array or a tensor of the host, on `device`. From pinned memory, the copy does not wait for a GPU."""
    tensor = torch.as_tensor(values)
    return tensor.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor.to(device)


def rounds_like(dtype: torch.dtype) -> torch.dtype:
    """The dtype whose digits a matrix product in `dtype` keeps. TF32 has those of float16."""
    products = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
    modes = {kind.fp32_precision for kind in products} - {"none", "ieee"}
    if dtype.itemsize < 4 or not modes:
        return dtype
    return torch.bfloat16 if "bf16" in modes else torch.float16


def is_rounded(dtype: torch.dtype) -> bool:
    """Whether matrix products keep fewer digits than float32 has: half precision, or TF32."""
    return rounds_like(dtype).itemsize < 4


@cache
def processor_of(device: torch.device) -> str:
    """The kind of processor behind a device. Each kind rounds half precision in its own way."""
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


def sample_tensors(device: torch.device, dtype: torch.dtype, *shapes: tuple[int, ...]) -> list[Tensor]:
    """Fixed inputs for a kernel's check. The global random state is left alone."""
    generator = torch.Generator().manual_seed(0)
    return [(torch.randn(shape, generator=generator) / 2).to(device, dtype) for shape in shapes]


class Check(NamedTuple):
    """A fast way and the portable way to compute something from fixed inputs."""

    name: str
    fast: Callable[[], Sequence[Tensor]]
    portable: Callable[[], Sequence[Tensor]]

    def failure(self) -> str | None:
        """None if the fast way runs, and gives the same but for rounding, that of TF32 included."""
        wanted = self.portable()
        tolerance = 0.03 if is_rounded(wanted[0].dtype) else 0.002
        try:
            pairs = zip(self.fast(), wanted, strict=True)
            if all(a.shape == b.shape and (a.float() - b.float()).abs().max() <= tolerance for a, b in pairs):
                return None
            return "its result differs from the portable path's"
        except Exception as error:  # A missing compiler or an unknown device may raise anything.
            return reason_of(error)


@cache
def passes(make: Callable[..., Check], device: torch.device, *arguments: Any) -> bool:
    """Run the check `make(device, *arguments)` at first use, warn if it fails, and remember how it went."""
    check = make(device, *arguments)
    if reason := check.failure():
        log.warning("Not using %s on %s, which is slower without it: %s", check.name, device, reason)
    return not reason
