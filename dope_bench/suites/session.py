"""One loaded model, which scores any row of a suite on any of its batches, under one progress bar."""

import io
import logging
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from dope_bench.errors import DopeError
from dope_bench.harness.evaluation import Blank, evaluate_tasks, rewound
from dope_bench.harness.lm import DopeLM
from dope_bench.methods.method import Method
from dope_bench.runs.results import runs_from_results
from dope_bench.runs.run import Run
from dope_bench.suites.estimate import Prompt, work
from dope_bench.suites.suite import Call, Suite
from dope_bench.suites.tasks import Batch
from dope_bench.vllm.backend import ServedLM

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 30
_LIKELIHOODS = ("loglikelihood", "loglikelihood_rolling")


def load_model(suite: Suite, folder: Path = Path()) -> DopeLM:
    """The suite's model, set to its first row. vLLM's checkpoints come and go in `folder`."""
    arguments = suite.model_args | suite.settings(suite.calls[0]).relevant()
    try:
        if suite.backend == "vllm":
            return ServedLM(suite.arguments.vllm, folder / ".vllm", **arguments)
        return DopeLM(**arguments)
    except OSError as error:
        raise DopeError(f"Could not load {suite.model_args['pretrained']}: {error}") from error


class _LogLines(io.StringIO):
    """Where tqdm writes when there is no terminal to draw a bar on."""

    def write(self, text: str) -> int:
        if text.strip():
            log.info("%s", text.strip())
        return len(text)


class Progress:
    """A suite's progress in FLOPs. Work that is cached or not needed leaves the total, and is not done."""

    def __init__(self, total: float, bar: bool) -> None:
        self.on_screen, self._left, self._per_token = bar and sys.stderr.isatty(), 0.0, 0.0
        lines = {"file": _LogLines(), "delay": _SECONDS_BETWEEN_LINES, "mininterval": _SECONDS_BETWEEN_LINES}
        self.bar = tqdm(
            total=total,
            bar_format="{percentage:3.0f}%|{bar:20}| {elapsed}, {remaining} left: {desc}",
            leave=False,
            miniters=0,
            smoothing=0,
            **{"dynamic_ncols": True} if self.on_screen else lines,
        )

    @contextmanager
    def step(self, doing: str, tokens: float, flops: float) -> Iterator[None]:
        self.bar.set_description_str(doing, refresh=False)
        self._left, self._per_token = flops, flops / max(tokens, 1)
        yield
        self.bar.total, self._left = max(self.bar.total - self._left, self.bar.n), 0

    def advance(self, tokens: float) -> None:
        """The engine has done this many more tokens of the present step."""
        done = min(tokens * self._per_token, self._left)
        self._left -= done
        self.bar.total = max(self.bar.total, self.bar.n + done)  # A race may take more than was foreseen.
        self.bar.update(done)

    def spare(self, share: float) -> None:
        """This share of the present step's arithmetic turns out not to be needed."""
        self.bar.total -= share * self._left
        self._left, self._per_token = self._left * (1 - share), self._per_token * (1 - share)


class Session:
    """Scores rows on `lm`. `cached` is that model behind the reply cache."""

    def __init__(
        self, suite: Suite, lm: DopeLM, cached: Any, prompts: dict[Batch, list[Prompt]], quiet: bool
    ) -> None:
        self.suite, self.lm, self._cached, self._quiet = suite, lm, cached, quiet
        self._work = {batch: work(own, lm.engine.architecture.shape) for batch, own in prompts.items()}
        self.progress = Progress(sum(self._work[call.batch][1] * call.portion for call in suite.calls), quiet)
        lm.engine.quiet, lm.engine.on_progress = lm.engine.quiet or quiet, self.progress.advance

    def score(self, call: Call, haystack: int | None = None, replies: bool = True) -> list[Run]:
        """A run for each task of the batch, or for one haystack (from 0) of a batch of one task."""
        batch, doing, parts = call.batch, f"{call.row.label} on {call.batch}", 1
        if haystack is not None:
            parts = len(batch.first.haystacks)
            doing += f", {batch.first.kind.cluster} {haystack + 1}/{parts}"
        if not self._quiet:
            log.info("%s", doing)
        self._configure(call)
        model = self._cached if replies else Blank(self._cached, real=_LIKELIHOODS)
        with self.progress.step(doing, *(amount / parts for amount in self._work[batch])):
            return evaluate(self.suite, model, batch, call.row.label, haystack)

    def resolve(self, call: Call) -> Method:
        """What the row comes to on the batch's first task. Calibrates if it must."""
        self._configure(call)
        with self.progress.step(f"choosing heads for {call.row.label}", 0, 0):
            return self.lm.resolve(call.batch.first.built.eval_docs[0])

    def reusing_layers(self) -> AbstractContextManager[None]:
        """Inside the block, successive rows on one haystack share the layers that they agree on."""
        return self.lm.engine.reusing_layers(self.progress.spare)

    def _configure(self, call: Call) -> None:
        settings = self.suite.settings(call)
        self.lm.configure(**settings.relevant())
        if not settings.plugin_record().items() <= self.lm.settings.plugin_record().items():
            raise DopeError(
                f"The plug-in {settings.plugin} changed during the run, and one row cannot hold two methods. "
                "Run again: the other rows resume."
            )


def evaluate(suite: Suite, model: Any, batch: Batch, label: str, haystack: int | None = None) -> list[Run]:
    """Put a batch through lm-eval, with the method that `model` is set to."""
    tasks = {task.name: rewound(task.built) for task in batch.tasks}
    samples = {t.name: t.documents if haystack is None else t.haystacks[haystack] for t in batch.tasks}
    chat, sized = suite.chat and batch.first.takes_template, batch.first.sized
    results = evaluate_tasks(model, tasks, chat, samples=samples)
    config = {"model": "dope", "model_args": suite.model_args} | model.get_model_info()
    template = model.chat_template(True) if chat else None
    runs = runs_from_results(results | {"config": config}, label, template)
    return list(map(sized.described, runs)) if sized else runs
