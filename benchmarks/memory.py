"""Peak memory of a tiny model, by length and by number of prompts. Each point is a process of its own."""

import sys
import tempfile

from benchmarks.common import Bench, run
from benchmarks.sides.worker import peak_bytes

POINTS = ((6, 2), (16, 2), (32, 2), (64, 2), (6, 20), (6, 100))
"""Length in k, and prompts."""


def report(bench: Bench) -> None:
    from tests.tiny import save_tiny

    bench.header("length", "prompts", "peak resident memory")
    with tempfile.TemporaryDirectory() as folder:
        save_tiny(folder, max_position_embeddings=4096)
        for length, prompts in ((1, 1),) if bench.args.smoke else POINTS:
            peak = run([sys.executable, "-m", "benchmarks.memory", folder, str(length * 1024), str(prompts)])
            bench.row(f"{length}k", prompts, f"{int(peak.split()[-1]) / 2**20:,.0f} MiB")


def measure(model: str, length: int, prompts: int) -> int:
    """Calibrate, afresh, and run `dope_all` on a noisy needle task."""
    import os

    import lm_eval

    from dope_bench.assets import default_haystack

    options = {"length": length, "haystack": str(default_haystack())}
    os.environ["DOPE_BENCH_CACHE"] = tempfile.mkdtemp(dir=model)
    lm_eval.simple_evaluate(
        "dope", {"pretrained": model}, ["nih_noisy_64k"], limit=prompts, metadata=options, log_samples=False
    )
    return peak_bytes()


if __name__ == "__main__":
    print(measure(sys.argv[1], int(sys.argv[2]), int(sys.argv[3])))
