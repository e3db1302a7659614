"""The engine: generate, score and observe under any method, with each shared prefix computed once."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from dope_bench.engine import cpu
from dope_bench.engine.decoding import Decoder, Likelihoods
from dope_bench.engine.device import GIB, free_bytes
from dope_bench.engine.encoding import Encoding
from dope_bench.engine.forward import Observer, Runner, Step
from dope_bench.engine.graphs import Graphs
from dope_bench.engine.requests import Branch, Done, Generation, Request, Scoring, TokenIds, build_tree
from dope_bench.engine.reuse import LayerOutputs, Reuse
from dope_bench.engine.scheduler import Limits, Scheduler
from dope_bench.engine.verify import compare_with_stock
from dope_bench.methods.method import Method
from dope_bench.patching import override

log = logging.getLogger(__name__)

Progress = Callable[[int], None]
"""Is told of each further count of tokens that are prefilled, decoded or no longer needed."""

_LOGITS_AT_ONCE = 2**27


class Engine:
    """Runs a causal language model under any `Method`. Raises at once if it cannot do so exactly."""

    def __init__(
        self,
        model: Any,
        limits: Limits | None = None,
        autocast: torch.dtype | None = None,
        warn_only: bool = False,
    ) -> None:
        self.limits = limits or Limits()
        self.runner = Runner(model, autocast)
        self.architecture, self.overflow_advice = self.runner.architecture, self.runner.overflow_advice
        self.quiet = False
        self.on_progress: Progress | None = None
        self.load_check = compare_with_stock(self.runner, warn_only)
        """How far the logits were from stock, and the verdict. If `warn_only`, a miss is only a warning."""
        self._outputs: LayerOutputs | None = None

    def serve(self, method: Method, requests: Sequence[Request], done: Done) -> None:
        """Call `done(request number, result)` as each request ends. Both kinds share their prefixes."""
        for long, part, finish in _split_at_switch(self.architecture.switch, requests, done):
            with (
                self._job(self.runner.encoding(method, long), part) as job,
                self._outputs.job(method, job.scheduler) if self._outputs else nullcontext() as reuse,
            ):
                while not job.scheduler.finished:
                    with job.scheduler.attempt():
                        job.run(finish, reuse)

    def observe(
        self, method: Method, tokens: Sequence[int] | TokenIds, start: Callable[[], Observer], name: str = ""
    ) -> None:
        """Prefill one sequence, showing each layer's queries and keys to an observer, chunk by chunk.

        `start` makes the observer. It is called again if the prefill must start over for lack of memory.
        """
        request = Scoring(np.append(tokens, 0), 0)  # A request's last token is not prefilled.
        with self._job(self.runner.encoding(method), [request], name or "Observing") as job:
            while not job.scheduler.finished:
                with job.scheduler.attempt():
                    job.run(lambda *_: None, observer=start())

    def reusing_layers(self, spared: Callable[[float], None] | None = None) -> AbstractContextManager[None]:
        """Inside the block, a job on the last job's requests starts at the first layer that differs.

        As such a job starts, `spared` is told what share of the layers it leaves out.
        """
        return override(self, "_outputs", LayerOutputs(self.runner, spared))

    @contextmanager
    def _job(self, encoding: Encoding, requests: Sequence[Request], name: str = "") -> Iterator["Job"]:
        """Plan a job, and for the length of the block make the model ready for it."""
        # A prompt's last token is the first to be decoded, so its prefill needs no logits at all.
        tree = build_tree([request.tokens[:-1] for request in requests])
        budgets = [request.budget if isinstance(request, Generation) else 0 for request in requests]
        scheduler = Scheduler(self.architecture, encoding.method, self.limits, tree, budgets)
        name = name or ("Generating" if any(budgets) else "Scoring")
        log.info(
            f"{name}: {len(requests):,} prompts, {tree.size:,} tokens to prefill after sharing prefixes, "
            f"up to {sum(budgets):,} new; {encoding.method.key()}; {scheduler.least_bytes / GIB:.2f} GiB "
            f"of cache for one prompt, at most {scheduler.most_bytes / GIB:.2f} GiB for a batch"
        )

        def progress(tokens: int) -> None:
            bar.update(tokens)
            if self.on_progress:
                self.on_progress(tokens)

        spare_bytes = (free_bytes(cpu.CPU) - scheduler.most_bytes) // 2
        with (
            tqdm(total=tree.size + sum(budgets), desc=name, unit="tok", disable=self.quiet) as bar,
            self.runner.active(),
            cpu.retained() if self.architecture.layers[0].device.type == "cpu" else nullcontext(),
            cpu.tuned(self.runner.model, spare_bytes, max(budgets) >= cpu.MANY_PASSES),
        ):
            yield Job(self.runner, encoding, requests, scheduler, progress)


class Job:
    """Requests under one method: prefill the admitted, decode a step, and retire the finished."""

    def __init__(
        self,
        runner: Runner,
        encoding: Encoding,
        requests: Sequence[Request],
        scheduler: Scheduler,
        progress: Progress,
    ) -> None:
        self._runner, self._encoding, self._requests = runner, encoding, requests
        self.scheduler, self._progress = scheduler, progress
        self._read = partial(runner.read, encoding.method)
        self._likelihoods = Likelihoods(requests, scheduler.tree)
        self._most_logits = max(_LOGITS_AT_ONCE // runner.architecture.shape.vocabulary, 1)

    def run(self, done: Done, reuse: Reuse | None = None, observer: Observer | None = None) -> None:
        """Until the scheduler is empty. Its pool must stay the same throughout."""
        scheduler, architecture = self.scheduler, self._runner.architecture
        graphs = self._runner.graphs(self._encoding.method)
        # A rejected draft must leave no trace, and a recurrent state cannot be rolled back.
        draft_tokens = 0 if architecture.stateful else scheduler.limits.draft_tokens
        decoder = Decoder(architecture.layers[0].device, draft_tokens)

        def finish(branch: Branch, result: Any) -> None:
            scheduler.finish(branch)
            done(branch.index, result)

        while (admitted := scheduler.admit()) or scheduler.running:
            if admitted:
                self._prefill(admitted, graphs, reuse, observer)
            else:
                spans, tokens = decoder.draft(islice(scheduler.running, scheduler.rows), self._most_logits)
                logits = graphs.run(Step(self._encoding, scheduler.pool, spans, tokens), self._runner.forward)
                for branch, reply in decoder.accept(logits, self._read, self._progress):
                    finish(branch, reply)
            for branch in admitted:
                if isinstance(request := self._requests[branch.index], Generation):
                    decoder.add(branch, request)
                else:
                    finish(branch, self._likelihoods.result(branch.index))

    def _prefill(
        self, admitted: list[Branch], graphs: Graphs, reuse: Reuse | None, observer: Observer | None
    ) -> None:
        size = self.scheduler.chunk
        if self._likelihoods.count(admitted) > self._most_logits:
            size = min(size, self._most_logits)
        for spans in self.scheduler.chunks(size):
            tokens = np.concatenate([span.branch.tokens[span.start : span.stop] for span in spans])
            step = Step(self._encoding, self.scheduler.pool, spans, tokens)
            with reuse(spans) if reuse else nullcontext():
                if rows := self._likelihoods.rows(spans):
                    self._likelihoods.add(spans, rows, self._runner.forward(step, rows).float(), self._read)
                elif graphs.has_one_for(step) and not reuse:
                    graphs.run(step, self._runner.forward)
                else:
                    self._runner.forward(step, [], observer)
            self._progress(spans[-1].last)


def _split_at_switch(
    switch: int | None, requests: Sequence[Request], done: Done
) -> Iterator[tuple[bool | None, Sequence[Request], Done]]:
    """Under `longrope`, the requests that take the short frequencies, and then those that take the long.

    A reply that grows past the switch goes on among the long, its prefix computed again, as in transformers.
    """
    if switch is None:
        yield None, requests, done
        return
    short, long = dict[int, Request](), dict[int, Request]()
    for index, request in enumerate(requests):
        if len(request.tokens) - isinstance(request, Scoring) > switch:  # A last scored token is not fed.
            long[index] = request
        elif isinstance(request, Scoring):
            short[index] = request
        else:
            short[index] = replace(request, budget=min(request.budget, switch + 1 - len(request.prompt)))

    def end_short(place: int, result: Any) -> None:
        request = requests[index := numbers[place]]
        if isinstance(request, Scoring) or len(result) == request.budget or request.finished(result):
            done(index, result)
        else:
            long[index] = replace(request, begun=tuple(result))

    if numbers := list(short):
        yield False, list(short.values()), end_short
    if numbers := list(long):
        yield True, list(long.values()), lambda place, result: done(numbers[place], result)
