"""A process with vLLM in it. Ending it is the one sure way to get its memory back."""

import json
import os
import signal
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dope_bench._errors import DopeError

Call = Callable[[str, Any], Any]
"""Calls a method of `vllm_worker.Worker` by name."""

_WORKER = Path(__file__).with_name("worker.py")
_GRACE_SECONDS = 20
_DEFAULT_ENVIRONMENT = {
    "VLLM_LOGGING_LEVEL": "WARNING",
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "DOPE_BENCH_NO_AUTOLOAD": "1",
}


@dataclass(frozen=True)
class Installation:
    python: str
    version: str
    ray: bool
    overlays: bool
    """Whether a later weights file overrules an earlier one."""


def find_vllm(python: str) -> Installation:
    try:
        with worker(python) as call:
            return Installation(python, **call("describe", None))
    except DopeError as error:
        raise DopeError(
            f"--backend vllm needs vLLM and lm-eval in {python}. Install them there, or name the Python of "
            f"an environment that has both with --model_args vllm_python=PATH. ({error})"
        ) from error


@contextmanager
def worker(python: str) -> Iterator[Call]:
    """The process and all that it starts are gone when the block ends. Its log goes to standard error."""
    try:
        process = subprocess.Popen(
            [python, "-P", str(_WORKER)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_DEFAULT_ENVIRONMENT | dict(os.environ),
            text=True,
            start_new_session=True,
        )
    except OSError as error:
        raise DopeError(f"could not start {python}: {error.strerror}") from error
    questions, answers = process.stdin, process.stdout
    assert questions and answers

    def call(name: str, argument: Any) -> Any:
        with suppress(BrokenPipeError):
            print(json.dumps([name, argument]), file=questions, flush=True)
        line = answers.readline()
        if not line.startswith("{"):
            raise DopeError("its process ended with no answer, perhaps for lack of memory")
        if "error" in (answer := json.loads(line)):
            raise DopeError(answer["error"])
        return answer["result"]

    try:
        yield call
        with suppress(BrokenPipeError, subprocess.TimeoutExpired):
            questions.close()
            process.wait(_GRACE_SECONDS)
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        with suppress(BrokenPipeError):
            questions.close()
        answers.close()
