format: 1
description: "Sink tokens at 12k, for Dynamic NTK and for the best rival measured without them"
model_args: {pretrained: smollm2-135m, dtype: bfloat16}
metadata: {haystacks: 8}
tasks: [nih_packed_noisy_12k]
methods: [dynamic_ntk, jet_long]
