"""The load-time comparison of the engine with the model's stock forward pass."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cached_property
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from dope_bench.engine import attention, onednn
from dope_bench.engine import forward as switching
from dope_bench.engine.cuda import attention as cuda
from dope_bench.engine.decoding import Scoring
from dope_bench.engine.forward import Runner, Step
from dope_bench.engine.patch import evaluating, implemented, is_quantised, is_rounded, probe_tokens
from dope_bench.engine.pool import Pool, Slots
from dope_bench.engine.requests import Span, build_tree
from dope_bench.engine.shape import refusing, unsupported
from dope_bench.engine.state import States
from dope_bench.errors import unknown
from dope_bench.methods.method import Method

log = logging.getLogger(__name__)

_LENGTH = 24
_EXACT, _ROUNDED = 1e-3, 0.1
"""The gaps that pass at once. Half precision alone moves a deep model's logits by several percent."""
_ONE_LAYER, _TIMES_NOISE, _UNSTEADY = 0.05, 3, 0.25

Swap = Callable[[int, Tensor], Tensor]
"""(layer, its output [..., N, D]) → what the next layer is given."""


def kernel_checks(device: torch.device, dtype: torch.dtype, width: int = 128) -> list[attention.Check]:
    """The checks that kernels get at first use on `device`, for heads of this width."""
    checks = [
        attention.kernel_check(kernel, device, dtype, width, biased)
        for biased in (False, True)
        for kernel in attention.fused_kernels(device, dtype, biased)
    ]
    if device.type == "cpu" and dtype == torch.bfloat16 and onednn.suits_this_cpu():
        checks.append(attention.onednn_check())
    if cuda.is_gpu(device):
        tilings = dict.fromkeys(cuda.tiling_for(device, dtype, 2, width, large) for large in (False, True))
        checks += [cuda.tiles_check(device, dtype, 2, 2, width, None, tiling) for tiling in tilings if tiling]
        checks += [cuda.cudnn_check(device, dtype, width)] if cuda.suits_cudnn(device, dtype, width) else []
        checks.append(cuda.encode_check(device, dtype, 2, width, width, False))
        checks += [cuda.norm_check(device, dtype, 4096), cuda.gate_check(device, dtype)]
    return checks


def overrules(load_check: object) -> bool:
    """Whether the argument `load_check` makes a miss only a warning."""
    if load_check not in (None, "strict", "warn"):
        raise unknown("load_check", load_check, ("strict", "warn"))
    return load_check == "warn"


def compare_with_stock(runner: Runner, overrule: bool = False) -> dict[str, Any]:
    """Refuse the model unless both give the same logits, or only warn if `overrule`. Returns the record.

    The engine takes the input in two chunks, which exposes any state that bypasses attention.
    It asks for only some of the logits.
    """
    model = runner.model
    with refusing(model.config, "it fails under the engine's attention"):
        probe = Probe(runner)
        gap, fault = probe.gap(), None
        verdict = "matches"
        if gap > probe.tolerance:
            verdict, fault = "rounding", probe.fault() if probe.rounded else ""
    difference = f"the engine's logits differ from its stock forward's by {gap:.1%}"
    if fault is not None:
        if not overrule:
            mend = "load_check=warn runs it all the same, on the record"
            raise unsupported(model.config, f"{difference}{fault} ({mend})")
        verdict = "overruled"
        log.warning("Going on under load_check=warn, though %s%s. Scores may be wrong.", difference, fault)
    elif verdict == "rounding":
        log.log(
            logging.WARNING if gap > _UNSTEADY else logging.INFO,
            "Each layer of this model checks out, but by rounding alone %s. dtype=float32 is steadier.",
            difference,
        )
    return {"gap": float(f"{gap:.3g}"), "verdict": verdict}


