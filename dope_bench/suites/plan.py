"""A suite made ready to run, as a list of jobs. All that can be checked without the weights has been."""

import json
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import torch
from transformers import AutoConfig

from dope_bench.engine.shape import Shape
from dope_bench.errors import DopeError
from dope_bench.harness import loading as arguments
from dope_bench.harness.evaluation import DEFAULT_NEW_TOKENS, Instance
from dope_bench.harness.generation import Decoding
from dope_bench.harness.loading import OutOfReach, checked_base, dtype_of, read_config, shape_of
from dope_bench.harness.replies import require_room
from dope_bench.harness.thinking import Thinking, chat_template
from dope_bench.harness.tokenizer import find_tokens
from dope_bench.kinds import our_kinds
from dope_bench.methods.settings import Settings, setting_names
from dope_bench.models.resolver import Target, train_length
from dope_bench.prompts.calibration import calibration_tokens
from dope_bench.prompts.mixed import SKILLS
from dope_bench.prompts.options import Options
from dope_bench.prompts.tokens import Tokens
from dope_bench.suites.document import blamed_on
from dope_bench.suites.rows import Contest, Row, expand, stretched
from dope_bench.suites.suite import Suite, split_arguments
from dope_bench.suites.tasks import Batch, Tasks
from dope_bench.suites.tuners import Rules, least_trials

# A suite's work as a list of jobs, which shards divide.


@dataclass(frozen=True)
class Score:
    """One row on one batch of tasks."""

    row: Row
    batch: Batch
    portion: float = 1.0
    """The share of the batch that the row is expected to see. Only in a race is it less than all."""

    @property
    def calls(self) -> list["Score"]:
        return [self]


@dataclass(frozen=True)
class Tune:
    """A grid on the dev split, then its winner on test. One job, since the winner needs every score."""

    contest: Contest
    dev: tuple[Batch, ...]
    test: tuple[Batch, ...]
    rules: Rules | None = None  # of a race; without them, every candidate is scored in full
    calibration: int = 0  # the passes that count against a race's budget
    short: tuple[str, int] | None = None  # as in `Suite`

    @cached_property
    def trials(self) -> list[Score]:
        """The calls on the dev split, at most: candidates that choose the same heads will share theirs."""
        candidates, portion = self.contest.candidates, 1.0
        if self.rules:
            portion = self.rules.most_trials(len(candidates)) / len(candidates) / self.rules.haystacks
        return [Score(row, batch, portion) for batch in self.dev for row in candidates]

    @cached_property
    def calls(self) -> list[Score]:
        """All its calls, for an estimate. The first candidate stands in for the winner."""
        return self.trials + self.tests(self.contest.finalists(self.contest.candidates[0]))

    def tests(self, finalists: list[Row]) -> list[Score]:
        """The calls on the test split for a winner and its controls."""
        return [Score(row, batch) for batch in self.test for row in finalists] + _on_short(
            finalists, self.short
        )

    @property
    def summary(self) -> str:
        how = f", by a race of at most {self.contest.tuning.prefills} prefills" if self.rules else ""
        return f"the best on dev of {len(self.contest.candidates)} settings{how} ({self.contest.where})"

    def prefills(self, trials: int) -> int:
        """What so many trials of a race cost, with its calibration."""
        return self.calibration + trials * len(self.dev)


@dataclass(frozen=True)
class Search(Tune):
    """A search that starts from the candidates. Its winner is tested beside the best of those."""

    @cached_property
    def trials(self) -> list[Score]:
        """The defaults stand in for all that will be tried."""
        assert self.rules is not None
        candidates, budget = self.contest.candidates, self.contest.tuning.prefills or 0
        return [
            Score(row, self.dev[0], budget / len(candidates) / self.rules.haystacks) for row in candidates
        ]

    @cached_property
    def calls(self) -> list[Score]:
        return self.trials + self.tests(self.contest.candidates[-2:])

    @property
    def summary(self) -> str:
        names = ", ".join(row.label for row in self.contest.candidates)
        return f"a search of at most {self.contest.tuning.prefills} prefills, from {names}"


Job = Score | Tune


