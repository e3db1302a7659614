"""What each method and calibration cost over their base, on the default model."""

import gc
import random
import time
from collections.abc import Iterator
from functools import partial
from statistics import mean, stdev

import torch
from scipy.stats import t as student

from benchmarks.common import default_lm, header, requests_of, row, seconds
from dope_bench import DopeLM
from dope_bench.calibration.gram import gram_matrices
from dope_bench.calibration.spectra import spectra_of
from dope_bench.engine import linears
from dope_bench.engine.cache import Cache
from dope_bench.engine.decode import Batch
from dope_bench.engine.memory import GIB
from dope_bench.engine.prefill import Chunk, pack
from dope_bench.engine.runner import Runner
from dope_bench.engine.tree import build_tree
from dope_bench.methods.method import Method

CHUNK, NEW_TOKENS = 256, 12
COMMON = {"train_length": 1024, "target_length": 4096}
"""A short training length, so that 2k tokens span four DCA chunks and every scaling is at work."""
HEADS = "L0H1+L6H4+L13H7+L20H2+L27H5"
"""One to a layer, which costs the most."""
CONTROL = "dynamic_ntk again"
BASES = {
    CONTROL: "dynamic_ntk",
    "dope_all": "dynamic_ntk",
    "dope_parts": "dynamic_ntk",
    "dope_gaussian": "dynamic_ntk",
    "dca": "rope",
    "calibration": "one prefill",
}


def report(rounds: int) -> None:
    lm = default_lm(method="rope")
    prompts = [lm.tok_encode(request.args[0]) for request in requests_of("nih_original_2k", 10, 1)[-2:]]
    long = lm.tok_encode(requests_of("nih_original_4k", 1, 1)[0].args[0])
    methods = {}
    for name in ("rope", "dca", "dope_all", "dope_parts", "dope_gaussian", "dynamic_ntk"):
        lm.configure(method=name, heads=HEADS if name.startswith("dope") else None, **COMMON)
        methods[name] = lm.resolve()
    methods[CONTROL] = methods["dynamic_ntk"]
    gc.freeze()  # A full collection over the libraries' objects would fall on one job by chance.
    _warm_up, *times = (
        time_methods(lm.engine.runner, methods, prompts, random.Random(turn))
        | time_calibration(lm, methods["dynamic_ntk"], long, reverse=turn % 2 == 1)
        for turn in range(rounds + 1)
    )
    header("job", "base", "base's time", f"ratio, mean of {rounds}", "95% interval")
    for name, base in BASES.items():
        ratios = [took[name] / took[base] for took in times]
        middle, reach = mean(ratios), student.ppf(0.975, rounds - 1) * stdev(ratios) / rounds**0.5
        interval = f"{middle - reach:.3f} to {middle + reach:.3f}"
        row(name, base, f"{mean(took[base] for took in times):.2f} s", f"{middle:.3f}", interval)


def time_methods(
    runner: Runner, methods: dict[str, Method], prompts: list[list[int]], order: random.Random
) -> dict[str, float]:
    """The methods take turns at every forward pass, so a drift in the machine's speed meets all alike."""
    running = {name: passes(runner, method, prompts) for name, method in methods.items()}
    took = dict.fromkeys(methods, 0.0)
    with runner.active(), linears.tuned(runner.model, GIB):
        while running:
            for name in order.sample(list(running), len(running)):
                start = time.perf_counter()
                if not next(running[name], False):
                    del running[name]
                took[name] += time.perf_counter() - start
    return took


def passes(runner: Runner, method: Method, prompts: list[list[int]]) -> Iterator[bool]:
    """Generate as the engine does, pausing after each forward pass. No reply ends early."""
    branches, cache = build_tree([prompt[:-1] for prompt in prompts]).branches, Cache()
    for spans in pack(branches, CHUNK, method.dca):
        runner.fill(method, Chunk(spans, cache, method.dca))
        yield True
    batch = Batch(branches, NEW_TOKENS, cache, method.dca)
    tokens = torch.tensor([prompts[branch.index][-1] for branch in branches])
    for _ in range(NEW_TOKENS):
        tokens = runner.logits(method, batch, tokens).argmax(-1)
        batch.advance(list(range(len(branches))))
        yield True


def time_calibration(lm: DopeLM, base: Method, tokens: list[int], reverse: bool) -> dict[str, float]:
    jobs = [
        ("one prefill", partial(lm.engine.observe, base, tokens, lambda: lambda *_: None)),
        ("calibration", lambda: spectra_of(gram_matrices(lm.engine, base, [tokens]))),
    ]
    return {name: seconds(job) for name, job in (jobs[::-1] if reverse else jobs)}
