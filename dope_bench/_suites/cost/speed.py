"""A rough time for a workload, from four rates: measured in about a second, or published for a GPU."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import nn

from dope_bench._engine.attention.portable import attend_grouped
from dope_bench._engine.cpu import linears
from dope_bench._engine.cuda import launch, tiles
from dope_bench._engine.model.shape import Shape
from dope_bench._errors import unknown
from dope_bench._suites.cost.workload import Prompt

_SECONDS = 0.1
_STREAMED_BYTES = 2**28  # more than a processor's cache holds
_CALLS_A_LAYER = 80  # tensor calls in one pass, roughly
# What is assumed of a GPU that is not here: the shares of its published rates that the engine reaches, and
# the seconds in which the host makes one tensor call. They fit `python -m benchmarks gpu` on an H100.
MATMUL_SHARE, ATTENTION_SHARE, MEMORY_SHARE, CALL_SECONDS = 0.65, 0.6, 0.78, 10e-6
REPLAY_SECONDS = 0.5e-3  # of the host, for a decoding pass that is a CUDA graph


@dataclass(frozen=True)
class Gpu:
    """NVIDIA's figures: dense TFLOP/s in half precision and in float32, memory in GB/s and in GB."""

    name: str
    half: float
    single: float
    bandwidth: float
    memory: float

    @classmethod
    def named(cls, name: str) -> "Gpu":
        if name.lower() not in GPUS:
            raise unknown("GPU", name, GPUS)
        return GPUS[name.lower()]


GPUS = {
    "a10": Gpu("A10", 125, 31.2, 600, 24),
    "a100-40": Gpu("A100 40GB", 312, 19.5, 1555, 40),
    "a100-80": Gpu("A100 80GB SXM", 312, 19.5, 2039, 80),
    "h100": Gpu("H100 SXM", 989, 67, 3350, 80),
    "h200": Gpu("H200 SXM", 989, 67, 4800, 141),
    "l4": Gpu("L4", 121, 30.3, 300, 24),
    "l40s": Gpu("L40S", 362, 91.6, 864, 48),
}


@dataclass(frozen=True)
class Speed:
    """FLOP/s of matrix multiply and of attention, bytes/s read from memory, and seconds a call."""

    matmul: float
    attention: float
    memory: float
    call: float = CALL_SECONDS
    graphs: bool = True

    @classmethod
    def published(cls, gpu: Gpu, dtype: torch.dtype) -> Self:
        peak = (gpu.half if dtype.itemsize <= 2 else gpu.single) * 1e12
        return cls(peak * MATMUL_SHARE, peak * ATTENTION_SHARE, gpu.bandwidth * 1e9 * MEMORY_SHARE)

    @classmethod
    def measure(cls, shape: Shape, device: torch.device, dtype: torch.dtype) -> Self:
        tokens = 512 if device.type == "cpu" else 8192
        x = torch.ones(tokens, shape.hidden, device=device, dtype=dtype)
        layer = nn.Linear(shape.hidden, min(shape.intermediate, 4096), bias=False, device="meta")
        layer.weight = nn.Parameter(x.new_ones(layer.weight.shape), requires_grad=False)
        with linears.tuned(layer, layer.weight.nbytes):
            matmul = 2 * tokens * layer.weight.numel() / _seconds(lambda: layer(x))
        q, k = x.new_ones(1, tokens, 4, shape.width) / shape.width, x.new_ones(1, 8 * tokens, shape.width)
        stream = torch.ones(_STREAMED_BYTES // 4, device=device)
        small = nn.Sequential(*(nn.SiLU(), nn.RMSNorm(8, device=device, dtype=dtype)) * 50).requires_grad_(
            False
        )
        attend = partial(attend_grouped, causal=False, softcap=None)
        on_cudnn = launch.is_gpu(device) and tiles.uses_cudnn(device, dtype, shape.width)
        return cls(
            matmul=matmul,
            attention=4
            * q.numel()
            * k.shape[1]
            / _seconds(lambda: (tiles.cudnn if on_cudnn else attend)(q, k, k)[0]),
            memory=_STREAMED_BYTES / _seconds(stream.sum),
            call=_seconds(lambda: small(x.new_ones(1, 8))) / len(small),
            graphs=launch.is_gpu(device),
        )

    def prefill(self, shape: Shape, start: int, stop: int) -> float:
        """Seconds for positions [start, stop) of one prompt."""
        linear = 2 * shape.layers * shape.layer_parameters * (stop - start)
        return linear / self.matmul + (shape.flops(start, stop) - linear) / self.attention

    def decode(self, shape: Shape, prompts: list[Prompt], rows: int) -> float:
        """Seconds for `rows` replies at a time, if each runs to its limit. A step reads all the weights."""
        read = steps(prompts, rows) * shape.weight_bytes + sum(
            p.new * shape.cache_bytes(p.length - p.shared) for p in prompts
        )
        return read / self.memory + sum(self.prefill(shape, p.length, p.length + p.new) for p in prompts)

    def host(self, shape: Shape, passes: int, chunks: int = 0, prefill: float = 0) -> float:
        """The seconds that Python adds to decoding, and to `chunks` that take the device `prefill` seconds.

        A GPU works while the host makes the next calls, and replays a decoding pass with none.
        """
        calls = shape.layers * _CALLS_A_LAYER * self.call
        return (
            max(chunks * calls - prefill, 0) + passes * REPLAY_SECONDS
            if self.graphs
            else (chunks + passes) * calls
        )


def steps(prompts: list[Prompt], rows: int) -> int:
    """Decoding passes, if every reply runs to its limit and no draft is kept."""
    return math.ceil(len(prompts) / rows) * max(prompt.new for prompt in prompts)


def _seconds(work: Callable[[], torch.Tensor]) -> float:
    """The best of a few runs. Reading a result waits for the device."""
    times: list[float] = []
    while len(times) < 2 or (sum(times[1:]) < _SECONDS and len(times) < 20):
        start = time.perf_counter()
        work().flatten()[0].item()
        times.append(time.perf_counter() - start)
    return min(times)
