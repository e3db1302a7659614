"""Serve requests under one method: prefill the admitted, decode a pass, and retire the finished."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import islice
from typing import Any

from torch import Tensor

from dope_bench._engine.cuda.graphs import Graphs
from dope_bench._engine.decoding.generation import Decoder
from dope_bench._engine.decoding.requests import Generation
from dope_bench._engine.passes.runner import Runner
from dope_bench._engine.passes.step import Step
from dope_bench._engine.passes.switching import Done
from dope_bench._engine.passes.tally import Scoring, Tally
from dope_bench._engine.schedule import Schedule
from dope_bench._engine.tree import Branch, Span, tokens_of
from dope_bench._methods.method import Method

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
