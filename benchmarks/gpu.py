"""The engine beside stock transformers and the hardware's limit, at Llama-3-8B's shape, on one GPU.

The weights are random, in bfloat16. All sides share them, in one process, and take turns.
"""

import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from lm_eval.models.huggingface import HFLM
from torch.nn.attention import SDPBackend, sdpa_kernel
from transformers import AutoModelForCausalLM, AutoTokenizer, LlamaConfig

from benchmarks.common import Bench, Work, job_of
from benchmarks.sides.worker import instances
from dope_bench import DopeLM, apply
from dope_bench.engine.device import GIB, processor_of, release
from dope_bench.engine.requests import Generation
from dope_bench.engine.shape import Shape

LINEAR, ATTENTION, MEMORY = 750e12, 650e12, 3e12
"""The limit: the FLOP/s and bytes/s that an H100's best kernels reach."""
METHODS = ("dynamic_ntk", "dope_all", "dope_parts", "dope_gaussian", "dca", "self_extend")
TASKS = {Work("nih_noisy_64k", 10, 50): (1,), Work("micl_math_skip_16k", 100, 128): (4, 8, 16)}
"""Each with the batch sizes that `hf` tries."""
_HEADS = "L3H1+L7H9+L12H20+L20H3+L28H30"
_PASSES, _ROWS, _OWN = 48, 100, 100
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


class Times(NamedTuple):
    first: float
    """Seconds to the first token."""
    later: float
    """Seconds of the median pass after it."""
    peak: int


@cache
def llama_8b(smoke: bool) -> Any:
    sizes = {"hidden_size": 4096, "intermediate_size": 14336, "max_position_embeddings": 8192}
    sizes = {"hidden_size": 256, "intermediate_size": 32, "max_position_embeddings": 256} if smoke else sizes
    config = LlamaConfig(
        **sizes, vocab_size=128256, num_key_value_heads=8, rope_theta=5e5, eos_token_id=128001
    )
    torch.manual_seed(0)
    with DEVICE:
        return AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16).eval()


def _timed(work: Callable[[Callable[[], bool]], object], also: Callable[[], None] = lambda: None) -> Times:
    """`work` calls its argument each time that a token has reached the host."""
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
        torch.cuda.reset_peak_memory_stats()
    stamps = [time.perf_counter()]
    work(lambda: bool(stamps.append(time.perf_counter()) or also()))
    peak = torch.cuda.max_memory_allocated() if DEVICE.type == "cuda" else 0
    return Times(stamps[1] - stamps[0], median(np.diff(stamps[1:])), peak)


def _engine(lm: DopeLM, name: str, target: int, prompts: list[Any], passes: int, *also: Any) -> Times:
    lm.configure(method=name, target_length=target, **({"heads": _HEADS} if "dope" in name else {}))
    method = lm.resolve()

    def work(tick: Callable[[], bool]) -> None:
        requests = [Generation(prompts[0], passes, lambda _: tick())]
        requests += [Generation(prompt, passes, lambda _: False) for prompt in prompts[1:]]
        lm.engine.serve(method, requests, lambda *_: None)

    return _timed(work, *also)


def _generate(model: Any, name: str | None, target: int, prompts: list[Any], passes: int) -> Times:
    """The model's own `generate`: stock, or under `apply`."""
    ids = torch.tensor(np.stack(prompts), device=DEVICE).long()

    def work(tick: Callable[[], bool]) -> None:
        def go_on(tokens: torch.Tensor, *_: Any, **__: Any) -> torch.Tensor:
            tokens[0, -1].item()
            return tokens.new_full(tokens.shape[:1], tick(), dtype=torch.bool)

        options = {"max_new_tokens": passes, "eos_token_id": None, "do_sample": False}
        model.generate(ids, attention_mask=torch.ones_like(ids), stopping_criteria=[go_on], **options)

    with apply(model, method=name, target_length=target) if name else nullcontext():
        return _timed(work)


