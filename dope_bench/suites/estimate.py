"""What a suite will cost, without its weights: tokens, memory, and operations over a device's rates."""

import math
import timeit
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import torch
from transformers import AutoConfig

from dope_bench.assets import chosen_model
from dope_bench.engine import cpu
from dope_bench.engine.attention import attend_grouped
from dope_bench.engine.device import GIB, free_bytes
from dope_bench.engine.requests import build_tree
from dope_bench.engine.shape import Shape
from dope_bench.errors import DopeError, unknown
from dope_bench.harness.evaluation import Instance
from dope_bench.harness.generation import new_tokens
from dope_bench.harness.loading import OutOfReach, checked_base, choose_device, dtype_of
from dope_bench.harness.thinking import Thinking
from dope_bench.prompts.problems import FOLDER_VARIABLE, load_math, math_folder
from dope_bench.prompts.tokens import SharingEncoder
from dope_bench.suites.suite import Suite
from dope_bench.suites.tasks import Batch

GPUS = {
    "a10": (125, 31.2, 600, 24),
    "a100-40": (312, 19.5, 1555, 40),
    "a100-80": (312, 19.5, 2039, 80),
    "h100": (989, 67, 3350, 80),
    "h200": (989, 67, 4800, 141),
    "l4": (121, 30.3, 300, 24),
    "l40s": (362, 91.6, 864, 48),
}
"""NVIDIA's figures (SXM, where there is a choice): dense TFLOP/s at 16 and 32 bits, GB/s, GB."""
# The shares of those rates that the engine reaches, and a decoding step's overhead, as fitted to an H100.
MATMUL_SHARE, ATTENTION_SHARE, MEMORY_SHARE, STEP_SECONDS = 0.65, 0.6, 0.78, 0.5e-3
_ROWS_LISTED = 100


class Prompt(NamedTuple):
    """`length` tokens, of which the first `shared` are computed for another prompt, and `new` to generate."""

    length: int
    shared: int
    new: int


