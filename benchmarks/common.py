"""What the sections share: the prompts, and tables that are written out as they grow."""

import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from lm_eval.tasks import TaskManager

from dope_bench.assets import DEFAULT_MODEL
from dope_bench.files import tasks_dir


@dataclass(frozen=True)
class Work:
    task: str
    limit: int
    new_tokens: int
    hf_batch_size: int = 1
    """Batches help `hf` only where decoding outweighs prefill."""
    model: str = DEFAULT_MODEL

    def __str__(self) -> str:
        return f"{self.task} --limit {self.limit}, {self.new_tokens} new tokens"


WORK = {
    "manyshot": Work("micl_math_skip_8k", 24, 64),
    "needles": Work("nih_original_4k", 20, 50),
    "packed": Work("nih_packed_4k", 30, 50),
    "copying": Work("micl_math_needle_4k", 16, 256, 4),
    "math": Work("micl_math_zeroshot", 16, 512, 16, "HuggingFaceTB/SmolLM2-360M-Instruct"),
}


class Bench:
    """One invocation: its arguments, and its results file."""

    def __init__(self, args: Any) -> None:
        self.args = args
        args.output.mkdir(parents=True, exist_ok=True)
        self.results: Path = args.output / "results.md"

    @property
    def model(self) -> str:
        return self.args.model or DEFAULT_MODEL

    def model_for(self, work: Work) -> str:
        return self.model if self.args.model else work.model

    def job(self, work: Work) -> dict[str, Any]:
        """The replies that `work` asks for, as a side takes them."""
        if self.args.smoke:
            work = Work("nih_packed_2k", min(work.limit, 3), 4)
        return job_of(self.model_for(work), work)

    def say(self, text: str = "") -> None:
        print(text, flush=True)
        with self.results.open("a", encoding="utf-8") as file:
            print(text, file=file)

    def header(self, *names: str) -> None:
        self.say()
        self.row(*names)
        self.row(*["---"] * len(names))

    def row(self, *cells: object) -> None:
        self.say("| " + " | ".join(map(str, cells)) + " |")


@cache
def job_of(model: str, work: Work) -> dict[str, Any]:
    manager = TaskManager(
        include_path=str(tasks_dir()), include_defaults=False, metadata={"tokenizer": model}
    )
    task = manager.load([work.task])["tasks"][work.task]
    task.build_all_requests(limit=work.limit)
    requests = [request for request in task.instances if request.request_type == "generate_until"]
    return {
        "prompts": [request.args[0] for request in requests],
        "length": requests[0].doc["context_length"],
        "generation": {"until": requests[0].args[1]["until"], "max_gen_toks": work.new_tokens},
    }


def run(command: list[str]) -> str:
    """A command's output. Its log is shown only if it fails."""
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{done.stderr[-4000:]}")
    return done.stdout
