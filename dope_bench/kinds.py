"""Kinds of task: all that suites, reports and the gate need to know about a task.

A task's YAML states its kind under `metadata: task_kind:`, and the direction of each metric under
`metric_list:`. lm-eval copies both into its results, so a report never needs the task's code.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from dope_bench.arguments import parse
from dope_bench.errors import DopeError, unknown
from dope_bench.files import tasks_dir
from dope_bench.registration import family_file

KEY = "task_kind"

# Whether more is better, for lm-eval's own metrics. A run file may say so only for the one that ranks.
_LM_EVAL = dict.fromkeys(("acc", "acc_norm", "exact_match", "f1", "mcc", "bleu", "chrf"), True)
_LM_EVAL |= dict.fromkeys(("perplexity", "word_perplexity", "byte_perplexity"), False)
_LM_EVAL |= dict.fromkeys(("bits_per_byte", "brier_score"), False)


@dataclass(frozen=True)
class Metric:
    """The scale of one document's score."""

    higher_is_better: bool = True
    bounds: tuple[float | None, float | None] = (0.0, 1.0)  # None is an open end
    smooth: bool = False  # whether it moves by degrees, as a likelihood does, and not by whole answers
    able_from: float = 0.5  # a model that scores less on short prompts cannot do what this measures

    @property
    def direction(self) -> int:
        """What a score is multiplied by, so that more is better."""
        return 1 if self.higher_is_better else -1

    @property
    def ends(self) -> tuple[float, float]:
        """The bounds, with infinity for an open end."""
        low, high = self.bounds
        return -math.inf if low is None else low, math.inf if high is None else high

    @property
    def span(self) -> float:
        """The distance between the bounds."""
        return self.ends[1] - self.ends[0]


@dataclass(frozen=True, kw_only=True)
class Kind:
    """What some tasks have in common. The defaults describe another suite's task, which states nothing."""

    name: str = ""  # of one of ours, the start of its tasks' names
    metrics: dict[str, Metric] = field(default_factory=dict)
    ranks: str = ""  # the metric that orders methods; without one, the first that the task reports
    second: str = ""  # a smooth metric with verdicts of its own, which never ranks
    exact: str = ""  # where wrong replies earn part of `ranks`: the metric that counts only right ones
    skills: tuple[str, ...] = ()  # metrics that each have documents, and verdicts, of their own
    cluster: str = "document"  # the unit of evidence; documents name theirs in a field `cluster`
    pooled: bool = False  # whether a cluster asks many questions, and not one question many times
    takes_turns: bool = False  # whether clusters share no prefix, so that rows can take them one at a time
    twin: tuple[str, str] | None = None  # this part of a noisy task's name is that in its clean twin's
    twin_heading: str = "Drop with sinks"  # unused, but older results state it
    sweep: str = ""  # the part of a name that marks a task with several lengths
    any_length: bool = False  # whether a suite may name it with no length, and take that from --length
    anchor: int = 0  # the short length at which the unscaled model shows that it can do the task
    from_window: bool = False  # whether effective lengths rest on its score at its window, and not on that
    scorer: str = ""  # what scores stored replies again: "needle", "skill", "question" or "problem"

    def metric(self, name: str) -> Metric:
        """One that is not listed is taken to run from 0 to 1."""
        return self.metrics.get(name, Metric())

    @property
    def racing(self) -> str:
        """The metric that a race ranks by, or "". It is smooth, since a race decides on few documents."""
        return self.second or (self.ranks if self.metric(self.ranks).smooth else "")

    def length(self, task: str) -> int:
        """The length that ends a task's name, as in `…_2k` or `…_5000`; else 0, as for another suite's."""
        found = re.fullmatch(r".*_([0-9]+)(k?)", task) if self.name else None
        return int(found[1]) * (1024 if found[2] else 1) if found else 0

    def clean_twin(self, task: str) -> str | None:
        """For a noisy task, the one with the same documents and no noise."""
        return task.replace(*self.twin) if self.twin and self.twin[0] in task else None

    def is_sweep(self, task: str) -> bool:
        return bool(self.sweep) and self.sweep in task


