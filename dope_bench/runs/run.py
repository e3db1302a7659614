"""A run: one method on one task, as compact per-sample records with no prompts."""

from dataclasses import dataclass, field
from math import fsum
from typing import Any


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


@dataclass(frozen=True, kw_only=True)
class Sample:
    """One document. Samples of one `cluster` (a needle or a problem) are not independent."""

    id: str
    cluster: str
    depth: int | float | None = None
    length: int | None = None
    prompt: str = ""  # a hash
    metrics: dict[str, float]
    reply: str = ""


@dataclass(frozen=True, kw_only=True)
class Run:
    """One method on one task. Change one with `dataclasses.replace`."""

    label: str
    task: str
    task_version: str = ""
    split: str = "test"
    model: Model
    settings: dict[str, Any] = field(default_factory=dict)  # those the method reads; empty on other backends
    heads: tuple[str, ...] = ()
    targets: tuple[int, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    tokenizer: str | None = None
    chat_template: str | None = None  # a hash
    generation: dict[str, Any] = field(default_factory=dict)
    package_version: str | None = None
    notes: dict[str, Any] = field(default_factory=dict)
    metric: str  # the one that ranks
    higher_is_better: bool = True
    total: int | None = None  # documents in the whole task, scored or not
    summary: dict[str, float] = field(default_factory=dict)  # metrics known only for the task as a whole
    count: int | None = None  # documents behind `summary`
    answers: dict[str, str] = field(default_factory=dict)  # cluster -> its needle's answer
    samples: tuple[Sample, ...] = ()
    # Set on reading and never stored: the file, and when lm-eval made it.
    source: str = field(default="", compare=False)
    date: float | None = field(default=None, compare=False)

    @property
    def method(self) -> str | None:
        """The `method=` setting, or None on another backend."""
        return self.settings.get("method")

    @property
    def size(self) -> int:
        """How many documents were scored."""
        return len(self.samples) or self.count or 0

    @property
    def values(self) -> list[float]:
        """The ranking metric of each sample; empty if it is known only as a whole."""
        return [] if self.metric in self.summary else [s.metrics[self.metric] for s in self.samples]

    @property
    def scores(self) -> dict[str, float]:
        """Every metric over the whole run."""
        names = dict.fromkeys(name for sample in self.samples for name in sample.metrics)
        columns = {name: [s.metrics[name] for s in self.samples if name in s.metrics] for name in names}
        return {name: fsum(column) / len(column) for name, column in columns.items()} | self.summary

    @property
    def score(self) -> float:
        """The ranking metric over the whole run."""
        return self.scores[self.metric]
