format: 1
description: "One haystack past the model's 8k window, and a few many-shot problems: enough to see the tool, too little for a verdict"
tasks:
  - task: nih_packed_12k
    metadata: {haystacks: 1}
  - task: micl_synth_skip_4k
    limit: 6
    gen_kwargs: {max_gen_toks: 64}
control: false
methods:
  - rope
  - dynamic_ntk
  - dope_all
  - self_extend
