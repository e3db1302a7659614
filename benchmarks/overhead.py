"""What each method and calibration cost over their base, on the default model."""

from collections.abc import Callable
from functools import partial
from statistics import median, quantiles

import numpy as np

from benchmarks.common import default_lm, header, requests_of, row, seconds
from dope_bench.calibration.gram import gram_matrices
from dope_bench.calibration.spectra import spectra_of
from dope_bench.engine.engine import Generation

NEW_TOKENS = 12
COMMON = {"train_length": 1024, "target_length": 4096}
"""A short training length, so that 2k tokens span four DCA chunks and every scaling is at work."""
HEADS = "L0H1+L6H4+L13H7+L20H2+L27H5"
"""One to a layer, which costs the most."""
BASES = {
    "dope_all": "dynamic_ntk",
    "dope_parts": "dynamic_ntk",
    "dope_gaussian": "dynamic_ntk",
    "dca": "rope",
    "calibration": "one prefill",
}


def report(repeats: int) -> None:
    """Each job takes turns with its base, in alternating order. Every reply runs to its full length."""
    lm = default_lm(method="rope")
    prompts = [lm.tok_encode(request.args[0]) for request in requests_of("nih_original_2k", 10, 1)[-2:]]
    requests = [Generation(np.array(p, dtype=np.int32), NEW_TOKENS, lambda _: False) for p in prompts]
    jobs: dict[str, Callable[[], object]] = {}
    for name in ("rope", "dca", "dope_all", "dope_parts", "dope_gaussian", "dynamic_ntk"):
        lm.configure(method=name, heads=HEADS if name.startswith("dope") else None, **COMMON)
        jobs[name] = partial(lm.engine.generate, lm.resolve(), requests, lambda *_: None)
    base, long = lm.resolve(), lm.tok_encode(requests_of("nih_original_4k", 1, 1)[0].args[0])
    jobs["calibration"] = lambda: spectra_of(gram_matrices(lm.engine, base, [long]))
    jobs["one prefill"] = partial(lm.engine.observe, base, long, lambda: lambda *_: None)

    order = [
        "dope_all",
        "dynamic_ntk",
        "dope_parts",
        "dope_gaussian",
        "rope",
        "dca",
        "one prefill",
        "calibration",
    ]
    times: dict[str, list[float]] = {name: [] for name in order}
    for turn in range(repeats + 1):
        for name in order[:: 1 if turn % 2 else -1]:
            times[name].append(seconds(jobs[name]))
    header("job", "base", "base's time", f"ratio, median of {repeats}", "quartiles")
    for name, peer in BASES.items():
        ratios = [a / b for a, b in zip(times[name][1:], times[peer][1:], strict=True)]
        low, middle, high = quantiles(ratios)
        row(name, peer, f"{median(times[peer][1:]):.2f} s", f"{middle:.3f}", f"{low:.3f} to {high:.3f}")
