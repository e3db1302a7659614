"""Tiny random models of each supported family, and a tokenizer for them."""

from functools import cache
from pathlib import Path

import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers

VOCABULARY = 512
LLAMA3_ROPE = {
    "rope_type": "llama3",
    "rope_theta": 500000.0,
    "factor": 8.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 32,
}
FAMILIES = {
    "llama": ("LlamaConfig", {}),
    "llama3": ("LlamaConfig", {"rope_parameters": LLAMA3_ROPE}),
    "qwen2": ("Qwen2Config", {}),
    "qwen3": ("Qwen3Config", {"head_dim": 32}),
    "mistral": ("MistralConfig", {"sliding_window": None}),
    "gemma3": (
        "Gemma3TextConfig",
        {
            "num_hidden_layers": 3,
            "layer_types": ["sliding_attention", "full_attention", "sliding_attention"],
            "sliding_window": 24,
            "query_pre_attn_scalar": 24,
            "tie_word_embeddings": False,
        },
    ),
}
_SLIDING = {"sliding_window": 24, "tie_word_embeddings": False}
_HALF = {"rope_parameters": {"rope_type": "default", "rope_theta": 1e4, "partial_rotary_factor": 0.5}}
_LINEAR = _HALF | {
    "num_hidden_layers": 4,
    "layer_types": ["linear_attention", "full_attention", "full_attention", "linear_attention"],
    "linear_key_head_dim": 8,
    "linear_value_head_dim": 8,
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 4,
}
_EXPERTS = {"num_experts_per_tok": 2, "moe_intermediate_size": 16}
TRAITS = {
    "phi4": ("Phi3Config", _HALF),
    "glm4_moe": ("Glm4MoeConfig", _HALF | _EXPERTS | {"n_routed_experts": 4, "use_qk_norm": True}),
    "glm4": ("Glm4Config", _HALF),
    "smollm3": ("SmolLM3Config", {"num_hidden_layers": 3, "no_rope_layers": [1, 1, 0]}),
    "gpt_oss": (
        "GptOssConfig",
        _SLIDING | {"num_local_experts": 4, "num_experts_per_tok": 2, "initializer_range": 0.1},
    ),
    "gemma2": (
        "Gemma2Config",
        _SLIDING
        | {"attn_logit_softcapping": 2.0, "query_pre_attn_scalar": 24, "attn_implementation": "eager"},
    ),
    "gemma4": (
        "Gemma4TextConfig",
        _SLIDING
        | {
            "num_hidden_layers": 4,
            "layer_types": ["sliding_attention", "full_attention"] * 2,
            "global_head_dim": 32,
            "attention_k_eq_v": True,
            "num_global_key_value_heads": 1,
            "num_kv_shared_layers": 2,
            "vocab_size_per_layer_input": VOCABULARY,
            "hidden_size_per_layer_input": 8,
        },
    ),
    "qwen3_5": ("Qwen3_5TextConfig", _LINEAR | {"partial_rotary_factor": 0.5}),
    "qwen3_next": (
        "Qwen3NextConfig",
        _LINEAR
        | _EXPERTS
        | {"num_experts": 4, "shared_expert_intermediate_size": 16}
        | {"layer_types": ["linear_attention", "full_attention"] * 2},
    ),
}
"""Families that differ from Llama in more than their windows and frequencies."""
CHAT_TEMPLATE = (
    "{{ bos_token }}{% for m in messages %}{{ m.role }}: {{ m.content }}{{ eos_token }}{% endfor %}"
    "{% if add_generation_prompt %}assistant: {% endif %}"
)
_TRAINING_TEXT = (
    "The people who start a company think that they have to know what other people want, and most of "
    "them would be better off if they could work on something more interesting than this. It is not "
    "easy to tell when you are doing good work, because there is no one to ask about it. "
    "Problem: What is the value of the number in each equation? Solution: We find that the answer is "
)


def tiny_config(family="llama", **overrides):
    name, own = (FAMILIES | TRAITS).get(family, (family, {}))
    values = {
        "vocab_size": VOCABULARY,
        "hidden_size": 64,
        "intermediate_size": 96,
        "num_hidden_layers": 2,
        "num_attention_heads": 4,
        "num_key_value_heads": 2,
        "head_dim": 16,
        "max_position_embeddings": 256,
        "initializer_range": 0.2,
        "bos_token_id": 0,
        "eos_token_id": 1,
        "pad_token_id": 2,
    }
    values = values | own | overrides
    return getattr(transformers, name)(
        **{k: dict(v) if isinstance(v, dict) else v for k, v in values.items()}
    )


def tiny_model(family="llama", seed=0, **config):
    """Float32, 4 heads on 2 keys. The weights are large enough for attention to depend on position."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        model = transformers.AutoModelForCausalLM.from_config(
            tiny_config(family, **config), dtype=torch.float32
        )
        for name, parameter in model.named_parameters():
            if name.endswith(("bias", "q_norm.weight", "k_norm.weight")):
                parameter.data += 0.3 * torch.randn_like(parameter)
            elif name.endswith("sinks"):
                parameter.data += 2 + torch.randn_like(parameter)
            elif name.endswith("A_log"):  # As initialised, a state forgets within a few tokens.
                parameter.data -= 6
    return model.eval()


@cache
def _trained() -> str:
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=VOCABULARY,
        special_tokens=["<s>", "</s>", "<pad>"],
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    tokenizer.train_from_iterator([_TRAINING_TEXT], trainer)
    tokenizer.post_processor = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 0)])
    return tokenizer.to_str()


def tiny_tokenizer():
    """Byte-level BPE that adds a BOS and has a chat template."""
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=Tokenizer.from_str(_trained()),
        bos_token="<s>",
        eos_token="</s>",
        pad_token="<pad>",
        chat_template=CHAT_TEMPLATE,
    )


def save_tiny(folder, family="llama", **config) -> Path:
    tiny_model(family, **config).save_pretrained(folder)
    tiny_tokenizer().save_pretrained(folder)
    return Path(folder)
