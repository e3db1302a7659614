# Every row of Table 1 of "DoPE: Denoising Rotary Position Embedding", in the printed order.
format: 1
description: "The paper's Table 1: needle in a haystack at 24k and 64k"
model_args:
  pretrained: meta-llama/Meta-Llama-3-8B-Instruct
# The model's public shape. Only --dry-run reads it, and only when the model is out of reach.
model_config:
  model_type: llama
  num_hidden_layers: 32
  num_attention_heads: 32
  num_key_value_heads: 8
  hidden_size: 4096
  intermediate_size: 14336
  vocab_size: 128256
  max_position_embeddings: 8192
  dtype: bfloat16
tasks: [nih_noisy_24k, nih_original_24k, nih_noisy_64k, nih_original_64k]
methods:
  - dynamic_ntk
  - dca
  - pi

  - {method: dope_gaussian, criterion: post_ntk_query, entropy: full, num_heads: 5, order: desc}
  - {method: dope_gaussian, criterion: post_ntk_key, entropy: 32, num_heads: 3, order: asc}
  - {method: dope_gaussian, criterion: pre_ntk_key, entropy: 16, num_heads: 5, order: asc}
  - {method: dope_gaussian, criterion: pre_ntk_query, entropy: 16, num_heads: 5, order: asc}
  - {method: dope_gaussian, criterion: pre_ntk_key, entropy: 16, num_heads: 3, order: asc}
  - {method: dope_gaussian, criterion: post_ntk_key, entropy: 8, num_heads: 1, order: desc}
  - {method: dope_gaussian, criterion: post_ntk_key, entropy: 4, num_heads: 3, order: desc}
  - {method: dope_gaussian, criterion: post_ntk_key, entropy: full, num_heads: 2, order: desc}
  - {method: dope_gaussian, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc}
  - {method: dope_gaussian, criterion: post_ntk_query, entropy: 1, num_heads: 3, order: asc}
  - {method: dope_gaussian, criterion: post_ntk_query, entropy: full, num_heads: 5, order: asc}

  - {method: dope_parts, criterion: post_rope_key, entropy: 32, num_heads: 30, order: asc}
  - {method: dope_parts, criterion: post_ntk_query, entropy: 32, num_heads: 25, order: asc}
  - {method: dope_parts, criterion: post_ntk_key, entropy: 32, num_heads: 30, order: asc}
  - {method: dope_parts, criterion: post_ntk_key, entropy: 32, num_heads: 20, order: asc}
  - {method: dope_parts, criterion: post_ntk_key, entropy: 32, num_heads: 25, order: asc}
  - {method: dope_parts, criterion: post_ntk_query, entropy: 16, num_heads: 2, order: desc}
  - {method: dope_parts, criterion: post_ntk_query, entropy: 8, num_heads: 2, order: desc}
  - {method: dope_parts, criterion: post_ntk_query, entropy: 8, num_heads: 3, order: desc}
  - {method: dope_parts, criterion: post_rope_query, entropy: 32, num_heads: 3, order: asc}
  - {method: dope_parts, criterion: post_rope_query, entropy: full, num_heads: 3, order: asc}
  - {method: dope_parts, criterion: post_ntk_query, entropy: 32, num_heads: 5, order: desc}

  - {method: dope_all, criterion: post_ntk_key, entropy: 32, num_heads: 3, order: asc}
  - {method: dope_all, criterion: post_rope_key, entropy: 16, num_heads: 3, order: desc}
  - {method: dope_all, criterion: pre_ntk_key, entropy: 16, num_heads: 3, order: asc}
  - {method: dope_all, criterion: post_ntk_key, entropy: full, num_heads: 3, order: desc}
  - {method: dope_all, criterion: pre_ntk_query, entropy: full, num_heads: 3, order: asc}
  - {method: dope_all, criterion: post_ntk_key, entropy: 8, num_heads: 1, order: desc}
  - {method: dope_all, criterion: post_ntk_key, entropy: 4, num_heads: 3, order: desc}
  - {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 2, order: desc}
  - {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc}
  - {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 3, order: asc}
  - {method: dope_all, criterion: post_rope_query, entropy: 1, num_heads: 3, order: desc}
