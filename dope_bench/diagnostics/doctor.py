"""`dope-bench doctor`: each kernel and method on this device, set against the portable path."""

import copy
import logging
import platform
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib.metadata import version
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil
import torch
from torch import Tensor, nn
from transformers import LlamaConfig, LlamaForCausalLM

from dope_bench.engine import attention as kernels
from dope_bench.engine import cpu as linears
from dope_bench.engine import onednn
from dope_bench.engine.cuda import attention as fused
from dope_bench.engine.cuda import attention as launch
from dope_bench.engine.cuda import attention as tiles
from dope_bench.engine.decoding import Scoring
from dope_bench.engine.device import GIB, processor_of, rounds_like
from dope_bench.engine.engine import Engine
from dope_bench.engine.requests import Generation, Sampling
from dope_bench.engine.sampling import Sampler
from dope_bench.engine.scheduler import Limits
from dope_bench.errors import DopeError
from dope_bench.harness.loading import choose_device
from dope_bench.methods.method import Method
from dope_bench.methods.settings import METHODS, Settings
from dope_bench.models.calibration import gram_matrices
from dope_bench.patching import override
from dope_bench.version import __version__

# The checks of `dope-bench doctor`. Each sets a device's result against the portable path's.


CPU = torch.device("cpu")
_LIMITS = {torch.float32: 1e-3, torch.float16: 1e-2, torch.bfloat16: 5e-2}
_VOCABULARY, _TRAINED, _TARGET, _NEW = 256, 256, 768, 12
_HEADS = ((0, 1), (1, 2))
_VARIANTS: tuple[dict[str, Any], ...] = (
    {"method": "rerope", "leak": 4},
    {"method": "yarn", "logit_scale": "logn"},
)


@dataclass(frozen=True)
class Outcome:
    error: float
    seconds: float
    portable: float
    """The portable path's seconds."""


@dataclass(frozen=True)
class Trial:
    name: str
    dtype: torch.dtype
    run: Callable[[], Outcome]
    is_used: Callable[[], bool] = lambda: True
    """False for a kernel that the engine's own check has turned down."""

    @property
    def limit(self) -> float:
        return _LIMITS[rounds_like(self.dtype)]


Result = tuple[list[Tensor], float]
"""Tensors on the CPU, and the seconds that they took."""


def _timed(work: Callable[[], Sequence[Tensor]], warm: bool = False) -> Result:
    """Copying a result waits for the device."""
    for _ in range(1 + warm):
        start = time.perf_counter()
        tensors = [tensor.cpu() for tensor in work()]
    return tensors, time.perf_counter() - start


def _outcome(got: Result, wanted: Result) -> Outcome:
    """The largest error of any tensor, as a share of its size. NaN stays NaN, and so fails."""
    pairs = zip(got[0], wanted[0], strict=True)
    errors = [(a.double() - b.double()).norm() / b.double().norm().clamp(min=1e-30) for a, b in pairs]
    return Outcome(float(torch.stack(errors).max()), got[1], wanted[1])


def kernel_trials(device: torch.device, dtype: torch.dtype) -> Iterator[Trial]:
    for width in (64, 128):
        for mask in ("no mask", "causal", "biased"):
            for kernel in kernels.fused_kernels(device, dtype, mask == "biased") or [kernels.blockwise]:
                run = partial(_attention, kernel, device, dtype, width, mask)
                used = partial(_is_chosen, kernel, device, dtype, width, mask == "biased")
                yield Trial(f"{kernel.__name__}, d = {width}, {mask}", dtype, run, used)
    if device == CPU and dtype == torch.bfloat16 and onednn.suits_this_cpu():
        used = partial(onednn.suits, *kernels.sample_tensors(CPU, dtype, (1, 512, 1, 2), (1, 512, 2)))
        yield Trial(
            "oneDNN, d = 64, causal", dtype, partial(_attention, _onednn, CPU, dtype, 64, "causal"), used
        )
    if launch.is_gpu(device):
        yield from _gpu_trials(device, dtype)
    yield Trial("linear layer", dtype, partial(_linear, device, dtype))


