"""`dope-bench doctor`: the report, in Markdown, with nothing in it that names a person or a machine."""

import logging
import platform
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version

import psutil
import torch

from dope_bench._diagnostics.trials import NotUsed, Outcome, Trial, kernel_trials, method_trials
from dope_bench._engine.memory import GIB
from dope_bench._engine.precision import rounds_like
from dope_bench._engine.processor import processor_of
from dope_bench._errors import DopeError
from dope_bench._harness.lm.arguments import choose_device
from dope_bench._version import __version__

Say = Callable[[str], None]

DTYPES = ("float32", "bfloat16", "float16")
_PATH = re.compile(r"(?:[A-Za-z]:|~)?[/\\](?:[^/\\\n:\"']+[/\\])+")


def examine(device_name: str | None, dtypes: Sequence[str] | None, say: Say) -> int:
    """Say each line of the report as soon as it is known. Returns the number of faults."""
    device = torch.device(choose_device(device_name))
    try:
        device = torch.zeros(1, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise DopeError(f"torch cannot use the device {device}: {_brief(error)}") from error
    for line in ("## dope-bench doctor", "", *_machine(device)):
        say(line)
    types = [getattr(torch, name) for name in dict.fromkeys(dtypes or DTYPES)]
    with _engine_quiet():
        kernels = _table("kernel", (t for dtype in types for t in kernel_trials(device, dtype)), say)
        methods = _table("method", method_trials(device, types), say)
    say("")
    say(
        "Errors are relative to the portable path. For a method, that is plain float32 operations on the CPU."
    )
    if torch.float32 in types and (like := rounds_like(torch.float32)) != torch.float32:
        say(f"torch is set to round float32 products, as TF32 does, so float32 has the limits of {like}.")
    if kernels + methods:
        say(f"**{kernels + methods} checks failed.** Do not trust scores in those dtypes on this device.")
    else:
        say(f"Every check passed on {device}.")
    return kernels + methods


def _table(title: str, trials: Iterable[Trial], say: Say) -> int:
    say(f"\n| {title} | dtype | result | error | limit | ms | portable, ms |\n|---|---|---|--:|--:|--:|--:|")
    faults = 0
    for trial in trials:
        try:
            outcome = trial.run()
            passed, cells = outcome.error <= trial.limit, _figures(outcome, trial.limit)
            reason, used = "its result differs", True
        except NotUsed as refusal:
            passed, cells, reason, used = False, " | | |", _brief(refusal), False
        except Exception as error:  # Whatever goes wrong is what the report is for.
            passed, cells, reason = False, " | | |", f"{type(error).__name__}: {_brief(error)}"
            used = True
        fault = not passed and used and trial.is_used()
        result = "ok" if passed else f"{'**FAILED**' if fault else 'not used'}: {reason}"
        say(f"| {trial.name} | {str(trial.dtype).removeprefix('torch.')} | {result} | {cells} |")
        faults += fault
    return faults


def _figures(outcome: Outcome, limit: float) -> str:
    return f"{outcome.error:.0e} | {limit:.0e} | {outcome.seconds * 1e3:.1f} | {outcome.portable * 1e3:.1f}"


def _brief(error: Exception) -> str:
    """The first line, with each path cut to its last part."""
    return _PATH.sub("", str(error).strip().partition("\n")[0]).replace("|", "/")[:200]


def _machine(device: torch.device) -> Iterator[str]:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "transformers", "lm-eval"))
    yield f"- dope-bench {__version__}, {libraries}; Python {platform.python_version()}"
    yield (
        f"- {platform.system()} on {processor_of(torch.device('cpu'))}, "
        f"{torch.get_num_threads()} threads, {psutil.virtual_memory().total / GIB:.0f} GiB"
    )
    if device.type != "cuda":
        yield f"- device: {device}"
        return
    gpu = torch.cuda.get_device_properties(device)
    runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    yield (
        f"- device: {device} of {torch.cuda.device_count()}, {gpu.name}, {gpu.total_memory / GIB:.0f} GiB, "
        f"capability {gpu.major}.{gpu.minor}, {runtime}"
    )


@contextmanager
def _engine_quiet() -> Iterator[None]:
    """Its log would break up the tables, which say the same."""
    log = logging.getLogger("dope_bench._engine")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
