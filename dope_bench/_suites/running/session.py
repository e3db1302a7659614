"""One loaded model, scoring any row of a plan on any of its batches."""

from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any

from dope_bench._engine.reuse import reuse_order
from dope_bench._errors import DopeError
from dope_bench._harness.evaluation import Blank, evaluate_tasks
from dope_bench._harness.lm.model import DopeLM
from dope_bench._methods.method import Method
from dope_bench._runs.results import runs_from_results
from dope_bench._runs.run import Run
from dope_bench._suites.cost.workload import Amount, Prompt, Workload
from dope_bench._suites.planning.jobs import Score
from dope_bench._suites.planning.plan import Plan
from dope_bench._suites.planning.tasks import Batch
from dope_bench._suites.running.progress import Progress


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
