"""Write one small file of each stored format with the dope_bench that is on the path.

    PYTHONPATH=CHECKOUT_OF_A_RELEASE python tests/released/make.py

The files go to a folder beside this script, named for that release. 0.1.0 is commit d4d18cd.
"""

import ast
import json
import os
import runpy
import shutil
import sys
import tempfile
from contextlib import chdir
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
    """A line for each module: its path, then its public functions and classes."""
    for path in sorted(PACKAGE.rglob("*.py")):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
        names = [
            n.name for n in ast.parse(path.read_text()).body if isinstance(n, ast.FunctionDef | ast.ClassDef)
        ]
        if path.name == "__init__.py":
            names += getattr(__import__(module, fromlist=["*"]), "__all__", [])
        yield " ".join([module, *dict.fromkeys(name for name in names if not name.startswith("_"))]) + "\n"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work, chdir(work):
        os.environ["DOPE_BENCH_CACHE"] = str(Path(work, "cache"))
        INPUTS["write_inputs"](work)
        run_suites()
        run_lm_eval()
        Path("names.txt").write_text("".join(public_names()))
        unwanted = shutil.ignore_patterns("*.lock", "*.yaml", *INPUTS["FILES"].values())
        shutil.rmtree("model")
        shutil.copytree(work, HERE / dope_bench.__version__, ignore=unwanted)
