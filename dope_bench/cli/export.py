"""Write a method into an ordinary checkpoint that vLLM, SGLang or transformers serves with no patch."""

import argparse
from pathlib import Path

from dope_bench.errors import DopeError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model_args",
        action="append",
        required=True,
        metavar="K=V,...",
        help="as for `lm_eval --model dope`, with method and target_length; JSON works too",
    )
    parser.add_argument("--output", type=Path, required=True, metavar="DIR", help="a new or empty folder")
    parser.add_argument(
        "--with-code",
        action="store_true",
        help="any method, as a folder that transformers loads with trust_remote_code=True",
    )
    parser.add_argument("--device", help="where to calibrate: cpu, cuda, cuda:N or mps")


def run(args: argparse.Namespace) -> int:
    from dope_bench.suites.document import parse_pairs

    model_args = parse_pairs(args.model_args, "--model_args")
    if args.device and model_args.setdefault("device", args.device) != args.device:
        raise DopeError("--device and --model_args name different devices. Keep one of the two.")

    from dope_bench.export import export_model

    if "with_code" in model_args:
        raise DopeError("with_code is not a model argument. Give the flag --with-code.")
    print(f"The checkpoint is in {export_model(args.output, with_code=args.with_code, **model_args)}")
    if args.with_code:
        print("Load it with trust_remote_code=True, where dope-bench is installed.")
    return 0
