"""`DopeLM` with vLLM doing the forward passes, in a process of its own.

The tensors that a method changes go into one more file. Its name sorts last, so vLLM reads it last.

Tokenising, decoding settings, target lengths, calibration, the reply cache and the record stay as they are
under our engine. So the rows of the two backends answer the same tokens, and can share a table.
"""

import json
import logging
import os
import shutil
import signal
import subprocess
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor
from transformers.utils import cached_file

from dope_bench.engine.decoding import Scoring
from dope_bench.engine.device import UNKNOWN
from dope_bench.engine.engine import Engine
from dope_bench.engine.forward import Done
from dope_bench.engine.requests import Branch, Generation, TokenIds, build_tree
from dope_bench.engine.scheduler import Limits
from dope_bench.errors import DopeError
from dope_bench.export import checkpoint, rope
from dope_bench.export import checkpoint as weights
from dope_bench.export.rope import Inexact, inexact, require_static
from dope_bench.harness.generation import Stop, StopAfterThinking
from dope_bench.harness.lm import DopeLM
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings

log = logging.getLogger(__name__)


# Share requests among vLLM's replicas, so that no two prefill the same haystack.


def replicas_of(prompts: Sequence[TokenIds], budgets: Sequence[int], replicas: int) -> list[int]:
    """For each prompt, its replica. They get about equal numbers of tokens to prefill and to write.

    Prompts that share most of their tokens stay together, unless what they do not share is more than one
    replica's part. The many problems after one set of shots are thus spread out.
    """

    def tokens(branches: list[Branch]) -> int:
        return sum(branch.stop - branch.start + budgets[branch.index] for branch in branches)

    tree, families = build_tree(prompts), list[list[Branch]]()
    for branch in tree.branches:
        if 2 * branch.start <= branch.stop:
            families.append([])
        families[-1].append(branch)
    part, dealt, chosen = max(tokens(tree.branches), 1) / replicas, 0, [0] * len(prompts)
    for family in families:
        for hand in [[branch] for branch in family] if tokens(family[1:]) > part else [family]:
            size = tokens(hand)
            for branch in hand:
                chosen[branch.index] = min(int((dealt + size / 2) / part), replicas - 1)
            dealt += size
    return chosen


# A short-lived checkpoint for vLLM, which links to the source's weight files and copies none.


_INDEX, _SINGLE, _CHANGED = "model.safetensors.index.json", "model.safetensors", "weights-changed.safetensors"
_LOCATING = ("revision", "subfolder", "cache_dir")
_ALTERING = ("peft", "delta", "gguf_file", "variant", "key_mapping", "ignore_mismatched_sizes")


def stored_weights(model: Any, model_args: Mapping[str, Any]) -> dict[str, Path]:
    """The file of each stored tensor. Empty unless `model` is just what safetensors files hold."""
    if any(model_args.get(name) for name in _ALTERING) or model_args.get("use_safetensors") is False:
        return {}
    if model.config.architectures != [type(model).__name__]:  # As when only its text part was loaded.
        return {}
    where = {name: str(model_args[name]) for name in _LOCATING if model_args.get(name)}
    try:
        config = cached_file(model.name_or_path, "config.json", local_files_only=True, **where)
    except OSError:
        return {}
    folder = Path(str(config)).parent.absolute()
    if (folder / _SINGLE).is_file():
        with safe_open(folder / _SINGLE, "pt") as file:
            return dict.fromkeys(file.keys(), folder / _SINGLE)
    if (folder / _INDEX).is_file():
        files = json.loads((folder / _INDEX).read_bytes())["weight_map"]
        return {name: folder / file for name, file in files.items()}
    return {}


def link(folder: Path, stored: Mapping[str, Path], changed: Mapping[str, Tensor]) -> None:
    files = sorted(set(stored.values()))
    names = {file: f"model-{number:05}.safetensors" for number, file in enumerate(files, 1)}
    for file, name in names.items():
        (folder / name).symlink_to(file)
    if changed:
        tensors = {name: tensor.cpu().contiguous() for name, tensor in changed.items()}
        save_file(tensors, folder / _CHANGED, {"format": "pt"})
    weights = {name: names[file] for name, file in stored.items()} | dict.fromkeys(changed, _CHANGED)
    (folder / _INDEX).write_text(json.dumps({"metadata": {}, "weight_map": weights}), encoding="utf-8")


# One method's checkpoint, for as long as vLLM serves it.


