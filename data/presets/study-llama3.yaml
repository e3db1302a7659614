format: 1
description: "Does DoPE help Llama-3-8B-Instruct at 24k and 64k? Mixed questions, sinks and MATH, with rivals and controls"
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
metadata: {haystacks: 8}
tasks: [nih_mixed_24k, nih_mixed_64k]
control: false
methods:
  # Mixed questions. The unscaled model also runs inside its window.
  - {method: rope, tasks: [nih_mixed_2k, nih_mixed_8k, nih_mixed_24k, nih_mixed_64k]}
  - method: [pi, dynamic_ntk, yarn, mrrope, self_extend, jet_long, dope_all]
  # These scale their logits in their authors' code, and not by default here.
  - {method: dca, logit_scale: yarn}
  - {method: rerope, logit_scale: logn}
  - {method: [string, lampe], logit_scale: 1.143}
  - method: dope_all
    criterion: &criteria [pre_ntk_query, pre_ntk_key, post_ntk_query, post_ntk_key, post_rope_query, post_rope_key]
    order: [asc, desc]
    entropy: &entropies [1, 8, 32, full, bands]
    num_heads: [1, 3, 5]
    spectrum: [raw, normalized, top]
    noise_seed: [1, 2, 3]
    control: true
    tune: {prefills: 150, tasks: nih_mixed_24k, also_try: [dope_parts, dope_gaussian], keep_heads: true}

  # What a method that is set for 24k costs on short prompts.
  - {method: [dynamic_ntk, yarn, self_extend, jet_long], target_length: 24k, tasks: [nih_mixed_2k]}
  - {method: dca, logit_scale: yarn, target_length: 24k, tasks: [nih_mixed_2k]}

  # Sinks, by the paper's protocol. DoPE is raced again, on haystacks with sinks.
  - method: [dynamic_ntk, self_extend]
    tasks:
      - {task: [nih_original_24k, nih_noisy_24k], metadata: {needle_count: 8, depths: 4}}
  - method: dope_all
    criterion: *criteria
    order: [asc, desc]
    entropy: *entropies
    num_heads: [1, 3, 5]
    spectrum: [raw, normalized, top]
    noise_seed: [1, 2, 3]
    control: true
    tasks: [nih_original_24k, nih_noisy_24k]
    tune: {prefills: 150, tasks: nih_packed_noisy_24k, also_try: [dope_parts, dope_gaussian], keep_heads: true}

  # MATH, with no shots and with 16k tokens of them.
  - {method: rope, tasks: [micl_math_zeroshot]}
  - {method: [dynamic_ntk, dope_all], tasks: [micl_math_skip_16k]}
  - {method: dca, logit_scale: yarn, tasks: [micl_math_skip_16k]}
