"""`--dry-run`: what a plan will cost, found without loading any weights."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import torch

from dope_bench._display.layout import Cell, Column, Table, as_text, terminal_width
from dope_bench._engine.memory import GIB, free_bytes
from dope_bench._errors import DopeError
from dope_bench._export.refusal import static_refusal
from dope_bench._harness.lm.arguments import choose_device
from dope_bench._harness.text.thinking import Thinking
from dope_bench._methods.method import Method
from dope_bench._prompts.micl.math_data import FOLDER_VARIABLE, load_math, math_folder
from dope_bench._prompts.options import Options
from dope_bench._resolving.resolver import train_length
from dope_bench._suites.cost.speed import Gpu, Speed, steps
from dope_bench._suites.cost.workload import Prompt, Workload, counted, nominal
from dope_bench._suites.planning.jobs import Score, Tune
from dope_bench._suites.planning.plan import Plan
from dope_bench._suites.planning.tasks import Batch
from dope_bench._suites.planning.unserved import unserved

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
