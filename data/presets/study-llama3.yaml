format: 1
description: "Does DoPE help Llama-3-8B-Instruct at 24k and 64k? Packed needles, rivals, tuned DoPE and controls"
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
tasks: [nih_packed_24k, nih_packed_64k]
methods:
  - {method: rope, tasks: [nih_packed_1k, nih_packed_24k, nih_packed_64k]}
  - pi
  - ntk_by_parts
  - yarn
  - mrrope
  - jet_long
  # These four scale their logits in their authors' code, and not by default here.
  - {method: dca, logit_scale: yarn, label: "dca, as its authors ship it"}
  - {method: rerope, logit_scale: logn, label: "rerope, as its author ships it"}
  - {method: string, logit_scale: 1.143, label: "string, as its authors ship it"}
  - {method: lampe, logit_scale: 1.143, label: "lampe, as its authors ship it"}
  - {method: [dynamic_ntk, self_extend], tasks: [nih_packed_24k, nih_packed_noisy_24k, nih_packed_64k]}
  - dope_all
  - method: dope_all
    criterion: [pre_ntk_query, pre_ntk_key, post_ntk_query, post_ntk_key, post_rope_query, post_rope_key]
    order: [asc, desc]
    entropy: [1, 8, 32, full, bands]
    num_heads: [1, 3, 5]
    spectrum: [raw, normalized, uncomp, top]
    tasks: [nih_packed_24k, nih_packed_noisy_24k, nih_packed_64k]
    tune: {prefills: 150, tasks: nih_packed_24k, also_try: [dope_parts, dope_gaussian], keep_heads: true}
