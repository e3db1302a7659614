"""Where each row of one call to `generate` ends: at the target length, counted in its real tokens."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from transformers import StoppingCriteria

from dope_bench._engine.applied import inputs


class AtTarget(StoppingCriteria):
    """`generate` goes on feeding a row that has ended, and feeds drafts past the end, but keeps neither."""

    def __init__(self, target: int) -> None:
        self._target = target
        self.ends: Tensor | None = None
        """[B]: the column at which each row is full. None until `generate` has prepared its inputs."""

    def begin(self, prepared: Mapping[str, Any]) -> None:
        """`prepared` is what `generate` makes its logits processors from. Its configuration is a copy."""
        config, given = prepared["generation_config"], prepared["encoder_input_ids"]
        if config.assistant_early_exit is not None:
            raise inputs.refusal("skip layers, as assistant_early_exit does", "Leave it out.")
        if (mask := prepared["model_kwargs"].get("attention_mask")) is None:  # It drops a mask of ones.
            mask = torch.ones(1, getattr(config, "_mask_length", None) or given.shape[1], device=given.device)
        lengths = mask.count_nonzero(1)
        inputs.require_room(int(lengths.max()), self._target)
        ends = prepared["input_ids_seq_length"] + (self._target - lengths).clamp(min=1)
        if config._pad_token_tensor is None:  # With nothing to fill a row up, all must end together.
            ends = ends.min()[None]
        else:
            self.eos_token_id = None  # `generate` pads finished rows only if a criterion has this name.
        self.ends, config.max_length = ends, min(config.max_length, int(ends.max()))

    def __call__(self, input_ids: Any, scores: Any, **kwargs: Any) -> Any:
        assert self.ends is not None
        full = self.ends.to(input_ids.device) <= input_ids.shape[1]
        return full.repeat_interleave(len(input_ids) // len(full))  # Beam search asks of several candidates.
