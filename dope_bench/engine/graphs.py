"""Small passes as CUDA graphs, since Python takes longer to launch their kernels than the GPU to run them."""

import logging
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from dope_bench.engine import cuda
from dope_bench.engine.device import reason_of
from dope_bench.engine.patch import distance, is_stock
from dope_bench.patching import override

log = logging.getLogger(__name__)

MOST_TOKENS = 1024
"""A larger pass keeps the device busy without a graph."""
_EAGER_PASSES = 2
"""A capture costs about as much as three passes, so a size must come up more often than this."""
_SIBLINGS = (("q_proj", "k_proj", "v_proj"), ("gate_proj", "up_proj"))
_TOLERANCE = 0.02
"""A replay runs the kernels of the pass that it is checked against. Only atomic sums may differ."""


@dataclass
class _Graph:
    replay: Callable[[], None]
    step: Any
    """The step that was captured. Later ones are copied over its inputs."""
    output: Tensor
    spans: Any = None
    """Those of the step that its inputs hold now."""

    def load(self, step: Any) -> bool:
        """Take all of a step but its tokens, unless its tables have outgrown their capacity."""
        if step.spans != self.spans:
            step.pad(len(self.step.tokens), self.step)
            held, new = self.step.inputs(self.step), step.inputs(self.step)
            if [tensor.shape for tensor in held] != [tensor.shape for tensor in new]:
                return False
            torch._foreach_copy_(held, new)
            self.spans = step.spans
        return True


def can_capture(model: nn.Module, device: torch.device) -> bool:
    """A graph stays on one device. It runs no Python, so it would skip hooks, accelerate's included."""
    hooked = (m._forward_hooks or m._forward_pre_hooks or "_hf_hook" in vars(m) for m in model.modules())
    alone = cuda.is_gpu(device) and all(weight.device == device for weight in model.parameters())
    return alone and not (nn.modules.module._global_forward_hooks or any(hooked))


class Graphs:
    """A graph for each size of `Step`, on one pool and under one method. With no `device` there are none.

    If a capture shows that the model allows none, the reason is added to `refusals`.
    """

    def __init__(self, device: torch.device | None, model: nn.Module, refusals: list[str]) -> None:
        self.device, self._model, self._refusals, self.replays = device, model, refusals, 0
        self._graphs: dict[int, _Graph] = {}
        self._passes: Counter[int] = Counter()
        self._memory: Any = None

    def has_one_for(self, step: Any) -> bool:
        return _size(step) in self._graphs

    def run(
        self, step: Any, forward: Callable[[Any], Tensor], setting: Callable[[], Any] = nullcontext
    ) -> Tensor:
        """`forward(step)`, which has a row for each token. The next pass may overwrite it.

        `setting` gives the context that `forward` needs, which a replay does without.
        """
        count, size = len(step.tokens), _size(step)
        self._passes[size] += 1
        eager = self.device is None or size > MOST_TOKENS or self._passes[size] <= _EAGER_PASSES
        if (graph := self._graphs.get(size)) and graph.load(step):
            graph.step.sent("tokens", self.device)[:count].copy_(torch.from_numpy(step.tokens[:count]), True)
            graph.replay()
            self.replays += 1
            if following := step.following():  # It is planned while the device works.
                graph.load(following)
            return graph.output[:count]
        if not (graph or eager):
            step.pad(size, None)
        with setting():
            return forward(step) if eager else self._capture(size, step, forward)[:count]

    def _capture(self, size: int, step: Any, forward: Callable[[Any], Tensor]) -> Tensor:
        """Run the pass, and keep a graph of it if that gives the same. Running a pass again is harmless."""
        wanted = forward(step)  # It compiles kernels, and sends the inputs.
        step.encoder.derived.clear()
        try:
            if not all(isinstance(plan, cuda.TritonAttention) for plan in step.plans.values()):
                raise RuntimeError("its attention is planned on the host")
            if not self._graphs:
                with _without_waits():
                    forward(step)
                step.encoder.derived.clear()
            replay, output = self._record(partial(forward, step))
            replay()
            if not distance(output, wanted) <= _TOLERANCE:
                raise RuntimeError("its replay differs from the pass that it captured")
            self._graphs[size] = _Graph(replay, step, output)
        except Exception as error:  # Model code may raise anything under a capture.
            self._refusals.append(reason_of(error))
            self.device, self._graphs = None, {}
            log.warning("Not using CUDA graphs, so decoding is slower: %s", self._refusals[-1])
        return wanted

    def _record(self, work: Callable[[], Tensor]) -> tuple[Callable[[], None], Tensor]:
        """As `torch.cuda.graph`, but with no garbage collection, which takes longer than the capture."""
        with torch.cuda.device(self.device):
            graph, self._memory = torch.cuda.CUDAGraph(), self._memory or torch.cuda.graph_pool_handle()
            torch.cuda.synchronize()
            with torch.cuda.stream(_side_stream(self.device, 0)), _side_by_side(self._model):
                graph.capture_begin(self._memory, capture_error_mode="thread_local")
                try:
                    return graph.replay, work()
                finally:
                    graph.capture_end()


def _size(step: Any) -> int:
    """The tokens that a step is padded to. Up to 128 cost little more than one."""
    count = len(step.tokens)
    return max(cuda.power_of_2(count), 8) if count <= 128 else -(-count // 128) * 128


@cache
def _side_stream(device: torch.device, number: int) -> Any:
    """The same few serve all captures, since cuBLAS keeps a workspace for each stream."""
    return torch.cuda.Stream(device)


@contextmanager
def _side_by_side(model: nn.Module) -> Iterator[None]:
    """Run projections of one input on parallel streams. Alone, a narrow one leaves the device half idle."""
    ready: dict[nn.Module, tuple[Tensor, Tensor]] = {}

    def project(layer: nn.Linear, others: list[nn.Linear], x: Tensor) -> Tensor:
        given, output = ready.pop(layer, (None, x))
        if given is x:
            return output
        main = torch.cuda.current_stream()
        streams = [_side_stream(x.device, 1 + n) for n in range(len(others))]
        for other, stream in zip(others, streams, strict=True):
            stream.wait_stream(main)
            with torch.cuda.stream(stream):
                ready[other] = x, linear(x, other.weight, other.bias)
        output = linear(x, layer.weight, layer.bias)
        for stream in streams:
            main.wait_stream(stream)
        return output

    with ExitStack() as stack:
        for module, names in product(model.modules(), _SIBLINGS):
            layers: list[Any] = [module._modules.get(name) for name in names]
            if all(type(layer) is nn.Linear and is_stock(layer) for layer in layers):
                for layer in layers:
                    others = layers[1:] if layer is layers[0] else []
                    stack.enter_context(override(layer, "forward", partial(project, layer, others)))
        yield


@contextmanager
def _without_waits() -> Iterator[None]:
    """Raise if the block waits for the device. In a capture that would leave CUDA in a state of error."""
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode(before)
    if any("called a synchronizing" in str(warning.message) for warning in caught):
        raise RuntimeError("the model waits for the device in the middle of a pass")
