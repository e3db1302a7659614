"""Where our engine's time goes, under cProfile."""

import cProfile
import pstats
import time
from pathlib import Path

from benchmarks.common import WORK, Bench
from benchmarks.sides.worker import instances
from dope_bench import DopeLM

PARTS = {
    "attention": {("forward.py", "attend")},
    "linear layers": {("linear.py", "forward"), ("cpu.py", "_forward")},
}
"""The functions, by file and name, whose cumulative time makes up each part."""


def report(bench: Bench) -> None:
    bench.header("work", "seconds", *PARTS, "all else", "decoding, of the whole")
    for work in (WORK[row] for row in bench.args.rows):
        lm = DopeLM(bench.model_for(work), method="rope", dtype=bench.args.dtypes[0], device="cpu")
        lm.engine.quiet, _ = True, lm.model_id
        requests, profile, start = instances(bench.job(work)), cProfile.Profile(), time.perf_counter()
        profile.runcall(lm.generate_until, requests)
        total = time.perf_counter() - start
        spent = [_cumulative(profile, functions) for functions in PARTS.values()]
        spent += [
            total - sum(spent),
            _cumulative(profile, {("engine.py", "run")}) - _cumulative(profile, {("engine.py", "_prefill")}),
        ]
        bench.row(work, f"{total:.1f}", *(f"{part / total:.0%}" for part in spent))


def _cumulative(profile: cProfile.Profile, functions: set[tuple[str, str]]) -> float:
    entries = pstats.Stats(profile).stats.items()
    return sum(stat[3] for (file, _, name), stat in entries if (Path(file).name, name) in functions)
