format: 1
description: "DoPE's best setting on the tuning split at 12k, then it and its control on the test split"
model_args: {pretrained: smollm2-135m, dtype: bfloat16}
metadata: {haystacks: 8, sink_token: "<|im_start|>"}
tasks: [nih_packed_12k]
methods:
  - method: dope_all
    criterion: [pre_ntk_query, pre_ntk_key, post_ntk_query, post_ntk_key, post_rope_query, post_rope_key]
    order: [asc, desc]
    entropy: [1, 8, 32, full]
    num_heads: [1, 3, 5]
    spectrum: [raw, normalized, uncomp]
    tasks: [nih_packed_12k, nih_packed_noisy_12k, nih_packed_24k]
    tune: {prefills: 100, tasks: nih_packed_12k, also_try: [dope_parts, dope_gaussian], keep_heads: true}
