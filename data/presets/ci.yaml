# One row, so that `--model_args method=...` swaps the method under test.
format: 1
description: "A regression guard: two needles at ten depths in 1k tokens, with unscaled RoPE"
tasks: [nih_original_1k]
limit: 20
control: false
methods:
  - rope
