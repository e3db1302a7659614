format: 1
description: "Every baseline and default DoPE at 1.5 times the test model's window"
model_args: {pretrained: smollm2-135m, dtype: bfloat16}
metadata: {haystacks: 8}
tasks: [nih_packed_12k]
methods:
  - dynamic_ntk
  - dope_all
  - self_extend
  - yarn
  - dca
  - jet_long
  - rope
  - pi
  - rerope
  - ntk_by_parts
  - {method: string, shift: 2730}  # a third of the training length; the default takes the tested one
