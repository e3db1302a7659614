"""A tiny random model of any causal family in the installed transformers."""

import dataclasses

import torch
from transformers import CONFIG_MAPPING, AutoModelForCausalLM
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

from tests.tiny import VOCABULARY

LAYERS, WINDOW = 4, 12
_MOST_WEIGHTS = 30_000_000
_SIZES = {
    1: "n_group topk_group n_shared_experts num_shared_experts first_k_dense_replace max_window_layers "
    "mamba_n_groups mamba_ngroups depth",
    2: "num_key_value_heads num_experts_per_tok moe_topk moe_k top_k_experts linear_num_key_heads "
    "num_kv_shared_layers no_rope_layer_interval full_attention_interval sliding_window_pattern "
    "global_attn_every_n_layers mamba_expand pad_token_id",
    4: "num_attention_heads num_heads n_heads num_experts num_local_experts n_routed_experts moe_num_experts "
    "linear_num_value_heads",
    8: "linear_key_head_dim linear_value_head_dim hidden_size_per_layer_input mamba_d_state mamba_n_heads "
    "n_mamba_heads laurel_rank",
    16: "head_dim kv_channels mamba_chunk_size moe_intermediate_size shared_intermediate_size "
    "shared_expert_intermediate_size moe_shared_expert_intermediate_size",
    64: "hidden_size d_model",
    96: "intermediate_size ffn_hidden_size dense_intermediate_size",
    128: "mamba_d_ssm",
    256: "max_position_embeddings",
    VOCABULARY: "vocab_size vocab_size_per_layer_input",
}
_SMALL = {name: size for size, names in _SIZES.items() for name in names.split()}
_SMALL |= {"num_hidden_layers": LAYERS, "n_layers": LAYERS}
_SMALL |= {"bos_token_id": 0, "eos_token_id": 1, "initializer_range": 0.1}
_MIXED = ["linear_attention", "full_attention"] * 2
_SLIDING = {"layer_types": ["sliding_attention", "full_attention"] * 2}
_OWN = {
    "bamba": {"attn_layer_indices": [1, 3]},
    "dbrx": {
        "attn_config": {"kv_n_heads": 2, "rope_theta": 1e4, "clip_qkv": 8.0},
        "ffn_config": {"hidden_size": 64, "ffn_hidden_size": 64, "moe_num_experts": 4, "moe_top_k": 2},
    },
    "granitemoehybrid": {"layer_types": _MIXED, "position_embedding_type": "rope"},
    "laguna": _SLIDING,
    "lfm2": {"layer_types": ["conv", "full_attention"] * 2},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"] * 2},
    "mellum": _SLIDING,
    "mimo_v2_flash": {"v_head_dim": 8},
    "zamba2": {"layers_block_type": ["linear_attention", "hybrid"] * 2, "use_mem_rope": True},
    "zaya": {"num_experts_per_tok": 1},
}
"""What the sizes above do not settle."""


def has_rope(family):
    """Whether any field of the family's configuration speaks of a rotary embedding."""
    try:
        fields = CONFIG_MAPPING[family]().get_text_config().to_dict()
    except Exception:  # The few with no default are not text models, or draft for another model.
        return False
    return any(name.startswith(("rope_", "rotary")) for name in fields)


def families():
    return [family for family in sorted(MODEL_FOR_CAUSAL_LM_MAPPING_NAMES) if has_rope(family)]


def small_config(family, **changes):
    return _shrunk(CONFIG_MAPPING[family](), changes)


def _shrunk(default, changes):
    fields = {field.name for field in dataclasses.fields(default)}
    stated = default.to_dict()
    values = {name: size for name, size in _SMALL.items() if name in fields}
    if stated.get("sliding_window"):
        values["sliding_window"] = WINDOW
    if "layer_types" in fields and len(kinds := list(dict.fromkeys(stated.get("layer_types") or ()))) > 1:
        values["layer_types"] = (kinds * LAYERS)[:LAYERS]
    for name in default.sub_configs:
        if (part := getattr(default, name, None)) is not None:
            values[name] = _shrunk(part, changes if part is default.get_text_config() else {}).to_dict()
    own = changes if default.get_text_config() is default else {}
    return type(default)(**values | _OWN.get(default.model_type, {}) | own)


def small_model(config):
    """In float32. Every vector of weights is moved off its initial value, so that no norm or bias is idle."""
    with torch.device("meta"):
        weights = AutoModelForCausalLM.from_config(config).num_parameters()
    if weights > _MOST_WEIGHTS:
        raise ValueError(f"it still has {weights:,} weights")
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = AutoModelForCausalLM.from_config(config, dtype=torch.float32).eval()
        for name, parameter in model.named_parameters():
            if parameter.dim() == 1 or not parameter.any():
                parameter.data += 0.2 * torch.randn_like(parameter) - 4 * name.endswith("A_log")
    return model
