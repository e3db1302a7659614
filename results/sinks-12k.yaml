format: 1
description: "Sink tokens by the paper's protocol: Dynamic NTK, the best rival, and DoPE raced on haystacks with sinks"
model_args: {pretrained: HuggingFaceTB/SmolLM2-135M-Instruct, dtype: float32}
tasks:
  - {task: [nih_original_12k, nih_noisy_12k], metadata: {needle_count: 8, depths: 4}}
control: false
methods:
  - dynamic_ntk
