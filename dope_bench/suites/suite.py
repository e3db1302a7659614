"""A suite as a list of jobs, with all checked that can be without the weights."""

import json
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dope_bench.engine.shape import Shape
from dope_bench.errors import DopeError
from dope_bench.harness import loading
from dope_bench.harness.evaluation import Instance, rewound
from dope_bench.harness.generation import DEFAULT_NEW_TOKENS, Decoding
from dope_bench.harness.requests import require_room
from dope_bench.harness.thinking import Thinking, chat_template
from dope_bench.harness.tokenizer import find_tokens
from dope_bench.methods.settings import Settings
from dope_bench.models.resolver import Target, train_length
from dope_bench.prompts.calibration import calibration_tokens
from dope_bench.prompts.mixed import SKILLS
from dope_bench.prompts.tokens import Tokens
from dope_bench.suites.document import MethodItem, Overrides, Place, Search, SuiteFile, Tuning, blamed_on
from dope_bench.suites.race import SPARE_TRIALS, Rules
from dope_bench.suites.rows import Arguments, Row
from dope_bench.suites.tasks import Batch, Task, Tasks, batches

log = logging.getLogger(__name__)

MAX_COMBINATIONS = 20_000
"""About twice the paper's whole space: 3 denoisers, 9 criteria, 6 entropies, 32 counts and 2 orders."""


@dataclass(frozen=True)
class Call:
    """One row on one batch of tasks."""

    row: Row
    batch: Batch
    portion: float = 1.0  # of the batch, as far as can be foreseen; only in a race is it less than all

    def __str__(self) -> str:
        return self.row.label


@dataclass(frozen=True, eq=False)
class Tune:
    """A grid on the dev split, then its winner on test. One job, since the winner needs every score."""

    item: MethodItem
    tuning: Tuning
    rows: list[Row]
    dev: list[Batch]
    test: list[Batch]
    rules: Rules
    calibration: int = 0  # the passes that count against a race's budget

    def prefills(self, trials: int) -> int:
        """What so many trials of a race cost, with its calibration."""
        return self.calibration + trials * len(self.dev)

    def __str__(self) -> str:
        budget = f", in at most {self.tuning.prefills} prefills" if self.tuning.prefills else ""
        return f"the best on dev, from {len(self.rows)} settings{budget} ({self.item.where})"


