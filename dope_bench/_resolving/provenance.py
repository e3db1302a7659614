"""`config.dope` in lm-eval's results file: what was really run."""

import json
from collections import defaultdict
from typing import Any

from dope_bench._engine.schedule import Limits
from dope_bench._methods.builtin.dca import DualChunk
from dope_bench._methods.method import Method
from dope_bench._methods.settings import Settings, head_names

FORMAT = 1


class Provenance:
    def __init__(self) -> None:
        self._methods: dict[str, dict[int, Method]] = defaultdict(dict)
        self._processors: dict[str, set[str]] = defaultdict(set)
        self.sinks: dict[str, dict[str, Any]] = {}
        """By noisy task: its token, and how much attention that draws."""
        self.penalties: dict[str, dict[str, Any]] = {}
        """By task: those that came from the checkpoint."""

    def add(self, task: str | None, method: Method) -> None:
        self._methods[task or "requests"][method.target_length] = method

    def ran_on(self, task: str | None, processor: str) -> None:
        self._processors[task or "requests"].add(processor)

    def describe(self, settings: Settings, base: Method, limits: Limits) -> dict[str, Any]:
        """`config.dope`. Where a task spans several target lengths, `heads` has those of the longest."""
        values = settings.as_dict()
        values |= {"train_length": base.train_length, "named_heads": values["heads"]}
        if isinstance(base.resolved, DualChunk):
            values |= base.arguments
        tasks = {
            task: [methods[length] for length in sorted(methods)] for task, methods in self._methods.items()
        }
        return values | {
            "format": FORMAT,
            "read": settings.relevant(),
            "plugins": settings.plugin_record(),
            "heads": {task: head_names(methods[-1].heads) for task, methods in tasks.items()},
            "targets": {task: [m.target_length for m in methods] for task, methods in tasks.items()},
            "alpha": {task: [m.alpha for m in methods] for task, methods in tasks.items()},
            "resolved": {task: [_plain(m.arguments) for m in methods] for task, methods in tasks.items()},
            "heads_by_target": {
                task: {str(m.target_length): head_names(m.heads) for m in methods}
                for task, methods in tasks.items()
                if len(methods) > 1
            },
            "sinks": self.sinks,
            "penalties": self.penalties,
            "processors": {task: sorted(names) for task, names in self._processors.items()},
            "prefill_chunk": limits.prefill_chunk,
            "max_cache_gb": limits.max_cache_gb,
            "draft_tokens": limits.draft_tokens,
        }


def _plain(values: dict[str, Any]) -> Any:
    """A plug-in may resolve a field to anything, and the results file must still be written."""
    return json.loads(json.dumps(values, default=str))
