format: 1
description: "The head that won DoPE's race at 24k, beside three draws of a random head"
model_args: {pretrained: HuggingFaceTB/SmolLM2-135M-Instruct, dtype: bfloat16}
metadata: {haystacks: 8}
tasks: [nih_mixed_24k]
control: false
methods:
  - {method: dope_gaussian, heads: L2H4}
  - {method: dope_gaussian, order: random, num_heads: 1, noise_seed: [42, 1, 2]}
# The race ran on this model and task, with the item below as its only method. Its record was not kept.
# Its likelihood also counted the skill `latest`, so it may now choose another head.
#  - method: dope_all
#    criterion: [pre_ntk_query, pre_ntk_key, post_ntk_query, post_ntk_key, post_rope_query, post_rope_key]
#    order: [asc, desc]
#    entropy: [1, 8, 32, full, bands]
#    num_heads: [1, 3, 5]
#    spectrum: [raw, normalized, top]
#    noise_seed: [1, 2, 3]
#    tune: {prefills: 72, also_try: [dope_parts, dope_gaussian], finalists: 2, keep_heads: true}
