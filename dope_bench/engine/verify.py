"""The engine's checks of itself: against the model's stock forward pass at load, and of each kernel."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from dope_bench.engine import attention, cpu, cuda
from dope_bench.engine.architecture import is_quantised, probe_tokens
from dope_bench.engine.device import Check, is_rounded
from dope_bench.engine.forward import Runner, Step
from dope_bench.engine.patch import evaluating, implemented
from dope_bench.engine.pool import Pool, SlotAllocator
from dope_bench.engine.requests import Span, build_tree
from dope_bench.engine.shape import refusing, unsupported
from dope_bench.errors import unknown
from dope_bench.methods.method import Method

log = logging.getLogger(__name__)

_LENGTH = 24
_EXACT, _ROUNDED = 1e-3, 0.1
"""The gaps that pass at once. Half precision alone moves a deep model's logits by several percent."""
_ONE_LAYER, _TIMES_NOISE, _UNSTEADY = 0.05, 3, 0.25


def kernel_checks(device: torch.device, dtype: torch.dtype, width: int = 128) -> list[Check]:
    """The checks that kernels get at first use on `device`, for heads of this width."""
    checks = [
        attention.kernel_check(device, dtype, width, biased, kernel)
        for biased in (False, True)
        for kernel in attention.fused_kernels(device, dtype, biased)
    ]
    if device.type == "cpu" and dtype == torch.bfloat16 and cpu.gains_from_attention():
        checks.append(attention.onednn_check(device))
    if cuda.is_gpu(device):
        tilings = dict.fromkeys(cuda.tiling_for(device, dtype, 2, width, large) for large in (False, True))
        checks += [
            cuda.triton_check(device, dtype, 2, 2, width, None, tiling) for tiling in tilings if tiling
        ]
        if cuda.suits_cudnn(device, dtype, width):
            checks.append(cuda.cudnn_check(device, dtype, width))
        checks.append(cuda.encode_check(device, dtype, 2, width, width, False))
        checks += [cuda.norm_check(device, dtype, 4096), cuda.gate_check(device, dtype)]
    return checks


def warns_only(load_check: object) -> bool:
    """Whether the argument `load_check` makes a miss only a warning."""
    if load_check not in (None, "strict", "warn"):
        raise unknown("load_check", load_check, ("strict", "warn"))
    return load_check == "warn"


def compare_with_stock(runner: Runner, warn_only: bool = False) -> dict[str, Any]:
    """Refuse the model unless both give the same logits, or only warn if `warn_only`. Returns the record."""
    with refusing(runner.model.config, "it fails under the engine's attention"):
        probe = Probe(runner)
        gap, fault, verdict = probe.gap(), None, "matches"
        if gap > probe.tolerance:
            verdict, fault = "rounding", probe.fault() if probe.rounded else ""
    difference = f"the engine's logits differ from its stock forward's by {gap:.1%}"
    if fault is not None:
        verdict = "overruled"
        refuse_or_warn(runner.model.config, difference + fault, warn_only)
    elif verdict == "rounding":
        log.log(
            logging.WARNING if gap > _UNSTEADY else logging.INFO,
            "Each layer of this model checks out, but by rounding alone %s. dtype=float32 is steadier.",
            difference,
        )
    return {"gap": float(f"{gap:.3g}"), "verdict": verdict}


def refuse_or_warn(config: Any, difference: str, warn_only: bool) -> None:
    if not warn_only:
        raise unsupported(config, f"{difference} (load_check=warn runs it all the same)")
    log.warning("Going on under load_check=warn, though %s. Scores and replies may be wrong.", difference)


