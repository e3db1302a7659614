"""What a caller passes to a model's `forward`: which tokens are real, and what cannot be honoured."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dope_bench._engine.attention.pool import Indices
from dope_bench._errors import DopeError

_TEXT_INPUTS = (
    *("input_ids", "inputs_embeds", "attention_mask", "position_ids", "cache_position", "per_layer_inputs"),
    *("labels", "shift_labels", "num_items_in_batch", "logits_to_keep"),
)


def refusal(what: str, mend: str) -> DopeError:
    return DopeError(f"A model under dope_bench.apply cannot {what}. {mend}")


def require_text(arguments: Mapping[str, Any], config: Any) -> None:
    """Refuse all but causal attention over text. Images, say, get positions and masks of their own."""
    if arguments.get("output_attentions", getattr(config, "output_attentions", False)):
        raise refusal("give output_attentions, which it never writes out", "Use `dope-bench inspect`.")
    if arguments.get("is_causal") is False:
        raise refusal("take is_causal=False", "Leave it out.")
    for name, value in arguments.items():
        if name.endswith("token_type_ids"):
            given = isinstance(value, Tensor) and bool(value.any())
        else:
            given = isinstance(value, Tensor) or (isinstance(value, Mapping | list) and bool(value))
        if given and name not in _TEXT_INPUTS:
            raise refusal(f"take {name}", "Give it text alone, one sequence to a row.")


def require_room(length: int, target: int) -> None:
    if length > target:
        raise DopeError(
            f"A sequence of {length:,} tokens is over the target_length of {target:,} that the method was "
            "set for. Shorten it, or apply or export the method with a greater target_length."
        )


def new_tokens(arguments: Mapping[str, Any]) -> Tensor:
    """[B, n] on the CPU: the ids, or −1 for embeddings."""
    if (embeddings := arguments.get("inputs_embeds")) is not None:
        return torch.full(embeddings.shape[:2], -1)
    if (ids := arguments.get("input_ids")) is None or ids.dim() != 2 or not ids.numel():
        raise refusal("run without input_ids of the shape [rows, tokens]", "Give those, or inputs_embeds.")
    return ids.to("cpu", torch.int64, copy=True)


def real_tokens(mask: Any, past: Tensor, count: int) -> Tensor:
    """[B, past + count] booleans on the CPU, from `attention_mask` and the cache's own such record.

    The mask may hide the end of a cached row, such as the padding that `generate` fed it once it had ended.
    """
    rows, columns = past.shape
    if mask is None:
        return torch.cat((past, past.new_ones(rows, count)), 1)
    if not isinstance(mask, Tensor) or mask.shape != (rows, columns + count):
        given = f"of the shape {list(mask.shape)}" if isinstance(mask, Tensor) else "for each kind of layer"
        raise refusal(
            f"take an attention_mask {given}",
            f"Give one of {[rows, columns + count]}, with 0 for padding, for the cached and the new tokens.",
        )
    real = mask.bool().to("cpu", copy=True)
    if not np.array_equal((kept := real[:, :columns]).numpy(), past.numpy()) and not torch.equal(
        kept, past & (past.cumsum(1) <= kept.sum(1, keepdim=True))
    ):
        raise refusal(
            "take an attention_mask that differs from the one that filled its cache", "Start a new cache."
        )
    return real


def lengths_of(real: Tensor) -> Indices:
    """[B]. This runs for each token of a reply, and numpy counts a long row far faster than torch."""
    return np.array([np.count_nonzero(row) for row in real.numpy()])


def positions_of(real: Tensor, count: int, given: Tensor | None) -> Tensor:
    """[B, count]: each new token's position, from its row's first real token. `given` must agree."""
    new = real.numpy()[:, -count:]
    positions = np.maximum(lengths_of(real[:, :-count])[:, None] + new.cumsum(1) - 1, 0)
    if given is not None and (given.shape[-1] != count or ((given.cpu().numpy() != positions) & new).any()):
        raise refusal(
            "take position_ids that do not count each row's real tokens from 0",
            "Leave them out, give one sequence to a row, and for `generate` pad on the left.",
        )
    return torch.from_numpy(positions)


def require_unbroken(real: Tensor) -> None:
    """For a model with a state, which padding between two tokens would run through."""
    starts = real[:, 0].long() + (real[:, 1:] & ~real[:, :-1]).sum(1)
    if (starts > 1).any():
        raise refusal(
            "skip padding in the middle of a row, if its layers keep a state",
            "Pad on the left only, with a new cache.",
        )
