"""The suites that `dope-bench compare` and `extend` stand for."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from dope_bench.arguments import short_length
from dope_bench.errors import DopeError, unknown
from dope_bench.export.rope import refusal, require_static
from dope_bench.harness import loading
from dope_bench.kinds import kind_of
from dope_bench.methods import registry
from dope_bench.methods.settings import STAGES, Settings
from dope_bench.models.resolver import train_length
from dope_bench.prompts.options import TooShort
from dope_bench.registration import family_file
from dope_bench.runs.labels import model_name, slug
from dope_bench.suites.benchmarks import RULER_OFFLINE
from dope_bench.suites.document import MethodItem, Overrides, Place, Search, SuiteFile, TaskItem, blamed_on
from dope_bench.suites.rows import Arguments, tidy
from dope_bench.suites.suite import Suite

TASKS = {"packed": "nih_packed", "noisy": "nih_packed_noisy", "mixed": "nih_mixed"}
"""Short names for `--task`."""
METHODS = ("rope", "dynamic_ntk", "yarn", "dca", "self_extend", "jet_long", "dope_all")
WINDOWS = (2, 4)
"""The default lengths, in training lengths."""


class Comparison:
    """The tasks and the baseline of a comparison. Making one reads the model's configuration, but no weights.

    `task` names tasks, groups and tags, parted by commas. `questions` is a user's file in their place.
    """

    def __init__(self, flags: Overrides, lengths: Sequence[int], task: str = "", questions: str = "") -> None:
        names = [TASKS.get(name.lower(), name) for name in (task or "packed").split(",")]
        ours = [name.lower() for name in names if family_file(f"{name.lower()}_1k") and not questions]
        self._families, metadata = {name: kind_of(name) for name in ours}, flags.options.metadata
        _refuse_given(
            flags.model_args | metadata, method="--methods", length="--length", questions="--questions"
        )
        has_skills = any(kind_of(name.lower()).skills for name in names)
        if metadata.keys() & {"skills", "skill_file"} and not has_skills:
            raise DopeError("Only the mixed task has skills. Add --task mixed, or leave the option out.")
        if questions and task:
            raise DopeError("--task and --questions both say what to ask. Keep one of the two.")
        if questions and len(set(lengths)) > 1:
            raise DopeError("Your documents have their own lengths. Give one --length, or none.")
        # The settings become a file's defaults, so that the baseline can overrule them.
        self._file = SuiteFile.model_construct(model_args=flags.model_args).at(Place("--model_args"))
        self._flags = replace(flags, model_args={})
        self._arguments = Arguments(self._file, self._flags)
        with blamed_on("--model_args"):
            self._settings = Settings.parse(tidy(self._arguments.defaults))
        self._catalogue = registry.catalogue(self._settings.plugin)
        config = loading.read_config(self._arguments.model["pretrained"], self._arguments.model)[0]
        self._shape = loading.shape_of(config, self._arguments.model, list(self._arguments.names.values()))
        self._window = train_length(self._settings, config)
        self._lengths = sorted(set(lengths or [factor * self._window for factor in WINDOWS]))
        if questions:
            options = {"questions": questions} | ({"length": lengths[0]} if lengths else {})
            self._file.tasks = [TaskItem(task=["own_questions"], metadata=options).at(Place("--questions"))]
        else:
            others = [name for name in names if name.lower() not in self._families]
            self._file.tasks = [
                TaskItem(task=[*_names(self._families, [length]), *others], length=length).at(Place("--task"))
                for length in self._lengths
            ]

    def compare(self, methods: Sequence[str] = (), prefills: int | None = None) -> Suite:
        """Each method at its defaults; and with `prefills`, DoPE with the settings that win a race."""
        own = [name for name in self._catalogue if name not in registry.REGISTERED]
        names = self._known(methods or (*METHODS, *own))
        items = [_item("--methods", method=name) for name in names]
        if prefills:
            denoisers = [name for name in names if self._catalogue[name].denoises]
            items.append(self._raced(denoisers or ["dope_all"], prefills))
        return self._suite(items)

    def extend(self, methods: Sequence[str], prefills: int, servable: bool) -> Suite:
        """One row, which is the winner of a search among `methods`, or among all."""
        _refuse_given(self._arguments.defaults, target_length="--length", base="--methods")
        if self._lengths[0] <= (short := kind_of(TASKS["mixed"]).anchor):
            raise DopeError(f"{short_length(short)} counts as a short prompt. Give a --length above that.")
        names = self._known(methods or list(self._catalogue))
        for name in list(names) if servable else ():
            settings = Settings.parse({"method": name, "plugin": self._settings.plugin})
            if reason := refusal(require_static, settings):
                if methods:
                    raise DopeError(f"{reason} Leave it out of --methods, or leave out --servable.")
                names.remove(name)
        denoisers = [name for name in names if self._catalogue[name].denoises]
        if not (scalings := [name for name in names if name not in denoisers]):
            raise DopeError("DoPE is tried on top of the best other method. Add one to --methods.")
        search = Search(prefills=prefills, denoisers=denoisers, servable=servable)
        return self._suite([_item("--methods", method=scalings, control=False, tune=search)])

    def _suite(self, items: list[MethodItem]) -> Suite:
        """`items`, after the unscaled model on short tasks of ours, to show whether it can do them."""
        anchors, on_short, longest = list[str](), None, self._lengths[-1]
        for family, kind in self._families.items():
            if (short := kind.anchor) and not kind.is_sweep(family):
                at_window = kind.from_window and short < self._window < longest
                anchors += _names([family], [short, self._window] if at_window else [short])
            if kind.from_window and short < longest:
                on_short = _names([family], [short])[0], longest
        if anchors:
            unscaled = {"method": "rope", "target_length": "none", "logit_scale": "none"}
            items = [_item("the unscaled model", **unscaled, tasks=anchors), *items]
        return Suite(self._file.model_copy(update={"methods": items}), self._flags, short=on_short)

    def _known(self, methods: Sequence[str]) -> list[str]:
        names = list(dict.fromkeys(name.lower() for name in methods))
        if strange := [name for name in names if name not in self._catalogue]:
            raise unknown("method", strange[0], self._catalogue)
        return names

    def _raced(self, denoisers: list[str], prefills: int) -> MethodItem:
        """The paper's ways to rank heads, as far as the model and the user's own settings leave them open."""
        given, shape = self._arguments.defaults, self._shape
        if "questions" in self._file.tasks[0].metadata:
            raise DopeError("Your own questions have no tuning split. Use --tune with --task mixed instead.")
        if self._settings.heads or self._settings.order == "random":
            raise DopeError("--tune chooses the heads by their scores, so leave heads= and order=random out.")
        axes: dict[str, list[Any]] = {
            "criterion": [f"{stage}_{side}" for stage in STAGES for side in ("query", "key")],
            "order": ["asc", "desc"],
            "entropy": [*(rank for rank in (1, 8, 32) if rank <= shape.width), "full", "bands"],
            "num_heads": [count for count in (1, 3, 5) if count <= shape.layers * shape.heads],
            "spectrum": ["raw", "normalized", "top"],
        }
        fixed = {"num_heads" if name == "quantile" else name for name in given}
        family = next((name for name in self._families if name in TASKS.values()), TASKS["packed"])
        tune = {"prefills": prefills, "tasks": _names([family], self._lengths[:1])[-1], "keep_heads": True}
        grid = {name: values for name, values in axes.items() if name not in fixed}
        return _item("--tune", method=denoisers[0], **grid, tune=tune | {"also_try": denoisers[1:]})


def _names(families: Iterable[str], lengths: Sequence[int]) -> list[str]:
    """A noisy task comes after its clean twin, without which nobody could tell what the noise costs."""
    names = (f"{family}_{short_length(length)}" for family in families for length in lengths)
    return [own for name in names for own in (kind_of(name).clean_twin(name), name) if own]


def _item(flag: str, **keys: Any) -> MethodItem:
    return MethodItem.model_validate(keys).at(Place(flag))


def _refuse_given(given: dict[str, Any], **flags: str) -> None:
    for name in given.keys() & flags:
        raise DopeError(f"This command takes {name} from {flags[name]}, not from --model_args or --metadata.")


def check_lengths(suite: Suite) -> None:
    """Refuse a length that is too short for its prompts, in the terms of `compare`'s own flags."""
    short, tasks = [], (batch.first for batch in suite.batches)
    # Making RULER's prompts takes minutes, so the tasks that may lack their data go first.
    for task in sorted(tasks, key=lambda task: task.name.startswith(RULER_OFFLINE)):
        try:
            task.built  # noqa: B018
        except DopeError as error:
            if not isinstance(cause := error.__cause__, TooShort):
                raise
            if task in suite.tasks.named(suite.file.methods[0].tasks):
                advice = f"That takes {cause.least}: give fewer depths or shorter needles in --metadata."
                raise DopeError(f"The unscaled model runs {task.name}. {cause.cause} {advice}") from None
            short.append(cause)
    if worst := max(short, key=lambda cause: cause.least, default=None):
        raise DopeError(f"{worst.cause} For the nearest valid length, pass --length {worst.least}.")


def default_folder(suite: Suite) -> Path:
    return Path("runs", f"compare-{slug(model_name(suite.model_args['pretrained']))}")
