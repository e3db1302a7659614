"""Write one small file of each stored format with the dope_bench that is on the path.

    PYTHONPATH=CHECKOUT_OF_A_RELEASE python tests/released/make.py

The files go to a folder beside this script, named for that release. 0.1.0 is commit d4d18cd, and 0.2.0 is
8f88e5c.
"""

import ast
import inspect
import json
import os
import runpy
import shutil
import sys
import tempfile
from contextlib import chdir, suppress
from importlib import import_module
from pathlib import Path

import dope_bench
from dope_bench.cli import main

HERE = Path(__file__).resolve().parent
PACKAGE = Path(dope_bench.__file__).parent
INPUTS = runpy.run_path(str(HERE / "inputs.py"))


def run_suites():
    assert main(["run", "suite.yaml", "--output", "suite"]) == 0
    for run in (run for row in ("rope", "dope_all") for run in Path("suite").glob(f"*/{row}*")):
        (baseline := Path("baseline", run.parent.name)).mkdir(parents=True, exist_ok=True)
        shutil.copy(run, baseline)
    if dope_bench.__version__ != "0.1.0":
        assert main(["run", "packed.yaml", "--output", "packed"]) == 0


def run_lm_eval():
    from lm_eval.__main__ import cli_evaluate
    from lm_eval.api.instance import Instance
    from lm_eval.api.model import CachingLM

    sys.argv = ["lm_eval", *INPUTS["LM_EVAL"], "--output_path", "lm_eval"]
    cli_evaluate()
    cached = CachingLM(dope_bench.DopeLM("model", method="pi", target_length=512), "use_cache_rank0.db")
    scores = cached.loglikelihood([Instance("loglikelihood", {}, pair, 0) for pair in INPUTS["PAIRS"]])
    cached.dbdict.close()
    Path("loglikelihoods.json").write_text(json.dumps(scores) + "\n")

    # The only edit to any file: what describes this machine is taken out.
    (path,) = Path("lm_eval").glob("*/results_*.json")
    results = json.loads(path.read_text().replace(f"{PACKAGE.parent}/", ""))
    path.write_text(json.dumps(results | {"pretty_env_info": ""}, indent=2, ensure_ascii=False) + "\n")


def public_names():
    """A line for each module: its path, then each public name, with its parameters if it has any."""
    for path in sorted(PACKAGE.rglob("*.py")):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
        if "._" not in name:
            module, body = import_module(name), ast.parse(path.read_text()).body
            words = [*_defined(module, body), *getattr(module, "__all__", [])]
            yield " ".join([name, *dict.fromkeys(words)]) + "\n"


def _defined(owner, body, prefix=""):
    for node in body:
        names = []
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names = [node.name]
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = getattr(node, "targets", None) or [node.target]
            names = [n.id for target in targets for n in ast.walk(target) if isinstance(n, ast.Name)]
        elif isinstance(node, ast.ImportFrom):
            names = [alias.name for alias in node.names if alias.asname == alias.name]
        for name in (name for name in names if not name.startswith("_") and hasattr(owner, name)):
            value, parameters = getattr(owner, name), ""
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                with suppress(TypeError, ValueError):
                    parameters = f"({','.join(inspect.signature(value).parameters)})"
            yield f"{prefix}{name}{parameters}"
            if isinstance(node, ast.ClassDef):
                yield from _defined(value, node.body, f"{name}.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work, chdir(work):
        os.environ["DOPE_BENCH_CACHE"] = str(Path(work, "cache"))
        INPUTS["write_inputs"](work)
        run_suites()
        run_lm_eval()
        Path("names.txt").write_text("".join(public_names()))
        unwanted = shutil.ignore_patterns("*.lock", "*.yaml", "*.py", *INPUTS["FILES"].values())
        shutil.rmtree("model")
        shutil.copytree(work, HERE / dope_bench.__version__, ignore=unwanted)