def counted(suite: Suite, batch: Batch, exact: bool = True) -> list[Prompt]:
    """Check a batch, and give the sizes of its prompts. A reply and its answer's likelihood count as one.

    Tokenising every prompt can take minutes. Unless `exact`, four bytes stand for a token, and the counts
    are scaled to the longest prompt's true one.
    """
    texts, budgets = [], []
    for request in suite.check_batch(batch):
        replies, same = request.request_type == "generate_until", _same_document(request)
        if replies or not same:
            texts.append("".join(part for part in (same or [request])[0].args if isinstance(part, str)))
            budgets.append(_reply_tokens(suite, request.args[1]) if replies else 0)
    if exact:
        encode = SharingEncoder(suite.tokens.encode, suite.tokens.encode)
        sequences, rate = [np.asarray(encode(text), dtype=np.int32) for text in texts], 1.0
    else:
        encoded = (text.encode(errors="replace") for text in texts)
        sequences = [np.frombuffer(data, np.int32, len(data) // 4) for data in encoded]
        rate = suite.tokens.count(max(texts, key=len)) / max(1, *map(len, sequences))
    branches = build_tree(sequences).branches
    return [Prompt(round(one.stop * rate), round(one.start * rate), budgets[one.index]) for one in branches]


def nominal(suite: Suite, batch: Batch) -> list[Prompt]:
    """The prompts of our tasks where they cannot be built, taken to fill their lengths."""
    prompts, computed = [], dict[int, int]()
    for task in batch.tasks:
        new = _reply_tokens(suite, task.config["generation_kwargs"] | task.given.gen_kwargs)
        for length, shared, trunk in task.outline():
            prompts.append(Prompt(length, min(shared, computed.get(trunk, 0)), new))
            computed[trunk] = max(shared, computed.get(trunk, 0))
    return prompts


def work(prompts: list[Prompt], shape: Shape) -> tuple[int, float]:
    """The tokens that the engine will report if every reply runs to its limit, and their FLOPs."""
    tokens = sum(p.length - p.shared + p.new for p in prompts)
    return tokens, sum(shape.flops(p.shared, p.length + p.new) for p in prompts)


def _same_document(request: Instance) -> list[Instance]:
    return [other for other in getattr(request, "linked", ()) if other.doc is request.doc]


def _reply_tokens(suite: Suite, gen_kwargs: dict) -> int:
    thinking = Thinking.parse(suite.model_args)
    return new_tokens(gen_kwargs) + (thinking.budget if thinking else 0)


class Speed(NamedTuple):
    """A device's FLOP/s in linear layers and in attention, the bytes that it reads a second, and its room."""

    matmul: float
    attention: float
    bandwidth: float
    free: float

    @classmethod
    def published(cls, gpu: str, dtype: torch.dtype) -> Self:
        if gpu.lower() not in GPUS:
            raise unknown("GPU", gpu, GPUS)
        half, single, bandwidth, memory = GPUS[gpu.lower()]
        peak = (half if dtype.itemsize <= 2 else single) * 1e12
        return cls(peak * MATMUL_SHARE, peak * ATTENTION_SHARE, bandwidth * 1e9 * MEMORY_SHARE, memory * 1e9)

    @classmethod
    def measured(cls, shape: Shape, device: str, dtype: torch.dtype) -> Self:
        def seconds(compute: Callable[[], torch.Tensor]) -> float:  # Reading a result waits for a GPU.
            return min(timeit.repeat(lambda: compute().flatten()[0].item(), number=1, repeat=3))

        x = torch.ones(512 if device == "cpu" else 8192, shape.hidden, device=device, dtype=dtype)
        layer = torch.nn.Linear(shape.hidden, min(shape.intermediate, 4096), bias=False).to(x)
        with torch.no_grad(), cpu.tuned(layer, layer.weight.nbytes):  # as the engine would multiply
            matmul = 2 * len(x) * layer.weight.numel() / seconds(lambda: layer(x))
        q, k = x.new_ones(1, len(x), 4, shape.width) / shape.width, x.new_ones(1, 8 * len(x), shape.width)
        attending = seconds(lambda: attend_grouped(q, k, k, causal=False, softcap=None)[0])
        free, stream = free_bytes(x.device), torch.ones(2**26, device=device)  # more than any cache holds
        return cls(matmul, 4 * q.numel() * k.shape[1] / attending, stream.nbytes / seconds(stream.sum), free)

    def prefill(self, shape: Shape, start: int, stop: int) -> float:
        """Seconds for positions [start, stop) of one prompt."""
        linear = 2 * shape.layers * shape.layer_parameters * (stop - start)
        return linear / self.matmul + (shape.flops(start, stop) - linear) / self.attention

    def decode(self, shape: Shape, prompts: list[Prompt], rows: int) -> float:
        """Seconds for `rows` replies at a time, if each runs to its limit. A step reads all the weights."""
        steps = math.ceil(len(prompts) / rows) * max(prompt.new for prompt in prompts)
        keys = sum(p.new * shape.cache_bytes(p.length - p.shared) for p in prompts)
        arithmetic = sum(self.prefill(shape, p.length, p.length + p.new) for p in prompts)
        return (steps * shape.weight_bytes + keys) / self.bandwidth + arithmetic + steps * STEP_SECONDS


class Estimate:
    """A suite's cost on this machine's device, or on the `gpu` named. `str()` gives all of a dry run."""

    def __init__(self, suite: Suite, gpu: str | None = None) -> None:
        self.suite, self._missing, self._unbuilt = suite, list[str](), set[Batch]()
        self._do_without_model()
        self._do_without_math()
        self.shape = shape = suite.check_model()
        dtype, asked = dtype_of(suite.config, suite.model_args), suite.model_args.get("device")
        if str(asked).startswith("cuda") and not torch.cuda.is_available():
            self._missing.append(f"the device {asked}")
            asked = "cpu"
        self.device = f"one {gpu.upper()}" if gpu else choose_device(asked)
        self.speed = Speed.published(gpu, dtype) if gpu else Speed.measured(shape, self.device, dtype)
        untied = not getattr(suite.config, "tie_word_embeddings", False)
        self._weights = shape.weight_bytes + untied * shape.hidden * shape.vocabulary * dtype.itemsize
        self.prompts = {batch: self._prompts(batch) for batch in suite.batches}
        self._longest = {b: max(p.length + p.new for p in own) for b, own in self.prompts.items()}
        self._add_up()

    def _do_without_model(self) -> None:
        """If the model is out of reach, go by the suite's `model_config`."""
        suite, file, name = self.suite, self.suite.file, self.suite.model_args["pretrained"]
        try:
            suite.config  # noqa: B018
        except OutOfReach:
            if not file.stated_config or name != chosen_model(file.model_args.get("pretrained")):
                raise
            try:
                suite.config = AutoConfig.for_model(**file.stated_config)
            except Exception as error:  # transformers and huggingface_hub each have errors of their own
                raise DopeError(f"{file.where.down('model_config')}: not valid: {error}") from error
            self._missing.append(f"the model {name}")
            self._unbuilt.update(suite.batches)

    def _do_without_math(self) -> None:
        needing = {
            call.batch
            for call in self.suite.calls
            for task in call.batch.tasks
            if "math" in (task.calibration_source, call.row.settings.calibration)
            and not math_folder(task.options.math_dir)
        }
        try:
            if needing:
                load_math(None, 0)
        except DopeError:
            self._missing.append(f"MATH (from the Hub, or a folder named by {FOLDER_VARIABLE} or math_dir)")
            self._unbuilt |= needing

    def _prompts(self, batch: Batch) -> list[Prompt]:
        if batch in self._unbuilt and not batch.first.ours:
            raise DopeError(f"The prompts of {batch} cannot be counted without {self._missing[0]}.")
        return nominal(self.suite, batch) if batch in self._unbuilt else counted(self.suite, batch)

    def _add_up(self) -> None:
        """Rows that come to the same method count once. Those that choose the same heads will save more."""
        portions, texts, self._key_copies = {}, set(), 1
        for call in sorted(self.suite.calls, key=lambda call: call.portion):
            own, longest = call.row.settings, self._longest[call.batch]
            base = checked_base(own, self.suite.config, self.shape, call.batch.first.length or longest)
            portions[call.batch, base.key(), own.is_dope and own] = call.portion
            passes = 2 if own.spectrum == "uncomp" else 1
            texts |= {(base.key(), passes, *text) for text in self.suite.calibrations(call, longest)}
            self._key_copies = max(self._key_copies, len(base.key_maps))
        self._calibrations = [size for _, passes, _, size, count, _ in texts for _ in range(passes * count)]
        self._costs = {batch: self._cost(prompts) for batch, prompts in self.prompts.items()}
        self._total = np.sum([self._costs[batch] * share for (batch, *_), share in portions.items()], axis=0)
        self.seconds = self._total[-1] + sum(self.speed.prefill(self.shape, 0, n) for n in self._calibrations)

    def _cost(self, prompts: list[Prompt]) -> np.ndarray:
        """One row's prompts, tokens, shared tokens, new tokens and seconds."""
        shape, limits = self.shape, self.suite.arguments.limits
        room = limits.max_cache_gb * GIB if limits.max_cache_gb else self.speed.free - self._weights
        spare = room - shape.cache_bytes(max(prompt.length for prompt in prompts))
        each = sum(shape.cache_bytes(p.length - p.shared + p.new) for p in prompts) / len(prompts)
        decode = self.speed.decode(shape, prompts, max(1, min(limits.max_rows, int(spare / max(each, 1)))))
        prefill = sum(self.speed.prefill(shape, prompt.shared, prompt.length) for prompt in prompts)
        return np.array([len(prompts), *np.sum(prompts, axis=0), prefill + decode])

    def summary(self) -> str:
        """The totals alone."""
        cache = self.shape.cache_bytes(max([*self._longest.values(), *self._calibrations]))
        # Beside the values, the keys are kept once for each way in which a method rotates them.
        cache = cache * (1 + self._key_copies) // 2
        verdict = " That does not fit." if self._weights + cache > self.speed.free else ""
        return (
            f"In all: {_counts(self._total)}. Calibration: {sum(self._calibrations):,} tokens.\n"
            f"Memory: {self._weights / GIB:.1f} GiB of weights and {cache / GIB:.1f} GiB of KV cache for the "
            f"longest prompt; {self.speed.free / GIB:.1f} GiB is free.{verdict}\n"
            f"Time, an estimate: up to {_duration(self.seconds)} on {self.device}."
        )

    def __str__(self) -> str:
        labels = list(dict.fromkeys(map(str, self.suite.jobs)))
        lines = [f"Model: {self.suite.model_args['pretrained']}", f"Rows ({len(labels):,}):"]
        lines += [*(f"  {label}" for label in labels[:_ROWS_LISTED]), "For each row:"]
        for batch, cost in self._costs.items():
            mark = ", nominal counts" if batch in self._unbuilt else ""
            lines.append(f"  {batch}{mark}: {_counts(cost)}; {_duration(cost[-1])}")
        lines += ["", self.summary()]
        if self._missing:
            lines.append(f"Missing here, and needed to run: {'; '.join(self._missing)}.")
        return "\n".join(lines)


def _counts(cost: np.ndarray) -> str:
    prompts, tokens, shared, new, _ = map(round, cost)
    return f"{prompts:,} prompts of {tokens:,} tokens, {tokens - shared:,} after sharing, up to {new:,} new"


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
