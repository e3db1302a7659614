"""`--dry-run`: what a plan will cost, found without loading any weights."""

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import torch
from torch import nn

from dope_bench.engine import cpu as linears
from dope_bench.engine.attention import attend_grouped
from dope_bench.engine.cuda import attention as launch
from dope_bench.engine.cuda import attention as tiles
from dope_bench.engine.device import GIB, free_bytes
from dope_bench.engine.requests import build_tree
from dope_bench.engine.shape import Shape
from dope_bench.errors import DopeError, unknown
from dope_bench.export.rope import static_refusal
from dope_bench.harness.evaluation import Instance, new_tokens
from dope_bench.harness.loading import choose_device
from dope_bench.harness.thinking import Thinking
from dope_bench.methods.method import Method
from dope_bench.models.resolver import train_length
from dope_bench.prompts.options import Options
from dope_bench.prompts.problems import FOLDER_VARIABLE, load_math, math_folder
from dope_bench.prompts.tokens import SharingEncoder, Tokens
from dope_bench.suites.plan import Plan, Score, Tune, unserved
from dope_bench.suites.tasks import Batch, Tasks
from dope_bench.tables import Cell, Column, Table, as_text, terminal_width

# What one row computes on one batch. The dry run and the progress bar both count it this way.


@dataclass(frozen=True)
class Prompt:
    """`length` tokens, of which the first `shared` are computed for another prompt, and `new` to generate."""

    length: int
    shared: int
    new: int


@dataclass(frozen=True)
class Amount:
    """A share of a workload: the tokens that the engine will report, and their arithmetic."""

    tokens: float
    flops: float

    def __mul__(self, factor: float) -> "Amount":
        return Amount(self.tokens * factor, self.flops * factor)


@dataclass(frozen=True)
class Workload:
    prompts: list[Prompt]

    @staticmethod
    def of(prompts: list[Prompt], thinking: Thinking | None) -> "Workload":
        """With the budget for thinking added to each reply's."""
        return Workload(
            [replace(p, new=p.new + thinking.budget) if p.new and thinking else p for p in prompts]
        )

    @property
    def count(self) -> int:
        return len(self.prompts)

    @cached_property
    def tokens(self) -> int:
        return sum(prompt.length for prompt in self.prompts)

    @cached_property
    def unshared(self) -> int:
        return sum(prompt.length - prompt.shared for prompt in self.prompts)

    @cached_property
    def new(self) -> int:
        return sum(prompt.new for prompt in self.prompts)

    @cached_property
    def longest(self) -> int:
        return max(prompt.length + prompt.new for prompt in self.prompts)

    def amount(self, shape: Shape) -> Amount:
        """All of it, if every reply runs to its limit."""
        return Amount(
            self.unshared + self.new, sum(shape.flops(p.shared, p.length + p.new) for p in self.prompts)
        )


