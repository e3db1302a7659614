# Every row of Table 2 of "DoPE: Denoising Rotary Position Embedding", in the printed order.
format: 1
description: "The paper's Table 2: many-shot MATH at 8k and 16k"
model_args:
  pretrained: Qwen/Qwen2.5-Math-7B
  target_length: 16384  # the paper's one target for all many-shot runs, 8k included
# The model's public shape. Only --dry-run reads it, and only when the model is out of reach.
model_config:
  model_type: qwen2
  num_hidden_layers: 28
  num_attention_heads: 28
  num_key_value_heads: 4
  hidden_size: 3584
  intermediate_size: 18944
  vocab_size: 152064
  max_position_embeddings: 4096
  dtype: bfloat16
# The paper calibrates on text as long as the task, which at 8k is less than the target.
calibrate_at_task_length: true
tasks: [micl_math_8k, micl_math_16k]
methods:
  - {method: dynamic_ntk, tasks: [micl_math_zeroshot]}  # "Zero-shot Baseline"
  - dynamic_ntk  # "Many-shot Baseline"
  - dca
  - pi

  - {method: dope_gaussian, criterion: post_ntk_query, entropy: 1, num_heads: 1, order: asc}
  - {method: dope_gaussian, criterion: post_ntk_query, entropy: 16, num_heads: 1, order: asc}
  - {method: dope_gaussian, criterion: post_ntk_query, entropy: 1, num_heads: 3, order: asc}
  - {method: dope_gaussian, criterion: post_ntk_query, entropy: 4, num_heads: 5, order: asc}
  - {method: dope_gaussian, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc}
  - {method: dope_gaussian, criterion: post_ntk_query, entropy: 4, num_heads: 3, order: asc}
  - {method: dope_gaussian, criterion: post_ntk_query, entropy: 1, num_heads: 2, order: asc}
  - {method: dope_gaussian, criterion: post_ntk_query, entropy: full, num_heads: 1, order: desc}
  - {method: dope_gaussian, criterion: post_ntk_query, entropy: full, num_heads: 3, order: desc}
  - {method: dope_gaussian, criterion: post_ntk_query, entropy: 16, num_heads: 3, order: asc}

  - {method: dope_parts, criterion: post_ntk_query, entropy: 1, num_heads: 1, order: asc}
  - {method: dope_parts, criterion: post_ntk_query, entropy: 16, num_heads: 2, order: asc}
  - {method: dope_parts, criterion: post_ntk_query, entropy: 4, num_heads: 5, order: asc}
  - {method: dope_parts, criterion: post_ntk_query, entropy: 4, num_heads: 3, order: asc}
  - {method: dope_parts, criterion: post_ntk_query, entropy: 8, num_heads: 3, order: asc}
  - {method: dope_parts, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc}
  - {method: dope_parts, criterion: post_ntk_query, entropy: 16, num_heads: 5, order: asc}
  - {method: dope_parts, criterion: post_ntk_query, entropy: full, num_heads: 1, order: desc}
  - {method: dope_parts, criterion: post_ntk_query, entropy: full, num_heads: 2, order: desc}
  - {method: dope_parts, criterion: post_ntk_query, entropy: full, num_heads: 3, order: desc}

  - {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 1, order: asc}
  - {method: dope_all, criterion: post_ntk_query, entropy: 4, num_heads: 2, order: asc}
  - {method: dope_all, criterion: post_ntk_query, entropy: 8, num_heads: 2, order: asc}
  - {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc}
  - {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 3, order: asc}
  - {method: dope_all, criterion: post_ntk_query, entropy: 4, num_heads: 5, order: asc}
  - {method: dope_all, criterion: post_ntk_query, entropy: 8, num_heads: 3, order: asc}
  - {method: dope_all, criterion: post_ntk_query, entropy: 16, num_heads: 5, order: asc}
  - {method: dope_all, criterion: post_ntk_query, entropy: full, num_heads: 3, order: desc}
  - {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 2, order: asc}
  - {method: dope_all, criterion: post_ntk_query, entropy: 16, num_heads: 1, order: asc}
  - {method: dope_all, criterion: post_ntk_query, entropy: 16, num_heads: 3, order: asc}
