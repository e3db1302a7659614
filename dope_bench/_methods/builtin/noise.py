"""Gaussian noise as a pure function of seed, layer, head, side, position and coordinate."""

import hashlib
import math
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

# The SplitMix64 constants, as signed 64-bit integers: torch's integer products wrap around.
_STEP = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64))
_BITS = 23


def standard_normal(
    seed: int, layer: int, heads: Sequence[int], side: str, positions: Tensor, width: int
) -> Tensor:
    """[N, len(heads), width] draws from N(0, 1) for the tokens at `positions` [N].

    Each value is a hash of its own coordinates, so no generator state ties it to batch, chunk or device.
    """
    device = positions.device
    streams = torch.stack([_stream(device, seed, layer, head, side) for head in heads])
    counter = positions[:, None, None] * width + torch.arange(width, device=device)
    state = counter * _STEP + streams[:, None]
    for shift, multiplier in _ROUNDS:
        state = (state ^ _shift_right(state, shift)) * multiplier
    uniform = (_shift_right(state, 64 - _BITS).float() + 0.5) / 2 ** (_BITS - 1) - 1
    return uniform.erfinv_().mul_(math.sqrt(2))


@cache
def _stream(device: torch.device, *key: object) -> Tensor:
    """Kept on its device, since a copy from the host cannot be part of a CUDA graph."""
    digest = hashlib.sha256(repr(key).encode()).digest()
    return torch.tensor(int.from_bytes(digest[:8], "little", signed=True), device=device)


def _shift_right(x: Tensor, bits: int) -> Tensor:
    """A logical shift: `>>` on a signed tensor copies the sign bit."""
    return (x >> bits) & ((1 << (64 - bits)) - 1)