def counted(requests: list[Instance], tokens: Tokens, exact: bool = True) -> list[Prompt]:
    """The sizes of built prompts. A reply and its answer's likelihood share a prefill, and count as one.

    Tokenising every prompt can take minutes. Unless `exact`, four bytes stand for a token, and the counts
    are scaled to the longest prompt's true one.
    """
    own = [r for r in requests if r.request_type == "generate_until" or not _twins(r)]
    texts = list(map(_text, own))
    if exact:
        encode = SharingEncoder(tokens.encode, tokens.encode)
        sequences, rate = [np.asarray(encode(text), dtype=np.int32) for text in texts], 1.0
    else:
        encoded = (text.encode(errors="replace") for text in texts)
        sequences = [np.frombuffer(data, np.int32, len(data) // 4) for data in encoded]
        rate = tokens.count(max(texts, key=len)) / max(1, *map(len, sequences))
    return [
        Prompt(round(branch.stop * rate), round(branch.start * rate), _new_tokens(own[branch.index]))
        for branch in build_tree(sequences).walk()
    ]


def nominal(batch: Batch, tasks: Tasks) -> list[Prompt]:
    """The prompts of our tasks where they cannot be built, taken to fill their lengths."""
    prompts, computed = [], dict[int, int]()
    for name in batch.tasks:
        new = new_tokens(tasks.config(name)["generation_kwargs"] | tasks.options(name).gen_kwargs)
        for length, shared, trunk in tasks.outline(name, batch.split):
            prompts.append(Prompt(length, min(shared, computed.get(trunk, 0)), new))
            computed[trunk] = max(shared, computed.get(trunk, 0))
    return prompts


def _twins(request: Instance) -> list[Instance]:
    """Its companions for the same document."""
    return [other for other in getattr(request, "companions", ()) if other.doc is request.doc]


def _text(request: Instance) -> str:
    scored = next(iter(_twins(request)), request)
    return "".join(part for part in scored.args if isinstance(part, str))


def _new_tokens(request: Instance) -> int:
    return new_tokens(request.args[1]) if request.request_type == "generate_until" else 0


# A rough time for a workload, from four rates: measured in about a second, or published for a GPU.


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


# `--dry-run`: what a plan will cost, found without loading any weights.


_COLUMNS = ("tasks", "rows", "prompts", "tokens", "after sharing", "new, at most", "cache GiB", "time")
_ROWS_LISTED = 100


@dataclass(frozen=True)
class Cost(Workload):
    """A workload with its seconds: to prefill, to decode, and in Python on the host."""

    prefill: float
    decode: float
    host: float = 0.0

    @property
    def seconds(self) -> float:
        return self.prefill + self.decode + self.host


class Estimate:
    """`str()` gives the report. `missing` lists what a real run would need and this machine lacks.

    Times are for this machine's device, at a `speed` that was measured before if one is given, or else for
    the `gpu` named.
    """

    def __init__(self, plan: Plan, gpu: str | None = None, speed: Speed | None = None) -> None:
        self.plan, self.missing, self.gpu = plan, list[str](), Gpu.named(gpu) if gpu else None
        self.config, self._has_model = plan.config_or_stated()
        if not self._has_model:
            self.missing.append(f"the model {plan.model_args['pretrained']} (its shape is a stated one)")
        self.shape = plan.check_model(self.config)
        self.device = self._device()
        dtype = plan.dtype(self.config)
        if self.gpu:
            self.speed, self.free = Speed.published(self.gpu, dtype), int(self.gpu.memory * 1e9)
        else:
            self.speed = speed or Speed.measure(self.shape, self.device, dtype)
            self.free = free_bytes(self.device)
        untied = not getattr(self.config, "tie_word_embeddings", False)
        embedding = self.shape.hidden * self.shape.vocabulary * self.shape.dtype_bytes
        self.weight_bytes = self.shape.weight_bytes + untied * embedding
        self._lacks_math = self._math_is_missing()
        self.costs = {batch: self._cost(self._prompts(batch)) for batch in plan.batches}

    def _device(self) -> torch.device:
        asked = self.plan.model_args.get("device")
        try:
            return torch.device(choose_device(asked))
        except DopeError:
            if not str(asked).startswith("cuda"):
                raise
        self.missing.append(f"the device {asked}")
        return torch.device("cpu")

    def _needs_hub_math(self, batch: Batch) -> bool:
        tasks, rows = self.plan.tasks, [call.row for call in self.plan.calls if call.batch == batch]
        calibrates = any(row.settings.calibration == "math" for row in rows)
        return any(
            not math_folder(Options.parse(tasks.options(name).metadata).math_dir)
            for name in batch.tasks
            if calibrates or tasks.calibration_source(name) == "math"
        )

    def _math_is_missing(self) -> bool:
        try:
            if any(map(self._needs_hub_math, self.plan.batches)):
                load_math(None, 0)
        except DopeError:
            self.missing.append(f"MATH (from the Hub, or a folder named by {FOLDER_VARIABLE} or math_dir)")
            return True
        return False

    def is_nominal(self, batch: Batch) -> bool:
        return not self._has_model or (self._lacks_math and self._needs_hub_math(batch))

    def _prompts(self, batch: Batch) -> list[Prompt]:
        if not self.is_nominal(batch):
            return counted(self.plan.check_batch(batch), self.plan.tokens)
        if not self.plan.tasks.is_ours(batch.tasks[0]):
            raise DopeError(f"The prompts of {batch} cannot be counted without {' and '.join(self.missing)}.")
        return nominal(batch, self.plan.tasks)

    def _cost(self, prompts: list[Prompt]) -> Cost:
        shape, limits = self.shape, self.plan.limits
        prompts = Workload.of(prompts, Thinking.parse(self.plan.model_args)).prompts
        room = limits.max_cache_gb * GIB if limits.max_cache_gb else self.free - self.weight_bytes
        own = sum(shape.cache_bytes(p.length - p.shared + p.new) for p in prompts) / len(prompts)
        spare = room - shape.cache_bytes(max(prompt.length for prompt in prompts))
        rows = max(1, min(limits.max_rows, int(spare / max(own, 1))))
        prefill = sum(self.speed.prefill(shape, prompt.shared, prompt.length) for prompt in prompts)
        chunks = math.ceil(sum(p.length - p.shared for p in prompts) / limits.prefill_chunk)
        host = self.speed.host(shape, steps(prompts, rows), chunks, prefill)
        return Cost(prompts, prefill, self.speed.decode(shape, prompts, rows), host)

    def _base(self, call: Score) -> Method:
        settings = call.row.settings
        target = settings.target_length or self.plan.tasks.length(call.batch.tasks[0])
        return Method.base(
            settings, train_length(settings, self.config), target or self.costs[call.batch].longest
        )

    @cached_property
    def _computing(self) -> list[Score]:
        """The calls that compute. Rows that turn out to choose the same heads will save more."""
        keys = {
            (call.batch, self._base(call).key(), call.row.settings.is_dope and call.row.settings): call
            for call in sorted(self.plan.calls, key=lambda call: call.portion)
        }
        return list(keys.values())

    def _total(self, field: str) -> float:
        """A field of `Cost`, over the whole plan. A trial in a race counts with its share."""
        return sum(getattr(self.costs[c.batch], field) * c.portion for c in self._computing)

    @cached_property
    def _calibrating(self) -> float:
        return sum(self.speed.prefill(self.shape, 0, length) for length in self.calibrations())

    @property
    def seconds(self) -> float:
        """The whole plan, if every reply runs to its limit."""
        return self._total("seconds") + self._calibrating

    def calibrations(self) -> list[int]:
        """The length of each calibration pass."""
        distinct = {
            (self._base(call).key(), text, call.row.settings.spectrum == "uncomp")
            for call in self.plan.calls
            for text in self.plan.calibrations(call, self._base(call).target_length)
        }
        return [text.length for _, text, twice in distinct for _ in range(text.samples * (1 + twice))]

    def __str__(self) -> str:
        return "\n\n".join(filter(None, [self._heading(), self._table(), self.summary(), self._caveat()]))

    def _heading(self) -> str:
        shape, jobs = self.shape, self.plan.jobs
        labels = list(dict.fromkeys(job.row.label for job in jobs if isinstance(job, Score)))
        labels += [job.summary for job in jobs if isinstance(job, Tune)]
        more = [f"... and {len(labels) - _ROWS_LISTED:,} more"] * (len(labels) > _ROWS_LISTED)
        model = f"{shape.layers} layers of {shape.heads} heads, {self.plan.dtype(self.config)}"
        lines = [f"Model: {self.plan.model_args['pretrained']} ({model.replace('torch.', '')})", "Rows:"]
        return "\n".join(lines + [f"  {label}" for label in labels[:_ROWS_LISTED] + more])

    def _table(self) -> str:
        rows, table = Counter(call.batch for call in self.plan.calls), []
        for batch, cost in self.costs.items():
            counts = (rows[batch], cost.count, cost.tokens, cost.unshared, cost.new)
            cache, time = self.shape.cache_bytes(cost.longest) / GIB, duration(cost.seconds)
            name = f"{batch} *" if self.is_nominal(batch) else str(batch)
            table.append([name, *(f"{count:,}" for count in counts), f"{cache:.2f}", time])
        kinds = ("label", *["point"] * (len(_COLUMNS) - 2), "score")
        cells = [list(map(Cell, texts)) for texts in zip(*table, strict=True)]
        columns = list(map(Column, _COLUMNS, kinds, cells))
        return as_text(Table("Cost", "prompts, tokens and time are for one row", columns), terminal_width())

    def summary(self) -> str:
        """The totals alone."""
        prompts, tokens, unshared = (round(self._total(name)) for name in ("count", "tokens", "unshared"))
        passes = self.calibrations()
        cache = self.shape.cache_bytes(max([cost.longest for cost in self.costs.values()] + passes))
        # Beside the values, the keys are kept once for each way in which a method places them.
        cache = cache * max(1 + len(self._base(call).key_maps) for call in self._computing) // 2
        where = f"one {self.gpu.name}" if self.gpu else self.device
        verdict = " That does not fit." * (self.weight_bytes + cache > self.free)
        rate = f"{self.speed.matmul / 1e9:,.0f} GFLOP/s"
        if self.gpu:
            source = f"From the published rates of {where}, at an assumed {rate}; nothing was measured."
        else:
            source = f"At the {rate} just measured on {where}."
        return (
            f"In all: {prompts:,} prompts of {tokens:,} tokens, {unshared:,} after sharing prefixes.\n"
            f"Calibration: {len(passes)} pass{'es' * (len(passes) != 1)}, {sum(passes):,} tokens.\n"
            f"Memory: {self.weight_bytes / GIB:.1f} GiB of weights and {cache / GIB:.1f} GiB of cache for "
            f"the longest prompt; {self.free / GIB:.1f} GiB is free on {where}.{verdict}\n"
            f"Time, an estimate: up to {duration(self.seconds)}. That is "
            f"{duration(self._total('prefill') + self._calibrating)} to prefill, and at most "
            f"{duration(self._total('decode'))} to decode and {duration(self._total('host'))} of Python on "
            f"the host. {source}"
        )

    def _caveat(self) -> str:
        lines = [f"Missing here, and needed to run: {'; '.join(self.missing)}."] * bool(self.missing)
        if any(map(self.is_nominal, self.costs)):
            lines.append("* Nominal counts, from the tasks' lengths: the prompts could not be built.")
        if self.plan.suite.backend == "vllm":
            lines.append("The times are our engine's. Once the model is loaded, more rows may stay on it.")
            lines += unserved(self.plan, lambda settings, _: static_refusal(settings))
        return "\n".join(lines)


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
