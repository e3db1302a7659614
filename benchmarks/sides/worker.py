"""One side of a comparison, loaded once: `worker.py KIND SETTINGS`, then a JSON job on each line of input.

It runs in vLLM's environment or on another checkout too, so it uses only what every release offers.
"""

import json
import os
import resource
import sys
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

Json = dict[str, Any]


def instances(job: Json) -> list[Any]:
    from lm_eval.api.instance import Instance

    doc = {"context_length": job["length"]}
    return [Instance("generate_until", doc, (text, dict(job["generation"])), 0) for text in job["prompts"]]


def vllm_side(settings: Json) -> Callable[[Json], Json]:
    import vllm

    llm = vllm.LLM(settings.pop("pretrained"), enable_prefix_caching=True, **settings)

    def run(job: Json) -> Json:
        if not job.get("go_on"):
            llm.reset_prefix_cache()
        stops, budget = job["generation"]["until"], job["generation"]["max_gen_toks"]
        least = budget if job.get("go_on") else 0
        sampling = vllm.SamplingParams(temperature=0, min_tokens=least, max_tokens=budget, stop=stops)
        outputs = llm.generate(job["prompts"], sampling, use_tqdm=False)
        return {"replies": [output.outputs[0].text for output in outputs], "version": vllm.__version__}

    return run


def hf_side(settings: Json) -> Callable[[Json], Json]:
    from lm_eval.models.huggingface import HFLM

    lm = HFLM(device="cpu", **settings)

    def run(job: Json) -> Json:
        lm.batch_size_per_gpu = job.get("batch_size", 1)
        return {"replies": lm.generate_until(instances(job), disable_tqdm=True)}

    return run


def dope_side(settings: Json) -> Callable[[Json], Json]:
    from dope_bench import DopeLM

    try:
        from counting import watched
    except ImportError:  # Another checkout's engine may lie elsewhere. It is then only timed.
        watched = None

    lm = DopeLM(device="cpu", **settings)
    lm.engine.quiet = True
    _ = lm.model_id  # It is worked out once, which is part of loading.

    def run(job: Json) -> Json:
        if "calibrate" in job:
            return calibrate(lm, job)
        if "task" in job:
            return evaluate(lm, job)
        with watched(job.get("weigh", False)) if watched else nullcontext({}) as seen:
            return {"replies": lm.generate_until(instances(job))} | seen

    return run


def evaluate(lm: Any, job: Json) -> Json:
    import lm_eval
    from lm_eval.tasks import TaskManager

    from dope_bench.files import tasks_dir

    options = {"tokenizer": lm.tokenizer, "haystacks": job["haystacks"]}
    tasks = TaskManager(include_path=str(tasks_dir()), include_defaults=False, metadata=options).load(
        [job["task"]]
    )
    return lm_eval.evaluate(lm, tasks, bootstrap_iters=0)["results"]


def calibrate(lm: Any, job: Json) -> Json:
    """Calibration for every criterion, or else the same pass with nothing observed."""
    from dope_bench.models.calibration import gram_matrices, spectra_of

    method, tokens = lm.resolve({"context_length": job["length"]}), lm.tok_encode(job["prompts"][0])
    if job["calibrate"]:
        spectra_of(gram_matrices(lm.engine, method, [tokens]))
    else:
        lm.engine.observe(method, tokens, lambda: lambda *_: None)
    return {}


def generate_side(settings: Json) -> Callable[[Json], Json]:
    """The model's own `generate`, under `dope_bench.apply` if there is a method."""
    from transformers import AutoModelForCausalLM, AutoTokenizer

    name = settings.pop("pretrained")
    tokenizer = AutoTokenizer.from_pretrained(name)
    model = AutoModelForCausalLM.from_pretrained(name, dtype=settings.pop("dtype"))
    if settings:
        import dope_bench

        dope_bench.apply(model, **settings)
    last: Json = {}

    def run(job: Json) -> Json:
        if not job.get("go_on"):
            last.clear()
            last["input_ids"] = tokenizer(job["prompts"][0], return_tensors="pt").input_ids
        before, count = peak_bytes(), job["generation"]["max_gen_toks"]
        output = model.generate(
            **last,
            attention_mask=last["input_ids"].new_ones(last["input_ids"].shape),
            min_new_tokens=count,
            max_new_tokens=count,
            do_sample=False,
            return_dict_in_generate=True,
        )
        last.update(
            {n: output[n] for n in ("cache", "past_key_values") if n in output}, input_ids=output.sequences
        )
        return {"tokens": output.sequences.shape[1], "peak_before": before, "peak_bytes": peak_bytes()}

    return run


def peak_bytes() -> int:
    """The most resident memory that this process has held."""
    if (status := Path("/proc/self/status")).exists():  # On Linux, ru_maxrss inherits the parent's peak.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    run = globals()[f"{sys.argv[1]}_side"](json.loads(sys.argv[2]))
    for line in sys.stdin:
        print(json.dumps(run(json.loads(line))), file=answers, flush=True)


if __name__ == "__main__":
    main()
