"""The engine's three jobs: generate, score and observe, over a prefix tree."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from dope_bench.engine import cpu as heap
from dope_bench.engine import cpu as linears
from dope_bench.engine import forward as switching
from dope_bench.engine.cuda.graphs import Graphs
from dope_bench.engine.decoding import Decoder, Scoring, Tally
from dope_bench.engine.device import GIB
from dope_bench.engine.forward import Done, Observer, Runner, Step
from dope_bench.engine.requests import Branch, Generation, Span, TokenIds, build_tree, tokens_of
from dope_bench.engine.reuse import LayerOutputs
from dope_bench.engine.scheduler import Limits, Schedule
from dope_bench.engine.verify import compare_with_stock
from dope_bench.methods.method import Method
from dope_bench.patching import override

log = logging.getLogger(__name__)


# Serve requests under one method: prefill the admitted, decode a pass, and retire the finished.


Request = Generation | Scoring

_LOGITS_AT_ONCE = 2**27


class Job:
    """`reusing` gives the context of each prefill pass, where the last job's layers may stand in."""

    def __init__(
        self,
        runner: Runner,
        method: Method,
        requests: Sequence[Request],
        schedule: Schedule,
        progress: Callable[[int], None],
        reusing: Callable[[list[Span]], AbstractContextManager[None]] | None,
    ) -> None:
        self._runner, self._schedule, self._progress, self._reusing = runner, schedule, progress, reusing
        self._encoding, self._read = runner.encoding(method), partial(runner.read, method)
        self._generations = {n: r for n, r in enumerate(requests) if isinstance(r, Generation)}
        scorings = [Scoring(r.known, 0) if isinstance(r, Generation) else r for r in requests]
        self._tally = Tally(scorings, schedule.tree)
        self._most_logits = max(_LOGITS_AT_ONCE // runner.architecture.shape.vocabulary, 1)

    def run(self, draft_tokens: int, done: Done) -> None:
        """Until the schedule is empty. Its pool must stay the same throughout."""
        schedule, architecture = self._schedule, self._runner.architecture
        graphs = self._runner.graphs(self._encoding.method)
        # A draft that fails must leave no trace, and a layer's state cannot be turned back.
        decoder = Decoder(architecture.layers[0].device, 0 if architecture.stateful else draft_tokens)

        def finish(branch: Branch, result: Any) -> None:
            schedule.finish(branch)
            done(branch.index, result)

        while (batch := schedule.admit()) or schedule.running:
            if batch:
                self._prefill(batch, graphs)
            else:
                spans, tokens = decoder.draft(islice(schedule.running, schedule.rows), self._most_logits)
                logits = graphs.run(Step(self._encoding, schedule.pool, spans, tokens), self._logits)
                for branch, reply in decoder.accept(logits, self._read, self._progress):
                    finish(branch, reply)
            for branch in batch:
                if request := self._generations.get(branch.index):
                    decoder.add(branch, request)
                else:
                    finish(branch, self._tally.result(branch.index))

    def _prefill(self, batch: list[Branch], graphs: Graphs) -> None:
        schedule, size = self._schedule, self._schedule.chunk
        if self._tally.count(batch) > self._most_logits:
            size = min(size, self._most_logits)
        for spans in schedule.chunks(size):
            step = Step(self._encoding, schedule.pool, spans, tokens_of(spans))
            with self._reusing(spans) if self._reusing else nullcontext():
                if rows := self._tally.rows(spans):
                    self._tally.add(spans, rows, self._logits(step, rows).float(), self._read)
                elif graphs.has_one_for(step) and not self._reusing:
                    graphs.run(step, self._logits)
                else:
                    self._runner.fill(step, schedule.states)
            self._progress(spans[-1].last)

    def _logits(self, step: Step, rows: list[int] | None = None) -> Tensor:
        return self._runner.logits(step, self._schedule.states, rows)


# The engine's three jobs: generate, score and observe, over a prefix tree.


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
        return override(self, "_outputs", LayerOutputs(self.runner, spared))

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
