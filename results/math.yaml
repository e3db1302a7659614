format: 1
description: "The 1.7B model on MATH: with no shots, and with shots at twice its window"
model_args: {pretrained: HuggingFaceTB/SmolLM2-1.7B-Instruct, dtype: float32}
gen_kwargs: {max_gen_toks: 512}
limit: 100
tasks: [micl_math_skip_16k]
control: false
methods:
  - dynamic_ntk
  - dope_all
  - {method: rope, tasks: [micl_math_zeroshot]}
  - {method: dca, logit_scale: yarn}