class Probe:
    """One short input, run through both the engine and the stock model."""

    def __init__(self, runner: Runner) -> None:
        self.runner, self.model = runner, runner.model
        stated = max(getattr(self.model.config.get_text_config(), "max_position_embeddings", 0) or _LENGTH, 4)
        self.length = min(_LENGTH, stated)
        self.ids, self.method = probe_tokens(self.model, self.length), Method.pretrained(stated)
        self.rounded = is_rounded(runner.autocast or self.model.dtype) or is_quantised(self.model)
        self.tolerance = _ROUNDED if self.rounded else _EXACT

    def gap(self) -> float:
        """How far the engine's logits are from stock. Two chunks expose a state that bypasses attention."""
        _ = self._wanted  # A fault of the model itself is named first.
        with self.runner.active():
            first, second = self._steps([self.length // 2 + 1])
            self.runner.forward(first, [])
            logits = self.runner.forward(second, list(range(1, len(second.tokens))))
            return self.gap_of(self._finite(logits, self.method))

    def gap_of(self, logits: Tensor) -> float:
        """The distance of the last tokens' `logits` from the stock ones, as a share of their spread."""
        stock = self._wanted[-len(logits) :]
        return float((logits - stock).norm() / (stock - stock.mean(-1, keepdim=True)).norm().clamp(min=1e-12))

    def fault(self) -> str | None:
        """Where the gap arises, or None if rounding explains it.

        Rounding grows from layer to layer, so here every layer is given its stock input. Its noise is how far
        it moves when all positions rise by one, which under RoPE changes nothing but the rounding.
        """
        with self._layer_outputs() as wanted:
            stock = self._stock()
        with self._layer_outputs(wanted) as shifted:
            self._stock(1)
        with self._layer_outputs(wanted) as ours, self.runner.active():
            steps = self._steps(list(range(2, self.length, 2)))
            logits = [self._finite(self.runner.forward(step), self.method) for step in steps]
        for layer, ([output], [noisy], parts) in enumerate(zip(wanted, shifted, ours, strict=True)):
            allowed = max(_ONE_LAYER, _TIMES_NOISE * _usual_gap(noisy, output))
            if _usual_gap(torch.cat(parts, -2), output) > allowed:
                return f", and layer {layer} differs by more than rounding"
        return None if _usual_gap(torch.cat(logits), stock) <= _ONE_LAYER else ""

    @cached_property
    def _wanted(self) -> Tensor:
        return self._finite(self._stock())

    def _finite(self, logits: Tensor, method: Method | None = None) -> Tensor:
        self.runner.read(method, logits.new_empty(0), logits)
        return logits.float()

    def _stock(self, start: int = 0) -> Tensor:
        positions = torch.arange(start, start + self.length, device=self.ids.device).unsqueeze(0)
        # In older releases of transformers, the default attention drops a cap in silence.
        capped = any(layer.softcap for layer in self.runner.architecture.layers)
        with evaluating(self.model), implemented(self.model, "eager") if capped else nullcontext():
            return self.model(input_ids=self.ids, position_ids=positions, use_cache=False).logits[0]

    def _steps(self, cuts: list[int]) -> list[Step]:
        """The input in chunks, on a new pool."""
        (branch,), slots = build_tree([self.ids[0].tolist()]).branches, SlotAllocator(self.length)
        slots.allocate({branch: [(0, self.length)]})
        pool = Pool({layer.window: slots for layer in self.runner.architecture.layers})
        encoding = self.runner.encoding(self.method, self.length > (self.runner.architecture.switch or 0))
        chunks = pairwise([0, *cuts, self.length])
        return [Step(encoding, pool, [Span(branch, a, b)], branch.tokens[a:b]) for a, b in chunks]

    @contextmanager
    def _layer_outputs(self, forced: list[list[Tensor]] | None = None) -> Iterator[list[list[Tensor]]]:
        """Record each layer's output [..., N, D], pass by pass. The next layer gets `forced`, if given."""
        outputs: list[list[Tensor]] = [[] for _ in self.runner.blocks]

        def hook(layer: int, module: Any, arguments: Any, result: Any) -> Any:
            output, *rest = result if isinstance(result, tuple) else (result,)
            start = sum(part.shape[-2] for part in outputs[layer])
            outputs[layer].append(output.clone())
            if forced:
                output = forced[layer][0].narrow(-2, start, output.shape[-2]).clone()
            return (output, *rest) if isinstance(result, tuple) else output

        with ExitStack() as stack:
            for layer, block in enumerate(self.runner.blocks):
                stack.enter_context(block.register_forward_hook(partial(hook, layer)))
            yield outputs


def _usual_gap(ours: Tensor, stock: Tensor) -> float:
    """The relative distance that 3 tokens in 4 stay within: rounding can send one to another expert."""
    gaps = (ours.float() - stock.float()).norm(dim=-1) / stock.float().norm(dim=-1).clamp(min=1e-12)
    return float(gaps.flatten().quantile(0.75))