def refusal(lm: DopeLM, settings: Settings, base: Method) -> str | None:
    """Why no checkpoint of `lm` holds `settings`, whose base method is `base`; None if one does."""
    try:
        require_static(settings)
        if lm.mixed_precision_dtype:
            raise inexact("mixed_precision_dtype", "a checkpoint has one dtype")
        weights.require_exportable(lm.model, lm.engine.architecture, settings)
        config = rope.scaled_config(weights.unwrap(lm.model).config, lm.engine.architecture, base)
        if rope.is_per_band(config) and any(layer.interleaved for layer in lm.engine.architecture.layers):
            raise inexact(base.scaling, "it needs longrope, which vLLM lacks for interleaved pairs")
    except Inexact as error:
        return error.cause
    return None


@contextmanager
def exported(
    folder: Path, lm: DopeLM, model_args: Mapping[str, Any], method: Method, length: int, overlays: bool
) -> Iterator[None]:
    """`folder` holds `method`, for sequences up to `length`, until the block ends. `lm` is not altered.

    `overlays`: whether the server lets a later weights file overrule an earlier one.
    """
    architecture, model = lm.engine.architecture, weights.unwrap(lm.model)
    config = rope.scaled_config(model.config, architecture, method, length)
    stored = stored_weights(model, model_args) if isinstance(lm.pretrained, str) else {}
    changed = weights.changed(model, architecture, method) if stored else {}
    try:
        if stored and (not changed or overlays and changed.keys() <= stored.keys()):
            with checkpoint.staged(folder) as staging:
                link(staging, stored, changed)
                checkpoint.write_without_weights(staging, model, config, lm.tokenizer)
        else:
            _write_whole(folder, lm, method, config)
        yield
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _write_whole(folder: Path, lm: DopeLM, method: Method, config: Any) -> None:
    checkpoint.require_space(folder, lm.model)
    model = weights.merged(lm.model, borrowed=True)
    with checkpoint.staged(folder) as staging:
        state = weights.denoised(model, lm.engine.architecture, method)
        checkpoint.write(staging, model, state, config, lm.tokenizer)


# A process with vLLM in it. Ending it is the one sure way to get its memory back.


Call = Callable[[str, Any], Any]
"""Calls a method of `vllm_worker.Worker` by name."""

_WORKER = Path(__file__).with_name("worker.py")
_GRACE_SECONDS = 20
_DEFAULT_ENVIRONMENT = {
    "VLLM_LOGGING_LEVEL": "WARNING",
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "DOPE_BENCH_NO_AUTOLOAD": "1",
}


@dataclass(frozen=True)
class Installation:
    python: str
    version: str
    ray: bool
    overlays: bool
    """Whether a later weights file overrules an earlier one."""


def find_vllm(python: str) -> Installation:
    try:
        with worker(python) as call:
            return Installation(python, **call("describe", None))
    except DopeError as error:
        raise DopeError(
            f"--backend vllm needs vLLM and lm-eval in {python}. Install them there, or name the Python of "
            f"an environment that has both with --model_args vllm_python=PATH. ({error})"
        ) from error


