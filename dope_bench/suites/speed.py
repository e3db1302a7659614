"""A rough time for a workload, from three rates measured in about a second."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import nn

from dope_bench.engine import linears
from dope_bench.engine.plan import Shape
from dope_bench.suites.workload import Prompt

_SECONDS = 0.1
_STREAMED_BYTES = 2**28  # more than a processor's cache holds


@dataclass(frozen=True)
class Speed:
    """FLOP/s of matrix multiply and of fused attention, and bytes/s read from memory."""

    matmul: float
    attention: float
    memory: float

    @classmethod
    def measure(cls, shape: Shape, device: torch.device, dtype: torch.dtype) -> Self:
        tokens = 512 if device.type == "cpu" else 8192
        x = torch.ones(tokens, shape.hidden, device=device, dtype=dtype)
        layer = nn.Linear(shape.hidden, min(shape.intermediate, 4096), bias=False, device="meta")
        layer.weight = nn.Parameter(x.new_ones(layer.weight.shape), requires_grad=False)
        with linears.tuned(layer, layer.weight.nbytes):
            matmul = 2 * tokens * layer.weight.numel() / _seconds(lambda: layer(x))
        q = x.new_ones(1, 4, 2 * tokens, shape.width)
        stream = torch.ones(_STREAMED_BYTES // 4, device=device)
        attend = nn.functional.scaled_dot_product_attention
        return cls(
            matmul=matmul,
            attention=4 * q.numel() * q.shape[2] / _seconds(lambda: attend(q, q, q)),
            memory=_STREAMED_BYTES / _seconds(stream.sum),
        )

    def prefill(self, shape: Shape, start: int, stop: int) -> float:
        """Seconds for positions [start, stop) of one prompt."""
        linear = 2 * shape.layers * shape.layer_parameters * (stop - start)
        return linear / self.matmul + (shape.flops(start, stop) - linear) / self.attention

    def decode(self, shape: Shape, prompts: list[Prompt], rows: int) -> float:
        """Seconds for `rows` replies at a time, if each runs to its limit. A step reads all the weights."""
        steps = math.ceil(len(prompts) / rows) * max(prompt.new for prompt in prompts)
        read = steps * shape.weight_bytes + sum(
            p.new * shape.cache_bytes(p.length - p.shared) for p in prompts
        )
        return read / self.memory + sum(self.prefill(shape, p.length, p.length + p.new) for p in prompts)


def _seconds(work: Callable[[], torch.Tensor]) -> float:
    """The best of a few runs. Reading a result waits for the device."""
    times: list[float] = []
    while len(times) < 2 or (sum(times[1:]) < _SECONDS and len(times) < 20):
        start = time.perf_counter()
        work().flatten()[0].item()
        times.append(time.perf_counter() - start)
    return min(times)
