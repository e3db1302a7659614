"""What a model's configuration alone shows: its sizes, its memory, and what the engine cannot run."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from dope_bench.engine.device import reason_of
from dope_bench.errors import DopeError

# transformers' names for kinds of layer. A hybrid layer both attends and keeps a state.
ATTENDING = ("full_attention", "sliding_attention", "attention", "hybrid", "hybrid_sliding")
STATEFUL = ("linear_attention", "conv", "mamba", "hybrid", "hybrid_sliding")
TOKENWISE = ("mlp", "moe")


class Heads(NamedTuple):
    """One layer's attention. All are 0 if it has none."""

    heads: int
    key_heads: int
    width: int
    rotating: int
    """How many of a head's coordinates rotate. Until the model is loaded, all are taken to."""


@dataclass(frozen=True)
class Shape:
    heads: int
    key_heads: int
    width: int
    """d, the width of a head. Where layers differ, these three are the largest."""
    windows: tuple[int | None, ...]
    """Each layer's sliding window, or None."""
    hidden: int
    intermediate: int
    vocabulary: int
    dtype_bytes: int
    by_layer: tuple[Heads, ...] = ()
    """May be left empty if the layers are alike, and rotate whole heads."""
    state_bytes: int = 0
    """What the layers with a state keep for one sequence. It is measured as the model loads."""

    @classmethod
    def from_config(cls, config: Any, dtype_bytes: int) -> Self:
        config = config.get_text_config() if hasattr(config, "get_text_config") else config
        layers = list(zip(layer_configs(config), layer_kinds(config), strict=True))
        heads = [_heads(own, kind) if kind in ATTENDING else Heads(0, 0, 0, 0) for own, kind in layers]
        stated = [getattr(own, "sliding_window", None) if "sliding" in kind else None for own, kind in layers]
        return cls.of(config, heads, [real_window(window, config) for window in stated], dtype_bytes)

    @classmethod
    def of(cls, config: Any, layers: list[Heads], windows: list[int | None], dtype_bytes: int) -> Self:
        heads, key_heads, width, _ = map(max, zip(*layers, strict=True))
        first = layer_configs(config)[0]
        inner = getattr(first, "intermediate_size", None) or 4 * first.hidden_size
        return cls(
            heads=heads,
            key_heads=key_heads,
            width=width,
            windows=tuple(windows),
            hidden=first.hidden_size,
            intermediate=inner if isinstance(inner, int) else max(inner),
            vocabulary=config.vocab_size,
            dtype_bytes=dtype_bytes,
            by_layer=tuple(layers),
        )

    @property
    def layers(self) -> int:
        return len(self.windows)

    def layer(self, index: int) -> Heads:
        return self.by_layer[index] if self.by_layer else Heads(self.heads, self.key_heads, *[self.width] * 2)

    @property
    def rotating_heads(self) -> list[tuple[int, int]]:
        """The (layer, head) that a method can act on, in order."""
        layers = map(self.layer, range(self.layers))
        return [(n, head) for n, layer in enumerate(layers) if layer.rotating for head in range(layer.heads)]

    @property
    def layer_parameters(self) -> int:
        """The weights of one layer, taking it to attend and its MLP to be gated."""
        return self.hidden * (2 * (self.heads + self.key_heads) * self.width + 3 * self.intermediate)

    @property
    def weight_bytes(self) -> int:
        """The weights that one decoding step reads."""
        return (self.layers * self.layer_parameters + self.hidden * self.vocabulary) * self.dtype_bytes

    def cache_bytes(self, tokens: int) -> int:
        """The keys, values and state kept for one sequence."""
        kept = sum(
            self.layer(n).key_heads * self.layer(n).width * min(tokens, window or tokens)
            for n, window in enumerate(self.windows)
        )
        return 2 * self.dtype_bytes * kept + self.state_bytes

    def flops(self, start: int, stop: int) -> float:
        """The arithmetic of prefilling positions [start, stop), counting a multiply-add as two."""
        attention = sum(
            self.layer(n).heads * self.layer(n).width * (_pairs(stop, window) - _pairs(start, window))
            for n, window in enumerate(self.windows)
        )
        return 2.0 * self.layers * self.layer_parameters * (stop - start) + 4.0 * attention


def layer_configs(config: Any) -> list[Any]:
    """A text configuration as each layer sees it. Where layers differ, the whole has no `head_dim`."""
    if getattr(config, "is_heterogeneous", False):
        return list(config.per_layer_config)
    return [config] * config.num_hidden_layers


def layer_kinds(config: Any) -> list[str]:
    """Each layer's type. A model that names none has its sliding window, if any, in every layer."""
    kinds = getattr(config, "layer_types", None) or ["sliding_attention"] * config.num_hidden_layers
    return list(kinds[: config.num_hidden_layers])


def real_window(window: int | None, config: Any) -> int | None:
    """The sliding window, or None if it spans all the stated positions and so hid no key in training."""
    stated = getattr(config, "max_position_embeddings", None)
    return window if window and not (stated and window >= stated) else None


def _heads(config: Any, kind: str) -> Heads:
    def stated(name: str, in_full_layers: str) -> int | None:
        """A field of the configuration. Some families give full-attention layers a separate one."""
        own = getattr(config, in_full_layers, None) if kind == "full_attention" else None
        return own or getattr(config, name, None)

    heads = config.num_attention_heads
    width = stated("head_dim", "global_head_dim") or config.hidden_size // heads
    return Heads(heads, stated("num_key_value_heads", "num_global_key_value_heads") or heads, width, width)


def _pairs(length: int, window: int | None) -> int:
    """How many (query, key) pairs a causal layer has in `length` tokens."""
    ramp = min(length, window or length)
    return ramp * (ramp + 1) // 2 + (length - ramp) * ramp


def unsupported(config: Any, reason: str) -> DopeError:
    return DopeError(
        f"dope-bench cannot run the {config.model_type!r} architecture: {reason}. "
        "docs/models.md lists those that it can. The tasks run on any model with --model hf."
    )


@contextmanager
def refusing(config: Any, reason: str) -> Iterator[None]:
    """Model code may raise anything under a probe. Whatever it is, say it in one line."""
    try:
        yield
    except DopeError:
        raise
    except Exception as error:
        raise unsupported(config, f"{reason} ({type(error).__name__}: {reason_of(error)[:160]})") from error


def require_rope(config: Any) -> None:
    """Refuse a model with no rotary embedding, or with a kind of attention that the engine lacks."""
    if config.is_encoder_decoder:
        raise unsupported(config, "it is an encoder-decoder model")
    with refusing(config, "its configuration is not that of one stack of decoder layers"):
        text = config.get_text_config()
        if not getattr(text, "rope_parameters", None):
            raise unsupported(config, "it has no RoPE (rotary position embedding) under `rope_parameters`")
        layers, kinds = layer_configs(text), layer_kinds(text)
    if not getattr(text, "is_causal", True):
        raise unsupported(config, "its attention is not causal")
    if any(getattr(layer, "kv_lora_rank", None) for layer in layers):
        raise unsupported(
            config, "it has latent attention, with keys and values expanded from a short vector"
        )
    for kind in kinds:
        if kind not in (*ATTENDING, *STATEFUL, *TOKENWISE):
            raise unsupported(
                config,
                f"it has layers of {kind.replace('_', ' ')}, and the engine attends only to all earlier "
                "keys or to a sliding window",
            )
