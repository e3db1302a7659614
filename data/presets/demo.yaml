format: 1
description: "One haystack of mixed questions, past the model's 8k window: enough to see the tool, too little for a verdict"
metadata: {haystacks: 1}
tasks: [nih_mixed_10k]
control: false
methods:
  - {method: rope, tasks: [nih_mixed_2k]}
  - dynamic_ntk
  - dope_all
  - self_extend