def list_jobs(suite: Suite, tasks: Tasks) -> list[Job]:
    """A suite's jobs: every row on the first batch, then on the next, and last the grids to tune."""
    rows, contests = expand(suite, tasks.of)
    order = [task for row_tasks in rows.values() for task in row_tasks]
    scores: list[Job] = [
        Score(row, Batch(own))
        for batch in tasks.batches(dict.fromkeys(order))
        for row, row_tasks in rows.items()
        if (own := tuple(task for task in batch.tasks if task in row_tasks))
    ]
    scores += [call for call in _on_short(rows, suite.short) if call not in scores]
    return scores + [replace(_tune(contest, tasks), short=suite.short) for contest in contests]


def _on_short(rows: Iterable[Row], short: tuple[str, int] | None) -> list[Score]:
    """What shows each method's cost on short prompts. Controls are left out: nobody would ship one."""
    if short is None:
        return []
    held = (stretched(row, short[1]) for row in rows if row.settings.order != "random")
    return [Score(row, Batch(short[:1])) for row in held if row]


def _tune(contest: Contest, tasks: Tasks) -> Tune:
    names = tasks.for_tuning(contest.tuning) or contest.tasks
    for name in names:
        if not tasks.is_ours(name):
            raise DopeError(
                f"{contest.where}: cannot tune on {name}; only dope-bench's own tasks have a tuning split. "
                "Give this item, or its `tune:`, `tasks:` of its own."
            )
        kind, skills = tasks.kind_of(name), Options.parse(tasks.options(name).metadata).skills
        counted = [skill.name for skill in SKILLS.values() if skill.counts]
        if contest.tuning.prefills and kind.skills and skills and not set(skills) & set(counted):
            raise DopeError(
                f"A race ranks by the {kind.racing} of answers, so it needs a skill that asks questions and "
                f"counts in {kind.ranks}: {' or '.join(counted)}."
            )
    for name in filter(tasks.is_ours, contest.tasks):
        if str(tasks.options(name).metadata.get("split", "test")).lower() != "test":
            raise DopeError(
                f"{contest.where}: tuning picks on split=dev, so {name} must be scored on split=test."
            )
    if contest.tuning.keep_heads and len(names) > 1:
        raise DopeError(f"{contest.where}: keep_heads needs a single tuning task. Name it in `tune: tasks:`.")
    job = Tune(contest, tuple(tasks.batches(names, "dev")), tuple(tasks.batches(contest.tasks)))
    if contest.tuning.search:
        return _searched(job, names[0], tasks)
    return _raced(job, names, tasks) if contest.tuning.prefills else job


def _searched(job: Tune, name: str, tasks: Tasks) -> Search:
    contest, budget = job.contest, job.contest.tuning.prefills or 0
    if budget < (least := least_trials(len(contest.candidates))):
        raise DopeError(
            f"{budget} prefills are too few to search {len(contest.candidates)} methods. Give --prefills "
            f"{least} or more, or name fewer with --methods."
        )
    return Search(contest, job.dev, job.test, Rules(budget, tasks.haystack_count(name, "dev")))


def _raced(job: Tune, names: tuple[str, ...], tasks: Tasks) -> Tune:
    contest, tuning = job.contest, job.contest.tuning
    kinds = {name: tasks.kind_of(name) for name in names}
    if plain := [name for name, kind in kinds.items() if not (kind.takes_turns and kind.racing)]:
        raced = [kind for kind in our_kinds() if kind.any_length and kind.takes_turns and kind.racing]
        needs = f"the {raced[0].racing}s of a {' or '.join(f'{kind.name}_*' for kind in raced)} task"
        raise DopeError(
            f"{contest.where}: a race needs {needs}, and {plain[0]} has none. "
            "Name one in `tune: tasks:`, or leave `prefills` out to score every setting in full."
        )
    if len({kind.racing for kind in kinds.values()}) > 1:
        raise DopeError(
            f"{contest.where}: a race ranks by one metric. Name tasks of one kind in `tune: tasks:`."
        )
    texts = {(tasks.length(name), repr(tasks.options(name).metadata)) for name in names}
    passes = _calibration_passes(contest) * len(texts)
    rules = Rules(
        trials=((tuning.prefills or 0) - passes) // len(names),
        haystacks=min(tasks.haystack_count(name, "dev") for name in names),
        finalists=tuning.finalists,
        variants=len(tuning.also_try),
        direction=(kind := kinds[names[0]]).metric(kind.racing).direction,
    )
    job = replace(job, rules=rules, calibration=passes)
    if rules.places < 2:
        raise DopeError(
            f"{contest.where}: {tuning.prefills} prefills are too few for a race, since {passes} go to "
            f"calibration. Give at least {job.prefills(rules.trials_for(2))}."
        )
    return job


