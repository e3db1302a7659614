"""`--dry-run`: what a plan will cost, found without loading any weights."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from transformers import AutoConfig

from dope_bench.engine.memory import GIB, free_bytes
from dope_bench.errors import DopeError
from dope_bench.harness.arguments import choose_device
from dope_bench.harness.resolver import train_length
from dope_bench.methods.method import Method
from dope_bench.prompts.math_data import FOLDER_VARIABLE, load_math, math_folder
from dope_bench.prompts.options import Options
from dope_bench.suites.jobs import Score, Tune
from dope_bench.suites.plan import OutOfReach, Plan
from dope_bench.suites.speed import Speed
from dope_bench.suites.tasks import Batch
from dope_bench.suites.workload import Prompt, counted, nominal

_COLUMNS = ("tasks", "rows", "prompts", "tokens", "after sharing", "new, at most", "cache GiB", "time")
_ROWS_LISTED = 100


@dataclass(frozen=True)
class Cost:
    """One row on one batch."""

    prompts: list[Prompt]
    prefill: float
    decode: float

    @cached_property
    def tokens(self) -> int:
        return sum(prompt.length for prompt in self.prompts)

    @cached_property
    def unshared(self) -> int:
        return sum(prompt.length - prompt.shared for prompt in self.prompts)

    @cached_property
    def longest(self) -> int:
        return max(prompt.length + prompt.new for prompt in self.prompts)


class Estimate:
    """`str()` gives the report. `missing` lists what a real run would need and this machine lacks."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.missing = plan, list[str]()
        self.config, self._has_model = self._config()
        self.shape = plan.check_model(self.config)
        self.device = self._device()
        self.speed = Speed.measure(self.shape, self.device, plan.dtype(self.config))
        untied = not getattr(self.config, "tie_word_embeddings", False)
        embedding = self.shape.hidden * self.shape.vocabulary * self.shape.dtype_bytes
        self.weight_bytes = self.shape.weight_bytes + untied * embedding
        self._lacks_math = self._math_is_missing()
        self.costs = {batch: self._cost(self._prompts(batch)) for batch in plan.batches}

    def _config(self) -> tuple[Any, bool]:
        try:
            return self.plan.read_config(), True
        except OutOfReach:
            if not (stated := self.plan.suite.model_config):
                raise
        self.missing.append(f"the model {self.plan.model_args['pretrained']} (its shape is the suite's)")
        try:
            return AutoConfig.for_model(**stated), False
        except Exception as error:  # transformers and huggingface_hub each have errors of their own
            raise DopeError(f"{self.plan.suite.path}: model_config is not valid: {error}") from error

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
            if calibrates or tasks.kind(name) == "math"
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
        room = (
            limits.max_cache_gb * GIB if limits.max_cache_gb else free_bytes(self.device) - self.weight_bytes
        )
        own = sum(shape.cache_bytes(p.length - p.shared + p.new) for p in prompts) / len(prompts)
        spare = room - shape.cache_bytes(max(prompt.length for prompt in prompts))
        rows = max(1, min(limits.max_rows, int(spare / max(own, 1))))
        prefill = sum(self.speed.prefill(shape, prompt.shared, prompt.length) for prompt in prompts)
        return Cost(prompts, prefill, self.speed.decode(shape, prompts, rows))

    def _base(self, call: Score) -> Method:
        settings = call.row.settings
        target = settings.target_length or self.plan.tasks.length(call.batch.tasks[0])
        return Method.base(
            settings, train_length(settings, self.config), target or self.costs[call.batch].longest
        )

    def computed(self) -> list[Batch]:
        """A batch for each call that computes. Rows that turn out to choose the same heads will save more."""
        keys = {
            (call.batch, self._base(call).key(), call.row.settings.is_dope and call.row.settings): call.batch
            for call in self.plan.calls
        }
        return list(keys.values())

    def calibrations(self) -> list[int]:
        """The length of each calibration pass."""
        distinct = {
            (self._base(call).key(), text, call.row.settings.spectrum == "uncomp")
            for call in self.plan.calls
            for text in self.plan.calibrations(call, self._base(call).target_length)
        }
        return [text.length for _, text, twice in distinct for _ in range(text.samples * (1 + twice))]

    def __str__(self) -> str:
        return "\n\n".join(filter(None, [self._heading(), self._table(), self._totals(), self._caveat()]))

    def _heading(self) -> str:
        shape, jobs = self.shape, self.plan.jobs
        labels = list(dict.fromkeys(job.row.label for job in jobs if isinstance(job, Score)))
        tuned = [job.contest for job in jobs if isinstance(job, Tune)]
        labels += [f"the best on dev of {len(grid.candidates)} settings ({grid.where})" for grid in tuned]
        more = [f"... and {len(labels) - _ROWS_LISTED:,} more"] * (len(labels) > _ROWS_LISTED)
        model = f"{shape.layers} layers of {shape.heads} heads, {self.plan.dtype(self.config)}"
        lines = [f"Model: {self.plan.model_args['pretrained']} ({model.replace('torch.', '')})", "Rows:"]
        return "\n".join(lines + [f"  {label}" for label in labels[:_ROWS_LISTED] + more])

    def _table(self) -> str:
        rows, table = Counter(call.batch for call in self.plan.calls), [list(_COLUMNS)]
        for batch, cost in self.costs.items():
            counts = (
                rows[batch],
                len(cost.prompts),
                cost.tokens,
                cost.unshared,
                sum(p.new for p in cost.prompts),
            )
            cache, time = self.shape.cache_bytes(cost.longest) / GIB, _duration(cost.prefill + cost.decode)
            name = f"{batch} *" if self.is_nominal(batch) else str(batch)
            table.append([name, *(f"{count:,}" for count in counts), f"{cache:.2f}", time])
        first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        lines = ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in table]
        return "\n".join([*lines, "(Prompts, tokens and time are for one row.)"])

    def _totals(self) -> str:
        costs, passes = [self.costs[batch] for batch in self.computed()], self.calibrations()
        prompts = sum(len(cost.prompts) for cost in costs)
        tokens, unshared = sum(cost.tokens for cost in costs), sum(cost.unshared for cost in costs)
        calibrating = sum(self.speed.prefill(self.shape, 0, length) for length in passes)
        prefill, decode = (
            sum(cost.prefill for cost in costs) + calibrating,
            sum(cost.decode for cost in costs),
        )
        cache = self.shape.cache_bytes(max([cost.longest for cost in self.costs.values()] + passes))
        return (
            f"In all: {prompts:,} prompts of {tokens:,} tokens, {unshared:,} after sharing prefixes.\n"
            f"Calibration: {len(passes)} passes, {sum(passes):,} tokens.\n"
            f"Memory: {self.weight_bytes / GIB:.1f} GiB of weights and {cache / GIB:.1f} GiB of cache for "
            f"the longest prompt; {free_bytes(self.device) / GIB:.1f} GiB is free on {self.device}.\n"
            f"Time, an estimate: {_duration(prefill)} to prefill and up to {_duration(decode)} to decode, "
            f"at the {self.speed.matmul / 1e9:,.0f} GFLOP/s just measured on {self.device}."
        )

    def _caveat(self) -> str:
        lines = [f"Missing here, and needed to run: {'; '.join(self.missing)}."] * bool(self.missing)
        if any(map(self.is_nominal, self.costs)):
            lines.append("* Nominal counts, from the tasks' lengths: the prompts could not be built.")
        return "\n".join(lines)


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
