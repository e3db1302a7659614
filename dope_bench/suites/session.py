"""One loaded model, scoring any row of a plan on any of its batches."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from dope_bench.engine.reuse import reuse_order
from dope_bench.errors import DopeError
from dope_bench.harness.evaluation import Blank, evaluate_tasks
from dope_bench.harness.lm import DopeLM
from dope_bench.methods.method import Method
from dope_bench.runs.results import runs_from_results
from dope_bench.runs.run import Run
from dope_bench.suites.estimate import Amount, Prompt, Workload
from dope_bench.suites.plan import Plan, Score, unserved
from dope_bench.suites.tasks import Batch
from dope_bench.vllm import backend as process
from dope_bench.vllm.backend import ServedLM

log = logging.getLogger(__name__)


# Load a plan's model, on our engine or behind vLLM.


SCRATCH = ".vllm"


def load_model(plan: Plan, folder: Path | None = None) -> DopeLM:
    """The plan's model, set to its first row. vLLM's checkpoints come and go in `folder`, which we hold."""
    arguments = plan.model_args | plan.settings(plan.calls[0]).relevant()
    try:
        if plan.suite.backend == "vllm":
            return _served(plan, (folder or Path()) / SCRATCH, arguments)
        return DopeLM(**arguments)
    except OSError as error:
        raise DopeError(f"Could not load {plan.model_args['pretrained']}: {error}") from error


def _served(plan: Plan, scratch: Path, arguments: dict[str, Any]) -> DopeLM:
    options = dict(plan.vllm_args)
    vllm = process.find_vllm(str(Path(str(options.pop("vllm_python", sys.executable))).expanduser()))
    if options.get("data_parallel_size", 1) > 1 and not vllm.ray:
        raise DopeError(f"lm-eval needs ray for data_parallel_size. Install it in {vllm.python}.")
    if str(arguments.get("device")).startswith("cuda:") and arguments["device"] != "cuda:0":
        log.warning("--device places our engine alone. Choose vLLM's GPUs with CUDA_VISIBLE_DEVICES.")
    split = options.get("tensor_parallel_size", 1) * options.get("pipeline_parallel_size", 1) > 1
    if split and torch.cuda.device_count() > 1 and not {"device", "device_map"} & arguments.keys():
        arguments.setdefault("parallelize", True)  # The model may not fit on one GPU.
    lm = ServedLM(vllm, options, scratch, **arguments)
    for line in unserved(plan, lm.refusal):
        log.warning("%s", line)
    return lm


# One bar for a whole suite; or where output goes to a file, a line now and then.


_SECONDS_BETWEEN_LINES = 30


class Progress:
    """A suite's progress, in arithmetic. Cached or skipped work leaves the total, and is not done."""

    def __init__(self, total: float, bar: bool) -> None:
        self._total, self._done, self._settled, self._seconds = total, 0.0, 0.0, 0.0
        self._step, self._moved, self._since = Amount(0, 0), 0.0, time.monotonic()
        layout = "{percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
        self._bar = tqdm(
            total=1.0,
            bar_format=layout,
            leave=False,
            miniters=0,
            dynamic_ncols=True,
            disable=None if bar else True,
        )
        self._doing, self._last_line = "", time.monotonic()

    def close(self) -> None:
        self._bar.close()

    @contextmanager
    def part(self, expected: float) -> Iterator[None]:
        """Steps that were counted in the total as `expected`, and may come to more or less."""
        before = self._settled
        yield
        self._total += self._settled - before - expected

    @contextmanager
    def step(self, doing: str, work: Amount) -> Iterator[None]:
        log.debug("%s", doing)
        self._doing, self._step, self._moved, self._since = doing, work, 0.0, time.monotonic()
        self._draw()
        yield
        if self._moved:
            self.advance(work.tokens)
        else:
            self._total -= work.flops
        self._settled += work.flops
        self._step = Amount(0, 0)

    def advance(self, tokens: float) -> None:
        """The engine has done this many more tokens of the present step."""
        share = min(tokens / max(self._step.tokens, 1), 1 - self._moved)
        self._moved += share
        self._done += share * self._step.flops
        now = time.monotonic()
        self._seconds, self._since = self._seconds + now - self._since, now
        self._draw()
        if now - self._last_line >= _SECONDS_BETWEEN_LINES:
            self.milestone(f"{min(self._done / max(self._total, 1), 1):.0%} done: {self._doing}")

    def spare(self, share: float) -> None:
        """This share of the present step's arithmetic turns out not to be needed."""
        self._total -= share * self._step.flops
        self._step = Amount(self._step.tokens, (1 - share) * self._step.flops)

    def milestone(self, text: str) -> None:
        """A line for a log file, where there is no bar to watch."""
        if self._bar.disable:
            log.info("%s (%s)", text, self._time_left())
            self._last_line = time.monotonic()

    def _time_left(self) -> str:
        if not self._done:
            return "time left unknown"
        return f"{tqdm.format_interval(max(self._total - self._done, 0) * self._seconds / self._done)} left"

    def _draw(self) -> None:
        self._bar.set_postfix_str(f"{self._time_left()}: {self._doing}", refresh=not self._moved)
        self._bar.update(min(self._done / max(self._total, 1), 1) - self._bar.n)


