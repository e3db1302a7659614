format: 1
description: "The model as shipped, well inside its window: the score that a method should keep"
model_args: {pretrained: smollm2-135m, dtype: bfloat16}
metadata: {haystacks: 8}
tasks: [nih_packed_1k]
methods: [rope]