def _gpu_trials(device: torch.device, dtype: torch.dtype) -> Iterator[Trial]:
    checks: dict[str, tuple[Any, ...]] = {"norm": (fused.norm_check, 4096), "gate": (fused.gate_check,)}
    for width in (64, 128):
        checks[f"rotation, d = {width}"] = fused.encode_check, 2, width, width, False
        for tiling in filter(
            None, (tiles.tiling_for(device, dtype, 2, width, large) for large in (False, True))
        ):
            name = f"Triton attention, d = {width}, tiles of {tiling.rows}"
            checks[name] = tiles.tiles_check, 2, 2, width, None, tiling
        if tiles.suits_cudnn(device, dtype, width):
            checks[f"cuDNN attention, d = {width}"] = tiles.cudnn_check, width

    def run(make: Callable[..., kernels.Check], *sizes: Any) -> Outcome:
        check = make(device, dtype, *sizes)
        return _outcome(_timed(check.fast, True), _timed(check.portable, True))

    for name, (make, *sizes) in checks.items():
        yield Trial(
            name, dtype, partial(run, make, *sizes), partial(launch.passes, make, device, dtype, *sizes)
        )


def _is_chosen(kernel: kernels.Kernel, *where: Any) -> bool:
    return kernels.choose_kernel(*where) is kernel


def _onednn(q: Tensor, k: Tensor, v: Tensor, causal: bool, bias: Tensor | None) -> kernels.Partial:
    if (result := onednn.attend(q[0, :, :, None], k[0], v[0], causal)) is None:
        raise RuntimeError("it declined ordinary logits")
    return result[0][None, :, :, 0], result[1][None, :, :, 0]


def _attention(
    kernel: kernels.Kernel, device: torch.device, dtype: torch.dtype, width: int, mask: str
) -> Outcome:
    length = 515 if device == CPU else 2051  # Odd, as the engine's lengths are.
    q, k, v = kernels.sample_tensors(CPU, dtype, *[(1, 4, length, width)] * 3)
    hidden = torch.arange(length)[:, None] > 3 * torch.arange(length)
    inputs = [q, k, v, kernels.as_bias(~hidden, dtype)[None, None]]

    def timed(kernel: kernels.Kernel, device: torch.device, dtype: torch.dtype) -> Result:
        q, k, v, bias = (tensor.to(device, dtype) for tensor in inputs)
        return _timed(lambda: kernel(q, k, v, mask == "causal", bias if mask == "biased" else None), True)

    return _outcome(timed(kernel, device, dtype), timed(kernels.blockwise, CPU, torch.float32))


def _linear(device: torch.device, dtype: torch.dtype) -> Outcome:
    x, weight = kernels.sample_tensors(CPU, dtype, (257, 512), (1024, 512))
    layer = nn.Linear(512, 1024, bias=False, device="meta")
    layer.weight, there = nn.Parameter(weight.to(device), requires_grad=False), x.to(device)
    with linears.tuned(layer, weight.nbytes):
        got = _timed(lambda: [layer(there)], True)
    return _outcome(got, _timed(lambda: [x.float() @ weight.float().T], True))


def method_trials(device: torch.device, dtypes: Sequence[torch.dtype]) -> Iterator[Trial]:
    """Every method, calibration and sampling, on a tiny random Llama."""
    model = _tiny_model()
    jobs: dict[str, Callable[[Engine], list[Tensor]]] = {
        _named(own): partial(_logits, _method(own)) for own in (*({"method": m} for m in METHODS), *_VARIANTS)
    }
    jobs["calibration"] = _grams
    if launch.is_gpu(device):
        jobs["CUDA graphs"] = _replayed

    @cache
    def engine(device: torch.device, dtype: torch.dtype) -> Engine:
        made = Engine(copy.deepcopy(model).to(device, dtype), Limits(prefill_chunk=320))
        made.quiet = True
        return made

    @cache
    def portable(name: str) -> Result:
        with patch.object(kernels, "choose_kernel", lambda *_: kernels.blockwise):
            return _timed(partial(jobs[name], engine(CPU, torch.float32)))

    def run(name: str, dtype: torch.dtype) -> Outcome:
        return _outcome(_timed(partial(jobs[name], engine(device, dtype))), portable(name))

    for dtype in dtypes:
        yield from (Trial(name, dtype, partial(run, name, dtype)) for name in jobs)
    yield Trial("penalties and sampling", torch.float32, partial(_sampling, device))


