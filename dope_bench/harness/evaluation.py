"""lm-eval's index of tasks and its evaluator, for callers that hold one model and ask it many times."""

import random
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import lm_eval.api.task
import numpy as np
from lm_eval.api.instance import Instance
from lm_eval.api.model import CachingLM
from lm_eval.api.task import Task
from lm_eval.defaults import DEFAULT_OTHER_SEED, DEFAULT_RANDOM_SEED
from lm_eval.evaluator import evaluate
from lm_eval.tasks import TaskManager
from lm_eval.tasks._factory import GROUP_FIELD_NAMES, TaskFactory
from lm_eval.tasks._index import Entry
from lm_eval.tasks._yaml_loader import load_yaml
from lm_eval.utils import handle_arg_string as handle_arg_string
from tqdm import tqdm
from transformers import AutoTokenizer
from transformers.utils import logging as transformers_logging

from dope_bench.errors import DopeError
from dope_bench.harness.generation import Reply
from dope_bench.patching import override

_EXTRAS = ("ruler", "longbench")  # of this package, each named after a folder of lm-eval's tasks


class Blank:
    """Stands in for `lm`, and gives empty answers at once. Only the kinds of request in `real` go to `lm`."""

    def __init__(self, lm: Any, real: tuple[str, ...] = ()) -> None:
        self._lm, self._real = lm, real
        self.rank, self.world_size, self.thinking = lm.rank, lm.world_size, lm.thinking
        self.apply_chat_template, self.chat_template = lm.apply_chat_template, lm.chat_template
        self.get_model_info = lm.get_model_info
        self.generate_until = partial(self._answer, "generate_until", Reply(""))
        self.loglikelihood = partial(self._answer, "loglikelihood", (0.0, False))
        self.loglikelihood_rolling = partial(self._answer, "loglikelihood_rolling", 0.0)

    def _answer(self, kind: str, blank: Any, requests: list[Instance]) -> list[Any]:
        if kind not in self._real:
            return [blank] * len(requests)
        # A copy has no `linked` requests, which the model would compute along with it.
        return getattr(self._lm, kind)([replace(request) for request in requests])


def evaluate_tasks(model: Any, tasks: Mapping[str, Any], chat: bool, **selection: Any) -> dict[str, Any]:
    """lm-eval's results, with samples and without `config`. `selection` is its `limit` or `samples`."""
    options = {"bootstrap_iters": 0, "apply_chat_template": chat, "fewshot_as_multiturn": True}
    return dict(evaluate(lm=model, task_dict={"tasks": dict(tasks)}, **options, **selection))


@contextmanager
def building(path: Path, trust_remote_code: bool) -> Iterator[None]:
    """Around the building of another suite's task, whose YAML is at `path`.

    RULER draws its prompts from the global generators, which lm-eval's command seeds like this. It also
    trusts any tokenizer's code, unasked.
    """
    states, stock = (random.getstate(), np.random.get_state()), vars(AutoTokenizer)["from_pretrained"]
    load = AutoTokenizer.from_pretrained

    def as_trusted(*args: Any, **kwargs: Any) -> Any:
        return load(*args, **kwargs | {"trust_remote_code": trust_remote_code})

    random.seed(DEFAULT_RANDOM_SEED)
    np.random.seed(DEFAULT_OTHER_SEED)
    AutoTokenizer.from_pretrained = as_trusted  # type: ignore[method-assign]
    try:
        yield
    except ImportError as error:
        cause: BaseException = error
        while isinstance(cause.__context__, ImportError):  # lm-eval wraps the one that names the module
            cause = cause.__context__
        extra = path.parent.name
        fix = f"Install the extra: pip install 'dope-bench[{extra}]'" if extra in _EXTRAS else "Install that"
        raise DopeError(f"This task needs a package that is missing ({cause}). {fix}.") from error
    finally:
        AutoTokenizer.from_pretrained = stock  # type: ignore[method-assign]
        random.setstate(states[0])
        np.random.set_state(states[1])


@contextmanager
def caching(lm: Any, path: Path) -> Iterator[Any]:
    """`lm` behind lm-eval's reply cache."""
    cached = CachingLM(lm, str(path))
    try:
        # lm-eval opens its cache with no journal, so a kill in mid-write could damage it.
        cached.dbdict.conn.execute("PRAGMA journal_mode = DELETE")
        yield cached
    finally:
        cached.dbdict.close()


@contextmanager
def no_bars() -> Iterator[None]:
    """Hide lm-eval's bars, which have no switch, and transformers'. Those of downloads stay."""
    hidden = partial(tqdm, disable=True)
    with override(lm_eval.api.task, "tqdm", hidden), override(transformers_logging, "_tqdm_active", False):
        yield


def index_of(folder: Path) -> dict[str, Entry]:
    """The tasks, groups and tags that the YAML below `folder` defines."""
    if not folder.is_dir():
        raise DopeError(f"The task folder {folder} does not exist (looking from {Path.cwd()}).")
    return TaskManager(include_path=folder, include_defaults=False).task_index


def stock_index() -> dict[str, Entry]:
    """lm-eval's own. This takes seconds."""
    return dict(TaskManager().task_index)


def members_of(entry: Entry) -> list[str] | None:
    """The names in a group or under a tag; None for a task."""
    if entry.kind.name == "TAG":
        return sorted(entry.tags)
    if entry.kind.name != "GROUP":
        return None

    def names(member: str | dict[str, Any]) -> list[str]:
        if isinstance(member, str):
            return [member]
        if member.keys() - GROUP_FIELD_NAMES - {"include", "task_alias"}:
            raise DopeError(f"The group {entry.name} changes its tasks' settings. Name the tasks themselves.")
        inner = member.get("task") or member["group"]
        return [name for own in (inner if isinstance(inner, list) else [inner]) for name in names(own)]

    return names(entry.cfg)


def builder_of(entry: Entry) -> Any:
    """The class that builds the prompts of one of our tasks."""
    return (load_yaml(entry.yaml_path) if entry.yaml_path else entry.cfg)["builder"]


def build_task(entry: Entry, metadata: dict[str, Any], config: Any = None, advice: str = "") -> Task:
    """The task, with its data loaded. `config` overrules its YAML, and `advice` is for when that fails."""
    try:
        task = TaskFactory(meta=metadata).build(entry, overrides=config, registry={})
    except OSError as error:  # what `datasets` raises for a missing file or Hub
        cause = f"Could not load the task's data ({error})"
        raise DopeError(f"{cause}. Check its files, and the network if it needs one.{advice}") from error
    if getattr(task, "UNSAFE_CODE", False):
        raise DopeError("It runs the code that the model writes. Use lm_eval --confirm_run_unsafe_code.")
    if task.get_config("num_fewshot") is None:
        task.set_config("num_fewshot", 0)
    return task


def rewound(task: Task) -> Task:
    """`task`, about to draw the few-shot examples that `simple_evaluate` would."""
    task.set_fewshot_seed(seed=DEFAULT_OTHER_SEED)
    return task
