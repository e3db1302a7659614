"""Put our attention function into a stock model for the length of a `with` block."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface

_NAME, _WITH_MASKS = "dope_bench", "dope_bench_with_masks"
_SILENT = "_dope_bench_silent"

Attention = Callable[[int, Tensor, Tensor, Tensor, dict[str, Any]], Tensor]
"""(layer, queries [N, H, d], keys [N, G, d], values [N, G, d], options) → [N, H, d].

The N tokens are those of the batch, row after row. The options are those that the model passes, with its
`mask` and its attention `module`.
"""

_current: ContextVar[Attention] = ContextVar("attention")


def _dispatch(
    module: Any,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    **options: Any,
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
def attending(attention: Attention) -> Iterator[None]:
    """Inside `patched`, send every layer's attention to `attention`."""
    token = _current.set(attention)
    try:
        yield
    finally:
        _current.reset(token)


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
            stack.enter_context(shadowed(rotary, "forward", _without_rotation(rotary.forward)))
        yield


def is_routed(model: Any) -> bool:
    return model.config.get_text_config()._attn_implementation in (_NAME, _WITH_MASKS)


def implemented(model: Any, name: str) -> AbstractContextManager[None]:
    """Have the text model use the attention function that transformers knows by `name`."""
    return shadowed(model.config.get_text_config(), "_attn_implementation_internal", name)


@contextmanager
def shadowed(owner: object, name: str, value: object) -> Iterator[None]:
    """Set an instance attribute, then restore or remove it."""
    attributes = vars(owner)
    before = {name: attributes[name]} if name in attributes else {}
    attributes[name] = value
    try:
        yield
    finally:
        attributes.update(before)
        if not before:
            del attributes[name]


def is_stock(module: nn.Module) -> bool:
    """Whether it runs its class's own `forward`, with no hook that could first rewrite its weights."""
    return "forward" not in vars(module) and not module._forward_pre_hooks


def is_silent(sin: object) -> bool:
    """Whether this is the very tensor of zeros that a silenced rotary module gave."""
    return getattr(sin, _SILENT, False)


def _without_rotation(forward: Callable[..., tuple[Tensor, Tensor]]) -> Callable[..., tuple[Tensor, Tensor]]:
    forms: dict[str, tuple[torch.Size, torch.dtype, torch.device]] = {}

    def identity(x: Tensor, position_ids: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        # The module runs once for each size, as it may wait for the device. At position 0, so that a
        # `dynamic` one does not rescale its buffers.
        if (key := repr((x.dtype, x.device, position_ids.shape, args, kwargs))) not in forms:
            cos, _ = forward(x, torch.zeros_like(position_ids), *args, **kwargs)
            forms[key] = cos.shape, cos.dtype, cos.device
        shape, dtype, device = forms[key]
        setattr(sin := torch.zeros(shape, dtype=dtype, device=device), _SILENT, True)
        return torch.ones_like(sin), sin

    return identity
