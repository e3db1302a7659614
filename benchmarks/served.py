"""What an export with code costs on vLLM, over the stock model on the same vLLM."""

import random
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

from benchmarks.common import Bench
from benchmarks.overhead import FAR_KEYS
from benchmarks.turns import Side, in_turns
from dope_bench import export_model, resolve_model

REQUESTS, TARGET = 4, 16384


def report(bench: Bench) -> None:
    """Decoding follows on the prefix cache. Each prompt is one token past a page, so no more is redone."""
    args, draw = bench.args, random.Random(0)
    if not args.vllm_python:
        return bench.say("\nThe section served needs --vllm-python, with dope-bench installed there too.")
    length, new = (257, 4) if args.smoke else (4097, 64)
    prompts = [{"prompt_token_ids": draw.choices(range(10, 500), k=length)} for _ in range(REQUESTS)]
    works = {
        f"prefill, {REQUESTS} requests": (prompts, 1, False),
        "decoding, 1 request": (prompts[:1], new, True),
        f"decoding, {REQUESTS} requests": (prompts, new, True),
    }
    source, dtype = str(resolve_model(args.model)), args.dtypes[0]
    bench.header(f"{length:,} tokens, {dtype}", "stock vLLM, s", *args.methods)
    with tempfile.TemporaryDirectory() as scratch:
        folders = {"stock": source}
        for method in args.methods:
            own = {"pretrained": source, "target_length": TARGET, "dtype": dtype} | FAR_KEYS[method]
            folders[method] = str(export_model(Path(scratch, method), with_code=True, **own))
        for mode in args.modes:
            options = {"dtype": dtype, "enforce_eager": mode == "eager"}
            with ExitStack() as stack:
                sides = {
                    name: stack.enter_context(
                        closing(Side("vllm", options | {"pretrained": folder}, args.vllm_python))
                    )
                    for name, folder in folders.items()
                }
                for side in sides.values():
                    side.settle()
                for title, (some, count, go_on) in works.items():
                    job = {
                        "prompts": some,
                        "generation": {"until": [], "max_gen_toks": count},
                        "go_on": go_on,
                    }
                    stock, *ours = in_turns({name: (side, job) for name, side in sides.items()}).values()
                    ratios = (f"{own.seconds / stock.seconds:.2f}×" for own in ours)
                    bench.row(f"{mode}: {title}", f"{stock.seconds:.1f}", *ratios)
