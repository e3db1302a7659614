"""The engine's three jobs: generate, score and observe, over a prefix tree."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from tqdm import tqdm

from dope_bench._engine.cpu import heap, linears
from dope_bench._engine.decoding.requests import Generation
from dope_bench._engine.job import Job, Request
from dope_bench._engine.memory import GIB
from dope_bench._engine.model.patch import shadowed
from dope_bench._engine.passes import switching
from dope_bench._engine.passes.runner import Observer, Runner
from dope_bench._engine.passes.step import Step
from dope_bench._engine.passes.tally import Scoring
from dope_bench._engine.passes.verify import compare_with_stock
from dope_bench._engine.reuse import LayerOutputs
from dope_bench._engine.schedule import Limits, Schedule
from dope_bench._engine.tree import TokenIds, build_tree, tokens_of
from dope_bench._methods.method import Method

log = logging.getLogger(__name__)

OnProgress = Callable[[int], None]


class Engine:
    """Runs a causal language model under any `Method`. Raises at once if it cannot do so exactly."""

    def __init__(
        self,
        model: Any,
        limits: Limits | None = None,
        autocast: torch.dtype | None = None,
        overrule: bool = False,
    ) -> None:
        self.limits = limits or Limits()
        self.runner = Runner(model, autocast)
        self.architecture = self.runner.architecture
        self._outputs: LayerOutputs | None = None
        self.quiet = False
        self.on_progress: OnProgress | None = None
        """Told of each further count of tokens that are prefilled, decoded or no longer needed."""
        self.load_check = compare_with_stock(self.runner, overrule)
        """How far the logits were from stock, and the verdict. If `overrule`, a miss is only a warning."""

    def reusing_layers(self, spared: Callable[[float], None] | None = None) -> AbstractContextManager[None]:
        """Inside the block, a job on the last job's requests starts at the first layer that differs.

        As such a job starts, `spared` is told what share of the layers it leaves out.
        """
        return shadowed(self, "_outputs", LayerOutputs(self.runner, spared))

    def generate(
        self, method: Method, requests: Sequence[Generation], done: Callable[[int, list[int]], None]
    ) -> None:
        """Call `done(request number, new tokens)` as each reply ends."""
        self.serve(method, requests, done)

    def score(
        self, method: Method, requests: Sequence[Scoring], done: Callable[[int, tuple[float, bool]], None]
    ) -> None:
        """Call `done(request number, (log-likelihood, whether greedy decoding gives it))` for each."""
        self.serve(method, requests, done)

    def serve(self, method: Method, requests: Sequence[Request], done: Callable[[int, Any], None]) -> None:
        """Generate and score over one tree, so that requests of both kinds share their prefixes."""
        switching.serve(self.runner, self._serve, method, requests, done)

    def _serve(self, method: Method, requests: Sequence[Request], done: Callable[[int, Any], None]) -> None:
        # A prompt's last token is the first to be decoded, so its prefill needs no logits at all.
        inputs = [(r.known if isinstance(r, Generation) else r.tokens)[:-1] for r in requests]
        budgets = [r.budget if isinstance(r, Generation) else 0 for r in requests]
        with (
            self._job("Generating" if any(budgets) else "Scoring", method, inputs, budgets) as (
                schedule,
                progress,
            ),
            self._outputs.job(method, schedule) if self._outputs else nullcontext() as reusing,
        ):
            job = Job(self.runner, method, requests, schedule, progress, reusing)
            schedule.run(partial(job.run, self.limits.draft_tokens, done))

    def observe(
        self,
        method: Method,
        tokens: Sequence[int] | TokenIds,
        start: Callable[[], Observer],
        name: str = "Observing",
    ) -> None:
        """Prefill one sequence, showing each layer's queries and keys to an observer, chunk by chunk.

        `start` makes the observer. It is called again if the pass must start over for lack of memory.
        """
        with self._job(name, method, [tokens], [0]) as (schedule, progress):

            def work() -> None:
                observer, encoding = start(), self.runner.encoding(method)
                schedule.admit()
                for spans in schedule.chunks(schedule.chunk):
                    step = Step(encoding, schedule.pool, spans, tokens_of(spans))
                    self.runner.fill(step, schedule.states, observer)
                    progress(spans[-1].last)

            schedule.run(work)

    @contextmanager
    def _job(
        self, name: str, method: Method, sequences: Sequence[Sequence[int] | TokenIds], budgets: list[int]
    ) -> Iterator[tuple[Schedule, OnProgress]]:
        tree = build_tree(sequences)
        schedule = Schedule(self.architecture, method, self.limits, tree, budgets)
        log.info(
            f"{name}: {len(sequences):,} prompts, {tree.size:,} tokens to prefill after sharing prefixes, "
            f"up to {sum(budgets):,} new; {method.key()}; {schedule.least_bytes / GIB:.2f} GiB of cache "
            f"for one prompt, at most {schedule.most_bytes / GIB:.2f} GiB for a batch"
        )
        total = tree.size + sum(budgets)
        with (
            tqdm(total=total, desc=name, unit="tok", disable=self.quiet) as bar,
            self.runner.active(),
            heap.retained() if self.architecture.layers[0].device.type == "cpu" else nullcontext(),
            linears.tuned(self.runner.model, schedule.spare_bytes(), max(budgets) >= linears.MANY_PASSES),
        ):

            def progress(tokens: int) -> None:
                bar.update(tokens)
                if self.on_progress:
                    self.on_progress(tokens)

            yield schedule, progress