def _named(settings: dict[str, Any]) -> str:
    return ", ".join(value if name == "method" else f"{name}={value}" for name, value in settings.items())


def _tiny_model() -> Any:
    """Its weights are exact in every dtype, and large enough for positions to matter."""
    config = LlamaConfig(
        hidden_size=64,
        intermediate_size=64,
        num_attention_heads=4,
        num_key_value_heads=2,
        head_dim=64,
        num_hidden_layers=2,
        vocab_size=_VOCABULARY,
        max_position_embeddings=_TRAINED,
        initializer_range=0.15,
    )
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        model = LlamaForCausalLM(config).eval()
    for parameter in model.parameters():
        parameter.data = parameter.data.bfloat16().half().float()
    return model


def _method(arguments: dict[str, Any]) -> Method:
    settings = Settings.parse(arguments)
    base = Method.base(settings, _TRAINED, _TARGET)
    return base.denoising(settings, _HEADS) if settings.is_dope else base


@cache
def _prompts() -> list[Any]:
    """A trunk with one long branch and three short ones."""
    trunk, other = np.random.default_rng(0).integers(_VOCABULARY, size=(2, 500), dtype=np.int32)
    forks = ((500, 0), (150, 300), (480, 9), (480, 30), (499, 3))
    return [np.concatenate((trunk[:fork], other[own : 2 * own])) for fork, own in forks]


def _logits(method: Method, engine: Engine) -> list[Tensor]:
    """Each row's logits while it is made to copy from its prompt, so that drafts hold; and likelihoods."""
    prompts = _prompts()
    steps: list[dict[int, Tensor]] = [{} for _ in prompts]

    def copying(row: int, logits: Tensor, reply: list[int]) -> int:
        copied = prompts[row][10 * row :][:_NEW].tolist()
        if reply == copied[: len(reply)]:
            steps[row][len(reply)] = logits.clone()
        return int(copied[len(reply)])

    requests: list[Generation | Scoring] = [Scoring(prompt, 20) for prompt in prompts]
    requests += [Generation(p, _NEW, lambda _: False, partial(copying, row)) for row, p in enumerate(prompts)]
    results: dict[int, Any] = {}
    engine.serve(method, requests, results.__setitem__)
    scores = torch.tensor([results[row][0] for row in range(len(prompts))])
    return [scores, *(torch.stack([own[step] for step in range(_NEW)]) for own in steps)]


class NotUsed(Exception):  # noqa: N818 (the engine has given way, which is no fault)
    pass


def _replayed(engine: Engine) -> list[Tensor]:
    """With no drafts, so that passes of one size follow each other."""
    method = _method({"method": "dope_gaussian", "base": "dca"})
    graphs = engine.runner.graphs(method)
    with (
        override(engine, "limits", replace(engine.limits, draft_tokens=0)),
        override(engine.runner, "graphs", lambda _: graphs),
    ):
        logits = _logits(method, engine)
    if engine.architecture.layers[0].device != CPU and not graphs.replays:
        raise NotUsed("; ".join(engine.runner.graph_refusals) or "no pass was captured")
    return logits


def _grams(engine: Engine) -> list[Tensor]:
    return list(gram_matrices(engine, _method({"method": "dynamic_ntk"}), [_prompts()[0].tolist()]).values())


def _sampling(device: torch.device) -> Outcome:
    return _outcome(*(_timed(partial(_sampled, own), True) for own in (device, CPU)))


def _sampled(device: torch.device) -> list[Tensor]:
    """The probabilities after every penalty and warper, and the tokens drawn."""
    specs = [
        Sampling(repetition_penalty=1.3, no_repeat_ngram_size=2, suppress_tokens=[3]),
        Sampling(seed=1, temperature=0.7, top_k=20, top_p=0.9),
        Sampling(seed=2, min_p=0.1, typical_p=0.9),
    ]
    requests = [Generation(p, _NEW, bool, sampling=spec) for p, spec in zip(_prompts(), specs, strict=False)]
    [logits] = kernels.sample_tensors(device, torch.float32, (3, 3, _VOCABULARY))
    step = (4 * logits, range(3), [[7], [8], [9]], torch.tensor([[1, 2]] * 3))
    return [Sampler(requests, device).scores(*step).softmax(-1), Sampler(requests, device)(*step)]


