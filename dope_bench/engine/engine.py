"""The engine's three jobs: generate, score and observe, each over a prefix tree."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from dope_bench.engine import linears
from dope_bench.engine.cache import Cache
from dope_bench.engine.decode import Batch
from dope_bench.engine.memory import GIB
from dope_bench.engine.prefill import Chunk, pack
from dope_bench.engine.runner import Observer, Runner
from dope_bench.engine.schedule import Limits, Schedule
from dope_bench.engine.tally import Scoring, Tally
from dope_bench.engine.tree import Branch, Tokens, build_tree
from dope_bench.engine.verify import compare_with_stock
from dope_bench.methods.method import Method

log = logging.getLogger(__name__)

_LOGITS_AT_ONCE = 2**27


@dataclass(frozen=True)
class Generation:
    prompt: Tokens
    budget: int
    finished: Callable[[list[int]], bool]
    """Whether the tokens so far end the reply."""
    choose: Callable[[Tensor, list[int]], int] | None = None
    """The next token, from the logits and the tokens so far. None is greedy."""


class Engine:
    """Runs a causal language model under any `Method`. Raises at once if it cannot do so exactly."""

    def __init__(self, model: Any, limits: Limits | None = None, autocast: torch.dtype | None = None) -> None:
        self.limits = limits or Limits()
        self.runner = Runner(model, autocast)
        self.architecture = self.runner.architecture
        self.quiet = False
        compare_with_stock(self.runner)

    def generate(
        self, method: Method, requests: Sequence[Generation], done: Callable[[int, list[int]], None]
    ) -> None:
        """Call `done(request number, new tokens)` as each reply ends."""
        pending = set(range(len(requests)))

        def finish(index: int, reply: list[int]) -> None:
            pending.remove(index)
            done(index, reply)

        # A prompt's last token is the first to be decoded, so prefill needs no logits at all.
        prefixes, budgets = [r.prompt[:-1] for r in requests], [r.budget for r in requests]
        with self._job("Generating", method, prefixes, budgets) as (schedule, bar):

            def work(batch: list[Branch]) -> None:
                for chunk in _chunks(schedule.cache, batch, schedule.chunk, method, bar):
                    self.runner.fill(method, chunk)
                rows = [branch for branch in batch if branch.index in pending]
                self._decode(method, requests, rows, schedule.cache, finish, bar)

            schedule.run(work)

    def score(
        self, method: Method, requests: Sequence[Scoring], done: Callable[[int, tuple[float, bool]], None]
    ) -> None:
        """Call `done(request number, (log-likelihood, whether greedy decoding gives it))` for each."""
        inputs = [request.tokens[:-1] for request in requests]
        with self._job("Scoring", method, inputs, [0] * len(requests)) as (schedule, bar):
            tally = Tally(requests, schedule.tree)
            most = max(_LOGITS_AT_ONCE // self.architecture.shape.vocabulary, 1)

            def work(batch: list[Branch]) -> None:
                size = min(schedule.chunk, most) if tally.count(batch) > most else schedule.chunk
                for chunk in _chunks(schedule.cache, batch, size, method, bar):
                    if rows := tally.rows(chunk):
                        tally.add(chunk, rows, self.runner.logits(method, chunk, chunk.tokens, rows))
                    else:
                        self.runner.fill(method, chunk)
                for branch in batch:
                    done(branch.index, tally.result(branch.index))

            schedule.run(work)

    def observe(
        self,
        method: Method,
        tokens: Sequence[int] | Tokens,
        start: Callable[[], Observer],
        name: str = "Observing",
    ) -> None:
        """Prefill one sequence, showing each layer's queries and keys to an observer, chunk by chunk.

        `start` makes the observer. It is called again if the pass must start over for lack of memory.
        """
        with self._job(name, method, [tokens], [0]) as (schedule, bar):

            def work(batch: list[Branch]) -> None:
                observer = start()
                for chunk in _chunks(schedule.cache, batch, schedule.chunk, method, bar):
                    self.runner.fill(method, chunk, observer)

            schedule.run(work)

    @contextmanager
    def _job(
        self, name: str, method: Method, sequences: Sequence[Sequence[int] | Tokens], budgets: list[int]
    ) -> Iterator[tuple[Schedule, tqdm]]:
        tree = build_tree(sequences)
        schedule = Schedule(self.architecture, method, self.limits, tree, budgets)
        log.info(
            f"{name}: {len(sequences):,} prompts, {tree.size:,} tokens to prefill after sharing prefixes, "
            f"up to {sum(budgets):,} new; {method.key()}; {schedule.least_bytes / GIB:.2f} GiB of cache "
            f"for one prompt, at most {schedule.budget_bytes / GIB:.2f} GiB for a batch"
        )
        total = tree.size + sum(budgets)
        with (
            tqdm(total=total, desc=name, unit="tok", disable=self.quiet) as bar,
            self.runner.active(),
            linears.tuned(self.runner.model, schedule.spare_bytes()),
        ):
            yield schedule, bar

    def _decode(
        self,
        method: Method,
        requests: Sequence[Generation],
        rows: list[Branch],
        cache: Cache,
        done: Callable[[int, list[int]], None],
        bar: tqdm,
    ) -> None:
        batch = Batch(rows, max((requests[row.index].budget for row in rows), default=0), cache, method.dca)
        replies: dict[int, list[int]] = defaultdict(list)
        tokens = [int(requests[row.index].prompt[-1]) for row in rows]
        while tokens:
            logits = self.runner.logits(method, batch, torch.tensor(tokens))
            kept, tokens = [], []
            for row, (branch, best) in enumerate(
                zip(batch.branches, logits.argmax(-1).tolist(), strict=True)
            ):
                request, reply = requests[branch.index], replies[branch.index]
                reply.append(request.choose(logits[row], reply) if request.choose else best)
                if len(reply) == request.budget or request.finished(reply):
                    bar.update(request.budget - len(reply) + 1)
                    done(branch.index, reply)
                else:
                    kept.append(row)
                    tokens.append(reply[-1])
            bar.update(len(kept))
            batch.advance(kept)


def _chunks(cache: Cache, batch: list[Branch], size: int, method: Method, bar: tqdm) -> Iterator[Chunk]:
    """The passes that `batch` still needs. A branch counts as cached once its last chunk has been run."""
    owners = dict.fromkeys(owner for branch in batch for owner in branch.lineage())
    for spans in pack([owner for owner in owners if owner not in cache.complete], size, method.dca):
        yield Chunk(spans, cache, method.dca)
        cache.complete.update(span.branch for span in spans if span.stop == span.branch.stop)
        bar.update(spans[-1].last)
