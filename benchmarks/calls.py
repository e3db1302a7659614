"""Tensor calls and host waits in one decoding pass. These counts carry over to a GPU, and need no quiet."""

from contextlib import ExitStack, closing

from benchmarks.common import Bench
from benchmarks.turns import Side

ROWS = (8, 100)
CASES = (
    ("rope", {}),
    ("dca", {}),
    ("self_extend", {}),
    ("rope", {"repetition_penalty": 1.1}),
    ("rope", {"do_sample": True, "temperature": 0.7, "top_p": 0.8}),
)


def report(bench: Bench) -> None:
    layers = 2 if bench.args.smoke else 32
    columns = [f"{what} at {rows} rows" for what in ("calls", "waits") for rows in ROWS]
    bench.header(f"a decoding pass, {layers} layers", *columns, "growth of calls", "over stock")
    with ExitStack() as stack:
        sides = {"now": stack.enter_context(closing(Side("counting", {"layers": layers})))}
        if before := bench.args.before:
            sides["before"] = stack.enter_context(closing(Side("counting", {"layers": layers}, None, before)))
        stock = _line(bench, "stock transformers", sides["now"], {"method": None, "generation": {}}, None)
        for name, side in sides.items():
            for method, generation in CASES:
                title = ", ".join([f"{name}: {method}", *(f"{k}={v}" for k, v in generation.items())])
                _line(bench, title, side, {"method": method, "generation": generation}, stock)


def _line(bench: Bench, title: str, side: Side, job: dict, stock: int | None) -> int | None:
    counts = []
    for rows in ROWS:
        side.send(job | {"rows": rows})
        if not (answer := side.answer(None)):
            return None  # That release has no such method.
        counts.append(answer)
    few, many = (count["calls"] for count in counts)
    waits = ["{} to {}".format(*w) if w[0] < w[1] else w[0] for w in (count["waits"] for count in counts)]
    bench.row(
        title, f"{few:,}", f"{many:,}", *waits, f"{many / few - 1:+.0%}", f"{many / (stock or many):.2f}×"
    )
    return many
