"""An export with code as vLLM's own model, with the engine doing the rotation and attention of each layer."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from vllm.distributed import get_tensor_model_parallel_rank
from vllm.model_executor.layers.attention import Attention
from vllm.model_executor.models.config import MODELS_CONFIG_MAP, VerifyAndUpdateConfig
from vllm.model_executor.models.utils import extract_layer_index
from vllm.utils.torch_utils import set_default_torch_dtype

from dope_bench.engine.architecture import Architecture, Layer
from dope_bench.engine.cuda import encode
from dope_bench.engine.encoding import Encoding
from dope_bench.errors import DopeError
from dope_bench.methods.method import Method
from dope_bench.models import exported
from dope_bench.vllm.attention import PagedAttention, backend_with
from dope_bench.vllm.pages import vectors


def _refuse(what: str, advice: str = "Serve it with transformers.") -> DopeError:
    return DopeError(f"dope-bench cannot serve this export on vLLM exactly: {what}. {advice}")


def read_config(saved: Mapping[str, Any], prefix: str, overrides: Any) -> Any:
    """The source's configuration, with the length of the export and an architecture of ours."""
    if callable(overrides) or "architectures" in (overrides or {}):
        raise _refuse("hf_overrides could replace its architecture", "Leave them out.")
    config = exported.stock_config(saved)
    exported.built_in(config)  # Refuses a newer format.
    if exported.TRAITS not in saved:
        raise _refuse("an earlier release wrote it", "Export it again.")
    stock = saved[exported.TRAITS]["class"]
    config.architectures = [prefix + stock]
    MODELS_CONFIG_MAP[prefix + stock] = _Hooks(MODELS_CONFIG_MAP.get(stock, VerifyAndUpdateConfig))
    config.get_text_config().max_position_embeddings = saved[exported.TRAITS]["length"]
    for part in (config, config.get_text_config()):  # vLLM would hand it to kernels that do not take it.
        vars(part).pop("dual_chunk_attention_config", None)
    return config


class _Hooks(NamedTuple):
    """vLLM's hooks on the configuration of an architecture: those of the stock one, and ours."""

    stock: Any

    def verify_and_update_model_config(self, config: Any) -> None:
        """Text alone, up to the export's length. vLLM would multiply that by the source's scaling factor."""
        self.stock.verify_and_update_model_config(config)
        traits = getattr(config.hf_config, exported.TRAITS)
        length, switch = traits["length"], traits["switch"]
        if config.original_max_model_len in (None, -1):
            config.max_model_len = length
        if config.max_model_len > length:
            raise _refuse(f"it was made for {length:,} tokens", "Lower --max-model-len, or export again.")
        if switch and config.max_model_len > switch:
            raise _refuse(f"past {switch:,} tokens, its longrope starts again at other frequencies")
        plugin = exported.code_arguments(config.hf_config).get("plugin")
        if plugin and not config.trust_remote_code:
            raise DopeError(f"This export's method is the code in its {plugin}. Give --trust-remote-code.")
        if config.multimodal_config:
            config.multimodal_config.language_model_only = True

    def verify_and_update_config(self, config: Any) -> None:
        self.stock.verify_and_update_config(config)
        _check_cache(config)


def _check_cache(config: Any) -> None:
    parallel, dtype = config.parallel_config, str(config.model_config.dtype).removeprefix("torch.")
    if config.cache_config.cache_dtype not in ("auto", dtype):
        raise _refuse("the KV cache must have the model's dtype", "Give --kv-cache-dtype auto.")
    if parallel.decode_context_parallel_size * parallel.prefill_context_parallel_size > 1:
        raise _refuse("context parallelism splits a sequence's keys", "Use tensor parallelism.")
    if config.kv_transfer_config:
        raise _refuse("a KV connector does not know its cache's layout", "Leave that out.")


def extended(stock: type) -> type:
    class Extended(stock):
        def __init__(self, *, vllm_config: Any, prefix: str = "") -> None:
            super().__init__(vllm_config=vllm_config, prefix=prefix)
            _check_cache(vllm_config)  # Again, since quantised weights can bring a quantised cache.
            with torch.device("cpu"), set_default_torch_dtype(torch.float32):
                _install(self, vllm_config)

    return Extended


