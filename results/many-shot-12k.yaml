format: 1
description: "50 synthetic problems after 10k tokens of shots, past the default model's 8k window"
model_args:
  pretrained: smollm2-135m
  dtype: bfloat16
tasks: [micl_synth_skip_16k]
metadata: {length: 12k}
limit: 50
gen_kwargs: {max_gen_toks: 64}
methods:
  - dynamic_ntk
  - dope_all
