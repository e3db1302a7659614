format: 1
description: "One haystack at eight times the test model's window, for the best method at 24k"
model_args: {pretrained: smollm2-135m, dtype: bfloat16}
metadata: {haystacks: 1}
tasks: [nih_packed_64k]
methods: [dca]