def _calibration_passes(contest: Contest) -> int:
    """The prefills that calibration takes: one for each base method and text, and two more for `uncomp`."""
    passes = {}
    for settings in (row.settings for row in contest.candidates if row.settings.calibrates):
        base, centred = replace(settings, method=settings.base).relevant(), settings.spectrum == "uncomp"
        text = (settings.calibration, settings.calibration_length, settings.calibration_samples)
        passes[repr(base), text, centred] = settings.calibration_samples * (1 + centred)
    return sum(passes.values())


def shard(jobs: list[Job], index: int, count: int) -> list[Job]:
    """Share `index` (from 1) of `count`. Each job goes, largest first, to the share with the fewest calls."""
    loads = [0] * min(count, len(jobs))
    sizes = [math.ceil(round(sum(call.portion for call in job.calls), 6)) for job in jobs]
    owners = {}
    for position in sorted(range(len(jobs)), key=lambda position: -sizes[position]):
        owners[position] = owner = loads.index(min(loads))
        loads[owner] += sizes[position]
    return [job for position, job in enumerate(jobs) if owners[position] == index - 1]


# A suite made ready to run: everything that can be checked without the weights has been.


@dataclass(frozen=True)
class Calibration:
    """The text of one calibration."""

    source: str
    length: int
    samples: int
    options: Options


