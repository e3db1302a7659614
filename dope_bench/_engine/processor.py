"""The kind of processor behind a device. Each kind rounds half precision in its own way."""

import platform
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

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
