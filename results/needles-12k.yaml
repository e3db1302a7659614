format: 1
description: "One needle at ten depths in 12k tokens, past the default model's 8k window"
model_args:
  pretrained: smollm2-135m
  dtype: bfloat16
tasks: [nih_original_12k, nih_noisy_12k]
metadata: {sink_token: "<|im_start|>"}
limit: 10
control: false
methods:
  - dynamic_ntk
  - method: dope_all
    control: true
  - rope
  - pi
  - dca
  - dope_parts
  - dope_gaussian
