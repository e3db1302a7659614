format: 1
description: "The model as shipped, inside its window: the level that a method can hope to keep"
model_args: {pretrained: HuggingFaceTB/SmolLM2-135M-Instruct, dtype: bfloat16}
metadata: {haystacks: 8}
tasks: [nih_mixed_2k, nih_mixed_8k]
methods: [rope]
