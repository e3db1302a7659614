"""Write one small file of each stored format with the dope_bench that is on the path.

    PYTHONPATH=CHECKOUT_OF_A_RELEASE python tests/released/make.py

The files go to a folder beside this script, named for that release. 0.1.0 is commit d4d18cd, 0.2.0 is
8f88e5c, and 0.3.0 is 0af1583.
"""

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


def run_search():
    assert main(INPUTS["EXTEND"]) in (0, 1)  # 1 says that no method works, as none does on this model
    shutil.rmtree("extended", ignore_errors=True)
    shutil.rmtree("mixed/report")


def write_exports():
    """Only the configuration and the code are kept: the tests build the weights again."""
    for name, settings in INPUTS["EXPORTS"].items():
        folder = Path("exports", name)
        dope_bench.export_model(folder, with_code=name == "with_code", pretrained="model", **settings)
        for path in folder.iterdir():
            if path.name != "config.json" and path.suffix != ".py":
                path.unlink()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work, chdir(work):
        os.environ["DOPE_BENCH_CACHE"] = str(Path(work, "cache"))
        INPUTS["write_inputs"](work)
        run_suites()
        run_lm_eval()
        if dope_bench.__version__ not in ("0.1.0", "0.2.0"):
            run_search()
            write_exports()
        inputs = ("*.yaml", "halved.py", INPUTS["MIXED_FILES"]["haystack"], *INPUTS["FILES"].values())
        unwanted = shutil.ignore_patterns("*.lock", "__pycache__", *inputs)
        shutil.rmtree("model")
        shutil.copytree(work, HERE / dope_bench.__version__, ignore=unwanted)
