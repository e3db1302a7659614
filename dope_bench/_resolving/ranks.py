"""What a job of several processes needs beyond `hf`: the same heads on every rank, and a clean exit."""

import atexit
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch.distributed as dist

from dope_bench._methods.api.base import Head


def first_ranks_choice(key: Callable[[], str], heads: list[Head]) -> tuple[Head, ...]:
    """In a job of several processes, all take the heads of whichever chose first.

    Devices round differently, which can swap two close heads. The job's key-value store serves here,
    not a collective call, because ranks meet different lengths and in different orders.
    """
    if _in_group():
        store = dist.distributed_c10d._get_default_store()
        heads = json.loads(store.compare_set(f"dope_bench/{key()}", "", json.dumps(heads)))
    return tuple((layer, head) for layer, head in heads)


@contextmanager
def closing_group_at_exit() -> Iterator[None]:
    """If the block starts a gloo process group, close it before the interpreter shuts down.

    lm-eval leaves it open. A gloo thread that frees its last tensor during shutdown aborts the process,
    and the launcher then kills the rank that is writing the results. NCCL groups are left alone,
    because closing one can wait for a rank that has failed.
    """
    callers_own = _in_group()
    try:
        yield
    finally:
        if not callers_own and _in_group() and dist.get_backend() == "gloo":
            atexit.register(_close_group)


def _close_group() -> None:
    if _in_group():
        dist.destroy_process_group()


def _in_group() -> bool:
    return dist.is_available() and dist.is_initialized()
