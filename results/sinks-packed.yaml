format: 1
description: "The heads that won the race of sinks-12k.yaml, beside random heads, on packed haystacks with sinks"
model_args: {pretrained: HuggingFaceTB/SmolLM2-135M-Instruct, dtype: float32}
metadata: {haystacks: 8}
tasks: [nih_packed_noisy_2k]
control: false
methods:
  - {method: dynamic_ntk, target_length: 12k}
  - {method: dope_parts, target_length: 12k, heads: L7H6+L7H7+L7H8+L2H3+L2H4}
  - {method: dope_parts, target_length: 12k, order: random, num_heads: 5, noise_seed: [1, 2, 3]}
