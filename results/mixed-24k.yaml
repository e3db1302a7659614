format: 1
description: "Rivals, default DoPE and the choice of extend, at three times the model's window"
model_args: {pretrained: HuggingFaceTB/SmolLM2-135M-Instruct, dtype: bfloat16}
metadata: {haystacks: 8}
tasks: [nih_mixed_24k]
control: false
methods:
  - dynamic_ntk
  - self_extend
  - {method: dca, logit_scale: yarn}
  - jet_long
  - dope_all
  - yarn
  - {method: lampe, logit_scale: 1.143}
  - mrrope
  - pi
  - rope
  # What `extend` chose at 16k, by a likelihood that also counted `latest`; see README.md.
  - {method: dope_all, base: self_extend, group_size: 6, logit_scale: 1.143, heads: L11H0, label: chosen by extend}
