"""Our engine beside itself without drafts, an earlier release, `hf` and vLLM, each at its best settings."""

import json
import random
from contextlib import ExitStack
from itertools import groupby
from statistics import median

from benchmarks.common import WORK, Bench, Work
from benchmarks.turns import CHECKOUT, Json, Side, SideFailed, Timed, in_turns

SIDES = ("dope", "undrafted", "before", "vllm", "ngram", "hf")
_REPEATED = ("dope", "before", "vllm")
"""The others take part in the first run alone."""
_TITLES = {"undrafted": "dope, no drafts", "vllm": "vLLM", "ngram": "vLLM, n-gram drafts"}
_PROBE = Work("micl_math_needle_4k", 2, 24)
_COPIES = 0.8
"""A reply copies if this share of it comes from its prompt."""
_NGRAM = {"method": "ngram", "num_speculative_tokens": 8, "prompt_lookup_min": 2, "prompt_lookup_max": 4}
_EXTRAS = {"undrafted": {"draft_tokens": 0}, "ngram": {"speculative_config": _NGRAM}}


class Peers(ExitStack):
    """Each side is loaded once. What a probe finds is kept in settings.json, for later invocations."""

    def __init__(self, bench: Bench, model: str) -> None:
        super().__init__()
        self.bench, self.args, self._loaded = bench, bench.args, dict[str, Side]()
        self.model = model
        self._file = self.args.output / "settings.json"
        self.best: dict[str, Json] = json.loads(self._file.read_text()) if self._file.exists() else {}

    def side(self, kind: str, settings: Json, before: bool = False) -> Side:
        key = json.dumps([kind, settings, before], sort_keys=True)
        if key not in self._loaded:
            settings = {"pretrained": self.model} | ({"method": "rope"} if kind == "dope" else {}) | settings
            python = self.args.vllm_python if kind == "vllm" else None
            self._loaded[key] = Side(kind, settings, python, self.args.before if before else CHECKOUT)
            self.callback(self._loaded[key].close)
        return self._loaded[key]

    def dtype(self, kind: str) -> Json:
        eager = {"enforce_eager": True} if kind == "vllm" else {}
        return self._best(kind, [{"dtype": dtype} | eager for dtype in self.args.dtypes])

    def choose(self, kind: str) -> Json:
        """The faster dtype, and then for vLLM the faster of eager and compiled."""
        if kind != "vllm":
            return self.dtype(kind)
        candidates = [self.dtype(kind) | {"enforce_eager": eager} for eager in (True, False)]
        if "ngram" in self.args.sides and _key(kind, candidates) not in self.best:
            self.side(kind, candidates[1] | _EXTRAS["ngram"])  # Each compilation keeps one core for minutes.
        return self._best(kind, candidates)

    def _best(self, kind: str, candidates: list[Json]) -> Json:
        if (key := _key(kind, candidates)) not in self.best:
            self.best[key] = self._fastest(kind, candidates)
            self._file.write_text(json.dumps(self.best, indent=1) + "\n")
        return self.best[key]

    def _fastest(self, kind: str, candidates: list[Json]) -> Json:
        if len(candidates) == 1:
            return candidates[0]
        sides = {_named(settings): self.side(kind, settings) for settings in candidates}
        job = self.bench.job(_PROBE)
        for side in self._loaded.values():
            side.settle()
        times = in_turns({name: (side, job) for name, side in sides.items() if self._starts(name, side)})
        if not times:
            raise SystemExit(f"{kind} did not start with any settings.")
        self.bench.say(
            f"\nProbe of {kind}: " + "; ".join(f"{n}: {t.seconds:.1f} s" for n, t in times.items())
        )
        winner = min(times, key=lambda name: times[name].seconds)
        for name in sides.keys() - {winner}:
            sides[name].close()
        return next(settings for settings in candidates if _named(settings) == winner)

    def _starts(self, name: str, side: Side) -> bool:
        try:
            side.ready()
        except SideFailed as error:
            self.bench.say(f"\n{name} did not start here:\n\n```text\n{error}\n```")
            return False
        return True

    def load(self, names: list[str]) -> dict[str, Side]:
        kinds = {"undrafted": "dope", "before": "dope", "ngram": "vllm"}
        chosen = {name: self.choose(kinds.get(name, name)) | _EXTRAS.get(name, {}) for name in names}
        sides = {name: self.side(kinds.get(name, name), chosen[name], name == "before") for name in names}
        return {name: side for name, side in sides.items() if self._starts(name, side)}


