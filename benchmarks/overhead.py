"""What each method, and calibration, costs over its base."""

from contextlib import ExitStack, closing

from benchmarks.common import Bench, Work
from benchmarks.turns import Json, Side, in_turns

FAR_KEYS = {
    "rope": {"method": "rope"},
    "self_extend": {"method": "self_extend"},
    "jet_long": {"method": "jet_long"},
    "rerope": {"method": "rerope"},
    "leaky_rerope": {"method": "rerope", "leak": 8},
    "string": {"method": "string", "shift": 2730},
    "logn": {"method": "rope", "logit_scale": "logn"},
    "dca": {"method": "dca"},
}
_HEADS = ("L0H1", "L6H4", "L13H7", "L20H2", "L27H5")
"""One to a layer, which costs the most."""


def far_keys(bench: Bench) -> None:
    """One packed haystack past the model's window, and its ten replies."""
    jobs = {name: FAR_KEYS[name] for name in dict.fromkeys(["rope", *bench.args.methods])}
    _table(bench, Work("nih_packed_12k", 10, 16), jobs, {})


def denoisers(bench: Bench) -> None:
    """The second row is the first again, to show the noise."""
    heads = {"heads": "L0H1" if bench.args.smoke else "+".join(_HEADS)}
    base = {"method": "dynamic_ntk", "train_length": 1024}
    jobs = {"dynamic_ntk": base, "dynamic_ntk again": base}
    jobs |= {name: base | heads | {"method": name} for name in ("dope_all", "dope_parts", "dope_gaussian")}
    work = Work("nih_packed_4k", 10, 16)
    _table(bench, work, jobs, {})
    passes = {"one prefill": {"calibrate": False}, "calibration": {"calibrate": True}}
    _table(bench, work, dict.fromkeys(passes, base), passes)


def mixed(bench: Bench) -> None:
    """Whole tasks, with their likelihoods and the loss, from building the requests to scoring them."""
    length = "2k" if bench.args.smoke else "16k"
    bench.header(f"one haystack of {length}", "packed, s", "mixed, s", "over packed")
    for method in ("dynamic_ntk", "self_extend"):
        settings = {"pretrained": bench.model, "dtype": bench.args.dtypes[0], "method": method}
        with closing(Side("dope", settings)) as first, closing(Side("dope", settings)) as second:
            sides = {"packed": first, "mixed": second}
            jobs = {n: (side, {"task": f"nih_{n}_{length}", "haystacks": 1}) for n, side in sides.items()}
            packed, both = (timed.seconds for timed in in_turns(jobs).values())
        bench.row(method, f"{packed:.1f}", f"{both:.1f}", f"{both / packed:.2f}×")


def _table(bench: Bench, work: Work, settings: dict[str, Json], extras: dict[str, Json]) -> None:
    common = {"pretrained": bench.model, "dtype": bench.args.dtypes[0]}
    job = bench.job(work) | {"weigh": True}
    with ExitStack() as stack:
        sides = {n: stack.enter_context(closing(Side("dope", common | own))) for n, own in settings.items()}
        times = in_turns({name: (side, job | extras.get(name, {})) for name, side in sides.items()})
    base, first = next(iter(times.items()))
    bench.header(str(work), "seconds", f"over {base}", "cache, MiB", f"over {base}", "new tokens")
    for name, timed in times.items():
        held = timed.result.get("cache_bytes")
        cache = [f"{held / 2**20:.0f}", f"{held / first.result['cache_bytes']:.2f}×"] if held else ["", ""]
        ratio = f"{timed.seconds / first.seconds:.2f}×"
        bench.row(
            name,
            f"{timed.seconds:.1f}",
            ratio,
            *cache,
            sum(row[0] for row in timed.result.get("rows", [])) or "",
        )
