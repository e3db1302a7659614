"""What a run costs, from a model's configuration alone."""

from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Shape:
    heads: int
    key_heads: int
    width: int
    """d, the width of a head."""
    windows: tuple[int | None, ...]
    """Each layer's sliding window, or None for full attention."""
    hidden: int
    intermediate: int
    vocabulary: int
    dtype_bytes: int

    @classmethod
    def from_config(cls, config: Any, dtype_bytes: int) -> Self:
        config = config.get_text_config() if hasattr(config, "get_text_config") else config
        heads, window = config.num_attention_heads, getattr(config, "sliding_window", None)
        kinds = getattr(config, "layer_types", None) or ["sliding_attention"] * config.num_hidden_layers
        return cls(
            heads=heads,
            key_heads=getattr(config, "num_key_value_heads", None) or heads,
            width=getattr(config, "head_dim", None) or config.hidden_size // heads,
            windows=tuple(window if kind == "sliding_attention" else None for kind in kinds),
            hidden=config.hidden_size,
            intermediate=getattr(config, "intermediate_size", None) or 4 * config.hidden_size,
            vocabulary=config.vocab_size,
            dtype_bytes=dtype_bytes,
        )

    @property
    def layers(self) -> int:
        return len(self.windows)

    @property
    def layer_parameters(self) -> int:
        """The weights of one layer, taking its MLP to be gated."""
        return self.hidden * (2 * (self.heads + self.key_heads) * self.width + 3 * self.intermediate)

    @property
    def weight_bytes(self) -> int:
        """The weights that one decoding step reads."""
        return (self.layers * self.layer_parameters + self.hidden * self.vocabulary) * self.dtype_bytes

    def cache_bytes(self, tokens: int) -> int:
        """The keys and values kept for one sequence."""
        kept = sum(min(tokens, window or tokens) for window in self.windows)
        return 2 * self.key_heads * self.width * self.dtype_bytes * kept

    def flops(self, start: int, stop: int) -> float:
        """The arithmetic of prefilling positions [start, stop), counting a multiply-add as two."""
        pairs = sum(_pairs(stop, window) - _pairs(start, window) for window in self.windows)
        return (
            2.0 * self.layers * self.layer_parameters * (stop - start) + 4.0 * self.heads * self.width * pairs
        )


def _pairs(length: int, window: int | None) -> int:
    """How many (query, key) pairs a causal layer has in `length` tokens."""
    ramp = min(length, window or length)
    return ramp * (ramp + 1) // 2 + (length - ramp) * ramp