def report(bench: Bench) -> None:
    args = bench.args
    absent = ["before"] * (not args.before) + ["vllm", "ngram"] * (not args.vllm_python)
    for model, works in groupby((WORK[row] for row in args.rows), bench.model_for):
        with Peers(bench, model) as peers:
            sides = peers.load([name for name in SIDES if name in args.sides and name not in absent])
            for work in works:
                _compare(bench, work, sides)


def _compare(bench: Bench, work: Work, sides: dict[str, Side]) -> None:
    job = bench.job(work) | {"batch_size": work.hf_batch_size}
    everything = list(range(len(job["prompts"])))
    picked = dict.fromkeys(sides, everything)
    if "hf" in sides:
        picked["hf"] = _sample(everything, max(work.hf_batch_size, bench.args.hf_prompts))
    jobs = {
        name: (side, job | {"prompts": [job["prompts"][i] for i in picked[name]]})
        for name, side in sides.items()
    }
    first, runs = next(iter(sides)), list[dict[str, Timed]]()
    for _ in range(bench.args.repeats):
        runs.append(in_turns({n: own for n, own in jobs.items() if not runs or n == first or n in _REPEATED}))
        for name, timed in runs[-1].items():
            timed.seconds *= len(everything) / len(picked[name])
        print(", ".join(f"{name}: {timed.seconds:.1f} s" for name, timed in runs[-1].items()), flush=True)
    columns = "seconds", "over the first", "each run", "same reply as the first", "characters"
    bench.header(f"{work}, {bench.model_for(work)}", *columns, "tokens a pass", "where it copies")
    wanted = dict(zip(picked[first], runs[0][first].result["replies"], strict=True))
    for name, timed in runs[0].items():
        replies, rows, count = timed.result["replies"], timed.result.get("rows", []), len(picked[name])
        same = sum(wanted.get(index) == reply for index, reply in zip(picked[name], replies, strict=True))
        ratios = [run[name].seconds / run[first].seconds for run in runs if name in run]
        scaled = f" (scaled from {count} prompts)" * (count < len(everything))
        bench.row(
            f"{_TITLES.get(name, name)} ({_named(sides[name].settings)})",
            f"{median(run[name].seconds for run in runs if name in run):.1f}{scaled}",
            f"{median(ratios):.2f}×",
            ", ".join(f"{ratio:.2f}" for ratio in ratios),
            f"{same} of {count}",
            f"{sum(map(len, replies)):,}",
            _tokens_a_pass(rows),
            _tokens_a_pass([row for row in rows if row[2] >= _COPIES]),
        )


def _tokens_a_pass(rows: list[list[float]]) -> str:
    return f"{sum(row[0] for row in rows) / sum(row[1] for row in rows):.2f} ({len(rows)})" if rows else ""


def _sample(indices: list[int], count: int) -> list[int]:
    """`hf` shares nothing between prompts, so its time for some of them scales to all."""
    return sorted(random.Random(0).sample(indices, min(count, len(indices))))


def _key(kind: str, candidates: list[Json]) -> str:
    return f"{kind}: {' or '.join(map(_named, candidates))}"


def _named(settings: Json) -> str:
    mode = {True: ", eager", False: ", compiled", None: ""}[settings.get("enforce_eager")]
    return f"{settings['dtype']}{mode}"
