"""Put our attention function into a stock model, for the length of a `with` block."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface

from dope_bench.patching import override

_NAME, _WITH_MASKS = "dope_bench", "dope_bench_with_masks"
_IDENTITY = "_dope_bench_identity"

Forward = Callable[..., Any]
Attention = Callable[[int, Tensor, Tensor, Tensor, dict[str, Any]], Tensor]
"""(layer, queries [N, H, d], keys [N, G, d], values [N, G, d], options) → [N, H, d].

The N tokens are those of the batch, row after row. The options are those that the model passes, with its
`mask` and its attention `module`.
"""

_current: ContextVar[Attention] = ContextVar("attention")


def _dispatch(
    module: Any, query: Tensor, key: Tensor, value: Tensor, attention_mask: Tensor | None, **options: Any
) -> tuple[Tensor, None]:
    q, k, v = (x.transpose(1, 2).flatten(0, 1) for x in (query, key, value))
    options |= {"mask": attention_mask, "module": module}
    with torch.autocast(q.device.type, enabled=False):
        return _current.get()(module.layer_idx, q, k, v, options).unflatten(0, (query.shape[0], -1)), None


def _window_as_mask(*, local_size: int | None = None, **options: Any) -> Tensor:
    """In place of a mask, a tensor filled with the window that the mask would have (0 for none)."""
    size = (1, 1, options["q_length"], options["kv_length"])
    return torch.full(size, local_size or 0, device=options.get("device"))


@contextmanager
def setting(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def attending(attention: Attention) -> AbstractContextManager[None]:
    """Inside `routed`, send every layer's attention to `attention`."""
    return setting(_current, attention)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Switch dropout and gradients off, and put each module's mode back afterwards."""
    training = [module for module in model.modules() if module.training]
    try:
        for module in training:
            module.training = False
        with torch.inference_mode():
            yield
    finally:
        for module in training:
            module.training = True


@contextmanager
def patched(model: Any, rotary: nn.Module | None, masks: bool = False) -> Iterator[None]:
    """`routed`, with dropout and gradients off."""
    with evaluating(model), routed(model, rotary, masks):
        yield


@contextmanager
def routed(model: Any, rotary: nn.Module | None, masks: bool = False) -> Iterator[None]:
    """Route attention through `attending`, and stop `rotary` (if given) from rotating.

    The model makes no masks. With `masks`, each layer is told the window of the one that it would have.
    """
    name = _WITH_MASKS if masks else _NAME
    AttentionInterface.register(name, _dispatch)
    AttentionMaskInterface.register(_WITH_MASKS, _window_as_mask)
    with ExitStack() as stack:
        stack.enter_context(implemented(model, name))
        if rotary is not None:
            stack.enter_context(override(rotary, "forward", _without_rotation(rotary.forward)))
        yield


def is_routed(model: Any) -> bool:
    return model.config.get_text_config()._attn_implementation in (_NAME, _WITH_MASKS)


def implemented(model: Any, name: str) -> AbstractContextManager[None]:
    """Have the text model use the attention function that transformers knows by `name`."""
    return override(model.config.get_text_config(), "_attn_implementation_internal", name)


def is_stock(module: nn.Module) -> bool:
    """Whether it runs its class's own `forward`, with no hook that could first rewrite its weights."""
    return "forward" not in vars(module) and not module._forward_pre_hooks


def is_identity(sin: object) -> bool:
    """Whether this is the very tensor of zeros that a rotary module gave under `routed`."""
    return getattr(sin, _IDENTITY, False)


def _without_rotation(forward: Forward) -> Forward:
    """A rotary module's `forward` that gives cos = 1 and sin = 0."""
    forms: dict[str, tuple[torch.Size, torch.dtype, torch.device]] = {}

    def identity(x: Tensor, position_ids: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        # The module runs once for each size, as it may wait for the device. At position 0, so that a
        # `dynamic` one does not rescale its buffers.
        if (key := repr((x.dtype, x.device, position_ids.shape, args, kwargs))) not in forms:
            cos, _ = forward(x, torch.zeros_like(position_ids), *args, **kwargs)
            forms[key] = cos.shape, cos.dtype, cos.device
        shape, dtype, device = forms[key]
        setattr(sin := torch.zeros(shape, dtype=dtype, device=device), _IDENTITY, True)
        return torch.ones_like(sin), sin

    return identity


def input_device(model: Any) -> torch.device:
    """Where token ids go. An offloaded embedding moves them by itself."""
    device = model.get_input_embeddings().weight.device
    return torch.device("cpu") if device.type == "meta" else device


def unwrap(model: Any) -> Any:
    """The transformers model inside a PEFT wrapper."""
    return model.get_base_model() if hasattr(model, "get_base_model") else model


def decoder_of(model: Any) -> nn.Module:
    """The text model. A few families give the name `decoder` to their output layer."""
    decoder = model.get_decoder()
    return model.base_model if isinstance(decoder, nn.Linear) else decoder


def distance(ours: Tensor, stock: Tensor) -> float:
    """The size of the difference, as a share of the size of `stock`."""
    return float((ours.float() - stock.float()).norm() / stock.float().norm().clamp(min=1e-12))
