# One row, so that `--model_args method=...` swaps the method under test.
format: 1
description: "A regression guard: 50 needles, packed ten to a haystack of 1k tokens, with unscaled RoPE"
tasks: [nih_packed_1k]
metadata: {haystacks: 5}
gen_kwargs: {max_gen_toks: 24}  # the longest answer has 17 tokens
control: false
methods:
  - rope
