"""`--model dope` beside `--model hf` and vLLM: the same prompts, the default model, bfloat16."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

import torch

from benchmarks.common import default_lm, header, matmul_rate, requests_of, row, run, seconds
from dope_bench import DopeLM
from dope_bench.assets import default_model
from dope_bench.engine.tree import build_tree

WORK = (("micl_math_skip_8k", 24, 64), ("nih_original_4k", 20, 50))
"""Task, --limit and new tokens."""
VLLM_ENVIRONMENT = {
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_CPU_KVCACHE_SPACE": "3",
    # By default vLLM keeps a core for its scheduler. In one process it computes on as many as we do.
    "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
    "OMP_NUM_THREADS": str(torch.get_num_threads()),
}


def whole_command(model: str, task: str, limit: int, new_tokens: int, batch_size: int = 1) -> float:
    arguments = f"pretrained={default_model()},dtype=bfloat16" + (",method=rope" if model == "dope" else "")
    command = [sys.executable, "-m", "lm_eval", "--model", model, "--model_args", arguments, "--tasks", task]
    options = f"--device cpu --limit {limit} --batch_size {batch_size} --gen_kwargs max_gen_toks={new_tokens}"
    return seconds(run, command + options.split())


def against_hf(batch_sizes: list[int]) -> None:
    """hf gets the batch size that is fastest on the first few prompts."""
    header("work", f"hf on {max(batch_sizes)} prompts, by batch size", "hf", "dope", "ratio")
    for task, limit, new in WORK:
        trial = {size: whole_command("hf", task, max(batch_sizes), new, size) for size in batch_sizes}
        stock = whole_command("hf", task, limit, new, min(trial, key=trial.__getitem__))
        ours = whole_command("dope", task, limit, new)
        tried = ", ".join(f"{size}: {took:.0f} s" for size, took in trial.items())
        row(f"{task} --limit {limit}", tried, f"{stock:.0f} s", f"{ours:.0f} s", f"{stock / ours:.1f}×")


def against_vllm(python: str, repeats: int) -> None:
    """Both stay loaded and take turns. Each turn starts with an empty prefix cache."""
    lm = default_lm(method="rope")
    command = [python, str(Path(__file__).with_name("vllm_peer.py")), str(default_model())]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=os.environ | VLLM_ENVIRONMENT, text=True, **pipes) as vllm:

        def ask(prompts: list[str], stops: list[str], new_tokens: int) -> dict:
            print(json.dumps([prompts, stops, new_tokens]), file=vllm.stdin, flush=True)
            for line in vllm.stdout:
                if line.startswith("RESULT "):
                    return json.loads(line.removeprefix("RESULT "))
            sys.exit("vLLM stopped. Its log is above.")

        peer = ask(["Warm up. " * 100], [], 8)
        print(
            f"\nvLLM {peer['version']} on {peer['cores']:.1f} cores",
            flush=True,
        )
        header("work", "vLLM", "dope", "ratio of medians", "new tokens (vLLM, dope)", "share of matmul rate")
        for task, limit, new in WORK:
            requests = requests_of(task, limit, new)
            prompts, theirs, ours, rates = [request.args[0] for request in requests], [], [], []
            for _ in range(repeats):
                result = ask(prompts, requests[0].args[1]["until"], new)
                theirs.append(result["seconds"])
                rates.append(matmul_rate())
                start = time.perf_counter()
                replies = lm.generate_until(requests)
                ours.append(time.perf_counter() - start)
                rates.append(matmul_rate())
            written = [
                sum(len(lm.tok_encode(text)) for text in side) for side in (result["replies"], replies)
            ]
            reached = flops(lm, prompts, replies) / median(ours)
            row(
                f"{task} --limit {limit}",
                *(", ".join(f"{took:.1f}" for took in times) + " s" for times in (theirs, ours)),
                f"{median(theirs) / median(ours):.2f}×",
                f"{written[0]}, {written[1]}",
                f"{reached / max(rates):.0%} of {max(rates) / 1e9:.0f} GFLOP/s",
            )


def flops(lm: DopeLM, prompts: list[str], replies: list[str]) -> float:
    """The arithmetic that is left once shared prefixes are counted once."""
    tree = build_tree([lm.tok_encode(prompt + reply) for prompt, reply in zip(prompts, replies, strict=True)])
    return sum(lm.engine.architecture.shape.flops(branch.start, branch.stop) for branch in tree.walk())
