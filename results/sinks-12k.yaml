format: 1
description: "Sink tokens by the paper's protocol: Dynamic NTK, the best rival, and DoPE raced on haystacks with sinks"
model_args: {pretrained: HuggingFaceTB/SmolLM2-135M-Instruct, dtype: float32}
tasks:
  - {task: [nih_original_12k, nih_noisy_12k], metadata: {needle_count: 8, depths: 4}}
control: false
methods:
  - dynamic_ntk
  - {method: dca, logit_scale: yarn}
  - method: dope_all
    target_length: 12k
    criterion: [pre_ntk_query, pre_ntk_key, post_ntk_query, post_ntk_key, post_rope_query, post_rope_key]
    order: [asc, desc]
    entropy: [1, 4, 8, 32, full, bands]
    num_heads: [1, 3, 5]
    spectrum: [raw, normalized, top]
    tune: {prefills: 330, tasks: nih_packed_noisy_2k, also_try: [dope_parts, dope_gaussian], keep_heads: true}
  # The winner's control, on the task with sinks alone.
  - method: dope_parts
    target_length: 12k
    order: random
    num_heads: 5
    noise_seed: [1, 2, 3]
    tasks:
      - {task: nih_noisy_12k, metadata: {needle_count: 8, depths: 4}}
