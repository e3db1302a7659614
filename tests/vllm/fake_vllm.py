"""vLLM's interface on stock transformers, in this process. It reads a checkpoint as vLLM does."""

import asyncio
import json
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import torch
import transformers
from safetensors.torch import load_file

from dope_bench import __version__
from dope_bench.vllm import backend, worker


def stand_in(monkeypatch, start):
    """A module `vllm`, whose engine is `start(its arguments)`."""
    sampling = SimpleNamespace(SamplingParams=dict, RequestOutputKind=SimpleNamespace(FINAL_ONLY=2))
    module = SimpleNamespace(AsyncEngineArgs=dict, AsyncLLMEngine=SimpleNamespace(from_engine_args=start))
    monkeypatch.setitem(sys.modules, "vllm", module)
    monkeypatch.setitem(sys.modules, "vllm.sampling_params", sampling)


class FakeVllm:
    """`starts` has each start's arguments and the checkpoint's own weight files, which are not links."""

    def __init__(self, monkeypatch):
        self.starts, self.asked, self.fail_after, self.plugin = [], [], None, __version__
        stand_in(monkeypatch, self._load)
        monkeypatch.setattr(backend, "worker", self._worker)

    @contextmanager
    def _worker(self, *_):
        own = worker.Worker()

        def call(name, argument):
            if name == "describe":
                return "0.0", self.plugin
            if name == "serve" and self.fail_after is not None and len(self.asked) >= self.fail_after:
                raise KeyboardInterrupt
            return json.loads(json.dumps(asyncio.run(getattr(own, name)(argument))))

        yield call

    def _load(self, arguments):
        pretrained = arguments["model"]
        files = sorted(Path(pretrained).glob("*.safetensors"))
        self.starts.append(arguments | {"written": [file.name for file in files if not file.is_symlink()]})
        index = {
            "metadata": {},
            "weight_map": {name: file.name for file in files for name in load_file(file)},
        }
        Path(pretrained, "model.safetensors.index.json").write_text(json.dumps(index))  # vLLM needs none.
        saved = json.loads(Path(pretrained, "config.json").read_text())
        assert arguments["max_model_len"] <= saved["max_position_embeddings"]
        self.starts[-1]["with_code"] = "auto_map" in saved
        # `test_served.py` has the plug-in. Here the export's own code does its work.
        trust = {"trust_remote_code": arguments["trust_remote_code"]}
        self.model = transformers.AutoModelForCausalLM.from_pretrained(pretrained, **trust)
        self.tokenizer = transformers.AutoTokenizer.from_pretrained(pretrained, **trust)
        return self

    def shutdown(self):
        del self.model

    async def generate(self, prompt, options, name, data_parallel_rank):
        self.asked.append(options)
        yield self._output(prompt["prompt_token_ids"], options)

    @torch.inference_mode()
    def _output(self, prompt, options):
        assert len(prompt) + options["max_tokens"] <= self.starts[-1]["max_model_len"]
        if "stop" in options:
            return SimpleNamespace(outputs=[SimpleNamespace(token_ids=self._reply(prompt, options))])
        steps = self.model(torch.tensor([prompt])).logits[0].log_softmax(-1)
        if forced := options.get("allowed_token_ids"):
            return SimpleNamespace(outputs=[SimpleNamespace(logprobs=[_top_and(forced[0], steps[-1])])])
        return SimpleNamespace(prompt_logprobs=[None, *map(_top_and, prompt[1:], steps)])

    def _reply(self, prompt, options):
        written = self.model.generate(
            torch.tensor([prompt]),
            max_new_tokens=options["max_tokens"],
            repetition_penalty=float(options.get("repetition_penalty", 1)),
            eos_token_id=options["stop_token_ids"],
            do_sample=False,
        )[0, len(prompt) :].tolist()
        texts = (self.tokenizer.decode(written[:end]) for end in range(1, len(written) + 1))
        ends = (end for end, text in enumerate(texts, 1) if any(stop in text for stop in options["stop"]))
        return written[: next(ends, None)]


def _top_and(token, step):
    return {kept: SimpleNamespace(logprob=float(step[kept])) for kept in (token, int(step.argmax()))}
