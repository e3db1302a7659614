"""Which backend serves a suite's rows: our engine, or vLLM for each row that a checkpoint can hold."""

from collections.abc import Mapping
from typing import Any

from dope_bench._errors import DopeError, unknown
from dope_bench._methods.api.arguments import parse_integer

BACKENDS = ("dope", "vllm")
_SIZES = ("tensor_parallel_size", "data_parallel_size", "pipeline_parallel_size")
VLLM_ARGUMENTS = (
    "vllm_python",
    *_SIZES,
    "disable_custom_all_reduce",
    "distributed_executor_backend",
    "enable_expert_parallel",
    "enforce_eager",
    "gpu_memory_utilization",
    "kv_cache_memory_bytes",
    "max_num_batched_tokens",
    "max_num_seqs",
)
"""Those that say where and how fast vLLM runs. None of them changes the model."""


def split_arguments(backend: str, model_args: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model arguments for our engine, and those for vLLM alone."""
    if backend not in BACKENDS:
        raise unknown("backend", backend, BACKENDS)
    theirs = {name: value for name, value in model_args.items() if name in VLLM_ARGUMENTS}
    if theirs and backend != "vllm":
        raise DopeError(f"{', '.join(theirs)}: only vLLM reads this. Add --backend vllm, or leave it out.")
    theirs |= {name: parse_integer(name, theirs[name]) for name in _SIZES if name in theirs}
    return {name: value for name, value in model_args.items() if name not in theirs}, theirs
