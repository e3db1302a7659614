"""A suite's tasks: names are checked at once, and prompts are built once, when first needed."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

from dope_bench.arguments import short_length
from dope_bench.errors import DopeError, unknown
from dope_bench.files import tasks_dir
from dope_bench.harness import evaluation
from dope_bench.kinds import calibration_source, kind_of
from dope_bench.prompts.documents import Outline
from dope_bench.prompts.options import OPTION_NAMES, Options
from dope_bench.runs.run import Group
from dope_bench.suites.benchmarks import Sized, suite_of
from dope_bench.suites.document import Overrides, Place, SuiteFile, TaskItem, TaskOptions, blamed_on

log = logging.getLogger(__name__)


class Task:
    """A task with its options settled, on the test split or, if `dev`, on the tuning split.

    `found` is its entry in lm-eval's index, or a `Sized` one.
    """

    def __init__(
        self, found: Any, ours: bool, given: TaskOptions, model_args: dict[str, Any], dev: bool
    ) -> None:
        self.name: str = found.name
        self.sized = sized = found if isinstance(found, Sized) else None
        entry = sized.entry if sized else found
        self.ours, self.given, self.dev, self._entry = ours, given, dev, entry
        self.kind = kind_of(self.name, entry.cfg)
        self.takes_template = sized.takes_template if sized else self.kind.name != "perplexity"
        self.config: dict[str, Any] = entry.cfg if ours else {}
        self.options = Options.parse(given.metadata if ours else {})
        stated = sized.length if sized else self.config.get("dataset_kwargs", {}).get("length")
        self.length = self.options.length or stated
        self.calibration_source = calibration_source(self.config)
        self._model_args, self._metadata = model_args, given.metadata | ({"split": "dev"} if dev else {})
        if dev and self.kind.racing in OPTION_NAMES:  # That option turns off the metric that races rank by.
            self._metadata[self.kind.racing] = True

    def outline(self) -> list[Outline]:
        """The scored prompts of one of our tasks, as far as can be told with no tokenizer or text."""
        builder, options = evaluation.builder_of(self._entry), Options.parse(self._metadata)
        return list(builder.outline(options, **self.config["dataset_kwargs"])[: self.given.limit])

    @cached_property
    def built(self) -> evaluation.Task:
        """lm-eval's task, set up as `simple_evaluate` would."""
        metadata = self._model_args | self._metadata
        trusted = bool(metadata.get("trust_remote_code"))
        seeded = nullcontext() if self.ours else evaluation.building(self._entry.yaml_path, trusted)
        with blamed_on(self.name), seeded:
            task = self.sized.build(metadata) if self.sized else evaluation.build_task(self._entry, metadata)
        if task.get_config("output_type") == "generate_until":
            task.set_config("generation_kwargs", self.given.gen_kwargs, update=True)
        elif self.given.gen_kwargs:
            log.warning("%s generates no text, so gen_kwargs do not apply to it.", self.name)
        return task

    @cached_property
    def documents(self) -> list[int] | None:
        """The documents within the limit, or None for all. On RULER the limit counts for each length."""
        if (limit := self.given.limit) is None:
            return None
        documents, by_length = self.built.eval_docs, defaultdict(list)
        if "max_seq_lengths" not in (self.built.config.metadata or {}) or "max_length" not in documents[0]:
            return list(range(len(documents)))[:limit]
        for number, length in enumerate(documents["max_length"]):
            by_length[length].append(number)
        return sorted(number for numbers in by_length.values() for number in numbers[:limit])

    @property
    def by_haystack(self) -> bool:
        """Whether it may be scored a cluster at a time. Only means can be put together afterwards."""
        metrics = self.built.config.metric_list or ()
        return self.kind.takes_turns and all(metric.get("aggregation") == "mean" for metric in metrics)

    @cached_property
    def haystacks(self) -> list[list[int]]:
        """The documents of each cluster."""
        if "cluster" not in self.built.eval_docs.column_names:
            raise DopeError(f"{self.name} has takes_turns, so each of its documents needs a field `cluster`.")
        clusters = list(self.built.eval_docs["cluster"])[: self.given.limit]
        return [list(numbers) for _, numbers in groupby(range(len(clusters)), clusters.__getitem__)]


@dataclass(frozen=True)
class Batch:
    """Tasks of one length that go to the model in one call, because their prompts start alike."""

    tasks: tuple[Task, ...]

    @property
    def first(self) -> Task:
        return self.tasks[0]

    def __str__(self) -> str:
        return " + ".join(task.name for task in self.tasks) + (" (dev)" if self.first.dev else "")


def batches(tasks: Iterable[Task]) -> list[Batch]:
    """Our tasks of one length go together if they draw on the same text, unless they run by haystack."""
    groups: dict[object, list[Task]] = defaultdict(list)
    for task in dict.fromkeys(tasks):
        shares = task.ours and not task.kind.takes_turns
        groups[(task.calibration_source, task.length, task.takes_template) if shares else task].append(task)
    return [Batch(tuple(group)) for group in groups.values()]