class Suite:
    """A suite file together with the command line, or one `shard` (index from 1, count) of that.

    Every row also runs on the task that `short` names, configured for the target length that it gives.
    """

    def __init__(
        self,
        file: SuiteFile,
        flags: Overrides,
        shard: tuple[int, int] = (1, 1),
        short: tuple[str, int] | None = None,
    ) -> None:
        self.file, self.flags, self._short = file, flags, short
        asked = flags.apply_chat_template
        self.chat = file.apply_chat_template if asked is None else asked
        self.arguments = Arguments(file, flags)
        self.model_args, self.backend = self.arguments.model, self.arguments.backend
        self.tasks = Tasks(file, flags, self.model_args)
        self.all_jobs = self._list_jobs()
        self.jobs = self._shard(*shard)
        self.calls = [call for job in self.jobs for call in self.calls_of(job)]
        self.batches = list(dict.fromkeys(call.batch for call in self.calls))

    def _list_jobs(self) -> list[Call | Tune]:
        """Every row on the first batch, controls last; then on the next; and last the grids to tune."""
        plain: list[tuple[Row, list[Task]]] = []
        controls: list[tuple[Row, list[Task]]] = []
        tunes, every, size = list[Tune](), list[Row](), 0
        for item in self.file.methods:
            if (size := size + item.size) > MAX_COMBINATIONS:
                raise DopeError(
                    f"{item.where}: this grid brings the suite to {size:,} combinations; the limit is "
                    f"{MAX_COMBINATIONS:,}. Shorten its lists, or split it over several suites."
                )
            rows, tasks = self.arguments.rows(item), self.tasks.named(item.tasks) or self.tasks.chosen
            if self.flags.tasks and not (tasks := [task for task in tasks if task in self.tasks.chosen]):
                log.warning("%s is left out: --tasks names none of its own tasks.", item.where)
                continue
            every += rows
            if item.tune and (rows[1:] or rows[0].variants or isinstance(item.tune, Search)):
                with blamed_on(item.where):
                    tunes.append(self._tune(item, item.tune, rows, tasks))
            else:
                plain += [(row, tasks) for row in rows]
                controls += [(control, tasks) for row in rows for control in row.controls]
        if not every:
            raise DopeError("No method runs on the tasks that --tasks names: each has its own `tasks:`.")
        if not any(isinstance(job.tuning, Search) and job.tuning.denoisers for job in tunes):
            self.arguments.require_read(every)  # A search's DoPE rows are not known yet.
        tasks_of, owners = dict[Row, list[Task]](), dict[tuple[str, Task], Row]()
        for row, tasks in plain + controls:
            if any(owners.setdefault((row.label, task), row) != row for task in tasks):
                raise DopeError(f"Two methods are both called {row.label!r}. Give each its own `label:`.")
            tasks_of.setdefault(row, []).extend(tasks)
        calls = [
            Call(row, Batch(own))
            for batch in batches(task for tasks in tasks_of.values() for task in tasks)
            for row, tasks in tasks_of.items()
            if (own := tuple(task for task in batch.tasks if task in tasks))
        ]
        return [*dict.fromkeys(calls + self._on_short(list(tasks_of))), *tunes]

    def _on_short(self, rows: list[Row]) -> list[Call]:
        """What shows each method's cost on short prompts. Controls and the unscaled model have none."""
        if not self._short:
            return []
        return [
            Call(row.stretched(self._short[1]), Batch((self.tasks.get(self._short[0]),)))
            for row in rows
            if row.settings.order != "random"
            and (row.settings.method, row.settings.logit_scale) != ("rope", "none")
        ]

    def _tune(self, item: MethodItem, tuning: Tuning, rows: list[Row], test: list[Task]) -> Tune:
        dev = self.tasks.named(tuning.tasks, dev=True) or [self.tasks.get(t.name, dev=True) for t in test]
        for task in dev:
            if not task.ours:
                raise DopeError(f"{task.name} has no tuning split. Name one of ours in `tune: tasks:`.")
            if tuning.prefills and not (task.kind.takes_turns and task.kind.racing):
                raise DopeError(
                    f"A race needs the likelihoods of a packed or mixed task, and {task.name} has none. "
                    "Name one in `tune: tasks:`, or leave `prefills` out to score every setting in full."
                )
            skills = task.options.skills if tuning.prefills and task.kind.skills else None
            if skills and not any(skill.counts for name, skill in SKILLS.items() if name in skills):
                raise DopeError("A race needs a skill that asks questions and counts in score, such as copy.")
        if wrong := [task.name for task in test if task.options.split != "test"]:
            raise DopeError(f"Tuning picks on split=dev, so {wrong[0]} must be scored on split=test.")
        if tuning.keep_heads and dev[1:]:
            raise DopeError("keep_heads needs a single tuning task. Name it in `tune: tasks:`.")
        job = Tune(item, tuning, rows, batches(dev), batches(test), Rules(len(rows), 1))
        if not (budget := tuning.prefills):  # A grid is a race of one round, on all the documents.
            return job
        haystacks = min(len({prompt.trunk for prompt in task.outline()}) for task in dev)
        if isinstance(tuning, Search):
            if budget < (least := len(rows) + SPARE_TRIALS):
                raise DopeError(f"Give --prefills {least} or more for {len(rows)} methods, or name fewer.")
            return replace(job, rules=Rules(budget, haystacks))
        passes = _calibration_passes(rows) * len({(task.length, repr(task.given.metadata)) for task in dev})
        variants = sum(grid.size for grid in tuning.also_try)
        rules = Rules((budget - passes) // len(dev), haystacks, tuning.finalists, variants)
        job = replace(job, rules=rules, calibration=passes)
        if rules.places < 2:
            raise DopeError(
                f"{budget} prefills are too few for a race, since {passes} go to calibration. "
                f"Give at least {job.prefills(rules.trials_for(2))}."
            )
        return job

    def tests(self, job: Tune, rows: list[Row]) -> list[Call]:
        """The calls on the test split for the rows that tuning chose."""
        return [Call(row, batch) for batch in job.test for row in rows] + self._on_short(rows)

    def calls_of(self, job: Call | Tune) -> list[Call]:
        """A job's calls, for an estimate. Candidates stand in for what tuning will try and choose."""
        if isinstance(job, Call):
            return [job]
        trials, chosen = job.rules.most_trials(len(job.rows)), [job.rows[0], *job.rows[0].controls]
        if isinstance(job.tuning, Search):
            trials, chosen = job.rules.trials, job.rows[-2:]
        portion = trials / len(job.rows) / job.rules.haystacks
        return [Call(row, batch, portion) for batch in job.dev for row in job.rows] + self.tests(job, chosen)

    def _shard(self, index: int, count: int) -> list[Call | Tune]:
        """Each job goes, largest first, to the share with the fewest calls."""
        portions = {job: sum(call.portion for call in self.calls_of(job)) for job in self.all_jobs}
        sizes = {job: math.ceil(round(portion, 6)) for job, portion in portions.items()}
        loads, owners = [0] * min(count, len(sizes)), {}
        for job in sorted(sizes, key=lambda job: -sizes[job]):
            owners[job] = loads.index(min(loads))
            loads[owners[job]] += sizes[job]
        return [job for job in sizes if owners[job] == index - 1]

    @cached_property
    def config(self) -> Any:
        """The model's configuration, with the RoPE settings that `model_args` gives."""
        return loading.read_config(self.model_args["pretrained"], self.model_args)[0]

    @cached_property
    def tokens(self) -> Tokens:
        return find_tokens(self.model_args)

    def settings(self, call: Call) -> Settings:
        """The row's settings on this batch."""
        settings, sized = call.row.settings, call.batch.first.sized
        if sized and not settings.target_length:
            settings = replace(settings, target_length=sized.target)
        if self.file.calibrate_at_task_length and settings.calibrates and not settings.calibration_length:
            return replace(settings, calibration_length=call.batch.first.length)
        return settings

    def calibrations(self, call: Call, longest: int) -> Iterator[tuple[str, int, int, str]]:
        """The source, length, samples and task options of each text on which the call calibrates."""
        settings = self.settings(call)
        for task in call.batch.tasks if settings.calibrates else ():
            source = task.calibration_source if settings.calibration == "auto" else settings.calibration
            length = settings.calibration_length or settings.target_length or task.length or longest
            yield source, length, settings.calibration_samples, task.options.to_json()

    def check_model(self) -> Shape:
        """Refuse arguments and rows that do not fit this model. Every shard checks every row."""
        shape = loading.shape_of(self.config, self.model_args, list(self.arguments.names.values()))
        cases = {
            (own, call.batch.first.length): None
            for job in self.all_jobs
            for call in ([job] if isinstance(job, Call) else self.calls_of(job) + self.tests(job, job.rows))
            for row in (call.row, *call.row.variants)
            for own in (row, *row.controls)
        }
        for row, length in cases:
            with blamed_on(row.label):
                loading.checked_base(row.settings, self.config, shape, length)
        return shape

    def check_batch(self, batch: Batch) -> list[Instance]:
        """Build the batch's requests, and refuse now what would stop its rows hours from now."""
        requests = [request for task in batch.tasks for request in self._requests(task)]
        request = max(requests, key=lambda r: (len(r.args[0]), r.request_type == "generate_until"))
        (longest, budget), window = self._sizes(request), self.model_args.get("max_length")
        calls = [call for call in self.calls if call.batch == batch]
        for call in calls:
            settings = self.settings(call)
            with blamed_on(call.row.label):
                if request.request_type == "loglikelihood_rolling":
                    size = len(self.tokens.tokenizer.encode(request.args[0], add_special_tokens=False))
                    trained = train_length(settings, self.config)
                    loading.require_window(settings, window, request.task_name, size, trained)
                else:
                    require_room(request, longest, budget, Target(settings.target_length or longest), window)
        texts = dict.fromkeys(text for call in calls for text in self.calibrations(call, longest))
        for source, length, samples, options in texts:
            with blamed_on(f"Calibration for {batch}"):
                calibration_tokens(source, self.tokens.tokenizer, length, samples, json.loads(options))
        return requests

    def _requests(self, task: Task) -> list[Instance]:
        built, tokenizer = rewound(task.built), self.tokens.tokenizer
        if (chat := self.chat and task.takes_template) and not tokenizer.chat_template:
            raise DopeError("The model's tokenizer has no chat template. Give --apply_chat_template false.")
        with blamed_on(task.name):
            built.build_all_requests(
                samples=task.documents,
                apply_chat_template=chat,
                fewshot_as_multiturn=True,
                chat_template=chat_template(tokenizer, self.model_args) if chat else None,
            )
            if built.instances[0].request_type == "generate_until":
                self._sizes(built.instances[0])
            if task.sized:
                task.sized.check(built.instances, self.tokens, chat)
        return list(built.instances)

    def _sizes(self, request: Instance) -> tuple[int, int]:
        """Tokens in the prompt, and the most it may generate. Refuses invalid generation arguments."""
        prompt = np.asarray(self.tokens.encode(request.args[0]))
        if request.request_type != "generate_until":
            return len(prompt), 0
        decoding = Decoding(request.args[1], None, self.tokens.tokenizer, DEFAULT_NEW_TOKENS)
        thinking = Thinking.parse(self.model_args, self.tokens.tokenizer)
        return len(prompt), decoding.budget(prompt) + (thinking.budget if thinking else 0)


def _calibration_passes(rows: list[Row]) -> int:
    """The prefills that calibration takes: one for each base method and text, and two more for `uncomp`."""
    passes = {}
    for settings in (row.settings for row in rows if row.settings.calibrates):
        base, centred = replace(settings, method=settings.base).relevant(), settings.spectrum == "uncomp"
        text = (settings.calibration, settings.calibration_length, settings.calibration_samples)
        passes[repr(base), text, centred] = settings.calibration_samples * (1 + centred)
    return sum(passes.values())


def one_method(name: str, flags: Overrides) -> Suite:
    """The suite that the command line alone describes: one row, with no control."""
    return Suite(SuiteFile(methods=[MethodItem(control=False)]).at(Place(name)), flags)
