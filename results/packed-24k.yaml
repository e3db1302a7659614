format: 1
description: "The rivals at three times the test model's window, the paper's alpha"
model_args: {pretrained: smollm2-135m, dtype: bfloat16}
metadata: {haystacks: 8}
tasks: [nih_packed_24k]
methods: [dynamic_ntk, self_extend, yarn, dca, jet_long, rope, pi]
