"""A run: one method on one task, as compact per-sample records with no prompts."""

from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, NamedTuple

from dope_bench.kinds import Kind, kind_of

UNKNOWN_PROCESSOR = "unknown"  # as in the engine, which a report cannot import without loading torch


@dataclass(frozen=True, kw_only=True)
class Model:
    """What answered. `name` is never a path."""

    name: str
    id: str | None = None  # fingerprint of weights and dtype; only the `dope` backend has one
    origin: str | None = None  # without an id: a hash of where the weights were loaded from
    dtype: str | None = None
    backend: str = "dope"
    args: dict[str, Any] = field(default_factory=dict)  # further backend arguments that may change replies
    max_length: int | None = None  # where a backend that cuts long prompts cuts them


class Cost(NamedTuple):
    """What a document's prefill and decoding took. None is unknown."""

    seconds: float | None = None  # its share of those of the call that computed it
    peak_bytes: int | None = None


@dataclass(frozen=True, kw_only=True)
class Group:
    """Tasks whose scores their authors average. A row that lacks one of them has no such average."""

    name: str
    weights: dict[str, float]  # of every task, by name; they add up to 1
    metric: str = ""  # empty: each run's own
    by_size: bool = False  # whether a task counts by the documents scored, in place of `weights`


@dataclass(frozen=True, kw_only=True)
class Sample:
    """One document. Samples of one `cluster` (a needle, haystack or problem) are not independent."""

    id: str
    cluster: str
    depth: int | float | None = None
    length: int | None = None
    prompt: str = ""  # a hash
    metrics: dict[str, float]
    reply: str = ""
    ending: str | None = None  # "stop", "budget" or "thinking" (unfinished); None where it is not known
    curve: tuple[tuple[int, float], ...] = ()  # for perplexity: where each stretch ends, and its mean loss
    cost: Cost = field(default=Cost(), compare=False)  # stored beside the run's file
    weight: float = 1.0  # in an average of tasks; never stored


@dataclass(frozen=True, kw_only=True)
class Run:
    """One method on one task. Change one with `dataclasses.replace`."""

    label: str
    task: str
    task_version: str = ""
    scores_as: tuple[str, ...] = ()  # earlier versions of the task, whose runs compare where prompts agree
    split: str = "test"
    model: Model
    settings: dict[str, Any] = field(default_factory=dict)  # those the method reads; empty on other backends
    plugins: dict[str, dict[str, str]] = field(default_factory=dict)  # method -> file, sha256 and source
    heads: tuple[str, ...] = ()
    targets: tuple[int, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)  # a hash of each file that an option names
    sinks: dict[str, Any] = field(default_factory=dict)  # a noisy task's token, and the attention it draws
    tokenizer: str | None = None
    chat_template: str | None = None  # a hash
    generation: dict[str, Any] = field(default_factory=dict)
    package_version: str | None = None
    processors: tuple[str, ...] = ()  # the kinds that computed its results
    notes: dict[str, Any] = field(default_factory=dict)
    metric: str  # the one that ranks
    higher_is_better: bool = True
    directions: dict[str, bool] = field(default_factory=dict)  # the same for another suite's other metrics
    stated_kind: Kind | None = None  # where the task states a kind that is none of ours
    groups: tuple[Group, ...] = ()  # those that were named, and hold this task
    total: int | None = None  # documents in the whole task, scored or not
    summary: dict[str, float] = field(default_factory=dict)  # metrics known only for the task as a whole
    count: int | None = None  # documents behind `summary`
    unscored: dict[str, str] = field(default_factory=dict)  # documents, each with a metric that is no number
    answers: dict[str, str] = field(default_factory=dict)  # by cluster; by sample where a cluster has many
    questions: dict[str, str] = field(default_factory=dict)  # likewise
    samples: tuple[Sample, ...] = ()
    # Set on ranking and never stored: the documents of those skills that have no part in `metric`.
    unranked: tuple[Sample, ...] = ()
    # Set on reading and never stored: the file, and when lm-eval made it.
    source: str = field(default="", compare=False)
    date: float | None = field(default=None, compare=False)

    @property
    def method(self) -> str | None:
        """The `method=` setting, or None on another backend."""
        return self.settings.get("method")

    @property
    def sources(self) -> dict[str, str]:
        """The hash of each plug-in method's source."""
        return {name: record.get("sha256", "") for name, record in sorted(self.plugins.items())}

    @property
    def kind(self) -> Kind:
        """What kind of task it ran."""
        return self.stated_kind or kind_of(self.task)

    @property
    def length(self) -> int:
        """The longest document's length in tokens; for another suite's task, the length it ran at or 0."""
        longest = max((sample.length or 0 for sample in self.samples), default=0)
        return longest or self.options.get("length") or self.kind.length(self.task)

    def answer(self, sample: Sample) -> str | None:
        """What the reply should have held. Several right answers stand one on a line."""
        return self.answers.get(sample.id, self.answers.get(sample.cluster))

    def question(self, sample: Sample) -> str | None:
        """What was asked, where that is known."""
        return self.questions.get(sample.id, self.questions.get(sample.cluster))

    @property
    def ids(self) -> set[str]:
        """The ids of all its documents."""
        return {sample.id for sample in self.samples + self.unranked}

    @property
    def size(self) -> int:
        """How many documents were scored."""
        return len(self.samples) or self.count or 0

    @property
    def by_document(self) -> bool:
        """Whether the ranking metric is a mean over `samples`."""
        return bool(self.samples) and self.metric not in self.summary

    @property
    def values(self) -> list[float]:
        """The ranking metric of each sample that has it; empty if it is known only as a whole."""
        own = () if self.metric in self.summary else self.samples
        return [sample.metrics[self.metric] for sample in own if self.metric in sample.metrics]

    @property
    def scores(self) -> dict[str, float]:
        """Every metric over the whole run."""
        names = dict.fromkeys(name for sample in self.samples + self.unranked for name in sample.metrics)
        return {name: self._mean(name) for name in names} | self.summary

    @property
    def score(self) -> float:
        """The ranking metric over the whole run."""
        return self.summary[self.metric] if self.metric in self.summary else self._mean(self.metric)

    def _mean(self, metric: str) -> float:
        own = [sample for sample in self.samples + self.unranked if metric in sample.metrics]
        return fmean([sample.metrics[metric] for sample in own], [sample.weight for sample in own])

    @property
    def curve(self) -> list[tuple[float, float]]:
        """Loss by position, as in `Sample.curve`, averaged over the texts."""
        stretches = zip(*(sample.curve for sample in self.samples), strict=False)
        return [(fmean(end for end, _ in own), fmean(loss for _, loss in own)) for own in stretches]

    @property
    def seconds(self) -> float | None:
        """The time that prefill and decoding took. Generated haystacks cost alike, so some stand for all."""
        samples = self.samples + self.unranked
        timed = [sample for sample in samples if sample.cost.seconds]
        if not timed or (len(timed) < len(samples) and not (self.kind.takes_turns and self.kind.anchor)):
            return None
        share = len({sample.cluster for sample in timed}) / len({sample.cluster for sample in samples})
        return sum(sample.cost.seconds or 0 for sample in timed) / share

    @property
    def peak_bytes(self) -> int | None:
        """The most memory in use meanwhile."""
        peak = max((sample.cost.peak_bytes or 0 for sample in self.samples + self.unranked), default=0)
        return peak if peak and self.seconds else None
