"""`dope-bench doctor`: every kernel and method on this device. The report names no person or machine."""

import logging
import math
import platform
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from logging.handlers import BufferingHandler
from typing import Any

import psutil
import torch
from transformers import AutoModelForCausalLM, LlamaConfig

from dope_bench.engine.device import GIB, processor_of, rounds_like
from dope_bench.engine.verify import kernel_checks
from dope_bench.errors import DopeError
from dope_bench.harness.loading import choose_device
from dope_bench.methods.settings import METHODS
from dope_bench.patching import override
from dope_bench.testing import check_method
from dope_bench.version import __version__

FAILED = "**FAILED**"
CASES: tuple[dict[str, Any], ...] = (
    *({"method": name} for name in METHODS),
    {"method": "rerope", "leak": 4},
    {"method": "yarn", "logit_scale": "logn"},
    {"method": "dope_gaussian", "base": "dca"},
    {"method": "self_extend", "target_length": 1100},  # A pass of over 1,024 tokens takes other kernels.
)
_TOLERANCES = {torch.float32: 2e-3, torch.float16: 0.04, torch.bfloat16: 0.3}
"""Of the largest gap in logits. On a CPU, rounding gives up to 0.014 in float16 and 0.12 in bfloat16."""
_PATH = re.compile(r"(?:[A-Za-z]:|~)?[/\\](?:[^/\\\n:\"']+[/\\])+")


def examine(device_name: str | None, dtypes: Sequence[str]) -> int:
    """Print the report in Markdown, each line as soon as it is known. Returns the number of failures."""
    device = torch.device(choose_device(device_name))
    try:
        device = torch.zeros(1, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise DopeError(f"torch cannot use the device {device}: {_brief(error)}") from error
    print(
        "## dope-bench doctor\n", *_versions(device), "\n| check | dtype | result |\n|---|---|---|", sep="\n"
    )
    failures = 0
    for dtype in dict.fromkeys(dtypes):
        for name, result in _checks(device, getattr(torch, dtype)):
            print(f"| {name} | {dtype} | {result} |", flush=True)
            failures += result.startswith(FAILED)
    print(f"\n**{failures} checks failed.** Please report this." if failures else "\nNo check failed.")
    return failures


def _checks(device: torch.device, dtype: torch.dtype) -> Iterator[tuple[str, str]]:
    try:
        yield from _kernels(device, dtype)
        yield from _methods(device, dtype)
    except Exception as error:  # As when a kernel has left CUDA unusable. A traceback would hold paths.
        yield "the remaining checks", f"{FAILED}: {type(error).__name__}: {_brief(error)}"


def _kernels(device: torch.device, dtype: torch.dtype) -> Iterator[tuple[str, str]]:
    """The checks that the engine gives each kernel at first use."""
    for width in (64, 128):
        for check in kernel_checks(device, dtype, width):
            try:
                check.fast()
            except Exception as error:  # A missing compiler or an unknown device may raise anything.
                result = f"not used: {_brief(error)}"
            else:
                result = f"{FAILED}: {_brief(reason)}" if (reason := check.failure()) else "ok"
            yield f"{check.name}, d = {width}", result


def _methods(device: torch.device, dtype: torch.dtype) -> Iterator[tuple[str, str]]:
    """Each method's logits against the dense ones. Its replies are long enough for CUDA graphs to replay."""
    model, tolerance = _tiny_llama().to(device, dtype), _TOLERANCES[rounds_like(dtype)]
    with _engine_warnings() as records:
        for case in CASES:
            try:
                gap = check_method(model, math.inf, **{"target_length": 192} | case)
                result = f"{'ok' if gap <= tolerance else FAILED}: gap {gap:.1g}, limit {tolerance:g}"
            except Exception as error:  # Whatever goes wrong is what the report is for.
                result = f"{FAILED}: {type(error).__name__}: {_brief(error)}"
            yield ", ".join(f"{name}={value}" for name, value in case.items()), result
    # The engine falls back where a kernel or a graph fails its own check, which the logits then hide.
    for warning in dict.fromkeys(record.getMessage() for record in records):
        if warning.startswith("Not using"):
            yield "fast path", f"{FAILED if 'differs' in warning else 'not used'}: {_brief(warning)}"


def _tiny_llama() -> Any:
    """Its heads are as wide as a real model's, and its weights large enough for positions to matter."""
    sizes: dict[str, Any] = {"hidden_size": 64, "intermediate_size": 64, "num_hidden_layers": 2}
    sizes |= {"num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 64, "vocab_size": 256}
    config = LlamaConfig(**sizes, max_position_embeddings=64, initializer_range=0.15)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return AutoModelForCausalLM.from_config(config).eval()


@contextmanager
def _engine_warnings() -> Iterator[list[logging.LogRecord]]:
    """Collect the engine's log, which would break up the table."""
    log, handler = logging.getLogger("dope_bench.engine"), BufferingHandler(capacity=10**6)
    with override(log, "handlers", [handler]), override(log, "propagate", False):
        yield handler.buffer


def _brief(problem: Exception | str) -> str:
    """The first line, with each path cut to its last part."""
    return _PATH.sub("", str(problem).strip().partition("\n")[0]).replace("|", "/")[:200]


def _versions(device: torch.device) -> Iterator[str]:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "transformers", "lm-eval"))
    yield f"- dope-bench {__version__}, {libraries}; Python {platform.python_version()}"
    cpu, memory = processor_of(torch.device("cpu")), psutil.virtual_memory().total / GIB
    yield f"- {platform.system()} on {cpu}, {torch.get_num_threads()} threads, {memory:.0f} GiB"
    yield f"- device: {device}; float32 products round like {rounds_like(torch.float32)}"
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        yield f"- {gpu.name}, {gpu.total_memory / GIB:.0f} GiB, capability {gpu.major}.{gpu.minor}, {runtime}"
