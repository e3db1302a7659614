"""The suite that `dope-bench compare` stands for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dope_bench._engine.model.shape import Shape
from dope_bench._errors import DopeError
from dope_bench._kinds import COMPARED
from dope_bench._methods import plugins
from dope_bench._methods.api import registry
from dope_bench._methods.settings import STAGES
from dope_bench._prompts.options import TooShort
from dope_bench._resolving.resolver import train_length
from dope_bench._runs.labels import tokens
from dope_bench._runs.run import Run
from dope_bench._suites.planning.jobs import Score, Tune
from dope_bench._suites.planning.plan import Plan
from dope_bench._suites.planning.tasks import Batch
from dope_bench._suites.reading.document import blamed_on
from dope_bench._suites.reading.spec import one_method
from dope_bench._suites.reading.suite import MethodEntry, Overrides, Suite, TaskEntry, Tuning

METHODS = ("rope", "dynamic_ntk", "yarn", "dca", "self_extend", "jet_long", "dope_all")
WINDOWS = (2, 4)
"""The default lengths, in training lengths."""

_ANCHOR = MethodEntry(
    {"method": ["rope"], "target_length": [None], "logit_scale": [None]},
    "the unscaled model at 1k",
    tasks=(TaskEntry(f"{COMPARED}_1k", "the unscaled model at 1k"),),
)
_OWN_FLAGS = {"method": "--methods", "length": "--length"}


@dataclass(frozen=True)
class Comparison:
    """What the command line asks for. Whatever is empty takes its default."""

    overrides: Overrides
    lengths: tuple[int, ...] = ()
    methods: tuple[str, ...] = ()
    prefills: int | None = None  # the budget of a race for DoPE's settings

    def suite(self) -> Suite:
        """The suite to run. This reads the model's configuration, but no weights."""
        for name, flag in _OWN_FLAGS.items():
            if name in self.overrides.model_args | self.overrides.options.metadata:
                raise DopeError(f"compare takes {name} from {flag}, not from --model_args or --metadata.")
        # The settings become defaults, so that they do not reach the unscaled row.
        given = one_method("compare", self.overrides)
        suite = replace(given, methods=(_ANCHOR,), defaults=given.forced, forced={})
        with blamed_on("--model_args"):
            settings = suite.parse_shared(suite.defaults)
        probe = Plan(replace(suite, defaults={}))
        shape = probe.check_model(config := probe.config_or_stated()[0])
        lengths = self.lengths or [factor * train_length(settings, config) for factor in WINDOWS]
        tasks = tuple(TaskEntry(f"{COMPARED}_{tokens(n)}", "--length") for n in sorted(set(lengths)))
        catalogue = plugins.catalogue(settings.plugin)
        own = [name for name in catalogue if name not in registry.REGISTERED]
        names = list(dict.fromkeys(name.lower() for name in self.methods or (*METHODS, *own)))
        methods = [_ANCHOR, *(MethodEntry({"method": [name]}, "--methods") for name in names)]
        if self.prefills:
            denoisers = [name for name in names if name in registry.denoisers(catalogue)]
            methods.append(self._tuned(denoisers or ["dope_all"], tasks[0], shape, suite.defaults))
        return replace(suite, methods=tuple(methods), tasks=tasks)

    def _tuned(
        self, denoisers: list[str], task: TaskEntry, shape: Shape, given: dict[str, Any]
    ) -> MethodEntry:
        """The paper's ways to rank heads, as far as the model and the user's own settings leave them open."""
        if "heads" in given or str(given.get("order")).lower() == "random":
            raise DopeError("--tune chooses the heads by their scores, so leave heads= and order=random out.")
        axes: dict[str, list[Any]] = {
            "criterion": [f"{stage}_{side}" for stage in STAGES for side in ("query", "key")],
            "order": ["asc", "desc"],
            "entropy": [*(rank for rank in (1, 8, 32) if rank <= shape.width), "full"],
            "num_heads": [count for count in (1, 3, 5) if count <= shape.layers * shape.heads],
            "spectrum": ["raw", "normalized"],
        }
        fixed = {"num_heads" if name == "quantile" else name for name in given}
        grid = {"method": denoisers[:1]} | {
            name: values for name, values in axes.items() if name not in fixed
        }
        others = tuple({"method": name} for name in denoisers[1:])
        tuning = Tuning(self.prefills, (task,), others, keep_heads=True)
        return MethodEntry(grid, "--tune", tune=True, tuning=tuning)


def check_lengths(plan: Plan) -> None:
    """Refuse a length that is too short for its prompts, in the terms of `compare`'s own flags."""
    if not plan.config_or_stated()[1]:
        return
    short = {}
    for batch in plan.batches:
        try:
            plan.tasks.build(batch.tasks[0], batch.split)
        except DopeError as error:
            if not isinstance(error.__cause__, TooShort):
                raise
            short[batch] = error.__cause__
    if anchor := short.get(Batch((_ANCHOR.tasks[0].name,))):
        raise DopeError(
            f"compare first scores the unscaled model at 1k. {anchor.cause} That takes {anchor.least}: "
            "give fewer depths or shorter needles in --metadata."
        )
    if short:
        worst = max(short.values(), key=lambda error: error.least)
        raise DopeError(
            f"{worst.cause} The nearest valid length is {worst.least}: pass --length {worst.least}."
        )


def level_part(stored: Sequence[Run], plan: Plan) -> list[Run]:
    """What an interrupted plan has to show: its rows in `stored`, cut to the documents that all have."""
    planned = {(job.row.label, job.batch.tasks[0]) for job in plan.jobs if isinstance(job, Score)}
    tuned = {batch.tasks[0] for job in plan.jobs if isinstance(job, Tune) for batch in job.test}
    runs = [
        run
        for run in stored
        if (run.label, run.task) in planned
        or (run.task in tuned and ("tuned" in run.notes or run.settings.get("order") == "random"))
    ]
    sizes = {run.task: min(other.size for other in runs if other.task == run.task) for run in runs}
    return [replace(run, samples=run.samples[: sizes[run.task]]) for run in runs]