class Tasks:
    """Finds the tasks that a suite names, among ours, those of `include_path` and lm-eval's."""

    def __init__(self, file: SuiteFile, flags: Overrides, model_args: dict[str, Any]) -> None:
        self._file, self._flags, self._model_args = file, flags, model_args
        self._ours = evaluation.index_of(tasks_dir())
        folder = flags.include_path or file.include_path
        self._included = evaluation.index_of(Path(folder).expanduser()) if folder else {}
        if taken := sorted(self._ours.keys() & self._included.keys()):
            raise DopeError(f"include_path has a task named {taken[0]}, as dope-bench does. Rename it.")
        self._items: dict[str, TaskItem] = {}  # where each task is first named
        self._sized: dict[str, Sized] = {}
        self._made: dict[tuple[str, bool], Task] = {}
        asked = [TaskItem(task=[name]).at(Place("--tasks")) for name in flags.tasks]
        own = [task for item in file.methods for task in item.tasks + (item.tune.tasks if item.tune else [])]
        # A task that --tasks replaces needs no length.
        named = [pair for pair in _names(file.tasks) if not (asked and self._lacks_length(pair[0]))]
        named += _names(own + asked)
        for name, item in self._expand(named):
            first = self._items.setdefault(name, item)
            if _stated(item) not in (_stated(first), {}):
                raise DopeError(
                    f"{item.where}: {name} has other options at {first.where}. A task runs one way in a "
                    "suite: set its options where it is first named, or use a second suite and folder."
                )
        for name, item in named:
            self._note_group(self._find(name, item.length), item.length)
        if flags.length and not any(self._lacks_length(name) for name, _ in named):
            raise DopeError("--length is for a task that is named without one, and this suite runs none.")
        self.chosen = self.named(asked or file.tasks)
        if not self.chosen:
            raise DopeError(f"{file.where}: A suite needs `tasks:`, with at least one item.")

    def named(self, items: list[TaskItem], dev: bool = False) -> list[Task]:
        return [self.get(name, dev) for name in dict(self._expand(_names(items)))]

    def get(self, name: str, dev: bool = False) -> Task:
        if (name, dev) not in self._made:
            item, ours, limit = self._items[name], name in self._ours, self._flags.options.limit
            given = self._file | item | self._flags.options
            if dev and (tune_limit := self._file.tune_limit):
                given.limit = min(tune_limit, limit or tune_limit)
            with blamed_on(f"{item.where}: {name}"):
                # Other suites' tasks take any metadata.
                for key in given.metadata.keys() - {*OPTION_NAMES, "tokenizer", "tokenizer_revision"}:
                    if ours and not (self._sized and key not in item.metadata):
                        raise unknown("task option", key, OPTION_NAMES)
                found = self._sized.get(name) or self._find(name)
                task = self._made[name, dev] = Task(found, ours, given, self._model_args, dev)
                if ours and not task.options.needles:  # A file of needles is read only as the task is built.
                    task.outline()  # refuses a task that is too large, before any other is built
        return self._made[name, dev]

    def _expand(self, named: list[tuple[str, TaskItem]]) -> Iterator[tuple[str, TaskItem]]:
        """The tasks behind the names of tasks, groups and tags."""
        for name, item in named:
            with blamed_on(item.where):
                members = evaluation.members_of(entry := self._find(name, item.length))
                has_own = entry.name in self._ours or kind_of(entry.name, entry.cfg).length(entry.name)
                if members is None and item.length and not has_own:
                    entry = Sized(entry, item.length)
                    self._sized.setdefault(entry.name, entry)
            if members is None:
                yield entry.name, item
            else:
                yield from self._expand([(member, item) for member in members])

    def _note_group(self, entry: Any, length: int | None) -> None:
        """Tell the tasks of a group how it averages them, if it takes a plain mean."""
        rule = next(iter((entry.cfg or {}).get("aggregate_metric_list") or ()), None)
        if not (length and rule and rule.get("aggregation", "mean") == "mean"):
            return
        size, filters = short_length(length), rule.get("filter_list") or "none"
        weights = {f"{name}_{size}": share for name, share in self._shares(entry, length).items()}
        metric = f"{rule['metric']},{filters if isinstance(filters, str) else filters[0]}"
        metric = "" if suite_of(entry) == "RULER" else metric.removesuffix(",none")  # RULER's is the length
        by_size = rule.get("weight_by_size", True)
        group = Group(name=f"{entry.name}_{size}", weights=weights, metric=metric, by_size=by_size)
        if weights.keys() <= self._sized.keys():
            for name in weights:
                self._sized[name].groups[group.name] = group

    def _shares(self, entry: Any, length: int) -> dict[str, float]:
        """Equal for all tasks, as in lm-eval. But LongBench's authors average its categories' averages."""
        if (members := evaluation.members_of(entry)) is None:
            return {entry.name: 1.0}
        parts = [self._shares(self._find(member, length), length) for member in members]
        shares = {name: share / len(parts) for part in parts for name, share in part.items()}
        return shares if suite_of(entry) == "LongBench" else dict.fromkeys(shares, 1 / len(shares))

    def _find(self, name: str, length: int | None = None) -> Any:
        if entry := self._ours.get(name.lower()) or self._included.get(name):
            return entry
        if self._lacks_length(name):
            if not (length := self._flags.length or length):
                raise DopeError(f"{name} has no length. Give the one that you serve, as --length 32k.")
            return self._find(f"{name}_{short_length(length)}")
        others = {} if kind_of(name.lower()).name else self._stock
        if name not in others:
            names = list(self._ours | self._included | others)
            raise unknown("task", name, get_close_matches(name.lower(), names, n=8, cutoff=0))
        return others[name]

    def _lacks_length(self, name: str) -> bool:
        kind = kind_of(name.lower())
        sized = f"{name.lower()}_{short_length(kind.anchor or 1024)}"
        return kind.any_length and name not in self._included and sized in self._ours

    @cached_property
    def _stock(self) -> dict[str, Any]:
        """lm-eval's own tasks take seconds to index, so this waits until a name is found nowhere else."""
        return evaluation.stock_index()


def _names(items: list[TaskItem]) -> list[tuple[str, TaskItem]]:
    return [(name.strip(), item) for item in items for name in ",".join(item.task).split(",") if name.strip()]


def _stated(item: TaskItem) -> dict[str, Any]:
    return item.model_dump(exclude={"task", "length"}, exclude_defaults=True)
