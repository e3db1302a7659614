"""Turn the test model's GGUF file into an ordinary checkpoint.

transformers can read GGUF, but takes longer, and its tokenizer lacks SmolLM2's digit splitting.
Writing the files here also keeps them the same under every transformers release.
"""

import json
from pathlib import Path
from typing import Any

import gguf
import torch
from safetensors.torch import save
from tokenizers import AddedToken, Tokenizer, decoders, models, pre_tokenizers
from tqdm import tqdm

_NAMES = {
    "token_embd": "embed_tokens",
    "output_norm": "norm",
    "attn_norm": "input_layernorm",
    "attn_q": "self_attn.q_proj",
    "attn_k": "self_attn.k_proj",
    "attn_v": "self_attn.v_proj",
    "attn_output": "self_attn.o_proj",
    "ffn_norm": "post_attention_layernorm",
    "ffn_gate": "mlp.gate_proj",
    "ffn_up": "mlp.up_proj",
    "ffn_down": "mlp.down_proj",
    "blk": "layers",
}

Metadata = dict[str, Any]


def convert(source: Path, folder: Path) -> None:
    """Write weights, configuration and tokenizer into `folder`."""
    reader = gguf.GGUFReader(source)
    metadata = {name: field.contents() for name, field in reader.fields.items()}
    weights = {
        _name(tensor.name): _weight(tensor, metadata["llama.rope.dimension_count"])
        for tensor in tqdm(reader.tensors, desc="Converting to safetensors", unit="tensor")
    }
    (folder / "model.safetensors").write_bytes(save(weights, metadata={"format": "pt"}))
    (folder / "tokenizer.json").write_bytes(_tokenizer(metadata).to_str().encode())
    for name, content in {
        "config.json": _config(metadata),
        "generation_config.json": _token_ids(metadata),
        "tokenizer_config.json": _tokenizer_config(metadata),
    }.items():
        (folder / name).write_bytes(json.dumps(content, indent=2).encode())


def _name(gguf_name: str) -> str:
    return ".".join(["model", *(_NAMES.get(part, part) for part in gguf_name.split("."))])


def _weight(tensor: gguf.ReaderTensor, head_dim: int) -> torch.Tensor:
    weight = torch.tensor(gguf.dequantize(tensor.data, tensor.tensor_type))
    if tensor.name.endswith(("attn_q.weight", "attn_k.weight")):
        # GGUF rotates coordinate 2f with 2f + 1; transformers rotates f with f + d/2.
        weight = weight.unflatten(0, (-1, head_dim // 2, 2)).transpose(1, 2).flatten(0, 2)
    return weight.to(torch.bfloat16).contiguous()


def _token_ids(metadata: Metadata) -> dict[str, int]:
    return {
        "bos_token_id": metadata["tokenizer.ggml.bos_token_id"],
        "eos_token_id": metadata["tokenizer.ggml.eos_token_id"],
        "pad_token_id": metadata["tokenizer.ggml.padding_token_id"],
    }


def _config(metadata: Metadata) -> dict[str, Any]:
    return {
        "architectures": ["LlamaForCausalLM"],
        "model_type": "llama",
        "dtype": "bfloat16",
        "vocab_size": metadata["llama.vocab_size"],
        "hidden_size": metadata["llama.embedding_length"],
        "intermediate_size": metadata["llama.feed_forward_length"],
        "num_hidden_layers": metadata["llama.block_count"],
        "num_attention_heads": metadata["llama.attention.head_count"],
        "num_key_value_heads": metadata["llama.attention.head_count_kv"],
        "head_dim": metadata["llama.rope.dimension_count"],
        "max_position_embeddings": metadata["llama.context_length"],
        "rope_theta": metadata["llama.rope.freq_base"],
        "rms_norm_eps": metadata["llama.attention.layer_norm_rms_epsilon"],
        "hidden_act": "silu",
        "tie_word_embeddings": True,
        **_token_ids(metadata),
    }


def _tokenizer(metadata: Metadata) -> Tokenizer:
    """Byte-level BPE that splits off each digit first and adds no BOS: GGUF's `smollm` pre-tokenizer."""
    tokens = metadata["tokenizer.ggml.tokens"]
    merges = [tuple(merge.split(" ")) for merge in metadata["tokenizer.ggml.merges"]]
    tokenizer = Tokenizer(models.BPE({token: index for index, token in enumerate(tokens)}, merges))
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence(
        [pre_tokenizers.Digits(individual_digits=True), pre_tokenizers.ByteLevel(add_prefix_space=False)]
    )
    tokenizer.decoder = decoders.ByteLevel()
    tokenizer.add_special_tokens(
        [
            AddedToken(token, normalized=False, special=True)
            for token, kind in zip(tokens, metadata["tokenizer.ggml.token_type"], strict=True)
            if kind == gguf.TokenType.CONTROL
        ]
    )
    return tokenizer


def _tokenizer_config(metadata: Metadata) -> dict[str, Any]:
    tokens = metadata["tokenizer.ggml.tokens"]
    return {
        # This class takes tokenizer.json as it is; GPT2Tokenizer would build its own pre-tokenizer.
        "tokenizer_class": "PreTrainedTokenizerFast",
        "chat_template": metadata["tokenizer.chat_template"],
        "clean_up_tokenization_spaces": False,
        "unk_token": tokens[metadata["tokenizer.ggml.unknown_token_id"]],
        **{name.removesuffix("_id"): tokens[index] for name, index in _token_ids(metadata).items()},
    }