class Plan:
    """The jobs of a suite, or of one shard of it."""

    def __init__(self, suite: Suite, share: tuple[int, int] = (1, 1)) -> None:
        self.suite, self.tasks = suite, Tasks(suite)
        self.model_args, self.vllm_args = split_arguments(suite.backend, suite.model_args)
        self.whole = list_jobs(suite, self.tasks)
        self.jobs: list[Job] = shard(self.whole, *share)
        self.limits = arguments.parse_limits(self.model_args)
        arguments.refuse_unsupported(self.model_args)

    @property
    def calls(self) -> list[Score]:
        return [call for job in self.jobs for call in job.calls]

    @property
    def batches(self) -> list[Batch]:
        return list(dict.fromkeys(call.batch for call in self.calls))

    @cached_property
    def tokens(self) -> Tokens:
        return find_tokens(self.model_args)

    @cached_property
    def thinking(self) -> Thinking | None:
        return Thinking.parse(self.model_args, self.tokens.tokenizer)

    def settings(self, call: Score) -> Settings:
        """The row's settings on this batch."""
        settings = call.row.settings
        if self.suite.calibrate_at_task_length and settings.calibrates and not settings.calibration_length:
            return replace(settings, calibration_length=self.tasks.length(call.batch.tasks[0]))
        return settings

    def calibrations(self, call: Score, target: int) -> Iterator[Calibration]:
        settings = self.settings(call)
        for name in call.batch.tasks if settings.calibrates else ():
            options = Options.parse(self.tasks.options(name).metadata if self.tasks.is_ours(name) else {})
            source = (
                self.tasks.calibration_source(name)
                if settings.calibration == "auto"
                else settings.calibration
            )
            yield Calibration(
                source, settings.calibration_length or target, settings.calibration_samples, options
            )

    def read_config(self) -> Any:
        """The model's configuration, with the RoPE settings that `model_args` gives."""
        return read_config(self.model_args["pretrained"], self.model_args)[0]

    def config_or_stated(self) -> tuple[Any, bool]:
        """The model's configuration and True; or for a dry run without the model, a stated one and False."""
        try:
            return self.read_config(), True
        except OutOfReach:
            if not (stated := self.suite.model_config):
                raise
        try:
            return AutoConfig.for_model(**stated), False
        except Exception as error:  # transformers and huggingface_hub each have errors of their own
            raise DopeError(f"{self.suite.path}: model_config is not valid: {error}") from error

    def check_model(self, config: Any) -> Shape:
        """Refuse arguments and rows that do not fit this model. Every shard checks every row."""
        names = [
            name for plugin in self.suite.plugins or [None] for name in setting_names({"plugin": plugin})
        ]
        shape = shape_of(config, self.model_args, list(dict.fromkeys(names)))
        for row, length in self._rows():
            with blamed_on(row.label):
                checked_base(row.settings, config, shape, length)
        return shape

    def dtype(self, config: Any) -> torch.dtype:
        return dtype_of(config, self.model_args)

    def check_batch(self, batch: Batch) -> list[Instance]:
        """Build the batch's requests, and refuse now what would stop its rows hours from now."""
        requests = [request for name in batch.tasks for request in self._requests(name, batch.split)]
        calls = [call for call in self.calls if call.batch == batch]
        request = max(requests, key=lambda r: (len(r.args[0]), r.request_type == "generate_until"))
        longest, budget = self._sizes(request)
        if request.request_type != "loglikelihood_rolling":
            for call in calls:
                with blamed_on(call.row.label):
                    target = Target(call.row.settings.target_length or longest)
                    require_room(request, longest, budget, target, self.model_args.get("max_length"))
        else:
            config, window = self.config_or_stated()[0], self.model_args.get("max_length")
            size = len(self.tokens.tokenizer.encode(request.args[0], add_special_tokens=False))
            for call in calls:
                with blamed_on(call.row.label):
                    own = call.row.settings
                    arguments.require_window(own, window, request.task_name, size, train_length(own, config))
        length = self.tasks.length(batch.tasks[0]) or longest
        for text in dict.fromkeys(
            text
            for call in calls
            for text in self.calibrations(call, call.row.settings.target_length or length)
        ):
            with blamed_on(f"Calibration for {batch}"):
                options = json.loads(text.options.to_json())
                calibration_tokens(text.source, self.tokens.tokenizer, text.length, text.samples, options)
        return requests

    def _rows(self) -> list[tuple[Row, int | None]]:
        """Every row that could be scored, with each length at which it could be."""
        pairs: list[tuple[Row, Batch]] = []
        for job in self.whole:
            if isinstance(job, Tune):
                pairs += product(job.contest.rows, job.dev + job.test)
            else:
                pairs.append((job.row, job.batch))
        lengths = {batch: self.tasks.length(batch.tasks[0]) for batch in {batch for _, batch in pairs}}
        return list(dict.fromkeys((row, lengths[batch]) for row, batch in pairs))

    def _requests(self, name: str, split: str | None) -> list[Instance]:
        task, chat = self.tasks.build(name, split), self.suite.apply_chat_template
        with blamed_on(name):
            task.build_all_requests(
                samples=self.tasks.chosen(name, split),
                apply_chat_template=chat,
                fewshot_as_multiturn=True,
                chat_template=self._template if chat else None,
            )
            if task.instances[0].request_type == "generate_until":
                self._sizes(task.instances[0])
        return list(task.instances)

    def _sizes(self, request: Instance) -> tuple[int, int]:
        """Tokens in the prompt, and the most it may generate. Refuses invalid generation arguments."""
        prompt = np.asarray(self.tokens.encode(request.args[0]))
        if request.request_type != "generate_until":
            return len(prompt), 0
        decoding = Decoding(request.args[1], None, self.tokens.tokenizer, DEFAULT_NEW_TOKENS)
        return len(prompt), decoding.budget(prompt) + (self.thinking.budget if self.thinking else 0)

    @cached_property
    def _template(self) -> Callable[..., str]:
        if not self.tokens.tokenizer.chat_template:
            raise DopeError("The model's tokenizer has no chat template. Give --apply_chat_template false.")
        return chat_template(self.tokens.tokenizer, self.model_args)


# The rows that stay on our engine under `--backend vllm`, because no checkpoint can hold them.


def unserved(plan: Plan, refusal: Callable[[Settings, int | None], str | None]) -> list[str]:
    """Lines that name the rows that stay on our engine. `refusal(settings, target length)` says why."""
    found: dict[tuple[str, str], dict[str, None]] = {}
    for job in plan.jobs:
        for call in job.calls:
            settings = plan.settings(call)
            if reason := refusal(settings, settings.target_length or plan.tasks.length(call.batch.tasks[0])):
                label = (
                    f"Any {settings.method} that tuning picks" if isinstance(job, Tune) else call.row.label
                )
                found.setdefault((label, reason), {})[" + ".join(call.batch.tasks)] = None
    rows: dict[tuple[str, str], list[str]] = {}
    for (label, reason), tasks in found.items():
        rows.setdefault((", ".join(tasks), reason), []).append(label)
    return [
        f"{'; '.join(labels)} {'runs' if len(labels) == 1 else 'run'} on the dope engine, not on vLLM, "
        f"for {tasks}. {reason}"
        for (tasks, reason), labels in rows.items()
    ]
