"""Write a method into an ordinary checkpoint that vLLM, SGLang or transformers serves with no patch."""

import argparse
from pathlib import Path

from dope_bench.errors import DopeError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    pairs = "as for `lm_eval --model dope`, with method and target_length; JSON works too"
    add("--model_args", action="append", required=True, metavar="K=V,...", help=pairs)
    add("--output", type=Path, required=True, metavar="DIR", help="a new or empty folder")
    add("--with-code", action="store_true", help="any method, for transformers with trust_remote_code=True")
    add("--device", help="where to calibrate: cpu, cuda, cuda:N or mps")


def run(args: argparse.Namespace) -> int:
    from dope_bench.suites.document import parse_pairs

    model_args = parse_pairs(args.model_args, "--model_args")
    if args.device and model_args.setdefault("device", args.device) != args.device:
        raise DopeError("--device and --model_args name different devices. Keep one of the two.")
    if "with_code" in model_args:
        raise DopeError("with_code is not a model argument. Give the flag --with-code.")

    from dope_bench.export import write_export

    print(f"The checkpoint is in {write_export(args.output, model_args, args.with_code)}")
    if args.with_code:
        print("Load it with trust_remote_code=True, where dope-bench is installed.")
    return 0