def _install(model: Any, config: Any) -> None:
    """Stop each of this rank's layers from rotating, and hand its attention to the engine."""
    model_config, parallel = config.model_config, config.parallel_config
    rank, ranks = get_tensor_model_parallel_rank(), parallel.tensor_parallel_size
    architecture = exported.architecture_of(model_config.hf_config, rank, ranks)
    where = {"revision": model_config.revision, "token": model_config.hf_token}
    settings, _ = exported.code_settings(model_config.hf_config, model_config.model, **where)
    method = Method.base(settings, settings.train_length or 0, settings.target_length or 0)
    method = method.denoising(settings, settings.heads or ()) if settings.is_dope else method

    found = {
        extract_layer_index(child.layer_name): (parent, child)
        for parent in model.modules()
        for child in parent.children()
        if isinstance(child, Attention) and child.attn_type == "decoder"
    }
    own = range(*model_config.get_layers_start_end_indices(parallel))
    if sorted(found) != [number for number in own if architecture.layers[number].attends]:
        raise _refuse("vLLM's model attends in other layers, or in another way")
    layers, unrotated = list(architecture.layers), dict[nn.Module, nn.Module]()
    for number, (parent, attention) in found.items():
        _check_attention(attention, layers[number])
        rotaries = {name: child for name, child in parent.named_children() if _tables(child)}
        _check_rotation(list(rotaries.values()), layers[number], architecture)
        for name, rotary in rotaries.items():
            unrotated[rotary] = unrotated.get(rotary) or _unrotated(rotary, model_config.max_model_len)
            setattr(parent, name, unrotated[rotary])
        layers[number] = replace(layers[number], sinks=attention.impl.sinks if attention.has_sink else None)

    encoding = Encoding(replace(architecture, layers=tuple(layers)), method, method.target_length, encode)
    for number, (_, attention) in found.items():
        attention.sliding_window = layers[number].window
        attention.attn_backend = backend_with(vectors(encoding, number))
        attention.impl = PagedAttention(attention.impl, encoding, number)


def _check_attention(attention: Any, layer: Layer) -> None:
    if attention.kv_sharing_target_layer_name:
        raise _refuse("its layers share keys")
    sizes = attention.num_heads, attention.num_kv_heads, attention.head_size, attention.head_size_v
    if not (
        type(attention) is Attention
        and sizes == (layer.heads, layer.key_heads, layer.width, layer.width)
        and math.isclose(attention.impl.scale, layer.scale, rel_tol=1e-6)
        and attention.has_sink == (layer.sinks is not None)
    ):
        raise _refuse(f"vLLM's {attention.layer_name} is not the attention that transformers has there")


def _tables(module: nn.Module) -> dict[str, Tensor]:
    """[positions, cosines and then sines], if this is one of vLLM's rotary embeddings."""
    return {name: table for name, table in module.named_buffers(recurse=False) if "cos_sin_cache" in name}


def _check_rotation(rotaries: list[nn.Module], layer: Layer, architecture: Architecture) -> None:
    """vLLM must read the model as transformers did. Only a rule that varies with the length may differ."""
    if not layer.rotates:
        return
    if len(rotaries) != 1 or getattr(rotaries[0], "is_neox_style", True) == layer.interleaved:
        raise _refuse("vLLM's model rotates queries and keys in another way")
    (table, *_), rope = _tables(rotaries[0]).values(), architecture.pretrained_rope(layer.kind, 0)
    positions = (len(table) - 1) >> torch.arange(24)
    angles, found = positions[:, None] * rope.theta, table[positions.to(table.device)].float().cpu()
    wanted = torch.cat((angles.cos(), angles.sin()), 1) * rope.factor
    tolerance = 0.01 + 1e-6 * angles.repeat(1, 2)  # Half precision rounds entries, and float32 large angles.
    same = found.shape == wanted.shape and ((found - wanted).abs() < tolerance).all()
    if not (same or architecture.rope_varies):
        raise _refuse("vLLM's RoPE frequencies are not the exported ones", "Leave its RoPE settings alone.")


def _unrotated(rotary: nn.Module, length: int) -> nn.Module:
    """A copy that rotates by nothing. It keeps its tables, which vLLM's fused kernels read for themselves."""
    rotary = copy.deepcopy(rotary)  # vLLM shares the original between models.
    for name, table in _tables(rotary).items():
        setattr(rotary, name, identity := table.new_zeros(max(len(table), length), table.shape[1]))
        identity[:, : table.shape[1] // 2] = 1
    return rotary
