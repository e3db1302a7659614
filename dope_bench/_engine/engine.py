"""The engine's three jobs: generate, score and observe, over a prefix tree."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from tqdm import tqdm

from dope_bench._engine.attention.cache import Cache
from dope_bench._engine.cpu import heap, linears
from dope_bench._engine.decoding.generation import decode
from dope_bench._engine.decoding.requests import Generation
from dope_bench._engine.memory import GIB
from dope_bench._engine.model.patch import shadowed
from dope_bench._engine.passes import switching
from dope_bench._engine.passes.prefill import Chunk, pack
from dope_bench._engine.passes.runner import Observer, Runner
from dope_bench._engine.passes.tally import Scoring, Tally
from dope_bench._engine.passes.verify import compare_with_stock
from dope_bench._engine.reuse import LayerOutputs
from dope_bench._engine.schedule import Limits, Schedule
from dope_bench._engine.tree import Branch, TokenIds, build_tree
from dope_bench._methods.method import Method

log = logging.getLogger(__name__)

_LOGITS_AT_ONCE = 2**27


Request = Generation | Scoring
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
        pending = set(range(len(requests)))
        generations = {n: request for n, request in enumerate(requests) if isinstance(request, Generation)}

        def finish(index: int, result: Any) -> None:
            pending.remove(index)
            done(index, result)

        # A prompt's last token is the first to be decoded, so its prefill needs no logits at all.
        inputs = [(r.known if isinstance(r, Generation) else r.tokens)[:-1] for r in requests]
        budgets = [r.budget if isinstance(r, Generation) else 0 for r in requests]
        name = "Generating" if generations else "Scoring"
        with (
            self._job(name, method, inputs, budgets) as (schedule, progress),
            self._outputs.job(method, schedule) if self._outputs else nullcontext(nullcontext) as during,
        ):
            scorings = [Scoring(r.known, 0) if isinstance(r, Generation) else r for r in requests]
            tally = Tally(scorings, schedule.tree)
            most = max(_LOGITS_AT_ONCE // self.architecture.shape.vocabulary, 1)

            def work(batch: list[Branch]) -> None:
                size = min(schedule.chunk, most) if tally.count(batch) > most else schedule.chunk
                for chunk in _chunks(schedule.cache, batch, size, progress):
                    with during(chunk):
                        if rows := tally.rows(chunk):
                            tally.add(chunk, rows, self.runner.logits(method, chunk, chunk.tokens, rows))
                        else:
                            self.runner.fill(method, chunk)
                for branch in batch:
                    if branch.index in pending and branch.index not in generations:
                        finish(branch.index, tally.result(branch.index))
                if writing := {b: generations[b.index] for b in batch if b.index in pending}:
                    # A draft that fails must leave no trace, and a layer's state cannot be turned back.
                    drafts = 0 if self.architecture.stateful else self.limits.draft_tokens
                    drafts = min(drafts, max(most // len(writing) - 1, 0))
                    decode(self.runner, method, writing, schedule.cache, drafts, finish, progress)

            schedule.run(work)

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

            def work(batch: list[Branch]) -> None:
                observer = start()
                for chunk in _chunks(schedule.cache, batch, schedule.chunk, progress):
                    self.runner.fill(method, chunk, observer)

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


def _chunks(cache: Cache, batch: list[Branch], size: int, progress: OnProgress) -> Iterator[Chunk]:
    """The passes that `batch` still needs. A branch counts as cached once its last chunk has been run."""
    owners = dict.fromkeys(owner for branch in batch for owner in branch.lineage())
    for spans in pack([owner for owner in owners if owner not in cache.complete], size):
        yield Chunk(spans, cache)
        cache.complete.update(span.branch for span in spans if span.stop == span.branch.stop)
        progress(spans[-1].last)