# One loaded model, scoring any row of a plan on any of its batches.


class Session:
    """Scores a plan's rows on one loaded model, `lm`. `cached` is that model behind the reply cache."""

    def __init__(
        self, plan: Plan, lm: DopeLM, cached: Any, progress: Progress, work: dict[Batch, Amount]
    ) -> None:
        self.plan, self.lm, self.progress, self.work = plan, lm, progress, work
        self._cached = cached

    def score(self, call: Score, haystack: int | None = None) -> list[Run]:
        """A run for each task of the batch; or for one haystack (from 0) of a task that takes turns."""
        return self._ask(self._cached, call, haystack)

    def groups(self, calls: Iterable[Score]) -> list[list[Score]]:
        """The calls grouped by base method, each group in the order that repeats the fewest layers."""
        with self.progress.step("choosing heads", Amount(0, 0)):
            orders = {call: reuse_order(self.resolve(call)) for call in calls}
        groups: dict[str, list[Score]] = {}
        for call, (base, *_) in orders.items():
            groups.setdefault(base, []).append(call)
        return [sorted(group, key=orders.__getitem__) for group in groups.values()]

    def score_group(self, group: list[Score], haystack: int) -> list[Run]:
        """Score rows that share a base method, so that the layers on which they agree are computed once."""
        with self.lm.engine.reusing_layers(self.progress.spare) if group[1:] else nullcontext():
            return [run for call in group for run in self.score(call, haystack)]

    def trial(self, call: Score, haystack: int) -> float:
        """A row's score on one haystack, by the metric of a race. No reply is generated."""
        [run] = self._ask(
            Blank(self._cached, real=("loglikelihood", "loglikelihood_rolling")), call, haystack
        )
        return run.scores[run.kind.racing]

    def resolve(self, call: Score) -> Method:
        """What the row comes to on the batch's first task. Calibrates if it must."""
        self._configure(call)
        return self.lm.resolve(self.plan.tasks.build(call.batch.tasks[0], call.batch.split).eval_docs[0])

    def haystack_work(self, batch: Batch) -> Amount:
        return self.work[batch] * (1 / len(self.plan.tasks.haystacks(batch)))

    def calibration_work(self, call: Score) -> Amount:
        """One pass. Its text may be far longer than the batch's haystacks."""
        settings, own = self.plan.settings(call), self.plan.tasks.length(call.batch.tasks[0])
        length = settings.calibration_length or settings.target_length or own or 0
        return Workload([Prompt(length, 0, 0)]).amount(self.lm.engine.architecture.shape)

    def _configure(self, call: Score) -> None:
        settings = self.plan.settings(call)
        self.lm.configure(**settings.relevant())
        if not settings.plugin_record().items() <= self.lm.settings.plugin_record().items():
            raise DopeError(
                f"The plug-in {settings.plugin} changed during the run, and one row cannot hold two methods. "
                "Run again: the other rows resume."
            )

    def _ask(self, model: Any, call: Score, haystack: int | None) -> list[Run]:
        batch, label = call.batch, call.row.label
        self._configure(call)
        if haystack is None:
            place, work = str(batch), self.work[batch]
        else:
            unit = self.plan.tasks.kind_of(batch.tasks[0]).cluster
            place = f"{batch}, {unit} {haystack + 1}/{len(self.plan.tasks.haystacks(batch))}"
            work = self.haystack_work(batch)
        with self.progress.step(f"{place}: {label}", work):
            return evaluate_batch(self.plan, model, batch, label, haystack)


def evaluate_batch(
    plan: Plan, model: Any, batch: Batch, label: str, haystack: int | None = None
) -> list[Run]:
    """Put a batch through lm-eval, with the method that `model` is set to."""
    chat = plan.suite.apply_chat_template
    tasks = {name: plan.tasks.build(name, batch.split) for name in batch.tasks}
    results = evaluate_tasks(model, tasks, chat, **plan.tasks.selection(batch, haystack))
    config = {"model": "dope", "model_args": plan.model_args} | model.get_model_info()
    return runs_from_results(results | {"config": config}, label, model.chat_template(True) if chat else None)
