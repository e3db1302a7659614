"""The suites that `dope-bench compare` and `extend` stand for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dope_bench.engine.shape import Shape
from dope_bench.errors import DopeError, unknown
from dope_bench.export.rope import static_refusal
from dope_bench.kinds import COMPARED, OWN_QUESTIONS, Kind, kind_of
from dope_bench.methods import registry
from dope_bench.methods import registry as plugins
from dope_bench.methods.settings import STAGES, Settings
from dope_bench.models.resolver import train_length
from dope_bench.prompts.mixed import MixedPrompts
from dope_bench.prompts.nih import PackedPrompts
from dope_bench.prompts.options import Options, TooShort
from dope_bench.prompts.questions import QuestionPrompts
from dope_bench.runs.labels import tokens
from dope_bench.runs.run import Run
from dope_bench.suites.document import blamed_on
from dope_bench.suites.plan import Plan, Score, Tune
from dope_bench.suites.suite import MethodEntry, Overrides, Suite, TaskEntry, TaskOptions, Tuning, one_method
from dope_bench.suites.tasks import Batch

# The suite that `dope-bench compare` stands for.


METHODS = ("rope", "dynamic_ntk", "yarn", "dca", "self_extend", "jet_long", "dope_all")
WINDOWS = (2, 4)
"""The default lengths, in training lengths."""

_OWN_FLAGS = {"method": "--methods", "length": "--length", "questions": "--questions"}
_UNSCALED = "the unscaled model"
_FEW_METHODS = ("dynamic_ntk", "dca", "self_extend")
_FEW_HAYSTACKS = 6  # the least that give a verdict


@dataclass(frozen=True)
class Comparison:
    """What the command line asks for. Whatever is empty takes its default."""

    overrides: Overrides
    lengths: tuple[int, ...] = ()
    methods: tuple[str, ...] = ()
    prefills: int | None = None  # the budget of a race for DoPE's settings
    task: str = ""  # a key of `COMPARED`
    questions: str = ""  # a file of the user's own, in place of that task

    def suite(self) -> Suite:
        """The suite to run. This reads the model's configuration, but no weights."""
        self.check()
        # The settings become defaults, so that they do not reach the unscaled row.
        given = one_method("compare", self.overrides)
        suite = replace(given, defaults=given.forced, forced={})
        with blamed_on("--model_args"):
            settings = suite.parse_shared(suite.defaults)
        first = self._tasks([self.lengths[0] if self.lengths else self._kind.anchor])
        probe = Plan(replace(suite, methods=(_unscaled(first),), defaults={}))
        shape = probe.check_model(config := probe.config_or_stated()[0])
        window = train_length(settings, config)
        lengths = sorted(set(self.lengths or [factor * window for factor in WINDOWS]))
        tasks = self._tasks(lengths)

        catalogue = plugins.catalogue(settings.plugin)
        own = [name for name in catalogue if name not in registry.REGISTERED]
        names = list(dict.fromkeys(name.lower() for name in self.methods or (*METHODS, *own)))
        methods = [MethodEntry({"method": [name]}, "--methods") for name in names]
        if self.prefills:
            denoisers = [name for name in names if name in registry.denoisers(catalogue)]
            task = next(task for task in tasks if task.name == f"{self._family}_{tokens(lengths[0])}")
            methods.append(self._tuned(denoisers or ["dope_all"], task, shape, suite.defaults))
        if short := self._kind.anchor:
            at_window = self._kind.from_window and short < window < lengths[-1]
            methods.insert(0, _unscaled(self._tasks([short, *[window] * at_window], _UNSCALED)))
        if self._kind.from_window and short < lengths[-1]:
            suite = replace(suite, short=(f"{self._family}_{tokens(short)}", lengths[-1]))
        return replace(suite, methods=tuple(methods), tasks=tasks)

    def check(self) -> None:
        """Refuse what is wrong whatever the model is, before any is fetched."""
        metadata = self.overrides.options.metadata
        for name, flag in _OWN_FLAGS.items():
            if name in self.overrides.model_args | metadata:
                raise DopeError(f"compare takes {name} from {flag}, not from --model_args or --metadata.")
        if "skills" in metadata and not self._kind.skills:
            raise DopeError("Only the mixed task has skills. Add --task mixed, or leave the option out.")
        if not self.questions:
            builder = MixedPrompts if self._kind.skills else PackedPrompts
            for length in self.lengths:
                builder.outline(Options.parse(metadata), length)
        elif self.task:
            raise DopeError("--task and --questions both say what to ask. Keep one of the two.")
        elif self.prefills:
            raise DopeError("Your own questions have no tuning split. Use --tune with --task mixed instead.")
        elif len(set(self.lengths)) > 1:
            raise DopeError(
                "Your documents have their own lengths. Give one --length to configure for, or none."
            )
        else:
            QuestionPrompts.outline(Options.parse(metadata | {"questions": self.questions}))

    def smaller(self, plan: Plan) -> tuple["Comparison", str]:
        """The least part of this comparison that still gives a verdict, and the flags that ask for it."""
        metadata = self.overrides.options.metadata
        haystacks = min(Options.parse(metadata).haystacks or _FEW_HAYSTACKS, _FEW_HAYSTACKS)
        options = replace(self.overrides.options, metadata=metadata | {"haystacks": haystacks})
        length = None if self.questions else plan.tasks.length(plan.suite.tasks[0].name)
        less = replace(
            self,
            overrides=replace(self.overrides, options=options),
            lengths=(length,) if length else self.lengths,
            methods=self.methods[: len(_FEW_METHODS)] or _FEW_METHODS,
            prefills=None,
        )
        flags = [f"--length {tokens(length)}"] if length else []
        flags += [f"--methods {','.join(less.methods)}", f"--haystacks {haystacks}"]
        return less, " ".join(flags) + " and no --tune" * bool(self.prefills)

    @property
    def _family(self) -> str:
        return OWN_QUESTIONS if self.questions else COMPARED[self.task or next(iter(COMPARED))]

    @property
    def _kind(self) -> Kind:
        return kind_of(self._family)

    def _tasks(self, lengths: Sequence[int], where: str = "--length") -> tuple[TaskEntry, ...]:
        """A noisy task comes after its clean twin, without which nobody could tell what the noise costs."""
        if self.questions:
            options = {"questions": self.questions} | ({"length": self.lengths[0]} if self.lengths else {})
            return (TaskEntry(OWN_QUESTIONS, "--questions", TaskOptions(metadata=options)),)
        names = (f"{self._family}_{tokens(length)}" for length in lengths)
        return tuple(
            TaskEntry(own, where) for name in names for own in (self._kind.clean_twin(name), name) if own
        )

    def _tuned(
        self, denoisers: list[str], task: TaskEntry, shape: Shape, given: dict[str, Any]
    ) -> MethodEntry:
        """The paper's ways to rank heads, as far as the model and the user's own settings leave them open."""
        if "heads" in given or str(given.get("order")).lower() == "random":
            raise DopeError("--tune chooses the heads by their scores, so leave heads= and order=random out.")
        axes: dict[str, list[Any]] = {
            "criterion": [f"{stage}_{side}" for stage in STAGES for side in ("query", "key")],
            "order": ["asc", "desc"],
            "entropy": [*(rank for rank in (1, 8, 32) if rank <= shape.width), "full", "bands"],
            "num_heads": [count for count in (1, 3, 5) if count <= shape.layers * shape.heads],
            "spectrum": ["raw", "normalized", "top"],
        }
        fixed = {"num_heads" if name == "quantile" else name for name in given}
        grid = {"method": denoisers[:1]} | {
            name: values for name, values in axes.items() if name not in fixed
        }
        others = tuple({"method": name} for name in denoisers[1:])
        tuning = Tuning(self.prefills, (task,), others, keep_heads=True)
        return MethodEntry(grid, "--tune", tune=True, tuning=tuning)


