"""Where a needle run spends its time, and the oneDNN attention kernel beside torch's fused one."""

import cProfile
import pstats
from collections.abc import Callable
from pathlib import Path
from statistics import median

import torch

from benchmarks.common import default_lm, header, requests_of, row, seconds
from benchmarks.peers import WORK
from dope_bench.engine import kernels, onednn

PARTS = {
    "attention in prefill": {("prefill.py", "attend")},
    "linear layers": {("linear.py", "forward"), ("linears.py", "_forward")},
    "attention in decoding": {("decode.py", "attend")},
}
"""The functions, by file and name, whose cumulative time makes up each part."""


def report() -> None:
    lm, requests = default_lm(method="rope"), requests_of(*WORK[-1])
    profile = cProfile.Profile()
    total = seconds(profile.runcall, lm.generate_until, requests)
    spent = dict.fromkeys(PARTS, 0.0)
    for (file, _, name), (*_, cumulative, _) in pstats.Stats(profile).stats.items():
        for part, functions in PARTS.items():
            spent[part] += cumulative * ((Path(file).name, name) in functions)
    spent["norms, rotation, activations and Python"] = total - sum(spent.values())
    header(f"part of {WORK[-1][0]} --limit {WORK[-1][1]}", "time", "share")
    for part, took in spent.items():
        row(part, f"{took:.1f} s", f"{took / total:.0%}")
    compare_kernels()


def compare_kernels(tokens: int = 2048, keys: int = 4096) -> None:
    shapes = (3, tokens, 3, 64), (3, keys, 64), (3, keys, 64)
    q, k, v = kernels.sample_tensors(torch.device("cpu"), torch.bfloat16, *shapes)
    if not onednn.suits(q, k):
        return
    calls: dict[str, Callable[[], object]] = {
        "fused": lambda: kernels.attend(q.flatten(1, 2)[None], k[None], v[None]),
        "oneDNN": lambda: onednn.attend(q, k, v, False),
    }
    turns = [[seconds(call) for call in calls.values()] for _ in range(15)]
    header(f"kernel, {tokens:,} tokens on {keys:,} keys", "GFLOP/s, median of 15 turns")
    for name, times in zip(calls, zip(*turns, strict=True), strict=True):
        row(name, f"{4 * q.numel() * keys / median(times) / 1e9:.0f}")
