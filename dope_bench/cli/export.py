"""Write a method into a checkpoint that vLLM or transformers serves."""

import argparse
import json
import shlex
from pathlib import Path
from typing import Any

from dope_bench.errors import DopeError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    pairs = "as for `lm_eval --model dope`, with method and target_length; JSON works too"
    add("--model_args", action="append", required=True, metavar="K=V,...", help=pairs)
    add("--output", type=Path, required=True, metavar="DIR", help="a new or empty folder")
    add("--with-code", action="store_true", help="any method, for where dope-bench is installed")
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
    print(how_to_serve(args.output, model_args, args.with_code))
    return 0


def how_to_serve(folder: Path, model_args: dict[str, Any], with_code: bool, first: str = "") -> str:
    needs = " (where dope-bench is installed; transformers needs trust_remote_code=True)" if with_code else ""
    trust = " --trust-remote-code" if with_code and model_args.get("plugin") else ""
    return f"To serve it{needs}:\n{first}vllm serve {shlex.quote(str(folder))} --host 127.0.0.1{trust}"


def how_to_export(model_args: dict[str, Any], settings: dict[str, Any]) -> str:
    """The commands that serve a model under a method. `export` itself says if this model needs code too."""
    from dope_bench.export.rope import refusal, require_static
    from dope_bench.methods.settings import Settings

    shown = {name: value for name, value in (model_args | settings).items() if name != "token"}  # a secret
    flags = f"--model_args {shlex.quote(json.dumps(shown, default=str))} --output exported"
    flags += " --with-code" if (with_code := bool(refusal(require_static, Settings.parse(settings)))) else ""
    return how_to_serve(Path("exported"), shown, with_code, f"dope-bench export {flags}\n")