# `dope-bench doctor`: the report, in Markdown, with nothing in it that names a person or a machine.


Say = Callable[[str], None]

DTYPES = ("float32", "bfloat16", "float16")
_PATH = re.compile(r"(?:[A-Za-z]:|~)?[/\\](?:[^/\\\n:\"']+[/\\])+")


def examine(device_name: str | None, dtypes: Sequence[str] | None, say: Say) -> int:
    """Say each line of the report as soon as it is known. Returns the number of faults."""
    device = torch.device(choose_device(device_name))
    try:
        device = torch.zeros(1, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise DopeError(f"torch cannot use the device {device}: {_brief(error)}") from error
    for line in ("## dope-bench doctor", "", *_machine(device)):
        say(line)
    types = [getattr(torch, name) for name in dict.fromkeys(dtypes or DTYPES)]
    with _engine_quiet():
        kernels = _table("kernel", (t for dtype in types for t in kernel_trials(device, dtype)), say)
        methods = _table("method", method_trials(device, types), say)
    say("")
    say(
        "Errors are relative to the portable path. For a method, that is plain float32 operations on the CPU."
    )
    if torch.float32 in types and (like := rounds_like(torch.float32)) != torch.float32:
        say(f"torch is set to round float32 products, as TF32 does, so float32 has the limits of {like}.")
    if kernels + methods:
        say(f"**{kernels + methods} checks failed.** Do not trust scores in those dtypes on this device.")
    else:
        say(f"Every check passed on {device}.")
    return kernels + methods


def _table(title: str, trials: Iterable[Trial], say: Say) -> int:
    say(f"\n| {title} | dtype | result | error | limit | ms | portable, ms |\n|---|---|---|--:|--:|--:|--:|")
    faults = 0
    for trial in trials:
        try:
            outcome = trial.run()
            passed, cells = outcome.error <= trial.limit, _figures(outcome, trial.limit)
            reason, used = "its result differs", True
        except NotUsed as refusal:
            passed, cells, reason, used = False, " | | |", _brief(refusal), False
        except Exception as error:  # Whatever goes wrong is what the report is for.
            passed, cells, reason = False, " | | |", f"{type(error).__name__}: {_brief(error)}"
            used = True
        fault = not passed and used and trial.is_used()
        result = "ok" if passed else f"{'**FAILED**' if fault else 'not used'}: {reason}"
        say(f"| {trial.name} | {str(trial.dtype).removeprefix('torch.')} | {result} | {cells} |")
        faults += fault
    return faults


def _figures(outcome: Outcome, limit: float) -> str:
    return f"{outcome.error:.0e} | {limit:.0e} | {outcome.seconds * 1e3:.1f} | {outcome.portable * 1e3:.1f}"


def _brief(error: Exception) -> str:
    """The first line, with each path cut to its last part."""
    return _PATH.sub("", str(error).strip().partition("\n")[0]).replace("|", "/")[:200]


def _machine(device: torch.device) -> Iterator[str]:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "transformers", "lm-eval"))
    yield f"- dope-bench {__version__}, {libraries}; Python {platform.python_version()}"
    yield (
        f"- {platform.system()} on {processor_of(torch.device('cpu'))}, "
        f"{torch.get_num_threads()} threads, {psutil.virtual_memory().total / GIB:.0f} GiB"
    )
    if device.type != "cuda":
        yield f"- device: {device}"
        return
    gpu = torch.cuda.get_device_properties(device)
    runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    yield (
        f"- device: {device} of {torch.cuda.device_count()}, {gpu.name}, {gpu.total_memory / GIB:.0f} GiB, "
        f"capability {gpu.major}.{gpu.minor}, {runtime}"
    )


@contextmanager
def _engine_quiet() -> Iterator[None]:
    """Its log would break up the tables, which say the same."""
    log = logging.getLogger("dope_bench.engine")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