def _unscaled(tasks: tuple[TaskEntry, ...]) -> MethodEntry:
    return MethodEntry(
        {"method": ["rope"], "target_length": [None], "logit_scale": [None]}, _UNSCALED, tasks=tasks
    )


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
    for task in plan.suite.methods[0].tasks:
        if anchor := short.get(Batch((task.name,))):
            raise DopeError(
                f"compare first scores the unscaled model at {task.name.rpartition('_')[2]}. {anchor.cause} "
                f"That takes {anchor.least}: give fewer depths or shorter needles in --metadata."
            )
    if short:
        worst = max(short.values(), key=lambda error: error.least)
        raise DopeError(
            f"{worst.cause} The nearest valid length is {worst.least}: pass --length {worst.least}."
        )


def level_part(stored: Sequence[Run], plan: Plan) -> list[Run]:
    """What an interrupted plan has to show: its rows in `stored`, cut to the documents that all have."""
    planned = {(job.row.label, job.batch.tasks[0]) for job in plan.jobs if isinstance(job, Score)}
    tuned = {call.batch.tasks[0] for job in plan.jobs if isinstance(job, Tune) for call in job.calls}
    runs = [
        run
        for run in stored
        if (run.label, run.task) in planned
        or (run.task in tuned and ("tuned" in run.notes or run.settings.get("order") == "random"))
    ]
    sizes = {run.task: min(other.size for other in runs if other.task == run.task) for run in runs}
    return [replace(run, samples=run.samples[: sizes[run.task]]) for run in runs]


# The suite that `dope-bench extend` stands for: a mixed comparison, whose one row is a search.


def extension(
    overrides: Overrides, length: int, methods: tuple[str, ...], prefills: int, servable: bool
) -> Suite:
    """`methods` are those to search; if empty, all that there are."""
    for name, flag in (("target_length", "--length"), ("base", "--methods")):
        if name in overrides.model_args:
            raise DopeError(f"extend takes {name} from {flag}, not from --model_args.")
    if length <= (short := kind_of(COMPARED["mixed"]).anchor):
        raise DopeError(f"extend takes {tokens(short)} for a short prompt. Give a --length above that.")
    suite = Comparison(overrides, (length,), task="mixed").suite()
    plugin = suite.parse_shared(suite.defaults).plugin
    catalogue = plugins.catalogue(plugin)
    names = list(dict.fromkeys(name.lower() for name in methods or catalogue))
    for name in set(names) - catalogue.keys():
        raise unknown("method", name, catalogue)
    if servable:
        reasons = {name: static_refusal(Settings.parse({"method": name, "plugin": plugin})) for name in names}
        if methods and (reason := next(filter(None, reasons.values()), None)):
            raise DopeError(f"{reason} Leave it out of --methods, or leave out --servable.")
        names = [name for name in names if not reasons[name]]
    denoisers = tuple(name for name in names if name in registry.denoisers(catalogue))
    if not (scalings := [name for name in names if name not in denoisers]):
        raise DopeError("DoPE is tried on top of the best other method. Add one to --methods, such as yarn.")
    tuning = Tuning(prefills, search=True, denoisers=denoisers, servable=servable)
    searched = MethodEntry({"method": scalings}, "--methods", control=False, tune=True, tuning=tuning)
    return replace(suite, methods=(suite.methods[0], searched))
