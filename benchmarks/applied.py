"""What `dope_bench.apply` costs a model's own `generate`, over stock transformers."""

from contextlib import ExitStack, closing

from benchmarks.common import Bench, Work
from benchmarks.turns import Json, Side, in_turns

METHODS: dict[str, Json] = {
    "stock": {},
    "dca": {"method": "dca"},
    "self_extend": {"method": "self_extend"},
    "dope_gaussian": {"method": "dope_gaussian", "heads": "L0H1+L6H4+L13H7+L20H2+L27H5"},
}
_LARGEST = "self_extend"
"""It holds the keys twice."""


def times(bench: Bench) -> None:
    for dtype in bench.args.dtypes:
        _times(bench, Work("nih_original_8k", 1, 64), dtype)


def _start(stack: ExitStack, bench: Bench, names: list[str], dtype: str) -> dict[str, Side]:
    common = {"pretrained": bench.model, "dtype": dtype}
    own = {name: METHODS[name] and METHODS[name] | {"target_length": "32k"} for name in names}
    return {name: stack.enter_context(closing(Side("generate", common | own[name]))) for name in names}


def _times(bench: Bench, work: Work, dtype: str) -> None:
    """The prefill is `generate` for one token. The rest of the reply goes on from its cache."""
    job = bench.job(work)
    first, new = job | {"generation": {"max_gen_toks": 1}}, job["generation"]["max_gen_toks"]
    with ExitStack() as stack:
        sides = _start(stack, bench, list(METHODS), dtype)
        prefill = in_turns({name: (side, first) for name, side in sides.items()})
        reply = in_turns({name: (side, job | {"go_on": True}) for name, side in sides.items()})
    tokens = prefill["stock"].result["tokens"] - 1
    bench.header(f"{tokens:,} tokens, {dtype}", "prefill, s", "over stock", "a new token, ms", "over stock")
    for name in METHODS:
        bench.row(
            name,
            f"{prefill[name].seconds:.1f}",
            f"{prefill[name].seconds / prefill['stock'].seconds:.2f}×",
            f"{1000 * reply[name].seconds / new:.0f}",
            f"{reply[name].seconds / reply['stock'].seconds:.2f}×",
        )


def memory(bench: Bench) -> None:
    """Of a whole process, libraries and weights included, and of what `generate` adds to those."""
    work = Work("nih_original_32k", 1, 4)
    with ExitStack() as stack:
        sides = _start(stack, bench, ["stock", _LARGEST], bench.args.dtypes[0])
        done = in_turns({name: (side, bench.job(work)) for name, side in sides.items()})
    peaks = {name: timed.result["peak_bytes"] for name, timed in done.items()}
    added = {name: peaks[name] - timed.result["peak_before"] for name, timed in done.items()}
    tokens = done["stock"].result["tokens"]
    bench.header(
        f"{tokens:,} tokens", "peak, MiB", "over stock", "added by generate", "over stock", "seconds"
    )
    for name, timed in done.items():
        cells = [
            (f"{of[name] / 2**20:,.0f}", f"{of[name] / max(of['stock'], 1):.2f}×") for of in (peaks, added)
        ]
        bench.row(name, *cells[0], *cells[1], f"{timed.seconds:.0f}")