@contextmanager
def worker(python: str) -> Iterator[Call]:
    """The process and all that it starts are gone when the block ends. Its log goes to standard error."""
    try:
        process = subprocess.Popen(
            [python, "-P", str(_WORKER)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_DEFAULT_ENVIRONMENT | dict(os.environ),
            text=True,
            start_new_session=True,
        )
    except OSError as error:
        raise DopeError(f"could not start {python}: {error.strerror}") from error
    questions, answers = process.stdin, process.stdout
    assert questions and answers

    def call(name: str, argument: Any) -> Any:
        with suppress(BrokenPipeError):
            print(json.dumps([name, argument]), file=questions, flush=True)
        line = answers.readline()
        if not line.startswith("{"):
            raise DopeError("its process ended with no answer, perhaps for lack of memory")
        if "error" in (answer := json.loads(line)):
            raise DopeError(answer["error"])
        return answer["result"]

    try:
        yield call
        with suppress(BrokenPipeError, subprocess.TimeoutExpired):
            questions.close()
            process.wait(_GRACE_SECONDS)
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        with suppress(BrokenPipeError):
            questions.close()
        answers.close()


# The engine's requests in vLLM's terms, and its answers cut where the engine would have ended them.


Request = Generation | Scoring
Json = dict[str, Any]

_SHARED = ("repetition_penalty", "temperature", "top_k", "top_p", "min_p")
"""Generation arguments that vLLM reads as transformers does."""
_WARPERS = {"temperature", "top_k", "top_p", "min_p", "typical_p"}
_LACKING = ("no_repeat_ngram_size", "bad_words_ids", "suppress_tokens", "typical_p")


def request_length(request: Request) -> int:
    """vLLM always writes a token, even to score."""
    return len(request.tokens) + 1 if isinstance(request, Scoring) else len(request.prompt) + request.budget


def check(requests: Sequence[Request]) -> None:
    for request in requests:
        if isinstance(request, Generation) and (lacking := [n for n in _LACKING if n in _given(request)]):
            raise DopeError(
                f"vLLM has no {lacking[0]}, which --gen_kwargs, the task or the checkpoint sets. Switch it "
                "off with --gen_kwargs, or use --backend dope."
            )


def serve(
    ask: Callable[[list[Json]], list[Any]],
    requests: Sequence[Request],
    done: Callable[[int, Any], None],
    portion: int,
    replicas: int = 1,
) -> None:
    """Call `done(request number, result)` as `Engine.serve` does. Like prompts are sent side by side."""
    order = sorted(range(len(requests)), key=lambda index: _tokens(requests[index]).tobytes())
    for first in range(0, len(order), portion):
        replies: dict[int, list[int]] = {index: [] for index in order[first : first + portion]}
        while replies:  # A reply with thoughts takes a second leg for its answer.
            some = [requests[index] for index in replies]
            budgets = [request_length(request) - len(_tokens(request)) for request in some]
            hands = replicas_of([_tokens(request) for request in some], budgets, replicas)
            asked = zip(some, replies.values(), hands, strict=True)
            answers = ask([_asked(request, reply) | {"replica": hand} for request, reply, hand in asked])
            for index, answer in zip(list(replies), answers, strict=True):
                if isinstance(request := requests[index], Scoring):
                    del replies[index]
                    done(index, tuple(answer))
                elif _extend(request, replies[index], answer):
                    done(index, replies.pop(index))


def _tokens(request: Request) -> Any:
    return request.tokens if isinstance(request, Scoring) else request.prompt


def _given(request: Generation) -> Json:
    """The penalties and sampling arguments that are at work."""
    if (sampling := request.sampling) is None:
        return {}
    given = {f.name: value for f in fields(sampling) if (value := getattr(sampling, f.name)) != f.default}
    read = given if "seed" in given else given.keys() - _WARPERS
    return {name: given[name] for name in read if given[name] != []}


def _asked(request: Request, reply: list[int]) -> Json:
    if isinstance(request, Scoring):
        return {"tokens": request.tokens.tolist(), "scored": request.scored}
    given, room = _given(request), request.budget - len(reply)
    sampling = {
        "temperature": float("seed" in given),
        **{name: given[name] for name in _SHARED if name in given},
        "min_tokens": min(max(given.get("min_new_tokens", 0) - len(reply), 0), room),
        "max_tokens": room,
        "ignore_eos": True,  # The request names its own.
        "skip_special_tokens": False,
        "spaces_between_special_tokens": False,
    }
    if "seed" in given:
        sampling["seed"] = (given["seed"] + len(reply)) % 2**63
    return {"tokens": request.prompt.tolist() + reply, "sampling": sampling | _pauses(request, reply)}


def _pauses(request: Generation, reply: list[int]) -> Json:
    """Where vLLM should hand back. That only saves work: `_extend` decides where a reply ends."""
    stop = request.finished
    if isinstance(stop, StopAfterThinking):
        if stop.thought(reply) is None:
            room = stop.thinking.budget - len(reply)
            return {"stop": [stop.thinking.mark], "stop_token_ids": stop.stop.eos, "max_tokens": room}
        stop = stop.stop
    assert isinstance(stop, Stop)
    return {"stop": stop.stops, "stop_token_ids": stop.eos}


def _extend(request: Generation, reply: list[int], written: list[int]) -> bool:
    """Add what vLLM wrote, up to any text that is dictated in its place. Whether that ends the reply."""
    if not written:
        raise DopeError("vLLM gave up on a request. Run again to resume, or use --backend dope.")
    tokens, dictating = iter(written), False
    while True:
        dictated = request.dictate(reply) if request.dictate else None
        if dictated is not None:
            reply.append(dictated)
            dictating = True
        elif dictating or (token := next(tokens, None)) is None:
            return False
        else:
            reply.append(token)
        if len(reply) == request.budget or request.finished(reply):
            return True


# `DopeLM` with vLLM doing the forward passes.


_PORTION = 128
"""Requests sent at a time. An interrupted run loses at most one portion."""


class ServedLM(DopeLM):
    """`options` go to lm-eval's `vllm` model. `scratch` is a folder that this may empty."""

    engine_only = False
    """Set while many methods are tried briefly, for which vLLM's start-up would cost more than it saves."""

    def __init__(self, vllm: Installation, options: dict[str, Any], scratch: Path, **model_args: Any) -> None:
        self._vllm, self._options, self._scratch, self._model_args = vllm, options, scratch, model_args
        self._refusals: dict[tuple[Settings, int], str | None] = {}
        shutil.rmtree(scratch, ignore_errors=True)  # What a killed run left.
        super().__init__(**model_args)
        self.engine = _Routed(self.engine, self._is_served, self._on_vllm)  # type: ignore[assignment]

    def refusal(self, settings: Settings, target: int | None) -> str | None:
        """Why vLLM cannot serve `settings` at `target`, or else at some length past the training length."""
        key = settings, target or 2 * self._resolver.train_length(settings)
        if key not in self._refusals:
            # The length may be no request's, so no plug-in may see it. `refusal` turns those down unseen.
            base = Method(settings.scaling, self._resolver.train_length(settings), key[1])
            self._refusals[key] = refusal(self, settings, base)
        return self._refusals[key]

    def _reason(self, target: int) -> str | None:
        return "Tuning stays there." if self.engine_only else self.refusal(self.settings, target)

    def _is_served(self, method: Method) -> bool:
        return self._reason(method.target_length) is None

    def _processor(self, method: Method) -> str:
        """vLLM chooses its own devices."""
        return UNKNOWN if self._is_served(method) else super()._processor(method)

    def _cache_identity(self, method: Method) -> str:
        return super()._cache_identity(method) + " vllm" * self._is_served(method)

    def get_model_info(self) -> dict[str, Any]:
        """`config.dope` also says, for each task, which backend answered."""
        info, backends, notes = super().get_model_info(), {}, {}
        for task, targets in info["dope"]["targets"].items():
            refused = {target: reason for target in targets if (reason := self._reason(target))}
            backends[task] = "dope" if len(refused) == len(targets) else "vllm"
            notes[task] = "served by vLLM"
            if refused:
                part = f" at target lengths {list(refused)}" * (len(refused) < len(targets))
                notes[task] = f"run on the dope engine{part}, not on vLLM. {next(iter(refused.values()))}"
        info["dope"] |= {"backend": backends, "backend_note": notes}
        return info

    def _on_vllm(self, method: Method, requests: Sequence[Request], done: Done) -> None:
        check(requests)
        length = max(map(request_length, requests))
        if method.rescales and method.scaling == "yarn" and length - 1 > method.target_length:
            raise DopeError(
                f"A request reaches {length:,} tokens, and under yarn vLLM has no positions past the target "
                f"length of {method.target_length:,}. Give target_length={length}, or use --backend dope."
            )
        folder = self._scratch.absolute() / "checkpoint"
        log.info("Starting vLLM %s for %d requests under %s", self._vllm.version, len(requests), method.key())
        # With data parallelism lm-eval starts its replicas anew for every call.
        replicas = self._options.get("data_parallel_size", 1)
        portion = len(requests) if replicas > 1 else _PORTION
        try:
            with (
                exported(folder, self, self._model_args, method, length, self._vllm.overlays),
                _parked(self.model),
                worker(self._vllm.python) as call,
            ):

                def ask(name: str, argument: Any) -> Any:
                    try:
                        return call(name, argument)
                    except DopeError as error:
                        raise DopeError(
                            f"vLLM failed ({error}). Its log is above. Finished replies are kept: mend that "
                            "and run again, or use --backend dope."
                        ) from error

                ask("load", self._vllm_arguments(folder, length))
                serve(lambda asked: ask("serve", asked), requests, done, portion, replicas)
        finally:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _vllm_arguments(self, folder: Path, length: int) -> dict[str, Any]:
        rows = self.engine.limits.max_rows
        return {
            "pretrained": str(folder),
            "dtype": str(self.model.dtype).removeprefix("torch."),
            "max_model_len": length,
            "max_batch_size": rows if rows != Limits.max_rows else None,
            "trust_remote_code": bool(self._model_args.get("trust_remote_code")),
            "enable_prefix_caching": True,
            "load_format": "safetensors",
            "logprobs_mode": "raw_logprobs",
            "generation_config": "vllm",  # The checkpoint's defaults are in each request already.
        } | self._options


class _Routed:
    """Stands in for the engine. It hands some methods' requests to `other`, and all else to the engine."""

    def __init__(
        self,
        engine: Engine,
        takes: Callable[[Method], bool],
        other: Callable[[Method, Sequence[Request], Done], None],
    ) -> None:
        vars(self).update(_engine=engine, _takes=takes, _other=other)

    def __getattr__(self, name: str) -> Any:
        own = getattr(self._engine, name)
        if name not in ("serve", "generate", "score"):
            return own
        return lambda method, *rest: (self._other if self._takes(method) else own)(method, *rest)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._engine, name, value)


@contextmanager
def _parked(model: Any) -> Iterator[None]:
    """Our copy of the weights waits in main memory, and leaves the GPUs to vLLM."""
    homes = {parameter: parameter.device for parameter in model.parameters() if parameter.is_cuda}
    for parameter in homes:
        parameter.data = parameter.data.cpu()
    if homes:
        torch.cuda.empty_cache()
    yield
    for parameter, device in homes.items():
        parameter.data = parameter.data.to(device)
