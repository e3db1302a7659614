"""The rows that stay on our engine under `--backend vllm`, because no checkpoint can hold them."""

from collections.abc import Callable

from dope_bench._methods.settings import Settings
from dope_bench._suites.planning.jobs import Tune
from dope_bench._suites.planning.plan import Plan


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
