"""The classes of an attention backend, as vLLM wants them. `pages` does the work."""

from dataclasses import replace
from functools import cache
from typing import Any

from torch import Tensor
from vllm.platforms import current_platform
from vllm.v1.attention.backend import AttentionBackend, AttentionImpl, AttentionMetadataBuilder
from vllm.v1.kv_cache_interface import KVCacheLayout

from dope_bench.engine.encoding import Encoding
from dope_bench.vllm.pages import PagedStep

_PAGE = 128
"""Tokens. On a GPU vLLM would take 16, and each page that lies apart is a part of attention to merge."""


class Builder(AttentionMetadataBuilder):
    """It declares no support for CUDA graphs, so vLLM captures only what lies between attention calls."""

    def __init__(self, kv_cache_spec: Any, layer_names: list[str], vllm_config: Any, device: Any) -> None:
        super().__init__(kv_cache_spec, layer_names, vllm_config, device)

    def build(self, common_prefix_len: int, common_attn_metadata: Any, fast_build: bool = False) -> PagedStep:
        batch = common_attn_metadata  # Under speculative decoding, only the device has the true lengths.
        return PagedStep(batch.query_start_loc, batch.seq_lens, batch.block_table_tensor, batch.slot_mapping)


class PagedAttention(AttentionImpl):
    def __init__(self, stock: Any, encoding: Encoding, number: int) -> None:
        for name in ("num_heads", "num_kv_heads", "head_size", "scale", "kv_cache_dtype"):
            setattr(self, name, getattr(stock, name))
        self._encoding, self._number = encoding, number

    def forward(
        self, layer: Any, q: Tensor, k: Tensor, v: Tensor, cache: Tensor, step: Any, output: Tensor, **_: Any
    ) -> Tensor:
        if step is None:  # vLLM is measuring memory, and has no cache yet.
            return output.zero_()
        return step.attend(self._encoding, self._number, q, k, v, cache, output)


@cache
def backend_with(vectors: int) -> type:
    """The backend of a layer that keeps this many vectors for each token."""

    class Backend(AttentionBackend):
        get_name = staticmethod(lambda: "CUSTOM")
        get_impl_cls = staticmethod(lambda: PagedAttention)
        get_builder_cls = staticmethod(lambda: Builder)
        get_preferred_block_size = staticmethod(lambda default: max(default, _PAGE))

        @classmethod
        def customize_spec(cls, spec: Any) -> Any:
            size = spec.head_size * spec.dtype.itemsize
            return replace(spec, num_head_slots=vectors, state_content_bytes=size)

        @classmethod
        def supported_kv_cache_layouts(cls) -> tuple[Any, ...]:
            """Those in which pages join into one run of slots. A CPU reads a head's keys fastest in a row."""
            by_token = (KVCacheLayout.LBNHC,)
            return (KVCacheLayout.LHBNC, *by_token) if current_platform.is_cpu() else by_token

    return Backend
