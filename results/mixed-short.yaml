format: 1
description: "What the best five methods at 24k cost on short prompts, while they are set for 24k"
model_args: {pretrained: HuggingFaceTB/SmolLM2-135M-Instruct, dtype: bfloat16, target_length: 24k}
metadata: {haystacks: 8}
tasks: [nih_mixed_2k]
control: false
methods:
  - {method: dca, logit_scale: yarn}
  - self_extend
  - jet_long
  - {method: lampe, logit_scale: 1.143}
  - {method: dope_all, base: self_extend, group_size: 6, logit_scale: 1.143, heads: L11H0, label: chosen by extend (T=24k)}
