"""How to use the method of a run: in a program of one's own, and as a checkpoint."""

import json
import shlex
from collections.abc import Callable, Mapping
from typing import Any

from dope_bench._methods.settings import SETTING_NAMES
from dope_bench._runs.labels import HEAD_SETTINGS, PATH_SETTINGS, changed_settings, tokens
from dope_bench._runs.run import Run

_NOT_EXPORTED = ("batch_size", "max_batch_size")


def how_to_use(
    run: Run,
    model_args: Mapping[str, Any],
    read: set[str],
    can_export: Callable[[Run], bool],
) -> list[str]:
    """`read` names every setting that any row read, so that another method's are left out.

    `can_export` says whether a checkpoint holds the run's method without code.
    """
    if not run.settings:
        return []
    own = {"method": run.method, **changed_settings(run.settings)}
    if "train_length" not in model_args:
        own.pop("train_length", None)  # it is the checkpoint's own
    asking = ["It was scored with the chat template, as --apply_chat_template asks."] * bool(
        run.chat_template
    )
    if own.keys() <= {"method", "train_length", "target_length"} and run.method == "rope":
        return [*asking, "To use it: leave the model as it is (method=rope)."]
    if run.heads:  # naming them spares the calibration
        own = {k: v for k, v in own.items() if k not in HEAD_SETTINGS} | {"heads": "+".join(run.heads)}
    own |= {name: model_args[name] for name in PATH_SETTINGS if name in own and name in model_args}
    if length := max(run.targets, default=run.length):
        own["target_length"] = tokens(length)
    left_out = {*read, *SETTING_NAMES, *_NOT_EXPORTED}
    model = {name: value for name, value in model_args.items() if name not in left_out and value is not None}
    keywords = ", ".join(f"{name}={_literal(value)}" for name, value in own.items())
    return [
        *asking,
        f"To use it: dope_bench.apply(model, {keywords})",
        f"To serve it: dope-bench export --model_args {_spelled(model | own)}"
        f"{'' if can_export(run) else ' --with-code'} --output exported",
    ]


def _literal(value: Any) -> str:
    """For Python."""
    return repr(value) if isinstance(value, int | float) else json.dumps(str(value), ensure_ascii=False)


def _spelled(arguments: Mapping[str, Any]) -> str:
    """For a shell. `key=value` lists cannot hold a comma or a nested value; JSON can."""
    if any(isinstance(value, dict | list) or "," in str(value) for value in arguments.values()):
        return shlex.quote(json.dumps(arguments, default=str))
    return shlex.quote(",".join(f"{name}={value}" for name, value in arguments.items()))
