"""The commands that evaluate or export the method of a run."""

import json
import shlex
from collections.abc import Callable, Mapping
from typing import Any

from dope_bench._methods.settings import SETTING_NAMES
from dope_bench._runs.labels import HEAD_SETTINGS, PATH_SETTINGS, changed_settings, tokens
from dope_bench._runs.run import Run

# lm-eval passes these to the model itself, and fails if --model_args holds them too.
_LM_EVAL_FLAGS = ("device", "batch_size", "max_batch_size")


def how_to_use(
    run: Run,
    model_args: Mapping[str, Any],
    read: set[str],
    can_export: Callable[[Run], bool],
    flags: Mapping[str, Mapping[str, Any]],
) -> list[str]:
    """`read` names every setting that any row read, so that another method's are left out."""
    if not run.settings:
        return []
    own = {"method": run.method, **changed_settings(run.settings)}
    if "train_length" not in model_args:
        own.pop("train_length", None)  # it is the checkpoint's own
    if run.heads:  # naming them spares the calibration
        own = {k: v for k, v in own.items() if k not in HEAD_SETTINGS} | {"heads": "+".join(run.heads)}
    own |= {name: model_args[name] for name in PATH_SETTINGS if name in own and name in model_args}
    if length := max(run.targets, default=run.length):
        own["target_length"] = tokens(length)
    model = {
        k: v for k, v in model_args.items() if k not in read and k not in SETTING_NAMES and v is not None
    }
    machine = {
        name: f" --{name} {shlex.quote(str(model.pop(name)))}" for name in _LM_EVAL_FLAGS if name in model
    }
    arguments = f"--model_args {_spelled(model | own)}"
    asking = " --apply_chat_template" * bool(run.chat_template) + "".join(
        f" --{name} {shlex.quote(json.dumps(values, default=str))}"
        for name, values in flags.items()
        if values
    )
    lines = [f"To use it: lm_eval --model dope {arguments}{''.join(machine.values())}{asking} --tasks ..."]
    if run.method != "rope" and can_export(run):
        lines.append(
            f"To serve it: dope-bench export {arguments}{machine.get('device', '')} --output exported"
        )
    return lines


def _spelled(arguments: Mapping[str, Any]) -> str:
    """For a shell. `key=value` lists cannot hold a comma or a nested value; JSON can."""
    if any(isinstance(value, dict | list) or "," in str(value) for value in arguments.values()):
        return shlex.quote(json.dumps(arguments, default=str))
    return shlex.quote(",".join(f"{name}={value}" for name, value in arguments.items()))
