format: 1
description: "A token that is no sink, at 12k, for Dynamic NTK and for the best rival measured without it"
model_args: {pretrained: smollm2-135m, dtype: bfloat16}
metadata: {haystacks: 8, sink_token: "<|im_start|>"}
tasks: [nih_packed_noisy_12k]
methods: [dynamic_ntk, jet_long]
