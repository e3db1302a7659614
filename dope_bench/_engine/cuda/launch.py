"""What the fast path asks of a device, and the launch of a Triton kernel on it."""

from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from dope_bench._engine.attention.kernels import Check


@cache
def is_gpu(device: torch.device) -> bool:
    """Whether it is NVIDIA's, from Ampere on. Triton does not use the tensor cores of older ones."""
    return (
        device.type == "cuda" and not torch.version.hip and torch.cuda.get_device_capability(device) >= (8, 0)
    )


def is_hopper_or_later(device: torch.device) -> bool:
    return torch.cuda.get_device_capability(device) >= (9, 0)


@cache
def processors(device: torch.device) -> int:
    return int(torch.cuda.get_device_properties(device).multi_processor_count)


def shared_bytes(device: torch.device) -> int:
    """The shared memory that one block of threads may have."""
    return getattr(torch.cuda.get_device_properties(device), "shared_memory_per_block_optin", 2**16)


def power_of_2(least: int) -> int:
    return 1 << (int(least) - 1).bit_length()


@cache
def passes(check: Callable[..., Check], *arguments: Any) -> bool:
    """Run a check at first use, and remember how it went."""
    return check(*arguments).passes()


def run(kernel: str, grid: Sequence[int], first: Tensor, *arguments: Any, **options: Any) -> None:
    """Launch one of `kernels` on the device of `first`. Raises if Triton or its compiler is missing."""
    with torch.cuda.device_of(first):
        getattr(import_module(f"{__package__}.kernels"), kernel)[tuple(grid)](first, *arguments, **options)


@cache
def side_stream(device: torch.device, number: int) -> Any:
    """The same few serve all captures, since cuBLAS keeps a workspace for each stream."""
    return torch.cuda.Stream(device)
