format: 1
description: "Whether the ranking holds on the 1.7B model, at twice its window"
model_args: {pretrained: HuggingFaceTB/SmolLM2-1.7B-Instruct, dtype: bfloat16}
metadata: {haystacks: 6}
tasks: [nih_mixed_16k]
control: false
methods:
  - dynamic_ntk
  - {method: dca, logit_scale: yarn}
