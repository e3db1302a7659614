"""The stock commands, in processes of their own, from outside the checkout."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import lm_eval
import pytest
from transformers import AutoTokenizer

from tests.harness.tools import our_tasks
from tests.tiny import save_tiny

# Prints a command's peak memory. It is a small parent, because a child's figure starts from its parent's.
MEASURED = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)
# `python -m lm_eval`, which lists its threads as its very last act.
LISTS_THREADS = """
import atexit, os, pathlib, runpy

@atexit.register
def list_threads():
    names = (path.read_text() for path in pathlib.Path("/proc/self/task").glob("*/comm"))
    pathlib.Path("threads-" + os.environ["RANK"]).write_text("".join(names))

runpy.run_module("lm_eval", run_name="__main__")
"""


def run(command, folder, **environment):
    done = subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done


def read_output(folder):
    (results,) = folder.rglob("results_*.json")
    lines = (
        line for path in folder.rglob("samples_*.jsonl") for line in path.read_text().split("\n") if line
    )
    return json.loads(results.read_text()), [json.loads(line) for line in lines]


def stand_in_math(folder):
    """Sums in MATH's layout, so that the main job runs where the data set is absent."""
    folder.mkdir()
    for split, numbers in (("train", range(1000, 2000)), ("test", range(300))):
        rows = (
            {"problem": f"What is ${n} + {n}$?", "solution": f"Twice {n} is $\\boxed{{{2 * n}}}$."}
            for n in numbers
        )
        (folder / f"{split}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return folder


@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory as Linux reports it")
def test_the_main_job_at_full_length(tmp_path):
    real = Path(__file__).resolve().parents[3] / "shared" / "data" / "math"
    model = save_tiny(tmp_path / "model", max_position_embeddings=8192)
    command = [str(Path(sys.executable).with_name("lm_eval")), "--model", "dope"]
    command += [
        "--tasks",
        "nih_noisy_64k,micl_math_16k",
        "--model_args",
        f"pretrained={model}",
        "--limit",
        "2",
    ]
    done = run(
        [sys.executable, "-c", MEASURED, *command, "--output_path", "out", "--log_samples"],
        tmp_path,
        DOPE_BENCH_MATH=str(real if real.is_dir() else stand_in_math(tmp_path / "math")),
    )
    assert int(done.stdout.split()[-1]) < 3 * 2**20
    assert "Plan for nih_noisy_64k: 2 prompts" in done.stderr and "α = 8" in done.stderr

    results, samples = read_output(tmp_path / "out")
    dope = results["config"]["dope"]
    lengths = {"nih_noisy_64k": [65536], "micl_math_needle_16k": [16384], "micl_math_skip_16k": [16384]}
    assert dope["targets"] == lengths
    assert {task: len(set(heads)) for task, heads in dope["heads"].items()} == dict.fromkeys(lengths, 5)
    tokenizer = AutoTokenizer.from_pretrained(model)
    assert len(samples) == 6
    for sample in samples:
        length, (request,) = sample["doc"]["context_length"], sample["arguments"].values()
        size = len(tokenizer.encode(request["arg_0"]))
        assert length - (300 if length == 65536 else 3000) < size <= length - request["arg_1"]["max_gen_toks"]


@pytest.mark.slow
def test_two_processes_give_one_process_results(tmp_path, tiny_llama_dir, own_cache):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    (tmp_path / "evaluate_ranks.py").write_text(LISTS_THREADS)
    arguments = {"pretrained": str(tiny_llama_dir), "method": "dope_gaussian"}
    options = {"haystack": own_cache}
    launch = "-m accelerate.commands.launch --multi_gpu --num_processes 2 --num_machines 1"
    launch += f" --main_process_ip 127.0.0.1 --main_process_port {port} evaluate_ranks.py --model dope"
    command = [sys.executable, *launch.split(), "--tasks", "nih_noisy_1k", "--limit", "5", "--log_samples"]
    command += [
        "--model_args",
        json.dumps(arguments),
        "--metadata",
        json.dumps(options),
        "--output_path",
        "out",
    ]
    loopback = "lo" if sys.platform == "linux" else "lo0"
    done = run(command, tmp_path, ACCELERATE_USE_CPU="true", GLOO_SOCKET_IFNAME=loopback, OMP_NUM_THREADS="1")
    assert "on rank 1" in done.stderr
    for rank in (0, 1):  # A gloo worker that lives into shutdown aborts its process now and then.
        assert "gloo" not in (tmp_path / f"threads-{rank}").read_text()
    results, samples = read_output(tmp_path / "out")

    os.environ["DOPE_BENCH_CACHE"] = str(tmp_path / "another cache")
    manager = our_tasks(options | arguments)
    alone = lm_eval.simple_evaluate("dope", arguments, ["nih_noisy_1k"], limit=5, task_manager=manager)
    checks = [run["config"]["dope"].pop("load_check") for run in (results, alone)]
    assert checks[0] == pytest.approx(checks[1], abs=1e-5)  # Its gap is rounding, which threads change.
    assert results["config"]["dope"] == alone["config"]["dope"]
    assert results["results"]["nih_noisy_1k"] == pytest.approx(alone["results"]["nih_noisy_1k"])
    replies = [
        sorted((s["doc_id"], s["filtered_resps"]) for s in run)
        for run in (samples, alone["samples"]["nih_noisy_1k"])
    ]
    assert replies[0] == replies[1] and len(replies[0]) == 5


def test_ranks_that_disagree_take_the_first_ones_heads(tmp_path, monkeypatch):
    import torch.distributed as dist

    from dope_bench.models.resolver import first_ranks_choice

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    dist.init_process_group("gloo", store=dist.FileStore(str(tmp_path / "store"), 1), rank=0, world_size=1)
    try:
        assert first_ranks_choice(lambda: "64k", [(1, 2)]) == ((1, 2),)
        assert first_ranks_choice(lambda: "64k", [(0, 3)]) == ((1, 2),)
        assert first_ranks_choice(lambda: "16k", [(0, 3)]) == ((0, 3),)
    finally:
        dist.destroy_process_group()


def test_a_process_group_is_closed_only_by_whoever_opened_it(tmp_path, monkeypatch):
    import torch.distributed as dist

    from dope_bench.models import resolver as ranks

    at_exit = []
    monkeypatch.setattr(ranks.atexit, "register", at_exit.append)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    with ranks.closing_group_at_exit():
        dist.init_process_group("gloo", store=dist.FileStore(str(tmp_path / "s"), 1), rank=0, world_size=1)
    with ranks.closing_group_at_exit():
        assert dist.is_initialized()
    (close,) = at_exit
    close()
    assert not dist.is_initialized()
    close()  # The user's program may have closed it already.
