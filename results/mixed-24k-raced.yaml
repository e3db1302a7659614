format: 1
description: "DoPE's best setting on the tuning split at 24k, then it and three draws of random heads on the test split"
model_args: {pretrained: HuggingFaceTB/SmolLM2-135M-Instruct, dtype: bfloat16}
metadata: {haystacks: 8}
tasks: [nih_mixed_24k]
methods:
  - method: dope_all
    criterion: [pre_ntk_query, pre_ntk_key, post_ntk_query, post_ntk_key, post_rope_query, post_rope_key]
    order: [asc, desc]
    entropy: [1, 8, 32, full, bands]
    num_heads: [1, 3, 5]
    spectrum: [raw, normalized, top]
    noise_seed: [1, 2, 3]
    tune: {prefills: 72, also_try: [dope_parts, dope_gaussian], finalists: 2, keep_heads: true}