def report(bench: Bench) -> None:
    """Prefill, a token for one long row, and a pass of many rows on one prefix. Drafts are off."""
    model, smoke = llama_8b(bench.args.smoke), bench.args.smoke
    length, shared, passes = (512, 112, 5) if smoke else (65536, 14000, _PASSES)
    lm = DopeLM(model, tokenizer=AutoTokenizer.from_pretrained(bench.model), method="rope", draft_tokens=0)
    lm.engine.quiet = True
    ids = np.random.default_rng(0).integers(128000, size=length - passes + _ROWS * _OWN, dtype=np.int32)
    long = [ids[: length - passes]]
    shots = [np.append(ids[:shared], own) for own in ids[length - passes :].reshape(_ROWS, _OWN)]
    sides = {"hf": partial(_generate, model, None, length)}
    sides["hf, without cuDNN"] = sdpa_kernel(SDPBackend.FLASH_ATTENTION)(sides["hf"])
    sides |= {name: partial(_engine, lm, name, length) for name in METHODS}
    sides |= {
        f"apply, {name}": partial(_generate, model, name, length) for name in ("dynamic_ntk", *METHODS[-2:])
    }
    for name in ("hf", "dynamic_ntk", "dope_gaussian"):  # Kernels are compiled and planned once.
        print("cold", name, sides[name](long, 5), flush=True)
    one, many = defaultdict(list), defaultdict(list)
    for _ in range(bench.args.repeats):
        long = [long[0][passes:]]  # A length that is new to cuDNN at each token, as in a real reply.
        for name, side in sides.items():
            one[name].append(side(long, passes))
            if name in METHODS:
                many[name].append(side(shots[: 3 if smoke else None], passes).later)
            print(name, one[name][-1], many[name], flush=True)
    bench.say(f"\n{processor_of(DEVICE)}")
    columns = (
        "prefill of 64k, s",
        "over hf",
        "a token at 64k, ms",
        "over hf",
        "100 rows on 14k, ms",
        "peak, GiB",
    )
    bench.header("side", *columns)
    shape, stock = lm.engine.architecture.shape, Times(*np.median(one["hf"], 0))
    rows = {"the limit": _limit(shape, length, shared)}
    rows |= {name: (Times(*np.median(one[name], 0)), many[name] and median(many[name])) for name in sides}
    for name, (times, batch) in rows.items():
        first = f"{times.first:.2f}", f"{times.first / stock.first:.2f}×"
        later = f"{times.later * 1e3:.1f}", f"{times.later / stock.later:.2f}×"
        rest = (f"{value:.1f}" if value else "" for value in ((batch or 0) * 1e3, times.peak / GIB))
        bench.row(name, *first, *later, *rest)
    if bench.args.profile:
        _profile(bench, "prefill of 64k", partial(sides["dynamic_ntk"], long, 2), 0, 1)
        _profile(bench, "10 tokens at 64k", partial(sides["dynamic_ntk"], long, 20), 8, 10)
        _profile(bench, "10 passes of 100 rows", partial(sides["dynamic_ntk"], shots, 20), 8, 10)


def _limit(shape: Shape, length: int, shared: int) -> tuple[Times, float]:
    linear = 2 * shape.layers * shape.layer_parameters * length
    prefill = linear / LINEAR + (shape.flops(0, length) - linear) / ATTENTION
    read = shape.weight_bytes + shape.cache_bytes(length)
    batch = (shape.weight_bytes + shape.cache_bytes(_ROWS * _OWN)) / MEMORY
    batch += _ROWS * (shape.flops(shared, shared + 1) - linear / length) / ATTENTION
    return Times(prefill, read / MEMORY, read + shape.hidden * shape.vocabulary * shape.dtype_bytes), batch


def _profile(bench: Bench, title: str, work: Callable[..., object], skipped: int, tokens: int) -> None:
    schedule = torch.profiler.schedule(wait=0, warmup=skipped, active=tokens, repeat=1)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA], schedule=schedule) as run:
        work(run.step)
    kernels = sorted(run.key_averages(), key=lambda kernel: -kernel.self_device_time_total)
    bench.header(title, "launches", "seconds")
    bench.row(
        "all", sum(k.count for k in kernels), f"{sum(k.self_device_time_total for k in kernels) / 1e6:.3f}"
    )
    for kernel in kernels[:16]:
        bench.row(kernel.key[:90], kernel.count, f"{kernel.self_device_time_total / 1e6:.3f}")


def tasks(bench: Bench) -> None:
    """Whole tasks at the default settings, tokenising included.

    `hf` is timed on two batches. The second, for which cuDNN has made its plans, stands for all the rest.
    """
    model, tokenizer = llama_8b(bench.args.smoke), AutoTokenizer.from_pretrained(bench.model)
    works = {Work("nih_noisy_1k", 4, 4): (1, 2)} if bench.args.smoke else TASKS
    lm = DopeLM(model, tokenizer=tokenizer, method="dynamic_ntk")
    lm.engine.quiet, _ = True, lm.model_id
    bench.header("work", "side", "seconds", "over dope")
    for work, batch_sizes in works.items():
        requests = instances(job_of(bench.model, work))
        ours = _seconds(partial(lm.generate_until, requests))
        bench.row(work, "dope", f"{ours:.1f}", "")
        for size in batch_sizes:
            stock = HFLM(model, tokenizer=tokenizer, batch_size=size, max_length=2**17)
            batches = requests[:size], requests[size : 2 * size]
            try:
                first, second = (_seconds(partial(stock.generate_until, some, True)) for some in batches)
                seconds = first + second * (len(requests) / size - 1)
                bench.row("", f"hf, batch size {size}", f"{seconds:.1f}", f"{seconds / ours:.1f}×")
            except torch.OutOfMemoryError:
                bench.row("", f"hf, batch size {size}", "out of memory", "")


def _seconds(work: Callable[[], object]) -> float:
    release(DEVICE)
    start = time.perf_counter()
    work()
    return time.perf_counter() - start