OTHER = Kind()


def kind_of(task: str, config: Mapping[str, Any] | None = None) -> Kind:
    """The kind that a task's `config` states, else ours by the task's name, else `OTHER`.

    Our own kinds are always today's, whatever an older results file says of them, plus a user's skills.
    """
    metadata = (config or {}).get("metadata")
    if not config or not isinstance(metadata, Mapping) or (stated := metadata.get(KEY)) is None:
        fitting = [kind for kind in our_kinds() if f"{task}_".startswith(f"{kind.name}_")]
        return max(fitting, key=lambda kind: len(kind.name), default=OTHER)
    for kind in our_kinds():
        if isinstance(stated, Mapping) and stated.get("name") == kind.name:
            more = {name: Metric() for name in stated.get("skills") or () if name not in kind.skills}
            return replace(kind, skills=(*kind.skills, *more), metrics=kind.metrics | more) if more else kind
    try:
        return _parse(config)
    except DopeError as error:
        raise DopeError(f"{KEY} in the metadata of {task}: {error}") from error


@cache
def our_kinds() -> tuple[Kind, ...]:
    """Each is stated in a file tasks/_NAME.yml, which its tasks include."""
    configs = map(_read, sorted(tasks_dir().glob("_*.yml")))
    return tuple(_parse(config) for config in configs if KEY in config["metadata"])


def default_generation(kind: Kind) -> dict[str, Any] | None:
    """The `generation_kwargs` in the YAML of one of our kinds; None for any other."""
    ours = kind.name in [own.name for own in our_kinds()]
    return _read(tasks_dir() / f"_{kind.name}.yml")["generation_kwargs"] if ours else None


def calibration_source(config: Mapping[str, Any]) -> str:
    """What `calibration=auto` means for the task with this YAML: nih, math or synth."""
    return str((config.get("dataset_kwargs") or {}).get("kind", "nih"))


@cache
def our_config(task: str) -> dict[str, Any]:
    """The YAML of one of our tasks, or at an unlisted length that of its family; else empty."""
    paths = [path for path in tasks_dir().glob("*/*.yaml") if path.stem == task] or family_file(task)
    return _read(paths[0]) if paths else {}


def known_directions() -> dict[str, bool]:
    """Whether more is better, for every metric of ours and of lm-eval's."""
    return _LM_EVAL | {name: own.higher_is_better for k in our_kinds() for name, own in k.metrics.items()}


def _parse(config: Mapping[str, Any]) -> Kind:
    stated = _checked_keys(config["metadata"][KEY], KEY, [own.name for own in fields(Kind)])
    more = {m["metric"]: m.get("higher_is_better") is not False for m in config.get("metric_list") or ()}
    scales, metrics = _checked_keys(stated.get("metrics", {}), "metrics", list(more)), {}
    for name in more:  # The direction stands under `metric_list`, and only there.
        scale = _checked_keys(scales.get(name, {}), name, ["bounds", "smooth", "able_from"])
        metrics[name] = parse(Metric, scale | {"higher_is_better": more[name]})
        if not metrics[name].span > 0:
            raise DopeError(f"The bounds of {name} must be [lowest, highest], with null for an open end.")
    kind = parse(Kind, {"ranks": next(iter(more), "")} | stated | {"metrics": metrics})
    for name in {*kind.skills, kind.ranks, kind.second, kind.exact} - {*more, ""}:
        raise unknown("metric", name, more)
    if not kind.name:
        raise DopeError("It needs a `name`.")
    return kind


def _checked_keys(value: Any, name: str, known: list[str]) -> dict[str, Any]:
    for key in parse(dict, value, name).keys() - set(known):
        raise unknown(f"key under {name}", key, known)
    return dict(value)


class _TaskLoader(yaml.SafeLoader):
    """Reads a task's YAML without importing the functions that it names."""


_TaskLoader.add_constructor("!function", lambda loader, node: None)


@cache
def _read(path: Path) -> dict[str, Any]:
    config = yaml.load(path.read_bytes(), _TaskLoader)
    return _read(path.parent / config["include"]) | config if "include" in config else config
