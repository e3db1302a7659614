"""A suite's tasks: names checked at once, prompts built once, and grouped where they share prefixes."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

from dope_bench.errors import DopeError, unknown
from dope_bench.files import tasks_dir
from dope_bench.harness import evaluation as catalog
from dope_bench.harness.evaluation import Task, building
from dope_bench.kinds import Kind, calibration_source, kind_of
from dope_bench.prompts.documents import Outline
from dope_bench.prompts.options import OPTION_NAMES, Options
from dope_bench.runs.labels import tokens
from dope_bench.suites.document import blamed_on
from dope_bench.suites.suite import MethodEntry, Suite, TaskEntry, TaskOptions, Tuning

log = logging.getLogger(__name__)

_TOKENIZER_KEYS = ("tokenizer", "tokenizer_revision")


@dataclass(frozen=True)
class Batch:
    """Tasks that go to the model in one call, because their prompts start alike."""

    tasks: tuple[str, ...]
    split: str | None = None  # "dev" to overrule the tasks' own

    def __str__(self) -> str:
        return " + ".join(self.tasks) + (f" ({self.split})" if self.split else "")


class Tasks:
    """Every task that a suite names. Making one builds no prompt and loads no tokenizer."""

    def __init__(self, suite: Suite) -> None:
        self._suite = suite
        self._ours = catalog.index_of(tasks_dir())
        self._included = catalog.index_of(Path(suite.include_path).expanduser()) if suite.include_path else {}
        if taken := sorted(self._ours.keys() & self._included.keys()):
            raise DopeError(f"include_path has a task named {taken[0]}, as dope-bench does. Rename it.")
        self._built: dict[tuple[str, str | None], Task] = {}
        self._haystacks: dict[Batch, list[list[int]]] = {}
        self.entries: dict[str, TaskEntry] = {}
        self._took_length = False
        own = [task for method in suite.methods for task in (*method.tasks, *method.tuning.tasks)]
        # An item that --tasks replaces needs no length.
        listed = [
            task for task in suite.tasks if not (suite.overrides.tasks and self._lacks_length(task.name))
        ]
        for entry in (*listed, *own):
            self._add(entry)
        asked = [TaskEntry(name, "--tasks") for name in suite.overrides.tasks]
        self._chosen = self._leaves(asked or suite.tasks)
        self.entries = {name: TaskEntry(name, "--tasks") for name in self._chosen} | self.entries
        if suite.overrides.length and not self._took_length:
            raise DopeError(
                "--length is for a task that is named without one, as in ci-long, and this suite runs none. "
                "Name the task that you want with --tasks."
            )
        for name in self.entries:
            self._check_options(name)

    def of(self, method: MethodEntry) -> tuple[str, ...]:
        """The tasks that an item of `methods:` runs on. `--tasks` can only narrow an item's own list."""
        if not method.tasks:
            return self._chosen
        own = self._leaves(method.tasks)
        return tuple(name for name in own if name in self._chosen) if self._suite.overrides.tasks else own

    def for_tuning(self, tuning: Tuning) -> tuple[str, ...]:
        """The tasks that `tune:` names, if any."""
        return self._leaves(tuning.tasks)

    def kind_of(self, name: str) -> Kind:
        return kind_of(name, self._find(name).cfg)

    def is_ours(self, name: str) -> bool:
        return name in self._ours

    def options(self, name: str) -> TaskOptions:
        return self._suite.options | self.entries[name].options | self._suite.overrides.options

    def config(self, name: str) -> dict[str, Any]:
        """The YAML of one of our tasks."""
        return dict(self._ours[name].cfg or {})

    def calibration_source(self, name: str) -> str:
        """What `calibration=auto` means for the task."""
        return calibration_source(self.config(name) if self.is_ours(name) else {})

    def length(self, name: str) -> int | None:
        """The context length of one of our tasks, unless it is left to the prompts."""
        if not self.is_ours(name):
            return None
        stated = self.config(name)["dataset_kwargs"].get("length")
        return Options.parse(self.options(name).metadata).length or stated

    def outline(self, name: str, split: str | None = None) -> list[Outline]:
        """The scored prompts of one of our tasks, as far as can be told with no tokenizer or text."""
        options = Options.parse(self.options(name).metadata | ({"split": split} if split else {}))
        whole = catalog.builder_of(self._ours[name]).outline(options, **self.config(name)["dataset_kwargs"])
        return list(whole[: self.limit(name, split)])

    def limit(self, name: str, split: str | None) -> int | None:
        """How many documents to score. `--limit` caps tuning too."""
        if split is None or self._suite.tune_limit is None:
            return self.options(name).limit
        return min(self._suite.tune_limit, self._suite.overrides.options.limit or self._suite.tune_limit)

    def batches(self, names: Iterable[str], split: str | None = None) -> list[Batch]:
        """Our tasks of one length go together if they draw on the same text, unless they take turns."""
        groups: dict[object, list[str]] = {}
        for name in names:
            shares = self.is_ours(name) and not self.kind_of(name).takes_turns
            key = (self.calibration_source(name), self.length(name)) if shares else name
            groups.setdefault(key, []).append(name)
        return [Batch(tuple(group), split) for group in groups.values()]

    def build(self, name: str, split: str | None = None) -> Task:
        """The lm-eval task, set up as `simple_evaluate` would, with its few-shot sampler rewound."""
        if (name, split) not in self._built:
            with blamed_on(name):
                self._built[name, split] = self._new(name, split)
        return catalog.rewound(self._built[name, split])

    def takes_turns(self, name: str, split: str | None) -> bool:
        """Whether the task may be scored a cluster at a time. Only means can be put together afterwards."""
        listed = self.build(name, split).config.metric_list or ()
        return self.kind_of(name).takes_turns and all(own.get("aggregation") == "mean" for own in listed)

    def haystack_count(self, name: str, split: str | None) -> int:
        """How many haystacks of a task are scored, unless a file of needles fills fewer."""
        return len({prompt.trunk for prompt in self.outline(name, split)})

    def haystacks(self, batch: Batch) -> list[list[int]]:
        """The numbers of each haystack's documents, for a batch of one task that takes turns."""
        if batch in self._haystacks:
            return self._haystacks[batch]
        [name] = batch.tasks
        documents = self.build(name, batch.split).eval_docs
        if "cluster" not in documents.column_names:
            raise DopeError(f"{name} takes turns, so each of its documents needs a field `cluster`.")
        clusters = list(documents["cluster"])[: self.limit(name, batch.split)]
        groups = groupby(range(len(clusters)), clusters.__getitem__)
        return self._haystacks.setdefault(batch, [list(numbers) for _, numbers in groups])

    def selection(self, batch: Batch, haystack: int | None = None) -> dict[str, Any]:
        """The argument that tells lm-eval which documents to score."""
        if haystack is not None:
            return {"samples": {batch.tasks[0]: self.haystacks(batch)[haystack]}}
        return {"samples": {name: self.chosen(name, batch.split) for name in batch.tasks}}

    def chosen(self, name: str, split: str | None) -> list[int] | None:
        """The documents within the limit, or None for all. On RULER the limit counts for each length."""
        if (limit := self.limit(name, split)) is None:
            return None
        task, by_length = self.build(name, split), defaultdict(list)
        documents = task.eval_docs
        if "max_seq_lengths" not in (task.config.metadata or {}) or "max_length" not in documents[0]:
            return list(range(len(documents)))[:limit]
        for number, length in enumerate(documents["max_length"]):
            by_length[length].append(number)
        return sorted(number for numbers in by_length.values() for number in numbers[:limit])

    def _new(self, name: str, split: str | None) -> Task:
        options = self.options(name)
        metadata = self._suite.model_args | options.metadata | ({"split": split} if split else {})
        if split and (racing := self.kind_of(name).racing) in OPTION_NAMES:
            metadata[racing] = True  # the option of a metric's name switches it off, and a race ranks by it
        entry = self._find(name)
        if self.is_ours(name):
            task = catalog.build_task(entry, metadata)
        else:
            with building(entry.yaml_path, bool(metadata.get("trust_remote_code"))):
                task = catalog.build_task(entry, metadata)
        if task.get_config("output_type") == "generate_until":
            task.set_config("generation_kwargs", options.gen_kwargs, update=True)
        elif options.gen_kwargs:
            log.warning("%s generates no text, so gen_kwargs do not apply to it.", name)
        return task

    @cached_property
    def _stock(self) -> dict[str, Any]:
        """lm-eval's own tasks take seconds to index, so this waits until a name is found nowhere else."""
        return catalog.stock_index()

    def _find(self, name: str) -> Any:
        """The index entry of a task, group or tag."""
        if entry := self._ours.get(name.lower()) or self._included.get(name):
            return entry
        if self._lacks_length(name):
            if not (length := self._suite.overrides.length):
                raise DopeError(
                    f"{name} has no length. Give the one that your model serves, as --length 32k."
                )
            self._took_length = True
            return self._find(f"{name}_{tokens(length)}")
        others = {} if kind_of(name.lower()).name else self._stock
        if name not in others:
            names = list(self._ours | self._included | others)
            raise unknown("task", name, get_close_matches(name.lower(), names, n=8, cutoff=0))
        return others[name]

    def _pattern(self, family: str) -> Any:
        """The index entry after which a task of this family is made at any length, if one may be."""
        kind = kind_of(family)
        return self._ours.get(f"{family}_{tokens(kind.anchor)}") if kind.any_length else None

    def _lacks_length(self, name: str) -> bool:
        return name not in self._included and self._pattern(name.lower()) is not None

    def _add(self, entry: TaskEntry) -> None:
        for name in self._leaves([entry]):
            known = self.entries.setdefault(name, replace(entry, name=name))
            if entry.options not in (known.options, TaskOptions()):
                raise DopeError(
                    f"{entry.where}: {name} has other options at {known.where}. A task runs one way in a "
                    "suite: set its options where it is first named, or use a second suite and folder."
                )

    def _leaves(self, entries: Iterable[TaskEntry]) -> tuple[str, ...]:
        names: list[str] = []
        for entry in entries:
            with blamed_on(entry.where):
                names += self._expand(entry.name)
        return tuple(dict.fromkeys(names))

    def _expand(self, name: str) -> Iterator[str]:
        """The tasks behind a task's, a group's or a tag's name."""
        entry = self._find(name)
        if (members := catalog.members_of(entry)) is None:
            yield entry.name
            return
        for member in members:
            yield from self._expand(member)

    def _check_options(self, name: str) -> None:
        """Other suites' tasks take any metadata; ours take their options and a tokenizer."""
        if not self.is_ours(name):
            return
        metadata = self.options(name).metadata
        with blamed_on(f"{self.entries[name].where}: metadata of {name}"):
            for key in metadata:
                if key not in (*OPTION_NAMES, *_TOKENIZER_KEYS):
                    raise unknown("task option", key, OPTION_NAMES)
            options = Options.parse(metadata)
        if not options.needles:  # a file is read only as the task is built
            with blamed_on(name):
                self.outline(name)  # refuses a task that is too large, before any other is built
