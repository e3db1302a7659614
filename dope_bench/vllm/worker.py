"""The process that runs vLLM.

vLLM pins its own torch and transformers, so this may run in another environment and imports nothing from
dope-bench. Each line of input is one JSON call, `[name, argument]`, answered by `{"result"}` or `{"error"}`.
"""

import asyncio
import json
import os
import signal
import sys
import threading
import time
import traceback
from importlib.metadata import distributions
from typing import Any
from uuid import uuid4

_REDONE = 64
"""The tokens that vLLM computes again after a hit in its prefix cache: half of a CPU's block."""
_ONE_TOKEN = {"temperature": 0, "max_tokens": 1, "detokenize": False}


class Worker:
    async def describe(self, _: None) -> list[str | None]:
        """The versions of vLLM and of the dope-bench beside it."""
        import vllm

        return [vllm.__version__, next((own.version for own in distributions(name="dope-bench")), None)]

    async def load(self, arguments: dict[str, Any]) -> None:
        import vllm

        self._engine = vllm.AsyncLLMEngine.from_engine_args(vllm.AsyncEngineArgs(**arguments))

    async def serve(self, requests: list[dict[str, Any]]) -> list[Any]:
        """For a request with `sampling`, its new tokens. For one with `scored`, [log-likelihood, greedy]."""
        each = [asyncio.gather(*(self._output(*p, own["replica"]) for p in _parts(own))) for own in requests]
        return list(map(_result, requests, await asyncio.gather(*each)))

    async def stop(self, _: None) -> None:
        self._engine.shutdown()

    async def _output(self, tokens: list[int], options: dict[str, Any], replica: int) -> Any:
        from vllm.sampling_params import RequestOutputKind, SamplingParams

        prompt = {"type": "token", "prompt_token_ids": tokens}
        sampling = SamplingParams(**options, output_kind=RequestOutputKind.FINAL_ONLY)
        outputs = self._engine.generate(prompt, sampling, uuid4().hex, data_parallel_rank=replica)
        return [output async for output in outputs][-1]


def _parts(request: dict[str, Any]) -> list[tuple[list[int], dict[str, Any]]]:
    """The prompts and sampling arguments that vLLM gets for one request.

    `prompt_logprobs` bypasses the prefix cache. So a short answer to a long prompt is scored a token at a
    time, by forcing that token and reading the probability that it had.
    """
    tokens = request["tokens"]
    if "sampling" in request:
        return [(tokens, request["sampling"])]
    if not _is_stepped(request):
        return [(tokens, _ONE_TOKEN | {"prompt_logprobs": 1})]
    places = range(len(tokens) - request["scored"], len(tokens))
    return [(tokens[:at], _ONE_TOKEN | {"logprobs": 1, "allowed_token_ids": [tokens[at]]}) for at in places]


def _is_stepped(request: dict[str, Any]) -> bool:
    return bool(0 < request["scored"] * _REDONE < len(request["tokens"]))


def _result(request: dict[str, Any], outputs: list[Any]) -> Any:
    if "sampling" in request:
        return list(outputs[0].outputs[0].token_ids)
    first = len(request["tokens"]) - request["scored"]
    if _is_stepped(request):
        steps = [output.outputs[0].logprobs[0] for output in outputs]
    else:
        steps = outputs[0].prompt_logprobs[first:]
    chosen = [step[token].logprob for step, token in zip(steps, request["tokens"][first:], strict=True)]
    best = [max(entry.logprob for entry in step.values()) for step in steps]
    return [sum(chosen), chosen == best]


def _die_with_parent() -> None:
    """Even if the parent is killed outright, nothing here may keep a GPU."""
    parent = os.getppid()
    while os.getppid() == parent:
        time.sleep(1)
    os.killpg(os.getpid(), signal.SIGKILL)


async def main() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # vLLM logs to standard output.
    threading.Thread(target=_die_with_parent, daemon=True).start()
    worker = Worker()
    for line in sys.stdin:
        name, argument = json.loads(line)
        try:
            answer = {"result": await getattr(worker, name)(argument)}
        except Exception as error:
            if name != "describe":
                traceback.print_exc()
            answer = {"error": f"{type(error).__name__}: {error}"}
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    asyncio.run(main())
