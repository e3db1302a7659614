"""transformers' cache, holding a method's keys in place of the stock ones."""

from collections.abc import Callable
from typing import Any, Self, cast

import torch
from torch import Tensor
from transformers.cache_utils import DynamicCache, DynamicLayer, LinearAttentionCacheLayerMixin

from dope_bench._engine.applied.batch import Batch
from dope_bench._errors import DopeError

CACHE_NAMES = ("cache", "past_key_values")
"""What transformers calls the argument, now and before."""


class _Elsewhere:
    """Stands for a layer's keys and values. With None there, a copy by layers would be empty, and be used."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise DopeError(
            "A cache that was filled under dope_bench.apply holds its keys in a layout of its own, so it "
            "cannot be read or rebuilt layer by layer. Copy it with copy.deepcopy."
        )


class MethodCache(DynamicCache):
    """A `DynamicCache` whose attention layers stay empty. Layers with a state use theirs as they always do.

    The model hands `update` unrotated keys and gets them back, so that attention sees only the new tokens.
    It then places them as the method says, and stores them in `batch`.
    """

    method: str
    """The key of the method that placed the keys."""
    batch: Batch | None
    in_pass: bool
    _columns: DynamicLayer
    """On the CPU, [B, 1, columns, 1]: whether each token is real, and its id. transformers crops it."""

    @classmethod
    def adopt(cls, cache: Any, method: str, layers: int) -> Self:
        """Turn an empty `DynamicCache` into one of these, in place: its owner may hold on to it."""
        if type(cache) not in (DynamicCache, cls) or cache.offloading:
            kind = "an offloaded cache" if type(cache) is DynamicCache else f"a {type(cache).__name__}"
            raise DopeError(
                f"A model under dope_bench.apply cannot use {kind}, since its method stores keys in its own "
                "way. Pass a plain DynamicCache or none, and leave cache_implementation unset."
            )
        if not cache.get_seq_length():
            cache.__class__ = cls
            vars(cache).update(method=method, batch=None, in_pass=False, _columns=DynamicLayer())
            if not cache.layers:
                cache.layers += [DynamicLayer() for _ in range(layers)]
            cache._mark(_Elsewhere())
        elif (filler := getattr(cache, "method", "the stock model")) != method:
            raise DopeError(f"This cache was filled under {filler}, not under {method}. Start a new one.")
        return cast(Self, cache)

    @property
    def real(self) -> Tensor:
        """[B, columns] booleans: which of the tokens so far are not padding. There must be some."""
        return cast(Tensor, self._columns.keys)[:, 0, :, 0]

    @property
    def tokens(self) -> Tensor:
        """[B, columns]: their ids, with −1 for one that came as an embedding."""
        return cast(Tensor, self._columns.values)[:, 0, :, 0]

    def record(self, real: Tensor, tokens: Tensor) -> None:
        """End a pass. `real` is for all columns, and `tokens` for the new ones."""
        if self.get_seq_length():
            tokens = torch.cat((self.tokens, tokens), 1)
        self._columns.keys, self._columns.values = real[:, None, :, None], tokens[:, None, :, None]
        self._columns.is_initialized = True

    def update(self, key_states: Tensor, value_states: Tensor, *args: Any, **kwargs: Any) -> Any:
        if not self.in_pass:
            raise DopeError(
                f"This cache was filled under {self.method}, which this model does not hold. Start a new one."
            )
        return key_states, value_states

    def get_seq_length(self, layer_idx: int = 0) -> int:
        return self._columns.get_seq_length()

    def reset(self) -> None:
        """Become a plain, empty cache again."""
        for name in ("method", "batch", "in_pass", "_columns"):
            delattr(self, name)
        self._mark(None)
        super().reset()
        self.__class__ = DynamicCache  # type: ignore[assignment]

    def crop(self, *args: Any, **kwargs: Any) -> None:
        """The keys stay where they are, and the next pass writes over them."""
        for layer in (*self._stateful(), self._columns):
            layer.crop(*args, **kwargs)

    def reorder_cache(self, beam_idx: Tensor) -> None:
        self._select(lambda rows: rows[beam_idx.cpu()])

    def batch_repeat_interleave(self, repeats: int) -> None:
        self._select(lambda rows: rows.repeat_interleave(repeats))

    def batch_select_indices(self, indices: Tensor) -> None:
        self._select(lambda rows: rows[torch.as_tensor(indices).cpu()])

    def _select(self, choose: Callable[[Tensor], Tensor]) -> None:
        if self.get_seq_length():
            rows = choose(torch.arange(len(self.real)))
            for layer in (*self._stateful(), self._columns):
                layer.reorder_cache(cast(torch.LongTensor, rows))
            cast(Batch, self.batch).select(rows.tolist())

    def _mark(self, content: Any) -> None:
        for layer in self.layers:
            if isinstance(layer, DynamicLayer):
                layer.keys = layer.values = content

    def _stateful(self) -> list[Any]:
        return [layer for layer in self.layers if isinstance(layer, LinearAttentionCacheLayerMixin)]
