"""Short passes that show what a model hands to its attention."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from dope_bench._engine.model.patch import attending, patched
from dope_bench._engine.precision import rounds_like

PROBE_LENGTH = 12


@dataclass(frozen=True)
class Call:
    layer: int
    q: Tensor
    k: Tensor
    v: Tensor
    options: dict[str, Any]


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


def probe_tokens(model: Any, length: int) -> Tensor:
    """[1, length] ordinary token ids, on the model's first device."""
    vocabulary = model.config.get_text_config().vocab_size
    ids = vocabulary // 8 + torch.arange(length) * 37 % (vocabulary // 2)
    return ids.unsqueeze(0).to(input_device(model))


def probe_positions(length: int) -> Tensor:
    """[PROBE_LENGTH] positions that stand for `length` tokens: the first few, then steps to the last."""
    start = torch.arange(PROBE_LENGTH // 2)
    return torch.cat((start, (start + 1) * length // len(start) - 1)).clamp(0, length - 1)


def watch(model: Any, positions: Tensor, silenced: nn.Module | None = None) -> list[Call]:
    """Each attention call of a pass. The outputs ignore Q and K, so two passes see the same inputs."""
    calls = []

    def record(layer: int, q: Tensor, k: Tensor, v: Tensor, options: dict[str, Any]) -> Tensor:
        calls.append(Call(layer, q, k, v, options))
        return v.repeat_interleave(q.shape[1] // v.shape[1], 1)

    ids = probe_tokens(model, len(positions))
    with patched(model, silenced, masks=True), attending(record):
        model(
            input_ids=ids,
            position_ids=positions.to(ids.device).unsqueeze(0),
            use_cache=False,
            logits_to_keep=[0],  # Given a count, a model may drop the other tokens before its last layers.
        )
    return calls


def distance(ours: Tensor, stock: Tensor) -> float:
    """The size of the difference, as a share of the size of `stock`."""
    return float((ours.float() - stock.float()).norm() / stock.float().norm().clamp(min=1e-12))


def is_quantised(model: Any) -> bool:
    """Some schemes round the activations too, more coarsely than half precision does."""
    wrapped = any(type(parameter.data) is not Tensor for parameter in model.parameters())
    return wrapped or getattr(model.config, "quantization_config", None) is not None


def is_rounded(dtype: torch.dtype) -> bool:
    """Whether matrix products keep fewer digits than float32 has: half precision, or TF32."""
    return rounds_like(dtype).itemsize < 4