class Probe:
    """One short input, run through both the engine and the stock model."""

    def __init__(self, runner: Runner) -> None:
        self.runner, self.model = runner, runner.model
        stated = max(getattr(self.model.config.get_text_config(), "max_position_embeddings", 0) or _LENGTH, 4)
        self.length = min(_LENGTH, stated)
        self.ids, self.method = probe_tokens(self.model, self.length), Method.as_shipped(stated)
        self.rounded = is_rounded(runner.autocast or self.model.dtype) or is_quantised(self.model)
        self.tolerance = _ROUNDED if self.rounded else _EXACT

    def gap(self) -> float:
        """How far the engine's logits are from stock."""
        cut, found = self.length // 2 + 1, []
        _ = self._logits  # A fault of the model itself is named first.

        def run(states: States, first: Step, second: Step) -> None:
            self.runner.fill(first, states)
            found.append(
                self._finite(
                    self.runner.logits(second, states, list(range(1, self.length - cut))), self.method
                )
            )

        self._in_chunks([cut], run)
        return self.gap_of(found[0])

    def gap_of(self, logits: Tensor) -> float:
        """The distance of the last tokens' `logits` from the stock ones, as a share of their spread."""
        stock = self._logits[-len(logits) :]
        return float((logits - stock).norm() / (stock - stock.mean(-1, keepdim=True)).norm().clamp(min=1e-12))

    @cached_property
    def _logits(self) -> Tensor:
        return self._finite(self._stock())

    def _finite(self, logits: Tensor, method: Method | None = None) -> Tensor:
        self.runner.read(method, logits.new_empty(0), logits)
        return logits.float()

    def fault(self) -> str | None:
        """Where the gap arises, or None if rounding explains it.

        Rounding grows from layer to layer, so here every layer is given its stock input. Its noise is how far
        it moves when all positions rise by one, which under RoPE changes nothing but the rounding.
        """
        wanted: list[Tensor] = []

        def note(layer: int, output: Tensor) -> Tensor:
            wanted.append(output.clone())
            return output

        def gaps(run: Callable[[], object]) -> list[float]:
            outputs: list[list[Tensor]] = [[] for _ in wanted]

            def force(layer: int, output: Tensor) -> Tensor:
                start = sum(part.shape[-2] for part in outputs[layer])
                outputs[layer].append(output)
                return wanted[layer].narrow(-2, start, output.shape[-2]).clone()

            with self._swapping(force):
                run()
            return [_usual_gap(torch.cat(got, -2), stock) for got, stock in zip(outputs, wanted, strict=True)]

        def ours(states: States, *steps: Step) -> None:
            logits.extend(self._finite(self.runner.logits(step, states), self.method) for step in steps)

        with self._swapping(note):
            stock, logits = self._stock(), list[Tensor]()
        noise = gaps(lambda: self._stock(1))
        for layer, gap in enumerate(gaps(lambda: self._in_chunks(list(range(2, self.length, 2)), ours))):
            if gap > max(_ONE_LAYER, _TIMES_NOISE * noise[layer]):
                return f", and layer {layer} differs by more than rounding"
        return None if _usual_gap(torch.cat(logits), stock) <= _ONE_LAYER else ""

    def _stock(self, start: int = 0) -> Tensor:
        positions = torch.arange(start, start + self.length, device=self.ids.device).unsqueeze(0)
        # In older releases of transformers, the default attention drops a cap in silence.
        capped = any(layer.softcap for layer in self.runner.architecture.layers)
        with evaluating(self.model), implemented(self.model, "eager") if capped else nullcontext():
            return self.model(input_ids=self.ids, position_ids=positions, use_cache=False).logits[0]

    def _in_chunks(self, cuts: list[int], run: Callable[..., None]) -> None:
        (branch,), slots = build_tree([self.ids[0].tolist()]).branches, Slots(self.length)
        slots.arrange({branch: [(0, self.length)]})
        pool = Pool({layer.window: slots for layer in self.runner.architecture.layers})

        def compute(*_: Any) -> None:
            encoding, ends = self.runner.encoding(self.method), pairwise([0, *cuts, self.length])
            run(States(), *(Step(encoding, pool, [Span(branch, a, b)], branch.tokens[a:b]) for a, b in ends))

        request = Scoring(branch.tokens[[*range(self.length), 0]], 1)
        with self.runner.active():
            switching.serve(self.runner, compute, self.method, [request], lambda *_: None)

    @contextmanager
    def _swapping(self, swap: Swap) -> Iterator[None]:
        def hook(layer: int) -> Callable[..., Any]:
            return lambda _, __, out: (
                (swap(layer, out[0]), *out[1:]) if isinstance(out, tuple) else swap(layer, out)
            )

        with ExitStack() as stack:
            for layer, block in enumerate(self.runner.blocks):
                stack.enter_context(block.register_forward_hook(hook(layer)))
            yield


def _usual_gap(ours: Tensor, stock: Tensor) -> float:
    """The relative distance that 3 tokens in 4 stay within: rounding can send one to another expert."""
    gaps = (ours.float() - stock.float()).norm(dim=-1) / stock.float().norm(dim=-1).clamp(min=1e-12)
    return float(gaps.flatten().quantile(0.75))
